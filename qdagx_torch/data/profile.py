"""What kind of column each response is, and what each of its cells holds.

This is decided once, and stored with the fit. The guide, the levels and the checks of the data all read it.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .dataset import Dataset
from .wild import StandIns, find_wild

_FEWEST_TIED = 4
TIED = 0.07  # the chance that two rows share a value, from which a column has few values
_PILE_SHARE, _PILE_HEIGHT, _NEIGHBOURS = 0.01, 8, 5


class Kind(IntEnum):
    """How a response's values are tied. The many small ties of rounding leave it continuous."""

    CONTINUOUS = 0
    PILED = 1  # one value towers over its neighbours, as a detection limit does
    FEW_VALUES = 2  # a count, a rating, a yes or no


class Cell(IntEnum):
    EXACT = 0
    INTERVAL = 1  # it stands for a range: any value of a column with few, or the value that piles up
    MISSING = 2
    WILD = 3
    SET = 4  # from outside, so it says nothing of its response's own law
    APART = 5  # exact, but in a far group that is too large to be a mishap


@dataclass(frozen=True)
class Profile:
    """How far each response, and each of its values, can be taken as measured.

    Attributes:
        kinds: (p,) int8: each response's `Kind`.
        cells: (n, p) int8: each value's `Cell`.
    """

    kinds: np.ndarray
    cells: np.ndarray

    @classmethod
    def exact(cls, n: int, p: int) -> "Profile":
        return cls(np.zeros(p, np.int8), np.zeros((n, p), np.int8))

    @property
    def coarse(self) -> np.ndarray:
        return self.kinds != Kind.CONTINUOUS

    @property
    def wild(self) -> np.ndarray:
        return self.cells == Cell.WILD


class Support(NamedTuple):
    """The values that a response can take."""

    least: float = -np.inf
    most: float = np.inf
    whole: bool = False

    @classmethod
    def of(cls, seen: np.ndarray) -> "Support":
        """The support of a response with these values. Values of one sign keep it, and shares stay within 1.

        They may go halfway to such a bound, or to a tenth of their sd from it if that is nearer.
        """
        low, high, whole = seen.min(), seen.max(), bool((seen == seen.round()).all())
        near, top = seen.std() / 10, 0 if high <= 0 else 1 if low >= 0 and high <= 1 else np.inf
        least = -np.inf if low < 0 else min(low, 1) if whole else min(low / 2, near)
        most = max(high, -1) if whole and high <= 0 else top - min((top - high) / 2, near)
        return cls(least, most, whole)

    def hold(self, values: np.ndarray) -> np.ndarray:
        values = values.clip(self.least, self.most)
        return values.round() + 0.0 if self.whole else values


def profile_of(data: Dataset, stand_ins: StandIns | None = None) -> Profile:
    """Classify each response and each value. If a run has `stand_ins` already, they say which are wild."""
    # An intervention may move its whole row far out, and that is no mishap.
    usual = data.natural.all(axis=1)
    usual |= np.count_nonzero(usual) < len(data.y) / 10
    cells, found = np.zeros(data.y.shape, np.int8), find_wild(data.y[usual], data.raw_y[usual])
    cells[usual] = np.select([found.cells, found.apart], [Cell.WILD, Cell.APART], Cell.EXACT)
    if stand_ins is not None and len(stand_ins.rows):
        cells[cells == Cell.WILD] = Cell.EXACT
        cells[stand_ins.rows, stand_ins.columns] = Cell.WILD
    cells[~data.natural] = Cell.SET
    if data.missing_y is not None:
        cells[data.missing_y] = Cell.MISSING
    kinds = np.zeros(data.y.shape[1], np.int8)
    for k, (values, states) in enumerate(zip(data.y.T, cells.T, strict=True)):
        measured = np.flatnonzero(np.isin(states, (Cell.EXACT, Cell.APART)))
        kinds[k], intervals = _kind_of(values[measured])
        states[measured[intervals]] = Cell.INTERVAL
    return Profile(kinds, cells)


def tie_chance(values: np.ndarray) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / max(len(values) * (len(values) - 1.0), 1)


def _kind_of(values: np.ndarray) -> tuple[Kind, np.ndarray]:
    """A column's kind, and a mask of the values that stand for an interval."""
    distinct, counts = np.unique(values, return_counts=True)
    tallest = counts.max(initial=0)
    if tallest >= max(_FEWEST_TIED, _PILE_SHARE * len(values)):
        at = int(counts.argmax())
        if tallest >= _PILE_HEIGHT * np.median(counts[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS + 1]):
            return Kind.PILED, values == distinct[at]
        if tie_chance(values) > TIED:
            return Kind.FEW_VALUES, np.ones(len(values), bool)
    return Kind.CONTINUOUS, np.zeros(len(values), bool)

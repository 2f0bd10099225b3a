"""How far each observed value lies from what its parents and covariates foretell.

A residual is the value, carried from its own knots to its response's mean knots. So it keeps its level, and
has one law for everyone, also where the spread follows the parents or the covariates.
"""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._threads import in_threads
from ..draws import Result
from ..model.shapes import Table
from ..posterior.strengths import Cohort
from .equations import Equation, Noise
from .knots import Knots
from .rows import Rows, as_if_new, fitted_rows
from .teams import Team, joint_levels, slices, teams

_DRAWS = 32  # of the posterior: no interval rests on them
_TINY = 1e-30

Values = Mapping[int, np.ndarray]  # by parent
Measure = Callable[[int, slice, Equation, Values, Values], np.ndarray]


class Moments(NamedTuple):
    """Of residuals over the posterior draws: (value, individual, response, reading) each."""

    mean: np.ndarray
    variance: np.ndarray


class Residuals:
    """A few posterior draws, and the fitted rows' residuals under them."""

    def __init__(self, result: Result, fitted: Cohort) -> None:
        self.result, self.fitted, self.p = result, fitted, len(result.problem.data.given_responses)
        self.crew = teams(result, joint_levels(result), count=_DRAWS)
        self.noises = cache(self._noises)
        self._trust = self._trusted_shares()

    def _noises(self, team: Team) -> list[Noise]:
        table = self.result.table(team.chain)
        return [team.noise(j, self.fitted, table) for j in range(self.p)]

    def knots(self, child: int, equation: Equation, values: Values, y: Values) -> Knots:
        """`Equation.knots`, with their spacing shrunk towards the mean one."""
        own, usual = equation.knots(values, y), equation.noise.usual(equation.slot)
        common, trust = usual.values + (own.values - usual.values).mean(axis=0), self._trust[child]
        if len(common) == 1:
            return own
        return Knots(common + trust * (own.values - common), usual.unit + trust * (own.unit - usual.unit))

    def of(self, rows: Rows, z: np.ndarray, recorded: Table | None = None) -> Moments:
        """Of some values z (value, individual, column). A second reading takes wild parents as `recorded`."""

        def residuals(j: int, who: slice, equation: Equation, values: Values, y: Values) -> np.ndarray:
            knots, usual = self.knots(j, equation, values, y), equation.noise.usual(equation.slot)
            return np.array([knots.carry(own[who, j, None], usual) for own in z])

        return self._moments(rows, len(z), residuals, recorded)

    def _trusted_shares(self) -> np.ndarray:
        """(response,) the share of the differences between individuals' spreads that is no error.

        It is James and Stein's factor. A far value is measured in its spread, whose error it would multiply.
        """

        def spreads(j: int, who: slice, equation: Equation, values: Values, y: Values) -> np.ndarray:
            return np.log(equation.knots(values, y).unit / equation.noise.usual(equation.slot).unit)

        mean, variance = (
            own[0, ..., 0] for own in self._moments(fitted_rows(self.result, self.fitted), 1, spreads)
        )
        return np.maximum(1 - variance.mean(axis=0) / (mean.var(axis=0) + _TINY), 0)

    def _moments(self, rows: Rows, count: int, measure: Measure, recorded: Table | None = None) -> Moments:
        """Of `count` numbers that `measure` gives for each response and individual in each draw."""
        shape = 2, count, len(rows.cohort), self.p, 1 + (recorded is not None)

        def sums(team: Team) -> np.ndarray:
            total = np.zeros(shape)
            for who in slices(len(rows.cohort), team.size(range(self.p))):
                for j, noise in enumerate(self.noises(team)):
                    for slot, equation in enumerate(team.equations(j, noise, rows.cohort, who)):
                        table, parents = rows.table(team.chain, team.first + slot), team.parents(j, slot)
                        y, z = (
                            {k: _readings(own, other, rows.wild, (who, k)) for k in parents}
                            for own, other in zip(table, recorded or (None, None), strict=True)
                        )
                        found = measure(j, who, equation, z, y).astype(float)
                        total[0, :, who, j] += found
                        total[1, :, who, j] += found**2
            return total

        mean, square = sum(in_threads(sums, self.crew), np.zeros(shape)) / sum(map(len, self.crew))
        return Moments(mean, np.maximum(square - mean**2, 0))

    @cached_property
    def within(self) -> np.ndarray:
        """(fitted row, response): as a new row's would be, if its group were known; or NaN."""
        return self._reference(fitted_rows(self.result, self.fitted))

    @cached_property
    def whole(self) -> np.ndarray:
        """The same if its group is not known."""
        if self.result.problem.data.shaping.removed is None:
            return self.within
        return self._reference(as_if_new(self.result, self.fitted))

    def _reference(self, rows: Rows) -> np.ndarray:
        """A fitted row pulls the fit towards it by its leverage h, and its residual is too small by
        sqrt(1 - h). A new row's is too large by sqrt(1 + h), which is about the inverse.
        """
        mean, variance = (own[0, ..., 0] for own in self.of(rows, rows.table(0, 0).z[None]))
        residuals = np.where(rows.telling, mean, np.nan)
        middle = np.nanmedian(residuals, axis=0)
        return middle + (residuals - middle) * leverage_factor(variance, residuals)


def leverage_factor(variance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """sqrt(1 + h) for (..., response), where h is the `variance` over the draws against that of the noise.

    The latter is taken from the residuals' mean size, which heavy tails sway less.
    """
    sizes = np.nanmean(np.abs(reference - np.nanmedian(reference, axis=0)), axis=0)
    return np.sqrt(1 + variance / (np.pi / 2 * sizes**2 + _TINY))


def _readings(
    own: np.ndarray, other: np.ndarray | None, wild: np.ndarray, cells: tuple[slice, int]
) -> np.ndarray:
    """(individual, reading) of one parent."""
    first = own[cells][:, None]
    return first if other is None else np.c_[first, np.where(wild[cells], other[cells], own[cells])]

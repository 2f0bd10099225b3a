"""Each response's scale g: the increasing map from its values y to the standardised z that the levels fit.

A coarse value stands for an interval of z. Quantiles pass through g unchanged, so `back` gives them in y.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..data.profile import Kind
from ..stats.splines import polyline

_KNOTS = ndtr(np.linspace(-2.4, 2.4, 13))  # the quantiles through which normal scores are interpolated
SLOPE_STEP = 0.2  # in z, on each side of a central difference
_FARTHEST = 40.0  # stands for an infinite z
_HIGHEST_RATING, _RARE, _MOST_FURTHER = 10, 0.01, 200
_LARGEST_LOG = 700.0  # its exponential is still a float64


class Scale(IntEnum):
    GIVEN = 0
    NORMAL = 1  # the normal scores
    LOG = 2  # of the size, for values of one sign


class Link(NamedTuple):
    """One response's g.

    Attributes:
        values, scores: For GIVEN and LOG, `scores` are the centre and the sd, and the one value is that
            nearest 0. For NORMAL they are the knots, or with `steps` each value and its interval's top.
        steps: Whether every value is an interval.
        floor, ceiling: A value there stands for all beyond it.
    """

    scale: int
    values: np.ndarray
    scores: np.ndarray
    steps: bool = False
    floor: float = -np.inf
    ceiling: float = np.inf

    @property
    def coarse(self) -> bool:
        return bool(self.steps or np.isfinite([self.floor, self.ceiling]).any())

    @property
    def limits(self) -> np.ndarray:
        """The least and the largest y that `back` can give a coarse response. Otherwise they are infinite."""
        return self.values[[0, -1]] if self.steps else np.array([self.floor, self.ceiling])

    def excess(self, y: np.ndarray) -> np.ndarray:
        """How far each value lies beyond the `limits`, with its sign. No z tells that."""
        return y - y.clip(*self.limits.tolist())

    def forward(self, y: np.ndarray) -> np.ndarray:
        """An interval gives its mean under the standard normal law."""
        if self.scale != Scale.NORMAL:
            mapped = signed_log(y, self.values[0]) if self.scale == Scale.LOG else y
            return (mapped - self.scores[0]) / self.scores[1]
        low, high = self.interval(y)
        side = np.where(low > -high, -1, 1)
        mass = np.abs(ndtr(side * high) - ndtr(side * low)) * np.sqrt(2 * np.pi)
        means = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.maximum(mass, 1e-300)
        return means.clip(low, high)

    def interval(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the scale NORMAL: the least and the largest z that each value may stand for."""
        if self.steps:
            place = ((self.values[1:] + self.values[:-1]) / 2).searchsorted(y)
            return np.r_[min(-_FARTHEST, self.scores[0] - 1), self.scores][place], self.scores[place]
        z = polyline(np.clip(y, self.floor, self.ceiling), self.values, self.scores)
        return np.where(y <= self.floor, -_FARTHEST, z), np.where(y >= self.ceiling, _FARTHEST, z)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log dz / dy, or 0 for a coarse response."""
        if self.scale != Scale.NORMAL:
            return -np.log(self.scores[1] * (np.abs(y) if self.scale == Scale.LOG else np.ones_like(y)))
        if self.coarse:
            return np.zeros_like(y)
        return np.log(np.diff(self.scores) / np.diff(self.values))[self.values[1:-1].searchsorted(y)]

    def back(self, z: np.ndarray) -> np.ndarray:
        if self.steps:
            return self.values[self.scores[:-1].searchsorted(z)]
        if self.scale == Scale.NORMAL:
            return polyline(z, self.scores, self.values).clip(self.floor, self.ceiling)
        mapped, sign = self.scores[0] + self.scores[1] * z, np.sign(self.values[0])
        return mapped if self.scale == Scale.GIVEN else sign * np.exp(np.minimum(sign * mapped, _LARGEST_LOG))

    def back_slope(self, z: np.ndarray) -> np.ndarray:
        """dy / dz. It is a central difference, since a step function has no derivative."""
        return (self.back(z + SLOPE_STEP) - self.back(z - SLOPE_STEP)) / (2 * SLOPE_STEP)


def signed_log(y: np.ndarray, nearest: float) -> np.ndarray:
    """Increasing, for values with the sign of `nearest`. One at 0 or beyond counts as half of that."""
    sizes = np.sign(nearest) * np.asarray(y, float)
    return np.sign(nearest) * np.log(np.where(sizes > 0, sizes, abs(nearest) / 2))


def nearest_zero(values: np.ndarray) -> float:
    """0 unless they have one sign."""
    return float(np.clip(0, values.min(), values.max()))


def given_link(centre: float, sd: float) -> Link:
    return Link(Scale.GIVEN, np.zeros(1), np.array([centre, sd]))


def fit_link(seen: np.ndarray, kind: int, scale: int) -> Link | None:
    """From a response's own values. None leaves it on the given scale."""
    distinct, counts = np.unique(seen, return_counts=True)
    if kind == Kind.FEW_VALUES or (kind == Kind.PILED and (seen == seen.round()).all()):
        return _steps(distinct, counts) if len(distinct) > 1 else None
    if kind == Kind.PILED:
        # The other end may be a limit too, as for a share that is often 0 and sometimes 1.
        tall = counts[[0, -1]] >= max(2, counts.max() / 10)
        return (
            _normal_scores(seen, *np.where(tall, distinct[[0, -1]], [-np.inf, np.inf]))
            if tall.any()
            else None
        )
    if scale == Scale.LOG and (nearest := nearest_zero(seen)):
        logs = signed_log(seen, nearest)
        return Link(Scale.LOG, np.array([nearest]), np.array([logs.mean(), logs.std()]))
    return _normal_scores(seen) if scale == Scale.NORMAL else None


def _steps(values: np.ndarray, counts: np.ndarray) -> Link:
    """Whole numbers beyond any rating go on past an end that few rows reach, in steps of the usual size."""
    n, whole = counts.sum(), (values == values.round()).all() and np.abs(values).max() > _HIGHEST_RATING
    cuts, middle = ndtri(counts.cumsum()[:-1] / n), (len(values) - 1) // 2
    if whole and len(values) > 4:
        further, end = np.arange(min(3 * np.ptp(values), _MOST_FURTHER)), -ndtri(0.5 / n)
        rare = counts[[0, -1]] <= max(2, _RARE * n)
        above = further[: len(further) * rare[1]]
        below = further[: int(values[0]) if values[0] >= 0 else None][: len(further) * rare[0]][::-1]
        up, down = (
            (end - side * cuts[middle]) / abs(last - values[middle])
            for side, last in ((1, values[-1]), (-1, values[0]))
        )
        values = np.r_[values[0] - 1 - below, values, values[-1] + 1 + above]
        cuts = np.r_[-end - down * below, cuts, end + up * above]
    return Link(Scale.NORMAL, values, np.r_[cuts, max(_FARTHEST, cuts[-1] + 1)], steps=True)


def _normal_scores(seen: np.ndarray, floor: float = -np.inf, ceiling: float = np.inf) -> Link | None:
    values = np.unique(np.quantile(seen, _KNOTS, method="nearest"))
    if len(values) < 2:
        return None
    below, above = (np.sort(seen).searchsorted(values, side) / len(seen) for side in ("left", "right"))
    shares = np.select([values <= floor, values >= ceiling], [above, below], (below + above) / 2)
    if (np.diff(shares) <= 0).any():
        return None
    return Link(Scale.NORMAL, values, ndtri(shares), False, float(floor), float(ceiling))

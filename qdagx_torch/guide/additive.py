"""Fit one child as z = b_0(x) + sum_j m_j(y_j) b_j(x) + s(parents) * noise, to learn its edges' shapes.

Each m_j, and each parent's part of s, is a line or a natural spline, chosen by BIC under Huber's weights.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..model.regress import HUBER, Child, Column, Sample, regress, ridged, rounded, taming
from ..model.shapes import NOISE_LEVELS, VARIANTS, Curve, Fitted
from ..stats.censored import drawn_latent
from ..stats.splines import natural_spline
from .orders import Shape

_KNOTS, _FIRST_KNOTS = (2, 3, 4, 5, 7, 9, 12), 5
_OUTER_KNOT = 2.2  # knots are evenly spaced in the normal scores, out to this one
# In log likelihood. A first bend or another axis pays a surcharge. Once an edge is curved, further knots cost
# little, and it takes the next finer spline: their noise reaches the intervals, and the bias of too few would not.
_SURCHARGE, _KNOT_PRICE = 2.0, 1.5
_LEAST_SPREAD = 0.15  # as a share of the mean
_POINTS = 24  # a curve is stored at so many quantiles of its parent, and as many even steps
# (direction, variant): orthogonal, and each of mean 0 and variance 1. A few random draws would be too narrow.
_SCATTER = np.linalg.qr(np.c_[np.ones(VARIANTS), np.random.default_rng(0).normal(size=(VARIANTS,) * 2)])[0].T[
    1:
]
_SCATTER *= math.sqrt(VARIANTS)


class _Basis(NamedTuple):
    """A line or a natural spline along an axis of a parent. `columns` is (column, row), and centred."""

    axis: int
    values: np.ndarray
    knots: np.ndarray
    columns: np.ndarray


def _bases(sample: Sample, parent: int, axes: Sequence[int], counts: Sequence[int]) -> Iterator[_Basis]:
    for axis in axes:
        values = sample.problem.maps.along(axis, parent, sample.table.z[:, parent], sample.table.y[:, parent])
        ordered = np.sort(values)
        for count in counts:
            places = ndtr(np.linspace(-_OUTER_KNOT, _OUTER_KNOT, count)) * (len(values) - 1)
            knots = np.unique(ordered[places.round().astype(int)])
            knots = knots if len(knots) > 1 else np.array([ordered[0], max(ordered[-1], ordered[0] + 1)])
            columns = natural_spline(values, knots)
            yield _Basis(axis, values, knots, columns - columns.mean(axis=1, keepdims=True))


def _solve(columns: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Weighted least squares, of (column, row) and (..., row)."""
    weighted = columns * weights
    return np.linalg.solve(ridged(weighted @ columns.T, 1e-10), weighted @ targets.T).T


def _influence(columns: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(row, column): what each row's score does to the coefficients."""
    return np.linalg.solve(ridged((columns * weights) @ columns.T, 1e-10), columns * scores).T


def _variants(coefficients: np.ndarray, influence: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """(1 + variant, column): the coefficients, and then variants whose covariance is exactly theirs."""
    root = np.linalg.cholesky(ridged(influence.T @ influence, 1e-10))
    return np.vstack([coefficients, coefficients + (root @ scatter[: len(root)]).T])


class Additive:
    """One child's fit. `doubtful` and `flags` have an entry for each parent."""

    def __init__(
        self, sample: Sample, child: int, parents: Sequence[int], doubtful: np.ndarray, flags: np.ndarray
    ) -> None:
        self.sample, self.parents, self.design = sample, parents, Child.of(sample, child)
        self.axes, self.used = [sample.problem.maps.axes(parent) for parent in parents], self.design.counted
        self.rng, self.spreading = np.random.default_rng(0), np.flatnonzero(flags & Shape.SPREAD).tolist()
        self.target, self.spread = sample.column(child, child), np.ones(len(sample.rows))
        self.means = [
            next(_bases(sample, parent, axes[:1], [_FIRST_KNOTS if own else 2]))
            for parent, axes, own in zip(parents, self.axes, doubtful, strict=True)
        ]
        self.sizes: dict[int, _Basis] = {}
        self.courses, self.intercept = (
            np.ones((len(parents), len(self.spread))),
            np.ones((1, len(self.spread))),
        )
        self.weights = (
            self.used * np.min([sample.column(end, child).trust for end in (child, *parents)], axis=0) ** 2
        )
        lines = [sample.column(parent, child) for parent in parents]
        self._follow_covariates(lines)
        self._refit()
        if (link := sample.problem.maps.links[child]).coarse:
            low, high = link.interval(sample.table.y[:, child])
            self.target = Column.of(drawn_latent(self._columns(), self.target.values, low, high, self.rng))
            self._refit()
        self._follow_covariates([Column.of(self._part(k)) for k in range(len(parents))])
        for _ in range(2):
            self._fit_spread()
            self._refit()
        for k in np.flatnonzero(doubtful).tolist():
            others = self._columns(without=k)
            self.means[k] = self._best(k, self.target.values, others, self.weights, self.courses[k])
        self._refit()
        self._fit_spread()

    def _follow_covariates(self, shapes: list[Column]) -> None:
        """Each edge's b(x), at a root mean square of 1, and the columns of the intercept."""
        if self.design.terms:
            coefficients = regress(self.design, self.target, shapes)
            courses = coefficients[:-1] @ self.design.matrix + 1e-30
            self.courses = courses / np.sqrt(np.mean(courses**2, axis=1, keepdims=True))
            self.intercept = self.design.matrix[np.r_[True, coefficients[-1, 1:] != 0]]

    def _columns(self, without: int = -1) -> np.ndarray:
        own = (basis.columns * self.courses[k] for k, basis in enumerate(self.means) if k != without)
        return np.vstack([*own, self.intercept])

    def _part(self, k: int) -> np.ndarray:
        return self._of(k, self.coefficients, self.means) @ self.means[k].columns

    @staticmethod
    def _of(k: int, coefficients: np.ndarray, bases: Sequence[_Basis]) -> np.ndarray:
        start = sum(len(basis.columns) for basis in bases[:k])
        return coefficients[..., start : start + len(bases[k].columns)]

    def _refit(self) -> None:
        columns = self._columns()
        for _ in range(3):
            self.coefficients = _solve(columns, self.weights, self.target.values)
            self.residual = self.target.values - self.coefficients @ columns
            self.weights = self.used * taming(self.residual / self.spread, HUBER) / self.spread**2

    def _size_columns(self, without: int = -1) -> np.ndarray:
        return np.vstack(
            [*(own.columns for k, own in self.sizes.items() if k != without), np.ones(len(self.spread))]
        )

    def _fit_spread(self) -> None:
        """The residuals' sizes, with far ones drawn in, as a sum over the parents that move the spread."""
        self.size = np.abs(self.residual) * taming(self.residual / self.spread, 2 * HUBER)
        self.size /= self.size[self.used].mean() + 1e-300
        for k in self.spreading:
            self.sizes[k] = self._best(
                k, self.size, self._size_columns(k), self.used / self.spread**2, same_axis=True
            )
        columns = self._size_columns()
        self.spread = np.maximum(
            _solve(columns, self.used / self.spread**2, self.size) @ columns, _LEAST_SPREAD
        )

    def _best(
        self,
        k: int,
        target: np.ndarray,
        others: np.ndarray,
        weights: np.ndarray,
        course: np.ndarray | float = 1.0,
        same_axis: bool = False,
    ) -> _Basis:
        """The basis for a parent, beside the other columns.

        Its gain is the fall in the weighted squares, over twice the noise's variance under the richest fit.
        """
        axes, rows = [self.means[k].axis] if same_axis else self.axes[k], np.count_nonzero(self.used)
        bases = list(
            _bases(self.sample, self.parents[k], axes, [own for own in _KNOTS if own <= max(2, rows / 10)])
        )
        block = np.vstack([*(basis.columns * course for basis in bases), target])
        block -= _solve(others, weights, block) @ others
        gram, ends = (block * weights) @ block.T, np.cumsum([0, *(len(basis.columns) for basis in bases)])
        fits = [np.linalg.solve(ridged(gram[a:b, a:b], 1e-10), gram[a:b, -1]) for a, b in pairwise(ends)]
        gains = np.array([fit @ gram[a : a + len(fit), -1] for fit, a in zip(fits, ends, strict=False)])
        best = int(gains.argmax())
        pulls = weights * (block[-1] - fits[best] @ block[ends[best] : ends[best + 1]])
        gains *= (
            rows / 2 / (np.sum(pulls**2 / (weights + 1e-300)) + 1e-300) * (1 - len(others) / max(rows, 1))
        )
        bends, foreign = np.diff(ends) - 1, np.array([basis.axis != axes[0] for basis in bases])
        merits = rounded(gains) - _SURCHARGE * foreign
        if bends[best := int((merits - bends * math.log(rows) / 2 - _SURCHARGE * (bends > 0)).argmax())]:
            best = int(np.where(bends > 0, merits - _KNOT_PRICE * bends, -np.inf).argmax())
            best += not same_axis and best + 1 < len(bases) and bases[best + 1].axis == bases[best].axis
        return bases[best]

    def _quantiles(self) -> np.ndarray:
        return np.quantile((self.residual / self.spread)[self.used], NOISE_LEVELS)

    def fitted(self) -> Fitted:
        parts = self.target.values - self.residual, self.spread, self._quantiles()
        return Fitted(*(part.astype(np.float32) for part in parts))

    def curves(self) -> Iterator[tuple[int, Curve, bool]]:
        """For each parent whose edge is not its usual line, with whether its mean bends.

        Its variants are spread as the sandwich covariance of its coefficients says, as a bootstrap's would be.
        """
        columns, weights = self._columns(), self.weights
        influence = _influence(
            columns, weights * taming(self.residual / self.spread, HUBER) ** 2, weights * self.residual
        )
        columns, weights = self._size_columns(), self.used / self.spread**2
        sizes, swayed = (
            _solve(columns, weights, self.size),
            _influence(columns, weights, weights * (self.size - self.spread)),
        )
        for k, (parent, mean) in enumerate(zip(self.parents, self.means, strict=True)):
            size = self.sizes.get(k, mean)
            if mean.axis == self.axes[k][0] and len(mean.knots) == len(size.knots) == 2:
                continue
            ends = min(mean.knots[0], size.knots[0]), max(mean.knots[-1], size.knots[-1])
            inside = np.r_[
                np.linspace(*ends, _POINTS), np.quantile(mean.values.clip(*ends), np.linspace(0, 1, _POINTS))
            ]
            steps = np.unique(((inside - ends[0]) / (ends[1] - ends[0])).round(4))
            points = ends[0] + (ends[1] - ends[0]) * np.r_[-0.5, steps, 1.5]
            own = (self._of(k, part, self.means) for part in (self.coefficients, influence))
            location = _variants(*own, _SCATTER) @ natural_spline(points, mean.knots)
            spread, quantiles = 0 * location, 0 * NOISE_LEVELS
            if k in self.sizes:
                own = (
                    self._of(list(self.sizes).index(k), part, list(self.sizes.values()))
                    for part in (sizes, swayed)
                )
                spread = _variants(*own, _SCATTER[::-1]) @ natural_spline(points, size.knots)
                quantiles = self._quantiles() * np.copysign(1, self.courses[k].mean())
            parts = (part.astype(np.float32) for part in (location, spread, quantiles))
            yield parent, Curve(int(mean.axis), points, *parts), len(mean.knots) > 2

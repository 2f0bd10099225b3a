"""Learn the shapes of one child's edges, by a location-scale additive model:

    z = shift + b_0(x) + sum_j m_j(y_j) b_j(x) + s(parents) * noise

z is the child on its scale, y_j a parent, and x the covariates. Each m_j, and each parent's part of s, is a
line or a natural spline, chosen by BIC under Huber's weights. The shift is the part of the residual that the
`Confounders` predict. With neighbouring rows this is generalised least squares, fitted by turns (Cochrane and
Orcutt, 1949).

A *variant* is a draw from an estimate's sampling law. Each of the levels' chains takes one.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ..model.regress import Child, Column, Sample, regress, rounded
from ..model.scales import Scale
from ..model.shapes import NOISE_LEVELS, VARIANTS, Axis, Curve, Fitted
from ..model.tuning import HUBER
from ..stats.censored import drawn_latent
from ..stats.projection import least_squares, ridged, unit_columns
from ..stats.robust import huber_weights
from ..stats.splines import natural_spline
from . import tuning
from .confounders import Confounders

_PROVISIONAL = 3  # the place in `tuning.KNOTS` of the spline that an edge has until its own is chosen
_OUTER_KNOT = 2.2  # knots are evenly spaced in the normal scores, out to this one
_POINTS = 24  # a curve is stored at so many quantiles of its parent, and as many even steps
_BEYOND = 2.0 ** np.arange(-3, 4)  # and so far outside its range, in units of that
_OUTER_PART = (0.02, 0.1), (1, 1 / 3)  # maps a curve's nonlinear share of variance to a share of its range
_RIDGE = 1e-10

# (direction, variant): orthogonal, and each of mean 0 and variance 1. A few random draws would be too narrow.
_NOISE = np.random.default_rng(0).normal(size=(VARIANTS, VARIANTS - 1))
_DRAWS = np.linalg.qr(_NOISE - _NOISE.mean(axis=0))[0].T * math.sqrt(VARIANTS)


class Spline(NamedTuple):
    """A basis along an axis of a parent: with two knots a line. `columns` is (column, row), and centred."""

    axis: int
    values: np.ndarray
    knots: np.ndarray
    columns: np.ndarray


def splines_of(sample: Sample, parent: int) -> list[Spline]:
    """The bases to choose among, by axis and then by number of knots. The first is the default line."""
    found, maps, (y, z) = [], sample.problem.maps, sample.table
    for axis in maps.axes(parent):
        values = maps.along(axis, parent, z[:, parent], y[:, parent])
        ordered = np.sort(values)
        for count in (count for count in tuning.KNOTS if count <= max(2, len(values) / tuning.ROWS_PER_KNOT)):
            places = ndtr(np.linspace(-_OUTER_KNOT, _OUTER_KNOT, count)) * (len(values) - 1)
            knots = np.unique(ordered[places.round().astype(int)])
            knots = knots if len(knots) > 1 else np.array([ordered[0], max(ordered[-1], ordered[0] + 1)])
            columns = natural_spline(values, knots)
            found.append(Spline(axis, values, knots, columns - columns.mean(axis=1, keepdims=True)))
    return found


class Additive:
    """One child's model, which the constructor fits by backfitting: b, m and s in turn.

    Args:
        splines: For each of its parents, the bases among which it may choose.
        wanted: The parents whose bases are chosen. The others keep a provisional one.
        spreading: The parents that enter s.
        confounders: If they shift any child, the sample must have all the rows.
    """

    def __init__(
        self,
        sample: Sample,
        child: int,
        splines: Mapping[int, list[Spline]],
        wanted: set[int],
        spreading: set[int],
        confounders: Confounders,
    ) -> None:
        self._design, self._splines, self._links = Child.of(sample, child), splines, sample.problem.maps.links
        self._used, self._ones = self._design.counted, np.ones(len(sample.rows))
        self._target, self._spread = sample.column(child, child), self._ones
        self._means = {j: _provisional(choices) for j, choices in splines.items()}
        self._sizes = {j: splines[j][0] for j in sorted(spreading)}
        self._strengths, self._intercept = dict.fromkeys(splines, self._ones), self._ones[None]
        lines = [sample.column(parent, child) for parent in splines]
        self._weights = (
            self._used * np.min([column.mallows for column in (self._target, *lines)], axis=0) ** 2
        )
        self._confounders, self._leaks = confounders, np.empty((0, len(self._ones)))
        self._rho = confounders.neighbour_coefficients(
            self._target.values, confounders.near(self._target.values), self._weights
        )
        self._worth = worth = sample.problem.data.shaping.worth * confounders.dependence.worth

        # A first fit on provisional bases. A coarse child's latent values are then drawn under it.
        self._follow_covariates(lines)
        self._fit_mean()
        if (link := self._links[child]).coarse:
            bounds, rng = link.interval(sample.table.y[:, child]), np.random.default_rng(0)
            columns = self._mean_columns()
            if confounders.shift:
                raw = self._target.values - self._coefficients @ columns
                columns = np.vstack([columns, self._shift(self._coefficients, raw - self._innovations(raw))])
            self._target = Column.of(drawn_latent(columns, self._target.values, *bounds, rng))
            self._fit_mean()
        parts = _by_parent(self._coefficients, self._means)
        self._follow_covariates([Column.of(parts[j] @ spline.columns) for j, spline in self._means.items()])
        self._fit_spread()
        self._fit_mean()

        # The spread's bases come first: under wrong weights, the noise of a few rows would pass for a curve.
        self._choose_spreads(wanted & spreading)
        for j in sorted(wanted):
            others = self._mean_columns(without=j)
            self._means[j] = _best_spline(
                splines[j],
                self._strengths[j],
                others,
                self._target.values,
                self._weights,
                worth,
                1,
                self._innovations,
            )
        self._fit_mean()
        self._fit_spread()
        self._choose_spreads(wanted & spreading)
        self._fit_mean()

    def _choose_spreads(self, parents: set[int]) -> None:
        """Choose these parents' bases in s, each along the axis that it has in the mean, and refit."""
        for j in sorted(parents):
            alike = [spline for spline in self._splines[j] if spline.axis == self._means[j].axis]
            self._sizes[j] = _best_spline(
                alike, self._ones, self._size_columns(j), self._size, self._precision, self._worth, 0
            )
        self._fit_spread()
        if parents:
            self._fit_mean()

    @property
    def _precision(self) -> np.ndarray:
        return self._used / self._spread**2

    def _mean_columns(self, without: int = -1) -> np.ndarray:
        blocks = (spline.columns * self._strengths[j] for j, spline in self._means.items() if j != without)
        return np.vstack([*blocks, self._intercept, self._leaks])

    def _less_neighbours(self, values: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """values - sum_k rho_k N_k(values). N_k is a mean over neighbouring rows, which `near` may give."""
        if not len(self._rho):
            return values
        return values - np.tensordot(self._rho, self._confounders.near(values) if near is None else near, 1)

    def _innovations(self, values: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """(..., n), less what neighbouring rows and then the hidden factors predict of them."""
        return self._confounders.without_factors(self._less_neighbours(values, near), self._weights)

    def _shift(self, coefficients: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The part of z that the confounders explain: that of the residual, `shared`, plus the `_leaks`."""
        return coefficients[len(coefficients) - len(self._leaks) :] @ self._leaks + shared

    def _size_columns(self, without: int = -1) -> np.ndarray:
        return np.vstack([*(spline.columns for j, spline in self._sizes.items() if j != without), self._ones])

    def _follow_covariates(self, shapes: list[Column]) -> None:
        """Fit each edge's b(x), scaled to a root mean square of 1, and choose the intercept's columns.

        `shapes` are the current m_j(y_j). The confounders' part of a parent may be an error of its
        measurement, which does not pass along an edge that varies. `_leaks` are the columns that can take it
        out again.
        """
        if self._design.terms:
            target, *innovations = ends = self._target, *shapes
            if self._confounders.shift:
                target, *innovations = map(
                    Column.of, self._innovations(np.array([end.values for end in ends]))
                )
            coefficients = regress(self._design, target, innovations)
            strengths = coefficients[:-1] @ self._design.matrix + 1e-30
            strengths /= np.sqrt(np.mean(strengths**2, axis=1, keepdims=True))
            self._strengths = dict(zip(self._means, strengths, strict=True))
            if self._confounders.shift and shapes:
                parts = np.array(
                    [shape.values - clean.values for shape, clean in zip(shapes, innovations, strict=True)]
                )
                leaks = parts * (strengths - strengths.mean(axis=1, keepdims=True))
                self._leaks = leaks[coefficients[:-1, 1:].any(axis=1) & parts.any(axis=1)]
            self._intercept = self._design.matrix[np.r_[True, coefficients[-1, 1:] != 0]]

    def _fit_mean(self) -> None:
        """Two steps of iteratively reweighted least squares, with weights Huber(r / s) / s^2."""
        table = np.vstack([self._mean_columns(), self._target.values])
        near = self._confounders.near(table)
        for _ in range(2):
            innovations = self._innovations(table, near)
            self._coefficients = least_squares(innovations[:-1], self._weights, innovations[-1])
            self._residual = innovations[-1] - self._coefficients @ innovations[:-1]
            self._weights = self._precision * huber_weights(self._residual / self._spread, HUBER)
            if self._confounders.neighbours:
                contrast = np.append(-self._coefficients, 1)
                self._rho = self._confounders.neighbour_coefficients(
                    contrast @ table, contrast @ near, self._weights
                )

    def _fit_spread(self) -> None:
        """One step of weighted least squares of the winsorised |residual| on the columns of s."""
        if self._sizes:
            self._size = np.abs(self._residual) * huber_weights(self._residual / self._spread, 2 * HUBER)
            self._size /= self._size[self._used].mean() + 1e-300
            columns = self._size_columns()
            self._spread = np.maximum(
                least_squares(columns, self._precision, self._size) @ columns, tuning.LEAST_SPREAD
            )

    def _quantiles(self) -> np.ndarray:
        return np.quantile((self._residual / self._spread)[self._used], NOISE_LEVELS)

    def fitted(self) -> Fitted:
        """The child's conditional quantiles, as a location, a spread and the quantiles of the noise."""
        parts = self._target.values - self._residual, self._spread, self._quantiles()
        return Fitted(*(part.astype(np.float32) for part in parts))

    def noise(self) -> np.ndarray:
        """The winsorised residuals, with the hidden factors' part left in."""
        raw = self._target.values - self._coefficients @ self._mean_columns()
        return self._less_neighbours(raw) - self._residual * (1 - huber_weights(self._residual, 2 * HUBER))

    def _influence(self) -> np.ndarray:
        """(row, column): the influence function of the mean's coefficients.

        Huber's loss has a curvature of 1 or 0. The square of a Huber weight is a smooth stand-in for it.
        """
        curvature = self._weights * huber_weights(self._residual / self._spread, HUBER) ** 2
        scores = self._weights * self._residual / math.sqrt(self._worth)
        return _influence(self._innovations(self._mean_columns()), curvature, scores)

    def _draws(self, parent: int) -> np.ndarray:
        """`_DRAWS`, rotated for this edge. With the same ones, the errors along a path would correlate."""
        return np.roll(_DRAWS, parent + 4 * self._design.number, axis=0)

    def shifts(self) -> np.ndarray:
        """(1 + variant, row): the shift, and its variants, each with a draw of the factors and the curves."""
        table, influences = np.vstack([self._mean_columns(), self._target.values]), self._influence()
        errors = np.zeros((1 + VARIANTS, len(self._coefficients)))
        for j, block in _by_parent(influences, self._means).items():
            _by_parent(errors, self._means)[j][:] = _variants(self._draws(j), np.zeros(block.shape[1]), block)
        shifts, unshared = np.empty((len(errors), table.shape[1]), np.float32), self._less_neighbours(table)
        for variant, error in enumerate(errors):
            if not variant or self._confounders.factors is not None:
                innovations = self._confounders.without_factors(unshared, self._weights, variant)
                shared = table - innovations
                best = least_squares(innovations[:-1], self._weights, innovations[-1])
            shifts[variant] = self._shift(best + error, shared[-1] - (best + error) @ shared[:-1])
        # What follows the covariates is left to the levels' intercept, which new rows have too. Where batches
        # coincide with a covariate, that part is not identified here, and could be of any size.
        chosen = regress(self._design, Column.of(shifts[0].astype(float)), [])[0] != 0
        known = np.vstack([self._intercept, self._design.matrix[chosen]])
        return shifts - (least_squares(known, self._weights, shifts) @ known).astype(np.float32)

    def bends(self, parent: int) -> bool:
        return len(self._means[parent].knots) > 2

    def _log_sd(self, parent: int) -> float:
        """For a curve from a parent in its given units to a child in logs, that log's signed sd; else 0."""
        child, axis = self._links[self._design.number], self._means[parent].axis
        in_units = axis == Axis.GIVEN or (axis == Axis.Z and self._links[parent].scale == Scale.GIVEN)
        if not (child.scale == Scale.LOG and in_units and self.bends(parent)):
            return 0.0
        return float(np.copysign(child.scores[1], child.values[0] * self._strengths[parent].mean()))

    def curve(self, parent: int) -> Curve | None:
        """The edge's shape with its variants, on a grid. None if it is the default line."""
        mean = self._means[parent]
        size = self._sizes.get(parent, mean)
        if mean.axis == self._splines[parent][0].axis and len(mean.knots) == len(size.knots) == 2:
            return None
        low, high, even = mean.values.min(), mean.values.max(), np.linspace(0, 1, _POINTS)
        steps = np.r_[even, np.quantile((mean.values - low) / (high - low), even)].round(4)
        points = low + (high - low) * np.unique(np.r_[-_BEYOND, steps, 1 + _BEYOND])

        parts = (_by_parent(part, self._means)[parent] for part in (self._coefficients, self._influence()))
        location = _extended(_variants(self._draws(parent), *parts), mean, points, self._log_sd(parent))
        spread, quantiles = 0 * location, 0 * NOISE_LEVELS
        if parent in self._sizes:
            columns, weights = self._size_columns(), self._precision
            influence = _influence(
                columns, weights, weights * (self._size - self._spread) / math.sqrt(self._worth)
            )
            parts = (
                _by_parent(part, self._sizes)[parent]
                for part in (least_squares(columns, weights, self._size), influence)
            )
            spread = _extended(_variants(self._draws(parent)[::-1], *parts), size, points)
            quantiles = self._quantiles() * np.copysign(1, self._strengths[parent].mean())
        return Curve(
            int(mean.axis), points, *(part.astype(np.float32) for part in (location, spread, quantiles))
        )


def _extended(
    coefficients: np.ndarray, spline: Spline, points: np.ndarray, log_sd: float = 0.0
) -> np.ndarray:
    """(variant, point): a spline, continued beyond its range with its mean slope over the outer part.

    The slope at the last knot would be mostly noise. The straighter the curve, the longer is the outer part.
    With a `log_sd` the child is in logs, and the continuation is linear in its given units instead.
    """
    low, high = spline.values.min(), spline.values.max()
    curve, line = unit_columns(np.c_[coefficients[0] @ spline.columns, spline.values]).T
    bent = 1 - (curve @ line) ** 2
    reach = np.interp(bent, *_OUTER_PART) * (high - low) * np.where(points < low, 1, -1)
    inside = points.clip(low, high)
    heights, inner = (coefficients @ natural_spline(at, spline.knots) for at in (inside, inside + reach))
    rises, steps = heights - inner, (inside - points) / reach
    if not log_sd:
        return heights + rises * steps
    ratio = np.log1p(-np.expm1(-(rises * log_sd).clip(0)) * steps) / log_sd
    return heights + np.where(rises * log_sd > 0, ratio, rises * steps)


def _provisional(splines: list[Spline]) -> Spline:
    """The basis that an edge has until one is chosen: the default axis, with a middling number of knots."""
    return [spline for spline in splines[: _PROVISIONAL + 1] if spline.axis == splines[0].axis][-1]


def _by_parent(coefficients: np.ndarray, splines: Mapping[int, Spline]) -> dict[int, np.ndarray]:
    """Split the last axis into each parent's coefficients."""
    ends = np.cumsum([len(spline.columns) for spline in splines.values()], dtype=int)
    return dict(zip(splines, np.split(coefficients, ends, axis=-1), strict=False))


def _influence(columns: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(row, column): what each row's score does to the coefficients."""
    return np.linalg.solve(ridged((columns * weights) @ columns.T, _RIDGE), columns * scores).T


def _variants(draws: np.ndarray, coefficients: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """(1 + variant, column): the coefficients, and then variants with exactly their sandwich covariance."""
    root = np.linalg.cholesky(ridged(influence.T @ influence, _RIDGE))
    return np.vstack([coefficients, coefficients + (root @ draws[: len(root)]).T])


def _best_spline(
    splines: list[Spline],
    strength: np.ndarray,
    others: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    worth: float,
    finer: int,
    innovations: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Spline:
    """The basis that, times the edge's `strength`, best explains the target beside the `others` columns.

    A basis gains (the fall in the weighted squares) / (2 sigma^2), with sigma from the best fit and each row
    counting for `worth`. A curve must win by BIC, and pass `_curvature_p_value`. Its knots are then chosen
    under a milder penalty, and raised by `finer` steps. All columns first pass through `innovations`.
    """
    block = innovations(np.vstack([*(spline.columns * strength for spline in splines), target]))
    others, rows = innovations(others), np.count_nonzero(weights)
    block -= least_squares(others, weights, block) @ others
    weighted, ends = block * weights, np.cumsum([0, *(len(spline.columns) for spline in splines)])
    products = weighted @ block[-1]
    falls = np.array(
        [
            products[a:b] @ np.linalg.solve(ridged(weighted[a:b] @ block[a:b].T, _RIDGE), products[a:b])
            for a, b in pairwise(ends)
        ]
    )
    unexplained = max(products[-1] - falls.max(), 1e-12 * products[-1], 1e-300)
    gains = falls * max(rows * worth - len(others), 1) / (2 * unexplained)
    bends, axes = np.diff(ends) - 1, np.array([spline.axis for spline in splines])
    merits = rounded(gains) - tuning.BEND_SURCHARGE * (axes != axes[0])
    best = (merits - bends * math.log(rows) / 2 - tuning.BEND_SURCHARGE * (bends > 0)).argmax()
    columns = block[ends[best] : ends[best + 1]]
    if bends[best] and _curvature_p_value(columns, block[-1], weights, worth) < tuning.BEND_P_VALUE:
        best = np.where(bends > 0, merits - tuning.KNOT_PENALTY * bends, -np.inf).argmax()
        return splines[min(best + finer, np.flatnonzero(axes == axes[best])[-1])]
    return splines[np.where(bends, -np.inf, merits).argmax()]


def _curvature_p_value(columns: np.ndarray, target: np.ndarray, weights: np.ndarray, worth: float) -> float:
    """The p-value of Wald's test of a spline against its line, which is its first column.

    Its variance is the sandwich HC3, since BIC would take a spread that the weights miss for a curve.
    """
    coefficients, influence = least_squares(columns, weights, target), _influence(columns, weights, weights)
    leverage = np.sum(influence * columns.T, axis=1).clip(max=0.9)
    influence = influence[:, 1:] * ((target - coefficients @ columns) / (1 - leverage))[:, None]
    statistic = coefficients[1:] @ np.linalg.solve(ridged(influence.T @ influence, _RIDGE), coefficients[1:])
    return float(chdtrc(len(columns) - 1, statistic * worth))

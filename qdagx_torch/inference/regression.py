"""The quantile regression of one child on its parents, refitted to the stored data. Every test rests on it.

A level's posterior comes from a working likelihood, and is no sampling distribution. So the draws only choose
the graph, and the tests come from this refit, with the model's scales, shapes and bases. Each row is divided
by an estimate of its noise's spread, so that one design serves all levels.

psi is a row's score: the derivative of the smoothed check loss of `stats/quantile.py`. Arrays are (column,
row).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ..model.problem import Problem
from ..model.shapes import Table
from ..model.shared import group_means
from ..posterior.quantiles import counted_rows
from ..stats.dispersion import relative_spread, spread_slopes
from ..stats.projection import Span, squares
from ..stats.quantile import QuantileFit, central_level, quantile_levels, robust_residuals
from ..stats.ranks import normal_scores
from ..stats.robust import typical_size, winsorized
from ..stats.selection import forward_selection
from ..stats.splines import natural_spline, polyline
from . import tuning
from .probes import Covariate, covariate_of

_FEWEST_ROWS = 10
_KNOTS = (0.02, 0.25, 0.5, 0.75, 0.98)
_MOST_PAIRED = 8  # parents


@dataclass(frozen=True)
class ChildData:
    """The data of one child's refit.

    Attributes:
        rows: The positions of the individuals who count.
        response, parents: (n,) and (parent, n): the child on its scale, and each parent through its edge's
            shape at the median. A slope is then the model's b.
        spreads: By a parent's place, (n,): the curve by which its shape differs between the levels.
        covariates: Those with which its edges may vary.
        adjusters: Those that enter its intercept only.
        groups: Each row's cluster, if any.
        worth: The share of an independent row that each row counts for.
    """

    rows: np.ndarray
    response: np.ndarray
    parents: np.ndarray
    spreads: dict[int, np.ndarray]
    covariates: tuple[Covariate, ...]
    adjusters: tuple[Covariate, ...]
    groups: np.ndarray | None = None
    worth: float = 1.0

    @property
    def too_few_rows(self) -> bool:
        return len(self.rows) < _FEWEST_ROWS

    @cached_property
    def intercept(self) -> np.ndarray:
        """A constant, the covariates' lines, and the curves that the child or a parent follows.

        Choosing for both is the double selection of Belloni, Chernozhukov and Hansen (2014). If the columns
        are too many for the rows, the most telling ones are kept.
        """
        n, every = len(self.rows), (*self.covariates, *self.adjusters)
        columns, room = np.ones((1, n)), max(n // tuning.ROWS_PER_COLUMN, 2)
        lines, curves = [c.basis[: c.lines] for c in every], [c.basis[c.lines :] for c in every]
        for blocks, threshold in ((lines, 0), (curves, tuning.CURVE_Z)):
            candidates, most = np.vstack([columns[:0], *blocks]), room - len(columns)
            if len(candidates) > (0 if threshold else most):
                known = Span(columns)
                noise = Span(np.vstack([columns, self.parents])).residuals(self.response)
                targets = known.residuals(winsorized(np.vstack([noise, known.residuals(self.parents)])))
                chosen = forward_selection(candidates, targets, threshold / n**0.5, most, known)
                candidates = candidates[chosen]
            columns = np.vstack([columns, candidates])
        return columns

    @cached_property
    def spread_features(self) -> np.ndarray:
        """(column, n): the candidate regressors of the log spread."""
        scores = normal_scores(np.vstack([self.parents, *self.spreads.values()]).T).T
        smooth = [c.basis[: c.lines + 2] for c in (*self.covariates, *self.adjusters)]
        return winsorized(np.vstack([scores, np.abs(scores), *smooth]))

    def shared(self, columns: np.ndarray) -> np.ndarray | float:
        """From 0 to 1, for columns of mean 0 and sd 1: how far each varies between the groups."""
        if self.groups is None:
            return 1.0
        between = np.bincount(self.groups) @ np.square(group_means(columns.T, self.groups)) / len(self.rows)
        return np.minimum(between / tuning.SHARED, 1)

    def dependence(
        self, terms: np.ndarray, sizes: np.ndarray, shared: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The design effect on the variance of the sums of `terms` (sum, n), and its degrees of freedom.

        Without groups it is 1 / worth. With them, let R be the cluster-robust variance over the one that
        takes the rows as independent. The effect is (1 + shared * max(R - 1, 0)) / worth: groups that have
        different slopes matter only as far as the tested column is `shared`. `sizes` are proportional to the
        terms' variances.
        """
        if self.groups is None:
            return 1 / self.worth, np.inf
        counts = np.bincount(self.groups)[:, None]
        shares = counts * group_means(sizes.T, self.groups) / np.maximum(sizes.sum(axis=1), 1e-200)
        scatter = np.square(counts * group_means(terms.T, self.groups) - shares * terms.sum(axis=1))
        df = np.maximum(1 / np.maximum(np.square(shares).sum(axis=0), 1 / len(counts)) - 2, 1)
        ratio = scatter.sum(axis=0) * (1 + 2 / df) * self.worth / np.maximum(squares(terms), 1e-200)
        factor = 1 + shared * np.maximum(ratio - 1, 0)
        return factor / self.worth, df / np.maximum(1 - 1 / factor, 1e-3) ** 2  # Satterthwaite's


def child_data(
    problem: Problem,
    child: int,
    parents: Sequence[int],
    table: Table,
    among: np.ndarray | None = None,
    covariates: Callable[[int], Covariate] | None = None,
) -> ChildData:
    """`among` is a mask of the individuals to keep to. `covariates` gives a source in all rows, ready made.

    Only `complete_rows` count. The intercept holds `Design.sources`, as in the model.
    """
    data, design, maps = problem.data, problem.design, problem.maps
    rows = np.flatnonzero(complete_rows(problem, child, parents) & (True if among is None else among))
    if covariates is None or len(rows) < len(table.z):
        covariates = partial(covariate_of, problem, rows=rows)
    sources = design.sources(child, intercept=True) if len(rows) >= _FEWEST_ROWS else ()
    every, count, spreads = tuple(map(covariates, sources)), len(design.sources(child)), {}
    for place, j in enumerate(parents):
        if maps.by_level(j, child):
            curve = maps.curves[j, child]
            along = maps.along(curve.axis, j, table.z[rows, j], table.y[rows, j])
            spreads[place] = polyline(along, curve.knots, curve.spread[0].astype(float))
    return ChildData(
        rows,
        maps.target(child, table)[rows],
        shaped(problem, child, parents, table)[:, rows],
        spreads,
        every[:count],
        every[count:],
        None if (codes := data.group_codes) is None else np.unique(codes[rows], return_inverse=True)[1],
        problem.worth,
    )


def complete_rows(problem: Problem, child: int, parents: Sequence[int]) -> np.ndarray:
    """(n,) bool: the child was not set from outside, and it and all its regressors were observed."""
    kept, covariates = counted_rows(problem, child), problem.design.covariates(child, True)
    for missing, used in ((problem.data.missing_y, parents), (problem.data.missing_x, covariates)):
        if missing is not None:
            kept &= ~missing[:, list(used)].any(axis=1)
    return kept


def shaped(
    problem: Problem, child: int, parents: Sequence[int], table: Table, tau: float = 0.5
) -> np.ndarray:
    """(parent, row): each parent through its edge's shape at a level, less the median."""
    columns = np.array([problem.maps.column(j, child, table, tau) for j in parents])
    return columns - np.median(columns, axis=1, keepdims=True)


class Estimate(NamedTuple):
    """Values with their standard errors, and the degrees of freedom of their t laws."""

    value: np.ndarray
    error: np.ndarray
    df: np.ndarray

    @property
    def p_values(self) -> np.ndarray:
        return np.where(self.error > 0, 2 * stdtr(self.df, -np.abs(self.z)), 1)

    def bounds(self, mass: float) -> np.ndarray:
        """(2, ...) NaN where the data cannot tell."""
        half = np.where(self.error > 0, self.error, np.nan) * stdtrit(self.df, (1 + mass) / 2)
        return np.array([self.value - half, self.value + half])

    def times(self, units: np.ndarray, unit_errors: np.ndarray) -> "Estimate":
        """The product with independent factors `units`, whose standard errors enter by the delta method."""
        error = np.hypot(self.error * units, self.value * unit_errors) * (self.error > 0)
        return Estimate(self.value * units, error, self.df)

    @property
    def z(self) -> np.ndarray:
        return self.value / np.where(self.error > 0, self.error, np.inf)


class Refit:
    """A robust weighted regression on the intercept, the parents and some `further` columns, in this order.

    Attributes:
        weights: (n,) each row's factor, which gives the noise a spread of about 1 in every row.
        residuals: (n,) of a robust fit, without the weights.
        span: Of the weighted design.
        parents: Where they stand in it. The design's further columns begin at `further`.
    """

    def __init__(
        self, data: ChildData, further: Sequence[np.ndarray] = (), start: np.ndarray | None = None
    ) -> None:
        """`start` holds the `residuals` of a fit on fewer of the same columns."""
        design = np.vstack([data.intercept, data.parents, *data.spreads.values(), *further])
        self.data, self.parents = data, slice(len(data.intercept), len(data.intercept) + len(data.parents))
        self.further, self.span = self.parents.stop + len(data.spreads), Span(design)
        residuals = data.response if start is None else start
        residuals = robust_residuals(self.span, self.span.residuals(residuals))
        if np.ptp(
            spread := relative_spread(spread_slopes(data.spread_features, residuals), data.spread_features)
        ):
            design /= spread
            residuals = robust_residuals(Span(design), residuals / spread)
        size = typical_size(residuals)
        design /= size
        self.weights, self._residuals, self.span = 1 / (spread * size), residuals / size, Span(design)
        self.residuals = residuals * spread
        self._residual_df = max(len(data.rows) - self.span.rank, 1)

    @cached_property
    def centre(self) -> QuantileFit:
        """The fit that best estimates a shift of all levels: see `central_level`."""
        return central_level(self.span, self._residuals)

    def at(self, taus: Sequence[float]) -> QuantileFit:
        """The quantile regressions at some levels."""
        return quantile_levels(self.span, self._residuals, np.array(taus))

    def fitted(self, levels: QuantileFit) -> np.ndarray:
        """(level, n), weighted."""
        return self.data.response * self.weights - levels.residuals

    @cached_property
    def slope_z(self) -> np.ndarray:
        """(parent,) |mean slope| / its standard error. Under their nulls, the tests are independent of it."""
        return np.abs(self.estimate(self.centre, self.influence(self.data.parents)[None]).z)

    def z_scores(
        self, columns: np.ndarray, scores: np.ndarray, shared: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """(score, column): Rao's score statistics, for `columns` c that are residuals on the null design.

            z = sum(c psi) / sqrt(V),    V = pooled^w * sandwich^(1 - w) * n / (n - rank)

        The sandwich variance, sum(c^2 psi^2), suits any noise but is unsteady. The pooled one, sum(c^2)
        mean(psi^2), needs equal noise, which the weights have nearly made. So w is high, unless few rows
        carry the sum. The first of `scores` (score, n) is the centre's. The others are skewed, and their
        sandwich is too small if no row is in the tail, so it is at least the pooled variance.
        """
        n, sizes = columns.shape[1], np.square(columns)
        total = sizes.sum(axis=1)
        rows = self.data.worth * total**2 / np.maximum(squares(sizes), 1e-200)
        sandwich, pooled = np.square(scores) @ sizes.T, squares(scores)[:, None] / n * total
        np.maximum(sandwich[1:], pooled[1:], out=sandwich[1:])
        pooling = tuning.POOLED * rows / (rows + tuning.FEW_ROWS)
        variances = pooled**pooling * sandwich ** (1 - pooling) * n / self._residual_df
        z = scores @ columns.T / np.sqrt(variances / self.data.worth + 1e-12) * (self._residual_df > 1)
        for row, score in zip(z, scores, strict=True) if self.data.groups is not None else ():
            factor, df = self.data.dependence(columns * score, sizes, shared)
            tail = stdtr(df, -np.abs(row) / np.sqrt(factor * self.data.worth))
            row[:] = -np.sign(row) * ndtri(np.maximum(tail, 1e-300))
        # A sum that is scaled by its own terms has light tails. This is Cornish and Fisher's correction.
        z[0] += (z[0] ** 3 - 3 * z[0]) * ((1 - pooling) / (rows + 3 * tuning.FEW_ROWS) + 1 / n) / 4
        return z

    def influence(self, parents: np.ndarray, *, further: bool = True) -> np.ndarray:
        """(parent, n): rows of inv(X X') X, for the weighted design X with these columns as its parents.

        Times a weighted response, they give its slopes.
        """
        columns, start = self.span.columns, self.parents.start
        design = [columns[:start], parents * self.weights, *[columns[self.further :]] * further]
        return Span(np.vstack(design)).influence(slice(start, start + len(parents)))

    def estimate(self, levels: QuantileFit, influence: np.ndarray) -> Estimate:
        """One-step estimates: the sum over the levels of h' (fitted + psi / f), for an `influence` h.

        h is (level, estimate, n), and f the noise's density at the quantile. For a column of the design this
        is its coefficient, and for any other it is one Newton step from this fit. The variance is the mean of
        the sandwich and the pooled one. Likewise f is the mean of two estimates: one that weighs the rows by
        h^2, which suits any noise, and one that weighs them equally, which is steady.
        """
        n, scores, densities = len(self.weights), levels.scores(), levels.densities()
        # A fit draws residuals to 0, where they would inflate the density. Their leverage corrects that.
        leverage = densities * (1 - self._residual_df / n) / (densities.mean(axis=1, keepdims=True) + 1e-200)
        local = np.maximum(densities * (1 - leverage), 1e-12)[..., None] * n / self._residual_df
        shares = (np.square(influence) / np.maximum(squares(influence), 1e-200)[..., None] + 1 / n) / 2
        density = shares @ local
        steps = influence / density
        terms = np.einsum("lsi,li->si", steps, scores)
        sizes = (np.tensordot(scores @ scores.T / n, steps, 1) * steps).sum(axis=0)
        factor, df = self.data.dependence(terms, sizes)
        variance = (squares(terms) + sizes.sum(axis=1)) / 2 * factor * n / self._residual_df
        # Satterthwaite's rule, for the error of each level's density.
        parts = squares(steps) / np.maximum(squares(steps).sum(axis=0), 1e-200)
        errors = (np.square(shares) @ np.square(local) / density**2)[..., 0]
        df = 1 / (2 * (parts**2 * errors).sum(axis=0) + 1 / df + 1e-12)
        value = np.einsum("lsi,li->s", influence, self.fitted(levels)) + terms.sum(axis=1)
        return Estimate(value, np.sqrt(variance), np.clip(df, 1, self._residual_df))

    def bends(self) -> np.ndarray:
        """(column, n): further regressors, whose omission could be mistaken for an edge that varies.

        If a parent correlates with a covariate, three things mimic their product: the parent's square, its
        product with another parent, and a step along the covariate in both the parent and the child. Each
        enters on weak evidence, since a needless one costs only power. Its score test uses the parents'
        residuals on the intercept, which true variation cannot mimic. The columns are orthogonal to the
        design, so no slope changes.
        """
        data, n, score = self.data, len(self.weights), self.centre.scores()
        partial, count = winsorized(Span(data.intercept).residuals(data.parents)), len(data.parents)
        j, k = np.reshape(list(combinations(range(min(count, _MOST_PAIRED)), 2)), (-1, 2)).astype(int).T
        ranks = [each.rank for each in (*data.covariates, *data.adjusters) if each.rank is not None]
        steps = [_best_step(rank, score[0]) for rank in ranks]
        probes = np.vstack([partial**2, np.tanh(1.5 * partial), partial[j] * partial[k], *steps])
        z = np.abs(self.z_scores(self.span.residuals(probes * self.weights), score)[0])
        squared, saturating, others = np.split(z, [count, 2 * count])
        z = np.r_[np.maximum(squared, saturating * tuning.BEND_Z / tuning.CURVE_Z), others]
        for_products = np.sqrt(tuning.BEND_Z**2 + np.log(len(j) or 1))
        thresholds = np.repeat([tuning.BEND_Z, for_products, tuning.STEP_Z], [count, len(j), len(steps)])
        blocks = [probes[:0]]
        for place in np.argsort(thresholds - z)[: np.count_nonzero(z > thresholds)]:
            if place < count:
                parent = data.parents[place]
                knots = np.unique(np.sort(parent)[np.multiply(_KNOTS, n).astype(int)])
                blocks += [parent**2, *(natural_spline(parent, knots)[1:] if len(knots) > 2 else ())]
            elif (place := place - count) < len(j):
                blocks.append(data.parents[j[place]] * data.parents[k[place]])
            else:
                blocks.append(steps[place - len(j)])
        columns = np.vstack(blocks)[: n // tuning.ROWS_PER_COLUMN] * self.weights
        left = self.span.residuals(columns)
        return left[squares(left) > 1e-9 * squares(columns)] / self.weights


def _best_step(rank: np.ndarray, score: np.ndarray) -> np.ndarray:
    """(n,) 1 beyond the cut at which the scores' cumulative sum is farthest from 0."""
    order = np.argsort(rank)
    sums = np.abs(np.cumsum(score[order])[:-1]) * (np.diff(rank[order]) > 0)
    return (rank > rank[order[sums.argmax()]]) * 1.0

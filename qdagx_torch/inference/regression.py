"""One child's quantile regression on its parents, refitted to the stored data: the ground of every test.

A level's posterior rests on a working likelihood, and is no sampling distribution. So the draws choose the
graph, and standard errors and p-values come from here. The check loss is smoothed by a logistic kernel, so
that Newton's method fits it, and each row is divided by an estimate of its noise's spread.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, expit, ndtri, stdtr, stdtrit

from ..model.problem import Problem
from ..model.shapes import Table
from ..model.shared import group_means
from .shapes import Shapes, linear_shapes, normal_scores, orthonormal, pair_shapes, shapes_of

_FEWEST_ROWS = 10
_SHARED = 0.1  # of a covariate's variance: with so much between groups, their own slopes count in full
_ROWS_PER_COLUMN = 6  # of the intercept
_CURVED = 0.02  # the p-value from which a covariate's curves enter the intercept
_MOST_STEPS = 50
_SPREAD_RANGE = 5.0  # a row's spread is within this factor of the typical one
_POOLED, _FEW_ROWS = 0.8, 4  # see `Regression.z_scores`
_WILD = 3.0  # sds
# The kernel's scale, in half-widths of Hall and Sheather's window: for an estimate, and for a test's score.
_NARROW, SMOOTHING = 0.3, 0.6


class Total(NamedTuple):
    """Sums of scores, and two estimates of their variances.

    Attributes:
        sandwich: Right for any noise, but unsteady, and raised by the very effect that a test looks for.
        pooled: Right if every row's score has the same spread.
        rows: The effective number of rows in each sum.
        freedom: The degrees of freedom of what groups add to both variances.
    """

    value: np.ndarray
    sandwich: np.ndarray
    pooled: np.ndarray
    rows: np.ndarray
    freedom: np.ndarray | float = np.inf


@dataclass(frozen=True)
class ChildData:
    """All that a test may know of a child. Every array has a row for each row that it uses.

    Attributes:
        rows: Their positions among the fitted individuals.
        response, parents: (n,) and (n, parents): z and each f at the median, times that response's sd. So
            the slope of a line between given scales is in the user's units.
        covariates: Those with which its edges may vary.
        adjusters: Those that enter its intercept only.
        groups, worth: Each row's group, if any, and what a row counts for: see `Shaping`.
    """

    rows: np.ndarray
    response: np.ndarray
    parents: np.ndarray
    covariates: tuple[Shapes, ...]
    adjusters: tuple[Shapes, ...]
    groups: np.ndarray | None = None
    worth: float = 1.0

    @property
    def scant(self) -> bool:
        """Too few rows for any regression."""
        return len(self.rows) < _FEWEST_ROWS

    @cached_property
    def centred(self) -> np.ndarray:
        return self.parents - np.median(self.parents, axis=0)

    @cached_property
    def intercept(self) -> np.ndarray:
        """(n, columns): a constant, the covariates' lines, and the curves that the child or a parent follows.

        If they are too many for the rows, the most telling ones are kept.
        """
        n, everything = len(self.rows), (*self.covariates, *self.adjusters)
        columns, room = np.ones((n, 1)), max(n // _ROWS_PER_COLUMN, 2)
        for blocks, limit in (([s.lines for s in everything], 1), ([s.curves for s in everything], _CURVED)):
            base = orthonormal(columns)
            response = left_by(orthonormal(np.hstack([base, self.centred])), self.response[:, None])
            targets = tamed(np.hstack([response, left_by(base, self.centred)]))
            blocks = [orthonormal(left_by(base, block), like=block) for block in blocks]
            found = [
                (chdtrc(block.shape[1], np.square(block.T @ targets).sum(axis=0).max()), k)
                for k, block in enumerate(blocks)
                if block.shape[1]
            ]
            for p_value, k in sorted(found):
                if p_value <= limit and columns.shape[1] + blocks[k].shape[1] <= room:
                    columns = np.hstack([columns, blocks[k]])
        return columns

    def shared(self, columns: np.ndarray) -> np.ndarray | float:
        """From 0 to 1, for columns of mean 0 and sd 1: how far they are the same within each group."""
        if self.groups is None:
            return 1.0
        between = np.bincount(self.groups) @ np.square(group_means(columns, self.groups)) / len(columns)
        return np.minimum(between / _SHARED, 1)

    def total(self, weights: np.ndarray, scores: np.ndarray, shared: np.ndarray | float = 1.0) -> Total:
        """For each column of `weights`, the weighted sum of the rows' scores.

        No test sums over rows anywhere else, so only this needs to know which rows are independent. Where
        groups have slopes of their own, their sums scatter more than their rows explain. That excess counts
        as far as what is tested is `shared` by a group's rows.
        """
        squares, spreads = np.square(weights), np.square(scores)
        size = squares.sum(axis=0)
        rows = size**2 / np.maximum(np.einsum("ic,ic->c", squares, squares), 1e-300)
        sandwich, pooled = spreads @ squares / self.worth, size * spreads.mean() / self.worth
        value, rows = scores @ weights, rows * self.worth
        if self.groups is None:
            return Total(value, sandwich, pooled, rows)
        sizes = np.bincount(self.groups)[:, None]
        shares = sizes * group_means(squares, self.groups) / np.maximum(size, 1e-300)
        scatter = np.square(sizes * group_means(scores[:, None] * weights, self.groups) - shares * value)
        freedom = np.maximum(1 / np.maximum(np.square(shares).sum(axis=0), 1 / len(sizes)) - 2, 1)
        ratio = scatter.sum(axis=0) * (1 + 2 / freedom) / np.maximum(sandwich, 1e-300)
        factor = 1 + shared * np.maximum(ratio - 1, 0)
        freedom /= np.maximum(1 - 1 / factor, 1e-3) ** 2  # Satterthwaite's
        return Total(value, sandwich * factor, pooled * factor, rows, freedom)


def child_data(
    problem: Problem,
    child: int,
    parents: Sequence[int],
    among: np.ndarray | None = None,
    table: Table | None = None,
) -> ChildData:
    """The rows, response and regressors of a child. `among` is a mask of the individuals to keep to.

    A row counts if the child was not set from outside, and if it and all its regressors were observed.
    """
    data, design, (y, z) = problem.data, problem.design, table or problem.maps.table
    kept = np.ones(len(y), dtype=bool) if among is None else among.copy()
    if (counted := data.counted) is not None:
        kept &= counted[:, child]
    for missing, used in ((data.missing_y, parents), (data.missing_x, design.covariates(child, True))):
        if missing is not None:
            kept &= ~missing[:, list(used)].any(axis=1)
    rows = np.flatnonzero(kept)

    def shapes(source: int) -> Shapes:
        if source < data.x.shape[1]:
            return shapes_of(data.x.iloc[:, source], rows, problem.model.rank_covariates)
        return pair_shapes(*np.hsplit(design.columns(data.x, source)[rows], [design.basis(source).linear]))

    every, count = tuple(map(shapes, design.sources(child, intercept=True))), len(design.sources(child))
    groups = None if (codes := data.group_codes) is None else codes[rows]
    return ChildData(
        rows,
        z[rows, child] * design.scale[child],
        shaped(problem, child, parents, Table(y, z))[rows],
        every[:count],
        every[count:],
        groups,
        data.shaping.worth,
    )


def shaped(problem: Problem, child: int, parents: Sequence[int], table: Table) -> np.ndarray:
    """(n, parents), as in `ChildData`."""
    columns = [problem.maps.column(j, child, table) * problem.design.scale[j] for j in parents]
    return np.reshape(columns, (len(parents), len(table.z))).T


def stacked(first: ChildData, second: ChildData) -> tuple[ChildData, np.ndarray]:
    """Two cohorts as one, in which each keeps its own intercept, and a 0 or 1 for each row's cohort."""
    side = np.repeat([0.0, 1.0], [len(first.rows), len(second.rows)])
    adjusters = tuple(
        linear_shapes(column[:, None]) for column in block_diag(first.intercept, second.intercept).T
    )
    response, parents = np.r_[first.response, second.response], np.vstack([first.parents, second.parents])
    groups, worth = None, min(first.worth, second.worth)
    if first.groups is not None or second.groups is not None:
        one, other = (data.rows if data.groups is None else data.groups for data in (first, second))
        groups = np.r_[one, 1 + one.max(initial=0) + other]
    return ChildData(np.arange(len(side)), response, parents, (), adjusters, groups, worth), side


def left_by(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What an orthonormal basis leaves of some columns."""
    return columns - basis @ (basis.T @ columns)


def tamed(columns: np.ndarray) -> np.ndarray:
    """Centred columns of sd 1, with wild values drawn in, so that no single row decides a test."""
    for _ in range(2):
        columns = columns - columns.mean(axis=0)
        columns = np.clip(columns / np.maximum(columns.std(axis=0), 1e-300), -_WILD, _WILD)
    return columns


class Level(NamedTuple):
    """A fit at one level. All are (n,): the loss's first and second derivatives are `score` and `density`."""

    residuals: np.ndarray
    score: np.ndarray
    density: np.ndarray


def _minimise(basis: np.ndarray, residuals: np.ndarray, tau: float, width: float) -> Level:
    """Newton's method from the given residuals, with steps halved until the loss falls."""

    def loss(values: np.ndarray) -> float:
        return float(np.sum(tau * values + width * np.logaddexp(0, -values / width)))

    now, ridge = loss(residuals), np.eye(basis.shape[1]) * 1e-4 / width
    for _ in range(_MOST_STEPS):
        below = expit(-residuals / width)
        level = Level(residuals, tau - below, below * (1 - below) / width)
        gradient = level.score @ basis
        step = np.linalg.solve((basis.T * level.density) @ basis + ridge, gradient)
        if gradient @ gradient < 1e-5 * tau * (1 - tau):  # in units of the gradient's sampling variance
            break
        move = basis @ step
        for _ in range(_MOST_STEPS):
            if (then := loss(residuals - move)) <= now:
                break
            move /= 2
        residuals, now = residuals - move, then
    return level


def _quantiles(values: np.ndarray, places: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """As `np.quantile`, whose overhead would be a fifth of a small regression's time."""
    return np.interp(np.multiply(places, len(values) - 1), np.arange(len(values)), np.sort(values))


def _typical(residuals: np.ndarray) -> float:
    """A robust sd that stays above 0 when most residuals tie."""
    size = np.abs(residuals)
    median, high = _quantiles(size, (0.5, 0.95))
    return float(max(1.4826 * median, 0.3 * np.minimum(size, high).mean(), 1e-9))


def _central(basis: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The residuals of a robust fit. An outlier spoils the start, so it goes on while the scale falls."""
    scale = np.inf
    while (smaller := _typical(residuals)) < 0.7 * scale:
        scale = smaller
        residuals = _minimise(basis, residuals, 0.5, 0.6 * scale).residuals
    return residuals


def _spread(data: ChildData, residuals: np.ndarray) -> np.ndarray:
    """(n,) log-linear in those lines and bends of the parents and covariates that it plainly follows."""
    n, scores = len(residuals), normal_scores(data.parents)
    shapes = [np.hstack([s.lines, s.curves[:, :2]]) for s in (*data.covariates, *data.adjusters)]
    features = tamed(np.hstack([scores, np.abs(scores), *shapes]))
    size, spread = np.abs(residuals) / _typical(residuals), np.ones(n)
    chosen: list[int] = []
    bar = -ndtri(0.025 / max(features.shape[1], 5))
    for _ in range(min(n // 30, 6) if features.size else 0):
        evidence = np.abs(tamed(np.minimum(size / spread, 4)) @ features) / np.sqrt(n)
        evidence[chosen] = 0
        if evidence.max() < bar:
            break
        chosen.append(int(evidence.argmax()))
        basis = orthonormal(np.column_stack([np.ones(n), features[:, chosen]]))
        for _ in range(4):  # Fisher scoring of a gamma regression
            ratio = np.minimum(size / spread, 4)
            spread = spread * np.exp(basis @ (basis.T @ (ratio / max(ratio.mean(), 1e-9) - 1)))
    return np.clip(spread, 1 / _SPREAD_RANGE, _SPREAD_RANGE)


class Regression:
    """The child on its intercept, its parents and some `further` columns.

    Attributes:
        weights: (n,) each row's factor, which gives the noise about the same spread in every row.
        basis: (n, rank) orthonormal: it spans the weighted design.
    """

    def __init__(self, data: ChildData, further: Sequence[np.ndarray] = ()) -> None:
        self.data = data
        self._design = np.column_stack([data.centred, *further, data.intercept])
        unit = np.ptp(data.response) or 1.0
        self._response = data.response - np.median(data.response)
        self.basis = orthonormal(self._design)
        residuals = _central(self.basis, left_by(self.basis, self._response / unit))
        spread = _spread(data, residuals)
        if np.ptp(spread):
            self.basis = orthonormal(self._design / spread[:, None])
            residuals = _central(self.basis, residuals / spread)
        scale = _typical(residuals)
        self.weights, self._start = 1 / (spread * scale * unit), residuals / scale

    @property
    def spare(self) -> int:
        """The number of rows less the rank. Without any, nothing can be tested."""
        return len(self.basis) - self.basis.shape[1]

    def holding(self, parent: int, slope: float) -> "Regression":
        """The same with one parent's slope fixed. It serves for scores only."""
        held, design = copy.copy(self), self._design * self.weights[:, None]
        held.basis = orthonormal(np.delete(design, parent, axis=1))
        fitted = self._response * self.weights - self._start - slope * design[:, parent]
        held._start = self._start + left_by(held.basis, fitted)
        return held

    def left(self, columns: np.ndarray) -> np.ndarray:
        """What the design leaves of some columns, once they are weighted."""
        return left_by(self.basis, columns * self.weights[:, None])

    def at(self, tau: float, smoothing: float = _NARROW) -> Level:
        """The fit at a level.

        The kernel's width follows the residuals' quantiles near the level, and is taken again if the fit
        draws them much closer, as at the edge of a skewed law.
        """
        z, residuals, width = ndtri(tau), self._start, np.inf
        window = (0.917 * np.exp(-z * z) / (2 * z * z + 1) / len(residuals)) ** (1 / 3)
        places = np.clip([tau - window, tau, tau + window], tau / 4, (3 + tau) / 4)
        for turn in range(2):
            low, middle, high = _quantiles(residuals, places)
            if (narrower := smoothing * max((high - low) / 2, 0.02)) < 0.7 * width:
                width = narrower
                start = residuals - (turn == 0) * middle * (self.basis @ self.basis.sum(axis=0))
                level = _minimise(self.basis, start, tau, width)
                residuals = level.residuals
        return level

    @cached_property
    def centre(self) -> Level:
        """The fit that best sees a shift of all levels: near the mean, or the median if tails are heavy."""
        widths = np.array([2.0, 0.7, 0.3])
        below = expit(-self._start[:, None] / widths)
        variance = below.var(axis=0) / np.maximum(np.mean(below * (1 - below), axis=0) / widths, 1e-9) ** 2
        return _minimise(self.basis, self._start, 0.5, widths[np.argmin(variance * [1, 1.05, 1.15])])

    def trend(self, level: Level) -> np.ndarray:
        """(n,) a level's density, as a power of the rows' weights, which overdo it in a steady tail."""
        logs, power = np.log(self.weights / self.weights.mean()), 0.0
        for _ in range(4 if np.ptp(logs) else 0):  # Newton's steps for a Poisson regression
            shares = np.exp(power * logs) / np.exp(power * logs).sum()
            error = np.average(logs, weights=level.density + 1e-12) - shares @ logs
            power = np.clip(power + error / (shares @ (logs - shares @ logs) ** 2), -1.5, 1.5)
        return np.exp(power * logs)

    def projector(self, density: np.ndarray) -> np.ndarray:
        """(rank, n): takes columns to the coefficients by which the fit absorbs their scores."""
        weighted = self.basis.T * density
        return np.linalg.pinv(weighted @ self.basis, hermitian=True) @ weighted

    def z_scores(
        self, columns: np.ndarray, score: np.ndarray, *, skewed: bool, shared: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Score statistics of columns that the fit has been projected out of.

        The rows' weights have evened out the noise, so the pooled variance counts for most, unless few rows
        make the sum. A `skewed` score's sandwich is too small when none of those rows is in the tail.
        """
        total = self.data.total(columns, score, shared)
        sandwich = np.maximum(total.sandwich, total.pooled) if skewed else total.sandwich
        trust = _POOLED * total.rows / (total.rows + _FEW_ROWS)
        variance = total.pooled**trust * sandwich ** (1 - trust) * len(score) / max(self.spare, 1)
        z = total.value / np.sqrt(variance + 1e-12) * (self.spare > 1)
        if self.data.groups is not None:
            z = -np.sign(z) * ndtri(np.maximum(stdtr(total.freedom, -np.abs(z)), 1e-300))
        if skewed:
            return z
        # A sum that is scaled by its own terms has light tails. This is Cornish and Fisher's correction.
        return z + (z**3 - 3 * z) * ((1 - trust) / (total.rows + 3 * _FEW_ROWS) + 1 / len(score)) / 4

    @cached_property
    def influence(self) -> np.ndarray:
        """(n, parents): what takes a weighted response to the parents' least-squares slopes."""
        design = self.basis.T @ (self._design * self.weights[:, None])
        size, count = np.maximum(np.linalg.norm(design, axis=0), 1e-300), self.data.parents.shape[1]
        return self.basis @ np.linalg.pinv(design / size)[:count].T / size[:count]

    def added(self, columns: np.ndarray) -> np.ndarray:
        """`influence` for columns that are not in the design, each as if it alone were added."""
        left = self.left(columns)
        return left / np.maximum(np.square(left).sum(axis=0), 1e-300)

    def estimates(
        self, level: Level, influence: np.ndarray, mass: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes whose `influence` is given, and the half-widths of their confidence intervals."""
        # A fit draws residuals to 0, where they would pass for density. Leverage takes that out again.
        hessian = (self.basis.T * level.density) @ self.basis
        hessian += np.eye(len(hessian)) * (1e-6 * level.density.mean() + 1e-12)
        leverage = level.density * np.einsum("ic,ic->i", self.basis @ np.linalg.inv(hessian), self.basis)
        n, spare, squares = len(leverage), max(self.spare, 1), np.square(influence)
        # Half from the rows that weigh in a slope, which suits any noise; half from all, which is steady.
        shares = (squares / np.maximum(squares.sum(axis=0), 1e-300) + 1 / n) / 2
        local = np.maximum(level.density * (1 - leverage), 1e-12) * n / spare
        density = local @ shares
        freedom = density**2 / (np.square(local) @ np.square(shares)) / 2
        total = self.data.total(influence, level.score)
        freedom = freedom / (1 + freedom / total.freedom)
        error = np.sqrt((total.sandwich + total.pooled) / 2 * n / spare) / density
        # The second term is 0 for a column of the design, and one Newton step for an added one.
        slopes = (self._response * self.weights - level.residuals) @ influence + total.value / density
        return slopes, error * stdtrit(np.clip(freedom, 1, spare), (1 + mass) / 2)

"""A quick robust regression of one child on the model's design. Shapes, imputations and starts use it.

It is Huber's M-estimator with Mallows' weights against leverage, by iteratively reweighted least squares.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..stats.projection import ridged
from ..stats.robust import huber_weights, median
from . import tuning
from .design import Term
from .problem import Problem
from .shapes import Table, spaced

_MOST_ROWS = 3000  # more would sharpen the start by less than the first sweeps do
_TERMS_PER_FACTOR = 2


class Column(NamedTuple):
    """A variable with its median, and Mallows' weight of each row: 1, falling towards 0 for a far value."""

    values: np.ndarray
    centre: float
    mallows: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Column":
        centre = median(values)
        return cls(values, centre, huber_weights(values - centre, tuning.LEVERAGE))


class Sample:
    """Evenly spaced rows of a problem, in the sampler's units.

    Attributes:
        table: By default the problem's own.
        counted: (p, rows) bool: as in `Dataset`.
    """

    def __init__(
        self, problem: Problem, table: Table | None = None, x: pd.DataFrame | None = None, whole: bool = False
    ) -> None:
        """With `whole` it has all the rows."""
        n, counted = len(problem.data.y), problem.data.counted
        self.problem, self.rows = problem, spaced(n, n if whole else _MOST_ROWS)
        self.table = Table(*(part[self.rows] for part in table or problem.maps.table))
        self._x = (problem.data.x if x is None else x).iloc[self.rows]
        self._blocks: dict[int, np.ndarray] = {}
        self._columns: dict[tuple[int, int | None], Column] = {}
        self.counted = np.ones(self.table.z.T.shape, bool) if counted is None else counted[self.rows].T
        self.counted[self.counted.sum(axis=1) < 2] = True  # the spaced rows may miss the few that count

    def column(self, parent: int, child: int) -> Column:
        """The edge's f at the median, or for the child itself its z less its shift."""
        maps = self.problem.maps
        key = parent, child if parent == child or (parent, child) in maps.curves else None
        if key not in self._columns:
            if parent == child:
                values = self.table.z[:, child] - maps.shift(child)[self.rows]
            else:
                values = maps.column(*key, self.table)
            self._columns[key] = Column.of(np.ascontiguousarray(values))
        return self._columns[key]

    def matrix(self, child: int) -> np.ndarray:
        """(width, rows): the intercept's `Design.matrix`, which begins with the edges'."""
        design = self.problem.design
        covariates = design.sources(child, intercept=True)
        for k in set(covariates) - set(self._blocks):
            self._blocks[k] = design.columns(self._x, k).T
        return np.vstack([np.ones(len(self.rows)), *(self._blocks[k] for k in covariates)])


def rounded(values: np.ndarray) -> np.ndarray:
    """To 24 bits, so that the last digits of the linear algebra library's sums seldom reach a draw."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**24), exponent - 24)


class Child(NamedTuple):
    """A child's position, the rows that count, and its intercept's design: matrix, squares and terms."""

    number: int
    counted: np.ndarray
    matrix: np.ndarray
    squares: np.ndarray
    terms: list[Term]  # of its intercept
    edge_terms: int  # the first of those

    @classmethod
    def of(cls, sample: Sample, number: int) -> "Child":
        matrix, design = sample.matrix(number), sample.problem.design
        terms = design.terms(number, intercept=True)
        return cls(number, sample.counted[number], matrix, matrix**2, terms, len(design.terms(number)))


def regress(child: Child, target: Column, parents: Sequence[Column]) -> np.ndarray:
    """(parents + 1, width): the coefficients of each edge's theta, then of the intercept's.

    Each parent and the constant always enter. Their products with the covariates' terms are selected
    forwards.
    """
    y = target.values - target.centre
    factors = np.vstack([*(parent.values - parent.centre for parent in parents), np.ones(len(y))])
    leverage = np.min([end.mallows for end in (*parents, target)], axis=0) ** 2 * child.counted
    chosen = np.zeros((len(factors), len(child.matrix)), bool)
    chosen[:, 0] = True

    def solve(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        factor, column = np.nonzero(chosen)
        regressors = factors[factor] * child.matrix[column]
        weighted = regressors * weights
        # Unlike BLAS, einsum sums a vector's products in the same order on any number of threads.
        found = np.linalg.solve(ridged(weighted @ regressors.T), np.einsum("kn,n->k", weighted, y))
        residual = y - np.einsum("k,kn->n", found, regressors)
        return found, residual, leverage * huber_weights(residual, tuning.HUBER)

    _, residual, weights = solve(leverage)
    for _ in range(_TERMS_PER_FACTOR * len(factors) if child.terms else 0):
        wanted = _wanted_term(child, factors * (weights * residual), chosen)
        if wanted is None:
            break
        factor, term = wanted
        chosen[factor, term.start : term.start + term.width] = True
        _, residual, weights = solve(weights)
    coefficients = np.zeros(chosen.shape)
    coefficients[chosen] = solve(weights)[0]
    coefficients[-1] -= np.einsum("k,kw->w", [parent.centre for parent in parents], coefficients[:-1])
    coefficients[-1, 0] += target.centre
    return rounded(coefficients)


def _wanted_term(child: Child, scores: np.ndarray, chosen: np.ndarray) -> tuple[int, Term] | None:
    """The regressor and the term whose product's score test most exceeds its penalty, if any does.

    With `scores` s (regressor, rows), a column z has the statistic (sum s z)^2 / sum (s z)^2. This sandwich
    variance keeps a spread that follows a covariate from being mistaken for an edge that varies. The penalty
    is BIC's, plus twice the log of the number of candidates.
    """
    starts, widths = np.array([(term.start, term.width) for term in child.terms]).T
    by_column = (scores @ child.matrix.T) ** 2 / np.maximum(scores**2 @ child.squares.T, 1e-300)
    penalty = widths * math.log(scores.shape[1]) + 2 * math.log(len(scores) * len(starts))
    gains = np.where(chosen[:, starts], 0, np.add.reduceat(by_column, starts, axis=1) - penalty)
    gains[:-1, child.edge_terms :] = 0
    factor, number = divmod(int(rounded(gains).argmax()), len(starts))
    return (factor, child.terms[number]) if gains[factor, number] > 0 else None

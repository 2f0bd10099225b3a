"""Where the levels begin: each chain's arcs, and its first parents with coefficients fitted to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..draws import Imputations
from ..guide.orders import Orders
from ..model.design import Term
from ..model.problem import Problem
from .layout import blank_block, blocks_of
from .state import ETA, LOCAL_SCALE, MEAN, REQUIRED, XI, State

_MOST_ROWS = 3000  # more would sharpen the start by less than the first sweeps do
_REACH = 4.0  # robust sds of a response, beyond which a row loses its leverage
_HUBER = 2.0  # robust sds of the residual, beyond which a row pulls no harder
_RIDGE = 1e-4  # of each column's own sum of squares
_TERMS_PER_FACTOR = 2


@dataclass(frozen=True)
class Start:
    """Of all a run's chains.

    Attributes:
        arcs: (chain, parent, child) bool: the fixed arcs.
        parents: (chain, parent, child) bool: the edges that are on at first. None for an empty start.
        discount: (parent, child): what is added to each edge's log prior odds, if anything.
        imputations: None unless cells are missing.
    """

    arcs: np.ndarray
    parents: np.ndarray | None = None
    discount: np.ndarray | None = None
    imputations: Imputations | None = None


def make_start(problem: Problem, chains: int, orders: Orders | None) -> Start:
    if orders is None:
        return Start(np.repeat(problem.constraints.arcs[None], chains, axis=0))
    arcs, members = orders.arcs(), orders.sets[orders.starts]
    chain, child, slot = np.nonzero(members >= 0)
    parents = np.zeros_like(arcs)
    parents[chain, members[chain, child, slot], child] = True
    return Start(
        arcs, parents & arcs & problem.constraints.allowed | problem.constraints.always_on, orders.discount
    )


class Sample:
    """Evenly spaced rows of a problem, in the sampler's units.

    Attributes:
        y: (p, rows).
        centre: (p,) the medians.
        trust: (p, rows): 1, falling to 0 for a wild value.
        counted: (p, rows) bool: as in `Dataset`.
    """

    def __init__(self, problem: Problem) -> None:
        n, counted = len(problem.data.y), problem.data.counted
        self._problem, self._rows = problem, np.linspace(0, n - 1, min(n, _MOST_ROWS)).round().astype(int)
        self._x = problem.data.x.iloc[self._rows]
        self._columns: dict[int, np.ndarray] = {}
        self.y = np.ascontiguousarray(problem.design.standardized(problem.y[self._rows]).T)
        self.counted = np.ones(self.y.shape, bool) if counted is None else counted[self._rows].T
        self.counted[self.counted.sum(axis=1) < 2] = True  # the spaced rows may miss the few that count
        self.centre = np.median(self.y, axis=1)
        self.trust = np.array([_taming(row, _REACH) for row in self.y - self.centre[:, None]])

    def matrix(self, child: int) -> np.ndarray:
        """(width, rows): the intercept's `Design.matrix`, which begins with the edges'."""
        design, x = self._problem.design, self._x
        covariates = design.sources(child, intercept=True)
        for k in set(covariates) - set(self._columns):
            self._columns[k] = design.columns(x, k).T
        return np.vstack([np.ones(len(self._rows)), *(self._columns[k] for k in covariates)])


def _taming(centred: np.ndarray, limit: float) -> np.ndarray:
    """The factors that pull values in to `limit` robust sds. Ties at the centre do not shrink that sd."""
    distance = np.abs(centred)
    if not distance.any():
        return np.ones(len(centred))
    reach = limit * 1.4826 * np.median(distance[distance > 0])
    return reach / np.maximum(distance, reach)


def ridged(gram: np.ndarray) -> np.ndarray:
    """(..., k, k), made invertible whatever the columns."""
    return gram + np.eye(gram.shape[-1]) * (_RIDGE * gram + 1e-100)


def rounded(values: np.ndarray) -> np.ndarray:
    """To 24 bits, so that the last digits of the linear algebra library's sums seldom reach a draw."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**24), exponent - 24)


class Child(NamedTuple):
    """What all fits of one child share."""

    number: int
    matrix: np.ndarray
    squares: np.ndarray
    terms: list[Term]  # of its intercept
    edge_terms: int  # the first of those

    @classmethod
    def of(cls, problem: Problem, sample: Sample, number: int) -> "Child":
        matrix, design = sample.matrix(number), problem.design
        return cls(number, matrix, matrix**2, design.terms(number, True), len(design.terms(number)))


def regress(sample: Sample, child: Child, parents: np.ndarray) -> np.ndarray:
    """(parents + 1, width): the coefficients of each edge's theta, then of the intercept's.

    Every factor, a parent or the constant, enters plainly. Its products with covariate terms enter one at a
    time, while a score test clearly asks for one.
    """
    y = sample.y[child.number] - sample.centre[child.number]
    factors = np.vstack([sample.y[parents] - sample.centre[parents, None], np.ones(len(y))])
    leverage = sample.trust[[*parents, child.number]].min(axis=0) ** 2 * sample.counted[child.number]
    chosen = np.zeros((len(factors), len(child.matrix)), bool)
    chosen[:, 0] = True

    def solve(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        factor, column = np.nonzero(chosen)
        regressors = factors[factor] * child.matrix[column]
        weighted = regressors * weights
        # Unlike BLAS, einsum sums a vector's products in the same order on any number of threads.
        found = np.linalg.solve(ridged(weighted @ regressors.T), np.einsum("kn,n->k", weighted, y))
        residual = y - np.einsum("k,kn->n", found, regressors)
        return found, residual, leverage * _taming(residual, _HUBER)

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
    coefficients[-1] -= np.einsum("k,kw->w", sample.centre[parents], coefficients[:-1])
    coefficients[-1, 0] += sample.centre[child.number]
    return rounded(coefficients)


def _wanted_term(child: Child, pulls: np.ndarray, chosen: np.ndarray) -> tuple[int, Term] | None:
    """The factor and the term whose score passes its price by the most. `pulls` is (factor, rows).

    A sandwich variance keeps a spread that follows a covariate from passing for a varying edge.
    """
    starts, widths = np.array([(term.start, term.width) for term in child.terms]).T
    by_column = (pulls @ child.matrix.T) ** 2 / np.maximum(pulls**2 @ child.squares.T, 1e-300)
    price = widths * math.log(pulls.shape[1]) + 2 * math.log(len(pulls) * len(starts))
    gains = np.where(chosen[:, starts], 0, np.add.reduceat(by_column, starts, axis=1) - price)
    gains[:-1, child.edge_terms :] = 0
    factor, number = divmod(int(rounded(gains).argmax()), len(starts))
    return (factor, child.terms[number]) if gains[factor, number] > 0 else None


class _Fitted(NamedTuple):
    parents: np.ndarray
    edges: np.ndarray  # (parents, block)
    intercepts: np.ndarray  # (level, intercept's block)
    scales: np.ndarray  # (level,)


def _fit(state: State, taus: np.ndarray, sample: Sample, child: Child, parents: np.ndarray) -> _Fitted:
    coefficients, blocks = regress(sample, child, parents), blocks_of(state, child.number)
    used = coefficients.any(axis=0)
    theta = np.einsum("kw,wn->kn", coefficients[:, used], child.matrix[used])
    usual = state.threshold_shape / state.threshold_rate
    thresholds = np.minimum(usual, 0.5 * np.sqrt(np.mean(theta[:-1] ** 2, axis=1)))
    required = state.allowed.reshape(state.p, -1)[child.number, parents] == REQUIRED
    on = np.flatnonzero(thresholds > 1e-12)
    thresholds[required] = 0
    strengths = theta[on] * (np.abs(theta[on]) > thresholds[on, None])
    residual = sample.y[child.number] - theta[-1] - np.sum(strengths * sample.y[parents[on]], axis=0)
    residual = residual[sample.counted[child.number]]
    shifts = np.quantile(residual, taus)
    around = residual - shifts[:, None]
    losses = np.mean(around * (taus[:, None] - (around < 0)), axis=1)

    def block(threshold: float, values: np.ndarray) -> np.ndarray:
        found, unit = blank_block(blocks, threshold), float(state.units[child.number])
        found[MEAN] = values[0]
        for record, term in zip(blocks.records, child.terms, strict=True):
            own = values[term.start : term.start + term.width]
            if own.any():  # xi's prior lies around -1 and 1, so eta carries the size, and L makes room for it
                eta = math.sqrt(np.mean(own**2)) / unit
                found[record + ETA], found[record + LOCAL_SCALE] = eta, max(eta, 1.0)
                found[record + XI : record + XI + term.width] = own / (eta * unit)
        return found

    size = blocks.edges.shape[2]
    edges = np.reshape([block(thresholds[k], coefficients[k])[:size] for k in on], (len(on), size))
    intercepts = np.tile(block(usual * state.threshold_intercept, coefficients[-1]), (len(taus), 1))
    intercepts[:, MEAN] += shifts
    scales = np.maximum(losses, state.scale_rate / state.n) if state.fit_scale else np.ones(len(taus))
    return _Fitted(parents[on], edges, intercepts, scales)


def place_start(problem: Problem, state: State, taus: Sequence[float], parents: np.ndarray) -> None:
    """Turn the (chain, parent, child) edges on in an empty state. Its first sweep builds the residuals."""
    sample = Sample(problem)
    on, scale = state.on.reshape(-1, state.p, state.p), state.scale.reshape(-1, state.p)
    for number in range(state.p):
        child, blocks = Child.of(problem, sample, number), blocks_of(state, number)
        fits: dict[bytes, _Fitted] = {}
        for chain, members in enumerate(parents[:, :, number]):
            if (key := members.tobytes()) not in fits:
                fits[key] = _fit(state, np.array(taus), sample, child, np.flatnonzero(members))
            fitted, levels = fits[key], slice(chain * len(taus), (chain + 1) * len(taus))
            on[levels, number, fitted.parents], blocks.edges[levels, fitted.parents] = 1, fitted.edges
            blocks.intercepts[levels], scale[levels, number] = fitted.intercepts, fitted.scales

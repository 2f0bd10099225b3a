"""The small problems that the checks run on."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qdagx_torch import Model
from qdagx_torch.data.dataset import Dataset
from qdagx_torch.data.profile import Profile
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.design import fit_design
from qdagx_torch.model.problem import Problem, Settings
from qdagx_torch.sampler.layout import is_collapsed
from tests.sampler.exactness.reference import Reference

# The default model with a prior near enough to the posterior to sample it from, and to draw sane data from.
TAME = Model(
    standardize=False,
    scale_shape=4.0,
    scale_rate=1.5,
    threshold_shape=6.0,
    threshold_mean=0.4,
    intercept_sd=0.4,
    power=0.4,
)
# Covariates bring twice the rows and many more parameters, and importance weights would grow heavy tails.
GENTLE = replace(TAME, power=0.3)
# (parent, child). No two entries are alike, so reading the wrong one shows.
DISCOUNT = -np.array([[0, 0.1, 1.5], [1.2, 0, 0.3], [0, 0.8, 0]])


@dataclass(frozen=True)
class Case:
    """A target and the moves that sample it.

    Attributes:
        covariates: Give the children ragged covariates, and the intercepts one more.
        arcs: Fixed (parent, child) arcs that are no total order, as a format-1 fit has.
        orders: The chains of a batch take these in turn, and their edges pay `DISCOUNT`.
    """

    model: Model
    tau: float
    covariates: bool = True
    moves: str = "default"
    order: tuple[int, ...] | None = None
    arcs: tuple[tuple[int, int], ...] = ()
    orders: tuple[tuple[int, ...], ...] = ()
    forbidden: tuple[tuple[int, int], ...] = ()
    p: int = 3

    @property
    def n(self):
        return 20 if self.covariates else 10  # a spline needs 20 distinct values

    @property
    def mixes(self):
        """The paper's steps of 0.1 do not cross the horseshoe's prior in any affordable run."""
        return self.moves == "default" or not self.covariates

    def generative(self):
        """The nearest case whose likelihood is a law of the data."""
        return replace(self, model=replace(self.model, standardize=False, power=1.0))

    def wider(self):
        """Four nodes allow longer cycles. Under the flat prior, rejection would seldom find a DAG on them."""
        return self if self.model.edge_odds == "flat" or self.order or self.orders else replace(self, p=4)

    def settings(self, chains, backend="numba", dtype="float64", seed=0):
        return Settings((self.tau,), chains, 1, 1, 1, seed, self.moves, backend, dtype)

    def problem(self, y=None):
        """`y` is (p, n). By default the responses are skewed, and correlated so that partners matter."""
        x, covariates_of, adjust_for = pd.DataFrame(index=range(self.n)), ((),) * self.p, ()
        if self.covariates:
            # Between children the terms differ in number, in kind, in width and in their prior scale.
            x, covariates_of, adjust_for = _covariates(self.n), ((0,), (1, 2, 0), (3,), ())[: self.p], (4,)
        y = (_responses(self.n)[: self.p] if y is None else y).T
        data = Dataset(y, x, pd.RangeIndex(self.p), covariates_of, adjust_for)
        design = fit_design(y, x, covariates_of, adjust_for, self.model)
        constraints = make_constraints(data.responses, self.order, None, self.forbidden)
        return Problem(data, self.model, design, constraints, Profile.exact(*data.y.shape))

    def matrix(self, pairs):
        """(parent, child) bool."""
        matrix = np.zeros((self.p, self.p), bool)
        for pair in pairs:
            matrix[pair] = True
        return matrix

    def precedence(self, order):
        return self.matrix((early, late) for k, late in enumerate(order) for early in order[:k])

    @functools.cached_property
    def y(self):
        """(p, n): the default responses, as the likelihood sees them."""
        problem = self.problem()
        return problem.design.standardized(problem.data.y).T

    @functools.cached_property
    def reference(self):
        problem, order = self.problem(), self.order or ()
        collapsed = is_collapsed(problem.model, self.settings(1).moves)
        weights = problem.edge_log_weights(collapsed)
        ordered = self.precedence(order)
        allowed = ~(self.matrix(self.forbidden) | ordered.T | np.eye(self.p, dtype=bool))
        arcs = np.array([self.precedence(own) for own in self.orders] or [ordered | self.matrix(self.arcs)])
        offset = DISCOUNT if self.orders else np.zeros((self.p, self.p))
        return Reference(
            self.model, problem.design, problem.data.x, self.tau, arcs, allowed, weights, offset, collapsed
        )


def _covariates(n):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "even": rng.permutation(np.linspace(-1, 1, n)),
            "binary": rng.permutation(np.arange(n) % 2.0),
            "stage": rng.permutation(np.arange(n) % 4.0),
            "skewed": np.exp(2 * rng.standard_normal(n)),
            "batch": pd.Categorical(rng.permutation(np.arange(n) % 2)),
        }
    )


def _responses(n):
    errors = np.random.default_rng(2).gamma(3, 3**-0.5, (4, n))
    errors -= errors.mean(axis=1, keepdims=True)
    mixing = [[0.9, 0, 0, 0], [0.55, 0.45, 0, 0], [-0.7, -0.4, 0.55, 0], [0, 0.4, 0.4, 0.5]]
    return np.array(mixing) @ errors


_PAPER = Model.paper()
_DENSE = replace(GENTLE, edge_odds="flat", threshold_mean=1.0)
_ORDERS = ((0, 1, 2), (2, 0, 1), (1, 2, 0))
CASES = {
    "orders": Case(GENTLE, 0.4, orders=_ORDERS),
    "orders-plain": Case(TAME, 0.6, covariates=False, orders=_ORDERS, forbidden=((2, 0),)),
    "orders-dense": Case(_DENSE, 0.5, orders=_ORDERS),
    "orders-paper-moves": Case(GENTLE, 0.7, moves="paper", orders=_ORDERS),
    "level-dense": Case(_DENSE, 0.5),
    "level": Case(GENTLE, 0.3),
    "level-plain": Case(TAME, 0.5, covariates=False, forbidden=((2, 1),)),
    "level-ordered": Case(GENTLE, 0.8, order=(2, 0, 1)),
    "level-arcs": Case(GENTLE, 0.6, arcs=((2, 0),)),
    "level-ordered-plain": Case(TAME, 0.1, covariates=False, order=(1, 0, 2)),
    "level-arcs-plain": Case(TAME, 0.7, covariates=False, arcs=((1, 2),)),
    "default-plain": Case(Model(), 0.4, covariates=False),
    "paper": Case(_PAPER, 0.7),
    "paper-plain": Case(_PAPER, 0.5, covariates=False, moves="paper"),
    "paper-moves": Case(_PAPER, 0.5, moves="paper"),
    "paper-ordered": Case(_PAPER, 0.2, moves="paper", order=(1, 2, 0)),
}

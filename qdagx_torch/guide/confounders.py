"""Two sources of dependence that are no edges: hidden factors, and rows that resemble their neighbours.

Every parent set is scored with both as further regressors. Their fitted part of each child is handed to the
levels as an offset, called its shift.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model.dependence import Dependence
from ..model.factors import Factors, fit_factors, most_factors
from ..model.neighbours import Neighbours, choose_neighbours, volatility
from ..model.problem import Problem
from ..model.shapes import VARIANTS, spaced
from ..model.shared import telling_columns
from ..model.tuning import SHARED_CLIP
from ..stats.projection import least_squares
from ..stats.ranks import better_in_logs, rank_curves
from ..stats.robust import robust_scores, row_weights
from . import tuning


class Confounders(NamedTuple):
    """The regressors that stand for them. The default has none.

    Attributes:
        neighbours: Functions that give each row a weighted mean of its neighbouring rows.
        means: (p, neighbours, n): those means of each response, adjusted for its covariates.
        bends: (p, 3, n): the first of those means, of three curves in each response.
        sizes: (p, 3, n) as from `volatility`, if the noise's size clusters.
        factors: (1 + `VARIANTS`, factor, n): draws of the hidden factors. The scores take the first.
        information: The Kullback-Leibler divergence of a row's posterior of the factors from their prior.
        loadings: The number of the factors' loadings.
        dependence: What was found of the rows' dependence, if the model allows for it.
    """

    neighbours: tuple[Neighbours, ...] = ()
    means: np.ndarray | None = None
    bends: np.ndarray | None = None
    sizes: np.ndarray | None = None
    factors: np.ndarray | None = None
    information: float = 0.0
    loadings: int = 0
    dependence: Dependence = Dependence()

    @property
    def shift(self) -> bool:
        """Whether they move any child."""
        return bool(self.neighbours) or self.factors is not None

    def with_factors(self, factors: Factors, problem: Problem) -> "Confounders":
        """With draws from the posterior of some fitted factors."""
        if not (loadings := len(factors.sds) * len(problem.data.given_responses)):
            return self
        coarse = problem.profile.coarse[spaced(len(problem.data.given_responses), tuning.FACTOR_RESPONSES)]
        draws, information = factors.posterior(1 + VARIANTS, coarse)
        return self._replace(factors=draws.swapaxes(1, 2), information=information, loadings=loadings)

    def factor_cost(self, rows: int) -> float:
        """n KL + loadings log(n) / 2. Less this, a score given the factors estimates the marginal score."""
        return rows * self.information + self.loadings * math.log(rows) / 2

    def near(self, values: np.ndarray) -> np.ndarray:
        """(neighbours, ..., n): each kind of neighbours' mean of the values."""
        return np.reshape([mean_of(values) for mean_of in self.neighbours], (-1, *values.shape))

    def neighbour_coefficients(
        self, residual: np.ndarray, near: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """rho: the residual's coefficient on each of its neighbours' means, `near`."""
        factors = () if self.factors is None else self.factors[0]
        columns = np.vstack([near, *factors, np.ones_like(weights)])
        return least_squares(columns, weights, residual)[: len(near)]

    def without_factors(self, values: np.ndarray, weights: np.ndarray, variant: int = 0) -> np.ndarray:
        """(..., n), less their regression on one draw of the factors."""
        if self.factors is None:
            return values
        factors = self.factors[variant] - (self.factors[variant] @ weights / weights.sum())[:, None]
        return values - least_squares(factors, weights, values) @ factors


def find_confounders(problem: Problem) -> Confounders:
    """Under `hidden_factors="auto"` the factors are only proposed, and `select_factors` decides."""
    data, count = problem.data, problem.hidden_factors
    found = problem.dependence if problem.model.dependent_rows else Dependence()
    p = len(data.given_responses)
    if not (found.drifts or found.sizes or (count and most_factors(len(data.y), p))):
        return Confounders(dependence=found)
    adjusted = _beyond_covariates(problem)  # the responses, and then their lagged copies
    past = adjusted[p:].reshape(-1, p, len(data.y)).swapaxes(0, 1)
    neighbours = choose_neighbours(found, data.group_codes, adjusted[:p], past)
    means = np.stack([mean_of(adjusted) for mean_of in neighbours], axis=1) if neighbours else None
    bends = (
        neighbours[0](np.array([rank_curves(values, 4)[:, 1:].T for values in problem.y.T]))
        if neighbours
        else None
    )
    innovations, known = adjusted.copy(), past if means is None else np.hstack([past, means[:p]])
    for residual, columns in zip(innovations, known * bool(known.size), strict=False):
        residual -= np.linalg.lstsq(columns.T, residual)[0] @ columns
    sizes = volatility(found, data.group_codes, innovations) if found.sizes else None
    if sizes is not None:
        # For a median regression under a common spread s, the design effect is E s^2 / (E s)^2.
        spread = np.exp(sizes[0, -1])
        found = found._replace(worth=found.worth * float(spread.mean() ** 2 / np.square(spread).mean()))
    confounders = Confounders(tuple(neighbours), means, bends, sizes, dependence=found)
    if not count or not most_factors(len(data.y), p):
        return confounders
    some = innovations[spaced(p, tuning.FACTOR_RESPONSES)].T
    factors = fit_factors(some, None if count == "auto" else int(count), proposal=True)
    if count != "auto":
        factors.warn_if_needless()
    return confounders.with_factors(factors, problem)


def _beyond_covariates(problem: Problem) -> np.ndarray:
    """(p, n): robust residuals of the responses on their covariates, in logs where those are less skewed."""
    design, y = problem.design, problem.y.copy()
    for values in y.T:
        if values.min() >= 0 and better_in_logs(values, logs := np.log(values + (values.min() == 0))):
            values[:] = logs
    scores = robust_scores(y)
    adjusted = (scores * row_weights(scores, SHARED_CLIP)).T
    adjusted -= adjusted.mean(axis=1, keepdims=True)
    block = lru_cache(None)(lambda source: design.columns(problem.data.x, source))
    for child, response in enumerate(adjusted):
        if sources := design.sources(child % len(problem.data.given_responses), intercept=True):
            columns = np.hstack([block(source) for source in sources])
            columns = columns[:, telling_columns(columns, response, len(response))]
            response -= columns @ np.linalg.lstsq(columns, response)[0]
    return adjusted

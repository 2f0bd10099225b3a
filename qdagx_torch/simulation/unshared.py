"""What groups and stray shifts took out of the responses, put back for a row of which it is not known.

Estimated from the row itself it would hold the very value to be predicted. So the covariates stand in for it,
and the rest is noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..draws import Result
from ..model.shared import group_means, telling_columns
from ..posterior.strengths import Cohort


def by_covariates(result: Result, values: np.ndarray, *cohorts: Cohort) -> list[np.ndarray]:
    """For each cohort, what its covariates tell of (n, responses). The first is the fitted one."""
    codes = result.problem.data.group_codes
    codes = np.arange(len(values)) if codes is None else codes
    answers = [np.empty((len(cohort), values.shape[1])) for cohort in cohorts]
    for child, target in enumerate(values.T):
        columns = cohorts[0].matrix(child, intercept=True)
        means = group_means(np.column_stack([columns, target]), codes)
        chosen = [0, *telling_columns(means[:, :-1], means[:, -1], len(means))]
        slopes = np.linalg.lstsq(columns[:, chosen], target)[0]
        for answer, cohort in zip(answers, cohorts, strict=True):
            answer[:, child] = cohort.matrix(child, intercept=True)[:, chosen] @ slopes
    return answers


class Background(NamedTuple):
    """What groups and factors add to a simulated row, in the sampler's units.

    Attributes:
        centres: (individual, response) the part that the covariates tell.
        rests: (fitted row, response) the other part, of which a simulated row gets one at random.
    """

    centres: np.ndarray | None = None
    rests: np.ndarray = np.empty((0, 0))

    def draw(
        self, who: slice | np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
    ) -> Callable[[int], np.ndarray | float]:
        """For each response, values that broadcast to (individual, sample). `shape` may omit the first."""
        if (centres := self.centres) is None:
            return lambda response: 0.0
        rows = rng.integers(len(self.rests), size=shape)
        return lambda response: centres[who, response, None] + self.rests[rows, response]


def background_of(result: Result, fitted: Cohort, cohort: Cohort) -> Background:
    problem = result.problem
    if (removed := problem.data.shaping.removed) is None:
        return Background()
    known, centres = by_covariates(result, removed, fitted, cohort)
    rests = removed - known
    # In a small group the part that was removed goes with the part that was left. Drawn apart, they would
    # add up to too little variance.
    variances = rests.var(axis=0)
    together = np.mean(rests * (problem.y - problem.y.mean(axis=0)), axis=0) / problem.design.scale**2
    rests *= np.sqrt(max(1 + 2 * together.sum() / (np.sum(variances / problem.design.scale**2) + 1e-12), 0))
    return Background(
        *((part / problem.design.scale).astype(result.settings.dtype) for part in (centres, rests))
    )

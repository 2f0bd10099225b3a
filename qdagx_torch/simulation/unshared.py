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
        return self.at(who, np.zeros(()) if self.centres is None else rng.random(shape))

    def at(self, who: slice | np.ndarray, shares: np.ndarray) -> Callable[[int], np.ndarray | float]:
        """The same from uniform numbers."""
        if (centres := self.centres) is None:
            return lambda response: 0.0
        rows = np.minimum(shares * len(self.rests), len(self.rests) - 1).astype(np.intp)
        return lambda response: centres[who, response, None] + self.rests[rows, response]

    def sorted_by(self, response: int) -> "Background":
        """So that close shares give that response close values."""
        return (
            self
            if self.centres is None
            else self._replace(rests=self.rests[self.rests[:, response].argsort()])
        )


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


def series_level(
    result: Result, fitted: Cohort, cohort: Cohort, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(response,) twice: the posterior mean and sd of a series' level under `groups` and `lags`.

    `y` holds its rows, with NaN for a gap. Levels are normal around what the covariates tell. The mean of m
    rows misses the level with the variance that it would have in an AR(1) series: s^2 (1 + r) / (1 - r) / m.
    """
    problem, p = result.problem, y.shape[1]
    whole, left, codes = problem.data.whole_y[:, :p], problem.y, np.asarray(problem.data.group_codes)
    told, expected = by_covariates(result, whole, fitted, cohort)
    centre = by_covariates(result, whole - problem.data.y[:, :p], fitted, cohort)[1].mean(axis=0)
    carried = np.corrcoef(left[:, : 2 * p].T).diagonal(p).clip(0, 0.99)

    def error(rows: np.ndarray | float) -> np.ndarray:
        return left[:, :p].var(axis=0) * np.minimum((1 + carried) / (1 - carried) / rows, 1)

    means, seen = group_means(whole - told, codes), np.isfinite(y).sum(axis=0)
    between = np.maximum(means.var(axis=0, ddof=1) - error(len(codes) / len(means)), 0)
    weight = (seen > 0) * between / (between + error(seen.clip(1)))
    return centre + weight * np.nansum(y - expected, axis=0) / seen.clip(1), np.sqrt((1 - weight) * between)

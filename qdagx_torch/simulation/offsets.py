"""A row's *offset*: what its group or a stray shift adds to each response, which the fit took out.

A new row's is not known. Estimated from the row itself it would hold the very value to be predicted. So the
covariates stand in for it, and the rest is noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..draws import Result
from ..model.shared import group_means, telling_columns
from ..posterior.strengths import Cohort

Offset = Callable[[int], np.ndarray | float]  # for a response, values that broadcast to (individual, sample)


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


class Offsets(NamedTuple):
    """The law of simulated rows' offsets, in z. By default they are 0.

    Attributes:
        centres: (individual, response) the part that the covariates tell.
        rests: (fitted row, response) the other part, of which a simulated row gets one at random.
    """

    centres: np.ndarray | None = None
    rests: np.ndarray = np.empty((0, 0))

    @classmethod
    def of(cls, result: Result, fitted: Cohort, cohort: Cohort, sorted_by: int | None = None) -> "Offsets":
        """Close shares give the response `sorted_by` close offsets."""
        problem, scale = result.problem, result.problem.design.scale
        if (removed := problem.data.shaping.removed) is None:
            return cls()
        known, centres = by_covariates(result, removed, fitted, cohort)
        rests = (removed - known) / scale
        # In a small group the part that was removed goes with the part that was left. Drawn apart, they would
        # add up to too little variance.
        together = np.mean(rests * (problem.y - problem.y.mean(axis=0)) / scale, axis=0)
        rests *= np.sqrt(max(1 + 2 * together.sum() / (rests.var(axis=0).sum() + 1e-12), 0))
        rests = rests if sorted_by is None else rests[rests[:, sorted_by].argsort()]
        return cls((centres / scale).astype(result.settings.dtype), rests.astype(result.settings.dtype))

    def draw(self, who: slice | np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> Offset:
        """`shape` is (individual, sample), or (sample,) for everyone alike."""
        return self.at(who, np.zeros(()) if self.centres is None else rng.random(shape))

    def at(self, who: slice | np.ndarray, shares: np.ndarray) -> Offset:
        """The same from uniform numbers."""
        if (centres := self.centres) is None:
            return lambda response: 0.0
        rows = np.minimum(shares * len(self.rests), len(self.rests) - 1).astype(np.intp)
        return lambda response: centres[who, response, None] + self.rests[rows, response]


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

"""Which of an individual's responses are abnormal given their parents. docs/individuals.md has the method."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..draws import Result
from ..model.problem import Problem
from ..model.shapes import Table
from ..model.shared import group_means
from ..posterior.level import Level
from ..stats.multiple import benjamini_hochberg
from ..stats.ranks import normal_scores
from .paths import likely_arrows
from .prediction import tame
from .residuals import Residuals, leverage_factor
from .rows import FARTHEST, Rows

_TAIL, _FEWEST, _MOST = 0.05, 5, 60  # the share of the fitted residuals that make a tail, and their number
_CENSORED = 6  # one in so many of those
_INNER = 3  # the tail's law takes their place from the outermost third
_LIGHTEST = 7  # the tail index that is assumed of any lighter tail
_BLOCKS = 8  # of neighbouring rows
_LEAST = 1e-15  # so that a level is never 0 or 1
_TINY = 1e-30


def root_causes(residuals: Residuals, shown: Sequence[Level], rows: Rows) -> pd.DataFrame:
    """`individual` and `response` are positions. A value that is missing or was set has no row."""
    result, p = residuals.result, residuals.p
    reference, ends = residuals.whole if rows.new else residuals.within, _intervals(result, rows)
    mean, variance = _moments(residuals, rows, ends)
    middle = np.nanmedian(reference, axis=0)
    found, reference = (mean - middle) / leverage_factor(variance, reference), reference - middle
    if factors := result.problem.shapes.factors + rows.new * result.problem.data.shaping.factors:
        sds, coarse = np.nanstd(reference, axis=0), (ends[0] < ends[1])[:, :p]
        slopes = _through_factors(_tamed(reference, sds), factors) * sds
        # An interval's nearest point to 0 stands for it.
        found -= _tamed(np.where(coarse, np.clip(0, *found[:, 0]), found[0, 0]), sds) @ slopes
        reference -= _tamed(reference, sds) @ slopes
    found /= _for_few_blocks(result.problem, reference, rows.new)

    below, above = np.stack(list(_chances(found, reference)), axis=-1)
    # A coarse value is as surprising as the nearer end of its interval.
    p_values, levels = np.minimum(2 * np.minimum(below[1], above[0]), 1), below.mean(axis=0)
    # A wild parent may be an error, which its children do not follow. So a child takes the kinder reading.
    reading = p_values.argmax(axis=0)[None]
    p_values, levels = (np.take_along_axis(part, reading, 0)[0] for part in (p_values, levels))

    who, response = np.nonzero((rows.natural & ~np.isnan(rows.y))[:, :p])
    p_values, levels = p_values[who, response], levels[who, response].clip(_LEAST, 1 - _LEAST)
    # The fitted rows give a chance with a binomial error. One standard error is added, so that the rate holds
    # for most fits and not only on average.
    p_values += np.sqrt(p_values * (1 - p_values) / np.isfinite(reference).sum())
    q_values = [benjamini_hochberg(part) for part in np.split(p_values, np.flatnonzero(np.diff(who)) + 1)]
    table = {"individual": who, "response": response, "level": levels, "q_value": np.concatenate(q_values)}
    table["open"] = likely_arrows(shown)[2].max(axis=0)[response]
    return pd.DataFrame(table).iloc[np.lexsort([-np.abs(levels - 0.5), p_values, who])]


def _intervals(result: Result, rows: Rows) -> np.ndarray:
    """`Rows.intervals`, moved outwards by as many sds as a value lies beyond the end of a coarse scale."""
    ends, fitted = rows.intervals(result), result.problem.maps.table.y
    for k, link in enumerate(result.problem.maps.links):
        if link.coarse:
            ends[:, :, k] += (link.excess(rows.y[:, k]) / fitted[:, k].std()).clip(-FARTHEST, FARTHEST)
    return ends


def _moments(residuals: Residuals, rows: Rows, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the residuals of `ends`, as (end, reading, individual, response).

    A second reading takes wild parents as they were recorded. Doubt about the spread gives a residual an sd
    in proportion to its size, which would cap the surprise of any shock. So beyond the fitted values, the
    variance grows no further.
    """
    fitted = residuals.result.problem.maps.table.z
    values = np.r_[ends, ends.clip(fitted.min(axis=0), fitted.max(axis=0))]
    readings = [None, Table(np.nan_to_num(rows.y), ends[0])][: 1 + rows.wild.any()]
    mean, variance = np.stack([residuals.of(rows, values, recorded) for recorded in readings], axis=2)
    return mean[:2], np.minimum(variance[:2], variance[2:])


def _for_few_blocks(problem: Problem, reference: np.ndarray, new: bool) -> float:
    """How much wider the next residual is than the fitted ones, if those come in groups or in drifting runs.

    With m effective rows the factor is about 1 + 1/m for their mean and sd, and as much again for Student's
    tails. 1/m is the variance of the residuals' mean over their own, and the blocks' means give it.
    """
    codes = problem.data.group_codes if new else None
    if codes is None and problem.shapes.dependent and problem.dependence.levels:
        codes = np.argsort(problem.dependence.order) * _BLOCKS // len(reference)
    if codes is None or (count := len(np.unique(codes))) == len(codes):
        return 1.0
    scores = normal_scores(reference)
    means = group_means(scores, np.unique(codes, return_inverse=True)[1])
    return float(1 + 2 * means.var(axis=0, ddof=1).mean() / count / scores.var(axis=0).mean())


def _chances(values: np.ndarray, reference: np.ndarray) -> Iterator[np.ndarray]:
    """For each response, on the last axis: (2, ...) the chances of a smaller residual and of a larger one.

    Few fitted residuals lie in a response's own far tail. So there its chance is the geometric mean of that
    by its own tail, and that by the tails of all the responses together, each in units of its sd.
    """
    laws = [np.sort(column[~np.isnan(column)]) for column in reference.T]
    middles = [np.median(law) for law in laws]
    sds = [law.clip(law[1], law[-2]).std() + _TINY for law in laws]
    sizes = np.abs(reference - middles) / sds
    sizes = np.sort(sizes[~np.isnan(sizes)])
    pooled = _chance_below(-np.abs(values - middles) / sds, np.r_[-sizes[::-1], sizes])[0]
    for j, law in enumerate(laws):
        sides = _chance_below(values[..., j], law), _chance_below(-values[..., j], -law[::-1])
        below, above = (np.where(c < end, np.sqrt(c * pooled[..., j]).clip(max=end), c) for c, end in sides)
        yield np.where(sides[0][0] < sides[1][0], [below, 1 - below], [1 - above, above])


def _chance_below(values: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, float]:
    """The distribution function of some sorted residuals, and the chance below which it is a Pareto tail.

    There log(1 + distance from the median / mean distance) exceeds its threshold by an exponential amount.
    If k such amounts sum to s, the next is above e with the predictive probability (1 + e / s)^-k. The
    largest few are censored, so that a fitted row's own shock does not pass for a heavy tail.
    """
    n, middle = len(reference), np.median(reference)
    k = min(max(min(int(_TAIL * n), _MOST), _FEWEST), (n - 1) // 2)
    typical, exact = np.abs(reference - middle).mean() + _TINY, max(k - max(k // _CENSORED, 1), 1)
    sizes, distances = (np.log1p(np.maximum(middle - v, 0) / typical) for v in (reference[: k + 1], values))
    total = max(np.sum(np.minimum(sizes, sizes[k - exact]) - sizes[k]), exact / _LIGHTEST)
    m, levels = min(max(k // _INNER, _FEWEST), k), np.arange(1, n + 1) / (n + 1)
    tail = levels[m] * (1 + np.maximum(distances - sizes[m], 0) / total) ** -exact
    return np.where(values < reference[m], tail, np.interp(values, reference, levels)), levels[m]


def _tamed(residuals: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """So that one response's shock says little of the factors."""
    return tame(np.nan_to_num(residuals / (sds + _TINY)))


def _through_factors(scores: np.ndarray, count: int) -> np.ndarray:
    """(other response, response): each column's regression on the others, under a model of `count` factors.

    The loadings are the leading principal axes, and the slopes are -P_jh / P_hh in the precision matrix P.
    """
    covariance = scores.T @ scores / len(scores)
    variances = np.diag(covariance)
    unique = variances / 2
    for _ in range(10):
        sizes, axes = np.linalg.eigh(covariance - np.diag(unique))
        loadings = axes[:, -count:] * np.sqrt(sizes[-count:].clip(0))
        unique = np.maximum(variances - np.sum(loadings**2, axis=1), variances / 100 + 1e-12)
    precision = np.linalg.inv(loadings @ loadings.T + np.diag(unique))
    return np.eye(len(unique)) - precision / np.diag(precision)

"""Statistics of the ways in which data break the model. `assumptions` puts them into words.

Each must be both beyond chance and large enough to matter. `y` is (n, p), without wild values.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.linalg import orth
from scipy.special import ndtri

from ..data.profile import TIED, tie_chance
from ..data.wild import robust_scores
from ..model.shapes import spaced
from ..stats.ranks import best_predictors, normal_scores, ranks, unexplained, unit_columns

FEWEST_ROWS = 20
_CHANCE = 0.002  # of a false alarm, for each test
_MOST_ROWS = 2000
_MOST_COVARIATES = 60
_LONGEST_SERIES = 20_000
_COPY, _COPY_WITH_SLIPS, _ROUNDED_COPY = 0.997, 0.999, 0.7  # rank correlations
_ROWS_PER_SLIP = 40
_SUM = 1e-4  # the share of a response's variance that the others leave
_SERIAL, _POOLED_SERIAL = 0.2, 0.08  # autocorrelations of a response, and their mean over the responses
_TREND = 4.0  # standard errors, which even a random walk seldom reaches
_TIME_LEFT = 0.1  # the share of time's variance that the covariates must leave, or they hold it already
_SKEW = 3.0  # the upper tail's length over the lower's. A lognormal with a log sd of 2/3 has it.
_LONG_TAIL = 10  # interquartile ranges from the median to the 5% or 95% point. Cauchy's law has 3.2.

_NEIGHBOURS, _TWIN = 10, 0.65
_FEWEST_FOR_A_FACTOR, _MOST_EXAMINED = 5, 100
# The least gains in BIC, which sparse graphs seldom reach: for a response, for all, and for a response's row.
_FACTOR_EACH, _FACTOR_IN_ALL, _FACTOR_PER_ROW = 2, 80, 0.015
_TAME = 6  # robust sds; least squares would heed nothing but values beyond


def _curves(values: np.ndarray, count: int) -> np.ndarray:
    """(n, count) smooth functions of a column's rank, the straightest first."""
    rank = ranks(values[:, None])
    return np.hstack([ndtri(rank), np.cos(np.pi * rank * np.arange(1, count))])


def _covariate_columns(column: pd.Series, count: int) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.get_dummies(column).to_numpy(float)
    return _curves(column.to_numpy(), count)


def _adjusting_basis(scores: np.ndarray, x: pd.DataFrame, extra: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Orthonormal: a constant, `extra`, and curves in the most telling covariates that the rows allow."""
    n = len(scores)
    curves = int(np.clip(n // (4 * max(x.shape[1], 1)), 1, 8))
    blocks = [_covariate_columns(column, curves) for _, column in x.items()]
    blocks.sort(key=lambda block: -np.square(unit_columns(block).T @ scores).sum(axis=1).max())
    room = np.cumsum([block.shape[1] for block in blocks]) <= n / 2
    kept = [block for block, fits in zip(blocks[:_MOST_COVARIATES], room, strict=False) if fits]
    return orth(np.hstack([np.ones((n, 1)), *extra, *kept]), rcond=1e-8)


def copies(values: np.ndarray, responses: int, wild: np.ndarray) -> Iterator[tuple[int, int]]:
    """Pairs of columns, the first among the leading `responses`, that put the rows in the same order."""
    rows = spaced(len(values), _MOST_ROWS)
    values, wild = values[rows], wild[rows]
    ranked = unit_columns(ranks(values))
    likeness = np.triu(ranked[:, :responses].T @ ranked, 1)
    for one, other in np.argwhere(np.abs(likeness) > _ROUNDED_COPY).tolist():
        pair = values[:, [one, other]][~wild[:, [one, other]].any(axis=1)] * [
            1,
            np.sign(likeness[one, other]),
        ]
        if len(pair) < FEWEST_ROWS:
            continue
        first, second = pair[np.lexsort(pair.T[::-1])].T
        # Rounding makes ties, but never turns two rows round. Few values could agree so by chance.
        steps = np.count_nonzero(np.diff(first)), np.count_nonzero(np.diff(second))
        rounded = (np.diff(second) >= 0).all() and max(steps) >= 4 and min(steps) >= 2
        if rounded or _agreement(pair) > _COPY or _agreement(_without_slips(pair)) > _COPY_WITH_SLIPS:
            yield one, other


def _agreement(pair: np.ndarray) -> float:
    return unit_columns(ranks(pair)).prod(axis=1).sum()


def _without_slips(pair: np.ndarray) -> np.ndarray:
    """Less the few rows in which two columns differ most. A copy may have a cell mistyped, or filled in."""
    gaps = np.abs(np.diff(ranks(pair), axis=1))[:, 0]
    return pair[np.argsort(gaps)[: -1 - len(pair) // _ROWS_PER_SLIP]]


def sums(y: np.ndarray) -> np.ndarray:
    """The responses that are weighted sums of others, but for rounding."""
    scores = robust_scores(y[spaced(len(y), _MOST_ROWS)])
    if (tame := (np.abs(scores) < _TAME).all(axis=1)).sum() < max(FEWEST_ROWS, 2 * y.shape[1]):
        return np.empty(0, int)
    scores = unit_columns(scores[tame])
    precisions = np.diag(np.linalg.inv(scores.T @ scores + 1e-9 * np.eye(y.shape[1])))
    return np.flatnonzero((precisions > 1 / _SUM) & scores.any(axis=0))


def repeated_rows(y: np.ndarray) -> np.ndarray:
    """The rows that equal an earlier one, if the responses have too many values for that to be chance."""
    repeats = pd.DataFrame(y).duplicated().to_numpy()
    distinct = y[~repeats]
    # Related responses tie together, so only the three finest count.
    chance = np.sort([tie_chance(column) + 1 / len(y) ** 2 for column in distinct.T])[:3].prod()
    by_chance = 10 * chance * len(y) ** 2
    return np.flatnonzero(repeats & (repeats.sum() >= max(2, 0.02 * len(y)) + by_chance))


class Serial(NamedTuple):
    """Rows `lag` apart have this mean correlation in these responses."""

    lag: int
    correlation: float
    responses: np.ndarray


def serial_dependence(y: np.ndarray, x: pd.DataFrame) -> Serial | None:
    """In the rows' order, given the covariates. It makes false edges only if two responses have it."""
    y, x = y[:_LONGEST_SERIES], x.iloc[:_LONGEST_SERIES]
    (n, p), scores, steps = y.shape, normal_scores(y), np.diff(y, axis=0)
    rising = np.flatnonzero((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0))
    # Sorting by one response leaves the rows independent, and the others then follow only that one.
    key = [scores[:, rising], _curves(y[:, rising[0]], min(12, n // 8))] if len(rising) == 1 else []
    basis = _adjusting_basis(scores, x, key)
    residuals, free = unit_columns(unexplained(scores, basis)), n - basis.shape[1]

    products = residuals[1:] * residuals[:-1]
    own = products.sum(axis=0) + np.sum(basis[1:] * basis[:-1]) / free  # less what fitting itself leaves
    errors = np.maximum(0.7 * np.linalg.norm(products, axis=0), free**-0.5)  # larger where spreads cluster
    # Two must pass, so each gets about the root of the chance.
    clear = np.flatnonzero(np.abs(own) > np.maximum(errors * -ndtri(_CHANCE**0.5 / p / 8), _SERIAL))
    if len(clear) >= 2:
        return Serial(1, own[clear].mean(), clear)

    # Clusters may be faint in each response, or interleaved, as when every subject's first visit comes first.
    signs = unit_columns(residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-100))
    lags = np.arange(1, n // 2 + 1)
    each = fft.irfft(np.abs(fft.rfft(signs, 2 * n, axis=0)) ** 2, axis=0)[lags] * (n / (n - lags))[:, None]
    # One dependent response, by itself, must not carry the sum.
    rest = each.sum(axis=1) - each.max(axis=1).clip(0) * (np.abs(own).max() > 2 * _SERIAL)
    error = np.linalg.norm(signs.T @ signs) / np.sqrt((n - lags) * free / n)
    bar = -ndtri(_CHANCE * np.where(lags == 1, 1, 0.2 / len(lags)))
    found = np.flatnonzero(rest > np.maximum(bar * error, _POOLED_SERIAL * p))
    if not len(found):
        return None
    best = found[(rest / error)[found].argmax()]
    responses = np.flatnonzero(each[best] > _POOLED_SERIAL)
    return Serial(int(lags[best]), each[best, responses].mean(), responses)


def trends(y: np.ndarray, p: int, x: pd.DataFrame) -> np.ndarray:
    """Of the first `p` columns, those that follow the row's number, given their lagged copies after them."""
    n, time = len(y), unit_columns(np.arange(len(y), dtype=float)[:, None])[:, 0]
    scores = robust_scores(y).clip(-_TAME, _TAME)
    basis = _adjusting_basis(scores[:, :p], x)
    scores, time, found = unexplained(scores, basis), unexplained(time, basis), []
    for child in range(p * (time @ time > _TIME_LEFT)):
        past = orth(scores[:, child + p :: p])
        own, other = unit_columns(unexplained(np.column_stack([scores[:, child], time]), past)).T
        if (own @ other) ** 2 > _TREND**2 / (_TREND**2 + n - basis.shape[1]):
            found.append(child)
    return np.array(found, int)


def twin_rows(y: np.ndarray) -> tuple[int, int] | None:
    """The closest two rows, if most rows lie far closer to another than any smooth law would put them."""
    y = y[:_MOST_ROWS]
    if len(y) < 3 * _NEIGHBOURS or sum(fine := [tie_chance(column) < TIED for column in y.T]) < 4:
        return None
    left, singular, _ = np.linalg.svd(unit_columns(normal_scores(y[:, fine])), full_matrices=False)
    variances = singular**2 / (singular**2 + sum(fine) / len(y))  # whitened, as far as the rows can tell
    points = left * np.sqrt(variances)
    squares = np.square(points).sum(axis=1)
    distances = (squares + squares[:, None] - 2 * points @ points.T).clip(1e-12)
    np.fill_diagonal(distances, np.inf)
    near = np.partition(distances, (0, _NEIGHBOURS - 1), axis=1)
    # In d dimensions, the d-th power of the ratio of these two distances has a beta law.
    dimensions = variances.sum() ** 2 / np.square(variances).sum()
    usual = (1 - 0.5 ** (1 / (_NEIGHBOURS - 1))) ** (1 / dimensions)
    if dimensions < 3.5 or np.median(np.sqrt(near[:, 0] / near[:, _NEIGHBOURS - 1])) > _TWIN * usual:
        return None
    first, second = sorted(divmod(int(distances.argmin()), len(y)))
    return first, second


def common_factor(y: np.ndarray, x: pd.DataFrame) -> np.ndarray:
    """The responses that share a hidden factor, the clearest first, if most do.

    In a sparse graph a response's few neighbours say all that the others can, even where a hub makes all
    correlate. Under a hidden factor each response adds a little, so one weighted mean of them does better.
    Each response is regressed both ways, and the two are compared by an extended BIC.
    """
    rows, p = spaced(len(y), _MOST_ROWS), y.shape[1]
    if p < _FEWEST_FOR_A_FACTOR:
        return np.empty(0, int)
    scores = robust_scores(y[rows]).clip(-_TAME, _TAME)
    basis = _adjusting_basis(scores, x.iloc[rows])
    columns = np.linalg.qr(unit_columns(unexplained(scores, basis))).R  # the same products, in fewer rows
    n, examined = len(rows) - basis.shape[1], spaced(p, _MOST_EXAMINED)
    cost = np.log(n * p)

    def regress(k: int, mean: np.ndarray) -> tuple[float, float]:
        """Minus the BIC, and the weight that the response should have in the mean."""
        beside = unexplained(columns, mean[:, None] / (np.linalg.norm(mean) or 1)) if mean.any() else columns
        near = best_predictors(beside, k, min(10, n // 5), np.sqrt(-np.expm1(-cost / n)))
        regressors = np.column_stack([columns[:, near], mean])
        slopes = np.linalg.lstsq(regressors, columns[:, k])[0]
        left = np.square(columns[:, k] - regressors @ slopes).sum() + 1e-9
        return -n * np.log(left) - cost * len(near) - np.log(n) * mean.any(), slopes[-1] / left

    own, best = columns[:, examined], np.full(len(examined), -np.inf)
    sparse = np.array([regress(k, np.zeros(len(columns)))[0] for k in examined])
    weights = np.linalg.svd(own, full_matrices=False)[2][0]
    for _ in range(3):
        means = (own @ weights)[:, None] - own * weights
        merits, asked = np.transpose([regress(k, mean) for k, mean in zip(examined, means.T, strict=True)])
        best = max(best, merits - sparse, key=np.mean)
        weights = weights / np.linalg.norm(weights) + asked / (np.linalg.norm(asked) or 1)
    if np.median(best) <= 0 or best.mean() < max(
        _FACTOR_EACH, _FACTOR_IN_ALL / len(best), _FACTOR_PER_ROW * n
    ):
        return np.empty(0, int)
    return examined[np.argsort(-best)[: np.count_nonzero(best > 0)]]


def is_skewed(values: np.ndarray) -> bool:
    """Whether the upper tail is far the longer, and logs would take away most of that."""
    points = np.quantile(values, [0.05, 0.5, 0.95])
    if values.min() < 0 or not (np.diff(points) > 0).all():
        return False
    lower, upper = np.diff(points)
    log_lower, log_upper = np.diff(np.log(points + (values.min() == 0)))
    return bool(upper > _SKEW * lower and log_upper**2 * lower < log_lower**2 * upper)


def has_long_tail(values: np.ndarray) -> bool:
    low, lower, middle, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    return bool(max(high - middle, middle - low) > _LONG_TAIL * (upper - lower) > 0)

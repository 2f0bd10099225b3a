"""Whether the rows depend on each other: as a series, a trend or batches do, or as replicates do.

Each statistic must be both beyond chance and large enough to matter. `y` is (n, p), without wild values.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.linalg import orth
from scipy.special import ndtri

from ..data.dataset import Dataset
from ..data.messages import quoted
from ..data.profile import TIED, tie_chance
from ..stats.panels import discounted_sums
from ..stats.projection import unexplained, unit_columns
from ..stats.ranks import normal_scores, rank_curves
from ..stats.robust import robust_scores
from . import tuning
from .shared import are_related, beyond_the_past

_MOST_COVARIATES = 60
_LONGEST_SERIES = 20_000
_TIME_LEFT = 0.1  # the share of time's variance that the covariates must leave, or they hold it already
_SORTED = 0.95  # the share of a sort key's steps that go one way: a table may be sorted within a few classes
_NEIGHBOURS = 10


class Serial(NamedTuple):
    """Rows `lag` apart have this mean correlation in these responses."""

    lag: int
    correlation: float
    responses: np.ndarray


class Dependence(NamedTuple):
    """What was found. The fields' defaults describe independent rows.

    Attributes:
        order, key: The rows in the order in which they depend on each other, and in words what they were
            sorted by. `key` is empty for the order given.
        levels, sizes: In that order, the autocorrelation of the values, and that of the noise's size.
        trends: Under `lags`, the responses that follow the time.
        replicates: The rows that repeat or nearly repeat an earlier one.
        worth: The share of an independent row that each counts for, given the replicates: one over the mean
            size of a row's cluster (Kish).
    """

    order: np.ndarray = np.empty(0, int)
    key: str = ""
    levels: Serial | None = None
    sizes: Serial | None = None
    trends: np.ndarray = np.empty(0, int)
    replicates: np.ndarray = np.empty(0, int)
    worth: float = 1.0

    @property
    def drifts(self) -> bool:
        return bool(self.levels or len(self.trends))


class _Twins(NamedTuple):
    """Near-duplicate rows: those with an earlier twin, the first twin of each, and `Dependence.worth`."""

    later: np.ndarray
    earlier: np.ndarray
    worth: float


def find_dependence(data: Dataset, y: np.ndarray) -> Dependence:
    """Look for repeats, then autocorrelation and volatility under each order of the rows, then trends.

    Rows with an intervention are left out, since interventions are meant to make clusters.
    """
    natural, p = np.asarray(data.natural.all(axis=1)), len(data.given_responses)
    if natural.sum() < tuning.FEWEST_ROWS:
        return Dependence()
    rows, innovations = np.flatnonzero(natural), beyond_the_past(y, p)
    grouped = data.shaping.groups is not None and data.shaping.removed is not None
    if not grouped and (repeats := _repeated_rows(innovations[rows])):
        return Dependence(replicates=rows[repeats[0]], worth=repeats[1])
    found, twins = Dependence(), _twin_rows(innovations[rows])
    if twins and _merely_replicated(innovations[rows], data.x.iloc[rows], twins):
        return Dependence(replicates=rows[twins.later], worth=twins.worth)
    for key, order in _row_orders(data):
        ordered = order[natural[order]][:_LONGEST_SERIES]
        residuals, basis = _beyond_covariates(innovations[ordered], data.x.iloc[ordered])
        levels = _serial_dependence(residuals, basis)
        # Subtracting a group's level makes its rows negatively correlated, which is no finding.
        levels = None if levels and grouped and levels.correlation < 0 else levels
        if grouped:
            sizes = _volatility_in_groups(residuals, basis, levels, np.asarray(data.group_codes)[ordered])
        else:
            sizes = _clustered_volatility(residuals, basis, levels)
        if levels or (sizes and not found.sizes):
            found = Dependence(order, key, levels, sizes)
        if levels:
            return found
    if data.shaping.lags and len(trends := _trends(y[rows], p, data.x.iloc[rows])) > 1:
        return found._replace(order=next(_row_orders(data))[1], trends=trends)
    return found._replace(replicates=rows[twins.later], worth=twins.worth) if twins else found


def _merely_replicated(y: np.ndarray, x: pd.DataFrame, twins: _Twins) -> bool:
    """Whether twins differ by unrelated errors, and the samples that they measure are independent.

    Adjacent replicates would pass for batches. But here the edges show between the clusters, and not within
    them, so the clusters' means must stay in the data.
    """
    firsts = np.delete(np.arange(count := min(len(y), tuning.CHECKED_ROWS)), twins.later)
    # In a slow series each row is a twin of the last, so next to none comes first.
    if len(firsts) < max(tuning.FEWEST_ROWS, tuning.CLOSED * twins.worth * count):
        return False
    errors = y[twins.later] - y[twins.earlier]
    return not (
        are_related(errors, len(errors) // 2)  # those of one cluster share a row
        or _serial_dependence(*_beyond_covariates(y[firsts], x.iloc[firsts]))
    )


def _row_orders(data: Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """The order given, and others that may be those of time or of clusters. Groups stay together."""
    given, labels, groups = np.arange(len(data.y)), data.individuals, data.group_codes
    mixed = labels.inferred_type.startswith("mixed") and not isinstance(labels, pd.MultiIndex)
    keys = [("", given), ("their labels", labels.astype(str) if mixed else labels)]
    numeric = data.x.select_dtypes(float)
    steps = np.diff(np.sort(numeric.to_numpy(float), axis=0), axis=0)
    ticks = np.mean(steps < 1.001 * steps.min(axis=0), axis=0)  # a clock has no ties, and mostly one step
    keys += [(quoted(label), column.to_numpy()) for label, column in numeric.loc[:, ticks > 0.5].items()]
    for name, key in keys:
        order = np.asarray(key.argsort())
        if not (name and (np.array_equal(order, given) or np.array_equal(order[::-1], given))):
            yield name, order if groups is None else order[np.argsort(groups[order], kind="stable")]


def adjusting_basis(scores: np.ndarray, x: pd.DataFrame, extra: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Orthonormal: a constant, `extra`, and curves in the most telling covariates that the rows allow."""
    n = len(scores)
    curves = int(np.clip(n // (4 * max(x.shape[1], 1)), 1, 8))
    blocks = [
        pd.get_dummies(column).to_numpy(float)
        if column.dtype == "category"
        else rank_curves(column.to_numpy(), curves)
        for _, column in x.items()
    ]
    blocks.sort(key=lambda block: -np.square(unit_columns(block).T @ scores).sum(axis=1).max())
    room = np.cumsum([block.shape[1] for block in blocks]) <= n / 2
    kept = [block for block, fits in zip(blocks[:_MOST_COVARIATES], room, strict=False) if fits]
    return orth(np.hstack([np.ones((n, 1)), *extra, *kept]), rcond=1e-8)


def _beyond_covariates(y: np.ndarray, x: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The residuals of the normal scores on `adjusting_basis`, and that basis.

    In a table that is sorted by a response, the rows are independent given that key. So its curves join the
    basis.
    """
    scores, curves = normal_scores(y), min(12, len(y) // 8)
    keys = [np.c_[normal_scores(key), rank_curves(key, curves)] for key in _sort_keys(y)]
    basis = adjusting_basis(scores, x, keys)
    return unexplained(scores, basis), basis


def _sort_keys(y: np.ndarray) -> np.ndarray:
    """(key, n): the responses by which the table is sorted, or else their sum.

    If two monotone responses both have many distinct values, there is no key: sorting could order only one
    of them so finely, so they share a trend.
    """
    sums = np.column_stack([y.sum(axis=1), unit_columns(y).sum(axis=1)])
    for columns in (y, sums):
        steps = np.sign(np.diff(columns, axis=0))
        rising, moving = (steps > 0).sum(axis=0), np.abs(steps).sum(axis=0)
        keys = np.maximum(rising, moving - rising) >= _SORTED * moving
        if keys.any():
            trending = columns is y and np.count_nonzero(keys & (moving > len(y) / 4)) > 1
            return columns[:, keys & (not trending)].T
    return y[:, :0].T


def _clustered_volatility(residuals: np.ndarray, basis: np.ndarray, levels: Serial | None) -> Serial | None:
    """Test whether the innovations' sizes correlate with an exponentially weighted mean of earlier ones."""
    (n, p), innovations = residuals.shape, unit_columns(residuals)
    if levels:
        before = np.roll(innovations, levels.lag, axis=0)
        innovations = innovations - before * np.sum(innovations * before, axis=0)
    sizes = unit_columns(unexplained(normal_scores(np.abs(innovations)), basis))
    correlations = np.sum(sizes * unit_columns(discounted_sums(sizes.T, tuning.SPELL).T), axis=0)
    clear = np.flatnonzero(
        correlations > max(tuning.VOLATILE, -ndtri(tuning.FALSE_ALARM**0.5 / p / 8) / n**0.5)
    )
    return Serial(1, correlations[clear].mean(), clear) if len(clear) >= 2 else None


def _volatility_in_groups(
    residuals: np.ndarray, basis: np.ndarray, levels: Serial | None, groups: np.ndarray
) -> Serial | None:
    """Clustered volatility, or else groups that are noisier than others in most responses.

    Subtracting a group's level makes the sizes of its residuals dependent. So this uses Helmert's contrasts,
    each row against the earlier ones of its group, and compares a response's sizes only with the others'.
    """

    def earlier(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = pd.DataFrame(values).groupby(codes)
        counts = rows.cumcount().to_numpy()[:, None]
        return (rows.cumsum().to_numpy() - values) / np.maximum(counts, 1), counts

    means, counts = earlier(residuals, groups)
    if np.count_nonzero(counts > 1) < tuning.FEWEST_ROWS:
        return None
    free, p = counts[:, 0] > 0, residuals.shape[1]
    contrasts, basis = ((residuals - means) * np.sqrt(counts / (counts + 1)))[free], orth(basis[free])
    if spells := _clustered_volatility(contrasts, basis, levels):
        return spells
    sizes = unexplained(normal_scores(np.abs(contrasts)), basis)
    before = earlier(sizes, groups[free])[0]
    products = unit_columns(sizes) * unit_columns(before.sum(axis=1, keepdims=True) - before)
    mean, error = products.sum() / p, np.linalg.norm(products.mean(axis=1))
    return (
        Serial(1, mean, np.arange(p))
        if mean > max(tuning.VOLATILE, -ndtri(tuning.FALSE_ALARM) * error)
        else None
    )


def _serial_dependence(residuals: np.ndarray, basis: np.ndarray) -> Serial | None:
    """Test the residuals' autocorrelation in the rows' order: at lag 1 in each, then pooled at every lag.

    Autocorrelation makes false edges only if at least two responses have it, so one alone is no finding.
    """
    (n, p), residuals = residuals.shape, unit_columns(residuals)
    free, products = n - basis.shape[1], residuals[1:] * residuals[:-1]
    lag_one = products.sum(axis=0) + np.sum(basis[1:] * basis[:-1]) / free  # less what fitting itself leaves
    errors = np.maximum(0.7 * np.linalg.norm(products, axis=0), free**-0.5)  # larger where spreads cluster
    # Two must pass, so each is tested at about the square root of the false alarm rate.
    clear = np.flatnonzero(
        np.abs(lag_one) > np.maximum(errors * -ndtri(tuning.FALSE_ALARM**0.5 / p / 8), tuning.SERIAL)
    )
    if len(clear) >= 2:
        return Serial(1, lag_one[clear].mean(), clear)

    # Clusters may be faint in each response, or interleaved, as when every subject's first visit comes first.
    signs = unit_columns(residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-100))
    lags = np.arange(1, n // 2 + 1)
    each = fft.irfft(np.abs(fft.rfft(signs, 2 * n, axis=0)) ** 2, axis=0)[lags] * (n / (n - lags))[:, None]
    # One dependent response, by itself, must not carry the sum.
    rest = each.sum(axis=1) - each.max(axis=1).clip(0) * (np.abs(lag_one).max() > 2 * tuning.SERIAL)
    error = np.linalg.norm(signs.T @ signs) / np.sqrt((n - lags) * free / n)
    bar = -ndtri(tuning.FALSE_ALARM * np.where(lags == 1, 1, 0.2 / len(lags)))
    found = np.flatnonzero(rest > np.maximum(bar * error, tuning.POOLED_SERIAL * p))
    if not len(found):
        return None
    best = found[(rest / error)[found].argmax()]
    responses = np.flatnonzero(each[best] > tuning.POOLED_SERIAL)
    return Serial(int(lags[best]), each[best, responses].mean(), responses)


def _trends(y: np.ndarray, p: int, x: pd.DataFrame) -> np.ndarray:
    """Of the first `p` columns, those that follow the row's number, given their lagged copies after them."""
    n, time = len(y), unit_columns(np.arange(len(y), dtype=float)[:, None])[:, 0]
    scores = robust_scores(y).clip(-tuning.CHECK_CLIP, tuning.CHECK_CLIP)
    basis = adjusting_basis(scores[:, :p], x)
    scores, time, found = unexplained(scores, basis), unexplained(time, basis), []
    for child in range(p * (time @ time > _TIME_LEFT)):
        past = orth(scores[:, child + p :: p])
        response, other = unit_columns(unexplained(np.column_stack([scores[:, child], time]), past)).T
        if (response @ other) ** 2 > tuning.TREND**2 / (tuning.TREND**2 + n - basis.shape[1]):
            found.append(child)
    return np.array(found, int)


def _repeated_rows(y: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The rows that equal an earlier one, and `Dependence.worth`. None if chance ties could explain them."""
    _, first, counts = np.unique(y, axis=0, return_index=True, return_counts=True)
    # Related responses tie together, so only the three that tie least often count.
    chance = np.sort([tie_chance(column) + 1 / len(y) ** 2 for column in y[first].T])[:3].prod()
    if len(y) - len(first) < max(2, 0.02 * len(y)) + 10 * chance * len(y) ** 2:
        return None
    return np.delete(np.arange(len(y)), first), len(y) / float(counts @ counts)


def _twin_rows(y: np.ndarray) -> _Twins | None:
    """Near-duplicate rows, if most lie far closer to another than any smooth law would put them.

    The statistic is the distance to a row's nearest neighbour over that to its tenth, in whitened normal
    scores.
    """
    y = y[: tuning.CHECKED_ROWS]
    if len(y) < 3 * _NEIGHBOURS or sum(fine := [tie_chance(column) < TIED for column in y.T]) < 4:
        return None
    left, singular, _ = np.linalg.svd(unit_columns(normal_scores(y[:, fine])), full_matrices=False)
    variances = singular**2 / (singular**2 + sum(fine) / len(y))  # whitened, as far as the rows can tell
    points = left * np.sqrt(variances)
    squares = np.square(points).sum(axis=1)
    distances = (squares + squares[:, None] - 2 * points @ points.T).clip(1e-12)
    np.fill_diagonal(distances, np.inf)
    near = np.sort(np.partition(distances, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS], axis=1)
    # In d dimensions, the d-th power of the ratio of the first and the last of these has a beta law.
    dimensions = variances.sum() ** 2 / np.square(variances).sum()
    usual = (1 - 0.5 ** (1 / (_NEIGHBOURS - 1))) ** (1 / dimensions)
    twinned = np.sqrt(near[:, 0] / near[:, -1]) <= tuning.TWIN * usual
    if dimensions < 3.5 or twinned.mean() < 0.5:
        return None
    # Within a cluster the distances are alike, and then they leap.
    reach = near[np.arange(len(y)), np.diff(np.sqrt(near), axis=1).argmax(axis=1)]
    twins = distances <= (reach * twinned)[:, None]
    later = np.flatnonzero(np.tril(twins).any(axis=1))
    return _Twins(later, twins[later].argmax(axis=1), 1 / float(1 + twins.sum(axis=1).mean()))

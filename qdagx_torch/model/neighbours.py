"""Weighted means over each row's neighbours, which predict the part of its noise that they share.

With such means N_k, the noise of a child is e = sum_k rho_k N_k e + u, and u is independent between rows.
That covers autoregressions, seasons, batches, and drifts, whose forecast is an exponentially weighted mean.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import chdtri

from .._jit import cached_jit
from ..stats.panels import discounted_sums
from ..stats.projection import unit_columns
from . import tuning
from .dependence import Dependence

_BLOCKS = (2, 3)  # sizes of clusters that are too small to be found one by one
_SMALLEST_BATCH = 4
_SPELLS = (tuning.SPELL, 0.6)  # decays of the volatility


Neighbours = Callable[[np.ndarray], np.ndarray]  # from (..., n) to the means of the centred values
_Candidate = tuple[Neighbours, np.ndarray | float]  # with what it costs each response, in log likelihood


def earlier_rows(order: np.ndarray, runs: np.ndarray, decay: float, skip: int = 0) -> Neighbours:
    """The earlier rows of a run but for the last `skip`, with weights that fall by `decay` from row to row.

    `order` has the rows as they follow each other, and `runs` the run of each. A run's first row gets 0.
    That of a lone run gets its second row instead, or a series that wanders far would begin with an outlier.
    """
    by_run = np.argsort(runs, kind="stable")
    order, starts = order[by_run], runs[by_run].searchsorted(runs[by_run])
    stops = np.maximum(np.arange(len(order)) - skip, starts)
    if not (skip or starts.any()):
        starts[0], stops[0] = 1, 2
    faded = decay ** (stops - starts)

    def means(values: np.ndarray) -> np.ndarray:
        found = _centred(np.array(values, float, order="C"))
        _faded_means(found.reshape(-1, len(order)), order, starts, stops, decay, faded, weights)
        return found

    running = discounted_sums(np.ones(len(order)), decay)
    weights = np.maximum(running[stops] - faded * running[starts], 1)
    return means


@cached_jit
def _faded_means(
    table: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    decay: float,
    faded: np.ndarray,
    weights: np.ndarray,
) -> None:
    """In place, for each row of the table: differences of its `discounted_sums` along the order."""
    running = np.zeros(len(order) + 1)
    for values in table:
        total = 0.0
        for i in range(len(order)):
            running[i + 1] = total = decay * total + values[order[i]]
        for i in range(len(order)):
            values[order[i]] = (running[stops[i]] - faded[i] * running[starts[i]]) / weights[i]


def whole_cluster(clusters: np.ndarray) -> Neighbours:
    """All the rows with one label. A mean without the row itself would give it away, if clusters are few."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = sizes.cumsum() - sizes

    def means(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(_centred(values)[..., order], starts, axis=-1) / sizes)[..., clusters]

    return means


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)


def choose_neighbours(
    found: Dependence, groups: np.ndarray | None, adjusted: np.ndarray, past: np.ndarray
) -> list[Neighbours]:
    """By forward selection on BIC, summed over the responses that gain.

    `adjusted` is (p, n). `past` is (p, lag, n): their lagged copies, which the graph itself may use.
    """
    if not found.drifts:
        return []
    (p, n), chosen = adjusted.shape, list[Neighbours]()
    candidates = list(_candidates(found, _runs(found, groups), adjusted, past.shape[1]))
    candidates += [] if past.shape[1] else _found_batches(found.order, adjusted)
    columns = np.array([adjusted, *(mean_of(adjusted) for mean_of, _ in candidates), *past.swapaxes(0, 1)])
    gram = np.einsum("apn,bpn->pab", *[_centred(columns)] * 2, optimize=True)

    def take_out(k: int) -> None:
        gram[:] -= gram[:, :, k, None] * gram[:, None, k] / (gram[:, k, k, None, None] + 1e-6)

    for k in range(1 + len(candidates), len(columns)):
        take_out(k)
    costs = np.column_stack([np.broadcast_to(cost, p) for _, cost in candidates]) + math.log(n) / 2
    while len(chosen) < tuning.MOST_MEANS:
        shares = gram[:, 0] ** 2 / (gram[:, :1, 0] * np.diagonal(gram, axis1=1, axis2=2) + 1e-6)
        gains = -n / 2 * np.log1p(-shares[:, 1 : 1 + len(candidates)].clip(max=1 - 1e-9))
        merits = (gains - costs).clip(0).sum(axis=0)
        if chosen and merits.max() < p * math.log(n) / 4:
            break
        chosen.append(candidates[merits.argmax()][0])
        take_out(1 + int(merits.argmax()))
    return chosen


def volatility(found: Dependence, groups: np.ndarray | None, innovations: np.ndarray) -> np.ndarray:
    """(p, 3, n): the log size of (p, n) in the rows around each: a response's own, and then that of all."""
    order, runs = found.order, _runs(found, groups)
    sizes = np.abs(innovations) / (np.abs(innovations).mean(axis=1, keepdims=True) + 1e-30)

    def around(values: np.ndarray, decay: float) -> np.ndarray:
        return np.mean([earlier_rows(order[::step], runs[::step], decay)(values) for step in (1, -1)], axis=0)

    means = around(sizes, _SPELLS[0]), *(around(sizes.mean(axis=0), decay) for decay in _SPELLS)
    return np.log1p(np.stack(np.broadcast_arrays(*means), axis=1).clip(-0.95))


def _runs(found: Dependence, groups: np.ndarray | None) -> np.ndarray:
    return 0 * found.order if groups is None else groups[found.order]


def _candidates(found: Dependence, runs: np.ndarray, adjusted: np.ndarray, lags: int) -> Iterator[_Candidate]:
    order, places = found.order, np.arange(len(found.order))
    for decay in tuning.DECAYS:
        yield earlier_rows(order, runs, decay, lags), 0
    if lags:
        return
    lag = _season(adjusted[:, order])
    periods = [period for period in range(2, lag + 1) if lag % period == 0]
    yield from ((earlier_rows(order, places % period, 0.0), 0) for period in periods[-1:])
    blocks = [places // size for size in _BLOCKS]
    for clusters in (*(places % period for period in periods), *blocks):
        if np.median(np.bincount(clusters)) < _SMALLEST_BATCH:  # their means would take too much of each row
            yield earlier_rows(order, clusters, 1.0), 0
        else:
            yield _cluster_means(clusters[np.argsort(order)], adjusted)


def _found_batches(order: np.ndarray, adjusted: np.ndarray) -> list[_Candidate]:
    """If there are any. The responses share the cost of choosing the cuts."""
    (p, n), batches = adjusted.shape, _batches(adjusted[:, order].T)
    (means, cost), cuts = _cluster_means(batches[np.argsort(order)], adjusted), int(batches.max())
    return [(means, cost + math.log(math.comb(n, cuts)) / p)] if cuts else []


def _cluster_means(clusters: np.ndarray, adjusted: np.ndarray) -> _Candidate:
    """Clusters' means, at the cost of random effects: (1 + log(size * between / within)) / 2 for each."""
    means, sizes = whole_cluster(clusters), np.bincount(clusters)
    ratios = means(adjusted).var(axis=1) / ((adjusted - means(adjusted)).var(axis=1) + 1e-30)
    return means, (1 + np.log(np.outer(ratios.clip(1), sizes))).sum(axis=1) / 2


def _season(adjusted: np.ndarray) -> int:
    """The lag from 2 on at which the steps between rows are most alike, over all responses."""
    steps = unit_columns(np.diff(adjusted).T)
    products = irfft(np.square(np.abs(rfft(steps, 2 * len(steps), axis=0))).sum(axis=1))
    return 2 + int(products[2 : len(steps) // 2 + 2].argmax())


def _batches(values: np.ndarray) -> np.ndarray:
    """(n,) labels for runs of rows with one mean, by binary segmentation (Scott and Knott, 1974).

    The noise's covariance is taken from the steps between rows, which few shifts disturb.
    """
    (n, p), steps = values.shape, np.diff(values, axis=0)
    shrunk = (1 - p / (n + p)) * unit_columns(steps).T @ unit_columns(steps) + p / (n + p) * np.eye(p)
    white = np.linalg.solve(np.linalg.cholesky(shrunk), (values / (steps.std(axis=0) + 1e-30)).T).T
    sums, cuts, pending = np.vstack([np.zeros(p), white.cumsum(axis=0)]) * math.sqrt(2), [], [(0, n)]
    while pending:
        start, stop = pending.pop()
        if len(at := np.arange(start + _SMALLEST_BATCH, stop - _SMALLEST_BATCH + 1)):
            share = (at - start) / (stop - start)
            gaps = sums[at] - sums[start] - share[:, None] * (sums[stop] - sums[start])
            squares = np.square(gaps).sum(axis=1) / (share * (stop - at))
            if squares.max() > chdtri(p, tuning.FALSE_CUT / len(at)):
                cuts.append(int(at[squares.argmax()]))
                pending += [(start, cuts[-1]), (cuts[-1], stop)]
    return np.sort(cuts).searchsorted(np.arange(n), side="right")

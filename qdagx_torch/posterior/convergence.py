"""R-hat and effective sample sizes, and how far chains agree on the graph.

The statistics are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and a test holds them to
ArviZ's values. ArviZ takes one series at a time, which is too slow for the thousands of a large fit.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

_FEWEST_DRAWS = 4  # ArviZ's limit
_TAILS = (0.05, 0.95)
_MOST_SPLITS = 16
_BATCH = 1 << 16  # values: few enough for the temporaries to stay in a core's cache
_NO_VARIANCE = 1e-24


class Mixing(NamedTuple):
    """Each has the shape of the series' leading axes. NaN for a series that is constant or too short."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def across_chains(series: np.ndarray) -> Mixing:
    """The usual rank-normalised statistics of (..., chain, draw) series."""
    return _in_batches(_across if series.shape[-2] > 1 else _within, series)


def within_chains(series: np.ndarray) -> Mixing:
    """The same where each chain has a target of its own, so that only its two halves can be compared.

    Each chain is rank-normalised by itself. Chains in which the series is constant are left out.
    """
    return _in_batches(_within, series)


def _in_batches(statistics: Callable[[np.ndarray], np.ndarray], series: np.ndarray) -> Mixing:
    *leading, chains, draws = series.shape
    answer = np.full((3, *leading), np.nan)
    if draws >= _FEWEST_DRAWS:
        flat, step = series.reshape(-1, chains, draws), max(1, _BATCH // (chains * draws))
        varying = np.flatnonzero(np.ptp(flat, axis=(1, 2)) > 0)
        for start in range(0, len(varying), step):
            batch = varying[start : start + step]
            with np.errstate(divide="ignore", invalid="ignore"):
                answer.reshape(3, -1)[:, batch] = statistics(flat[batch].astype(float))
    return Mixing(*answer)


def _across(series: np.ndarray) -> np.ndarray:
    """(3, series), in the order of `Mixing`."""
    count, chains, _ = series.shape
    halves = _split(series)
    pooled, half = halves.reshape(count, -1), halves.shape[-1]
    bulk, ordered = _normal_scores(pooled)
    median = ordered[:, [(pooled.shape[1] - 1) // 2, pooled.shape[1] // 2]].mean(axis=1, keepdims=True)
    normal = np.reshape([bulk, _normal_scores(np.abs(pooled - median))[0]], (2, count, -1, half))
    ratio = normal.mean(axis=3).var(axis=2, ddof=1) / normal.var(axis=3, ddof=1).mean(axis=2)
    rhat = np.sqrt((half - 1) / half + np.where(ratio[1] > ratio[0], ratio[1], ratio[0]))
    everything = np.sort(series.reshape(count, -1))  # with the middle draws, which the halves may lack
    scores = np.array([bulk, *(pooled <= _quantile(everything, tail) for tail in _TAILS)])
    ess, _ = _sample_sizes(scores.reshape(3, -1, 2, half), np.full(count, chains))
    return np.array([rhat, ess[0], ess[1:].min(axis=0)])


def _within(series: np.ndarray) -> np.ndarray:
    moving = np.ptp(series, axis=2) > 0
    known = moving.any(axis=1)
    answer = np.full((3, len(series)), np.nan)
    if known.any():
        values, chains, half = series[moving], moving.sum(axis=1)[known], series.shape[2] // 2
        bulk, ordered = _normal_scores(values)
        low, high = (_quantile(ordered, tail) for tail in _TAILS)
        scores = np.array([bulk, values <= low, values >= high])
        scores -= scores.mean(axis=2, keepdims=True)
        ess, ratio = _sample_sizes(_split(scores), chains)
        # Centring left the means of m chains' halves m degrees of freedom, where the ratio counts 2 m - 1.
        rhat = np.sqrt((half - 1) / half + ratio[0] * (2 - 1 / chains))
        # A chain in which the series is constant has no error in it, so its draws are credited too.
        ess *= series.shape[1] / chains
        answer[:, known] = rhat, ess[0], ess[1:].min(axis=0)
    return answer


def _split(values: np.ndarray) -> np.ndarray:
    """(..., draw) as (..., 2, half), without the middle draw of an odd number."""
    half, odd = divmod(values.shape[-1], 2)
    return (np.delete(values, half, axis=-1) if odd else values).reshape(*values.shape[:-1], 2, half)


@lru_cache(maxsize=4)
def _blom_scores(count: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1.5, 2, ..., `count`."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's score within its row, where ties share their mean rank; and the rows, sorted."""
    count = rows.shape[1]
    order = rows.argsort(axis=1) + np.arange(0, rows.size, count)[:, None]
    ordered = rows.take(order)
    differs = np.ones(rows.shape, dtype=bool)
    differs[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(differs)
    ties = np.diff(starts, append=rows.size)
    scores = np.empty(rows.size)
    scores[order.ravel()] = _blom_scores(count)[2 * (starts % count) + ties - 1].repeat(ties)
    return scores.reshape(rows.shape), ordered


def _quantile(ordered: np.ndarray, share: float) -> np.ndarray:
    """(rows, 1): as `np.quantile`, of sorted rows."""
    place, weight = divmod((ordered.shape[1] - 1) * share, 1)
    below, above = ordered[:, int(place), None], ordered[:, int(place) + 1, None]
    return below + (above - below) * weight


def _sample_sizes(halves: np.ndarray, chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(kind, series) twice: the ESS, and the variance between the halves over that within them.

    Args:
        halves: (kind, chain, 2, draw): the chains of all the series, end to end.
        chains: (series,) how many each has.
    """
    draws, starts = halves.shape[-1], np.cumsum(chains) - chains

    def over_halves(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[:, :, 0] + values[:, :, 1], starts, axis=1) / (2 * chains[:, None])

    means = halves.mean(axis=3, keepdims=True)
    apart = means - over_halves(means).repeat(chains, axis=1)[:, :, None]
    between = over_halves(apart**2)[..., 0] * 2 * chains / (2 * chains - 1)
    # Only the mean autocovariance is needed, so the spectra are averaged before they are turned back.
    length = next_fast_len(2 * draws, real=True)
    parts = rfft(halves - means, length).view(float)
    power = over_halves(np.square(parts, out=parts))
    covariance = irfft(power[..., ::2] + power[..., 1::2], length)[..., :draws] / draws
    within, total = covariance[..., 0] * draws / (draws - 1), covariance[..., 0] + between
    correlation = 1 - (within[..., None] - covariance) / total[..., None]
    correlation[..., 0] = 1
    size = 2 * chains * draws
    time = np.maximum(_correlation_time(correlation), 1 / np.log10(size))
    return size / np.where(total < _NO_VARIANCE, 1, time), between / within


def _correlation_time(correlation: np.ndarray) -> np.ndarray:
    """From (..., lag), by Geyer's initial monotone sequence: pairs of lags count while they are positive."""
    count = max((correlation.shape[-1] - 1) // 2, 1)
    even = correlation[..., : 2 * count : 2]
    pairs = even + correlation[..., 1 : 2 * count : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=-1)
    counted[..., -1] = False
    end = counted.sum(axis=-1, keepdims=True)
    # The first pair that does not count still lends its even lag, which steadies an antithetic chain's time.
    last = np.take_along_axis(np.where(pairs >= 0, even, np.maximum(even, 0)), end, axis=-1)[..., 0]
    return 2 * np.sum(np.minimum.accumulate(pairs, axis=-1), axis=-1, where=counted) - 1 + last


def descent(series: np.ndarray, slack: float) -> float:
    """sqrt(1 + fall^2 / (2 (W + slack^2))) for a (chain, draw) series, or NaN if it is too short.

    `fall` is how far its mean fell between the halves, and W the variance within them. Unlike R-hat, whose
    scale it has, it suits a series that is constant but for a few jumps: chance falls cancel over the chains.
    """
    if series.shape[1] < _FEWEST_DRAWS:
        return np.nan
    half = series.shape[1] // 2
    first, second = series[:, :half], series[:, -half:]
    fall = np.maximum(first.mean() - second.mean(), 0)
    within = np.var([first, second], axis=2, ddof=1).mean()
    return float(np.sqrt(1 + fall**2 / 2 / (within + slack**2)))


def _halves(chains: int) -> np.ndarray:
    """(splits, 2, chain): weights that average two halves. Several splits, as any one is a noisy guide."""
    shifts = np.linspace(0, chains, min(chains, _MOST_SPLITS), endpoint=False).astype(int)
    first = np.array([np.roll(np.arange(chains) < chains // 2, shift) for shift in shifts])
    members = np.stack([first, ~first], axis=1)
    return members / members.sum(axis=2, keepdims=True)


def _correlation(rows: np.ndarray) -> float:
    """The mean over all pairs of centred rows. Two empty graphs agree; an empty and another do not."""
    lengths = np.sqrt(np.einsum("rc,rc->r", rows, rows))
    full = np.count_nonzero(lengths)
    empty = len(rows) - full
    # The square of the sum of the unit rows holds every pair's product, with no matrix of all pairs.
    total = np.divide(1, lengths, out=np.zeros(len(rows)), where=lengths > 0) @ rows
    return float(np.clip((total @ total - full + empty * (empty - 1)) / (len(rows) * (len(rows) - 1)), -1, 1))


def agreement(prevalence: np.ndarray, p: int) -> tuple[float, float, float]:
    """Chain, pool and pair agreement of (chain, way, pair) prevalences among p responses. NaN for one chain.

    The first two are correlations over all p (p - 1) edges, of which those not given are 0. The last ignores
    direction, and is 1 - |A - B|^2 / (|A|^2 + |B|^2 + 1) for the two halves' pairs: unlike a correlation, it
    is near 1 when both are all but empty.
    """
    if (chains := len(prevalence)) < 2:
        return np.nan, np.nan, np.nan
    entries, edges = prevalence.reshape(chains, -1), p * (p - 1)
    means = entries.sum(axis=1, keepdims=True) / edges
    # One column stands for all the absent edges, with the same sums of products.
    entries = np.hstack([entries - means, -means * np.sqrt(edges - entries.shape[1])])
    pool, pair = [], []
    for weights in _halves(chains):
        pool.append(_correlation(weights @ entries))
        one, other = weights @ prevalence.sum(axis=1)
        pair.append((2 * one @ other + 1) / (one @ one + other @ other + 1))
    return _correlation(entries), float(np.mean(pool)), float(np.mean(pair))

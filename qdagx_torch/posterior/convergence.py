"""R-hat and effective sample sizes, from ArviZ, and how far chains agree on the graph."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_FEWEST_DRAWS = 4  # ArviZ's limit
_TAILS = (0.05, 0.95)
_MOST_SPLITS = 16


class Mixing(NamedTuple):
    rhat: float
    ess_bulk: float
    ess_tail: float


_UNKNOWN = Mixing(np.nan, np.nan, np.nan)


def across_chains(series: np.ndarray) -> Mixing:
    """The usual rank-normalised statistics of a (chain, draw) series. NaN if it is constant or too short."""
    from arviz_stats.base import array_stats  # slow to import

    if series.shape[1] < _FEWEST_DRAWS or not np.ptp(series) > 0:
        return _UNKNOWN
    if len(series) == 1:
        return within_chains(series)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Mixing(
            float(array_stats.rhat(series)),
            float(array_stats.ess(series)),
            float(array_stats.ess(series, method="tail", prob=_TAILS)),
        )


def within_chains(series: np.ndarray) -> Mixing:
    """The same where each chain has a target of its own, so that only its two halves can be compared.

    Each chain is rank-normalised by itself. Chains in which the series is constant are left out.
    """
    from arviz_stats.base import array_stats

    draws = series.shape[1]
    if draws < _FEWEST_DRAWS or not (moving := np.ptp(series, axis=1) > 0).any():
        return _UNKNOWN
    values = series[moving]
    low, high = np.quantile(values, _TAILS, axis=1, keepdims=True)
    scores = np.array(
        [ndtri((rankdata(values, axis=1) - 3 / 8) / (draws + 1 / 4)), values <= low, values >= high]
    )
    scores -= scores.mean(axis=2, keepdims=True)
    chains, half = len(values), draws // 2
    with np.errstate(divide="ignore", invalid="ignore"):
        # ArviZ wants two chains, and a copy leaves the mean over chains as it is.
        normal = scores[0] if chains > 1 else scores[0, [0, 0]]
        between = float(array_stats.rhat(normal, method="split")) ** 2 - (half - 1) / half
        # Centring left the means of m chains' halves m degrees of freedom, where ArviZ counts 2 m - 1.
        rhat = np.sqrt((half - 1) / half + between * (2 - 1 / len(normal)))
        # A chain in which the series is constant has no error in it, so its draws are credited too.
        bulk, *tails = array_stats.ess(scores, method="mean") * len(series) / chains
    return Mixing(rhat, bulk, min(tails))


def descent(series: np.ndarray, slack: float) -> float:
    """How far a (chain, draw) series fell between its halves, on the scale of R-hat. NaN if it is too short.

    Unlike R-hat it suits a series that is constant but for a few jumps: the falls are averaged over the
    chains, so that chance ones cancel, and `slack` is added to the spread within the halves.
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


def agreement(prevalence: np.ndarray) -> tuple[float, float, float]:
    """Chain, pool and pair agreement of (chain, parent, child) prevalence matrices. NaN for one chain.

    The first two are correlations. The last ignores direction, and is 1 - |A - B|^2 / (|A|^2 + |B|^2 + 1)
    for the two halves' matrices: unlike a correlation, it is near 1 when both are all but empty.
    """
    chains, p, _ = prevalence.shape
    if chains < 2:
        return np.nan, np.nan, np.nan
    cells = prevalence[:, ~np.eye(p, dtype=bool)]
    cells -= cells.mean(axis=1, keepdims=True)
    chain, pool, pair = _correlation(cells), [], []
    for weights in _halves(chains):
        pool.append(_correlation(weights @ cells))
        means = np.tensordot(weights, prevalence, 1)
        one, other = (means + means.transpose(0, 2, 1))[:, np.tri(p, k=-1, dtype=bool)]
        pair.append((2 * one @ other + 1) / (one @ one + other @ other + 1))
    return chain, float(np.mean(pool)), float(np.mean(pair))

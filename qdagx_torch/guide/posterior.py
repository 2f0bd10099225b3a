"""Sample the posterior over orders under each bootstrap weighting of the rows, and pool the draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._threads import in_threads
from . import tuning
from .cache import ScoreCache
from .chains import places_of, random_positions, run_chain

KEPT = 4  # orders of each weighting, from which the search for the levels' order starts
_WARM, _COLD = 8, 16  # what `warmup` is divided by, for a chain's sweeps under a rising heat and after it
_BLOCK = 8  # weightings, between which progress is told and Ctrl-C is heard


class Visits(NamedTuple):
    """The pooled draws.

    Attributes:
        shares: (weighting, set) sparse: the probability that a set is its child's.
        places: (weighting * KEPT, response): some of the orders.
        before: (first, second): the share of those in which the first precedes the second.
    """

    shares: sparse.csr_array
    places: np.ndarray
    before: np.ndarray


def _heats(cache: ScoreCache, warm: int, cold: int) -> np.ndarray:
    """Each sweep's power of the weights: it rises geometrically for `warm` sweeps, and is 1 for `cold`."""
    return np.r_[np.geomspace(cache.first_heat(), 1, warm + 1)[:-1], np.ones(cold)]


def weighted_visits(cache: ScoreCache, warmup: int, progress: Callable[[float], None]) -> Visits:
    """Annealed chains from random orders, under each bootstrap weighting.

    Like the search they take no seed, so the order and the directions depend on the data alone.
    """
    cold, p = max(KEPT, warmup // _COLD), cache.p
    heats = _heats(cache, max(1, warmup // _WARM), cold)

    def run(first: int) -> tuple[sparse.csr_array, np.ndarray]:
        rng, counts, kept = np.random.default_rng([0, 1, first]), [], []
        for weighting, start in enumerate(random_positions(cache.arcs, p, _BLOCK, rng), 1 + first):
            uniforms = rng.random((len(heats), p))
            trace, visits = run_chain(cache.under(weighting), cache.arcs, start, heats, uniforms)
            counts.append(np.bincount(visits[-cold:].ravel(), minlength=len(cache)))
            kept.append(trace[:: -(cold // KEPT)][:KEPT])
        return sparse.csr_array(np.array(counts) / cold), places_of(np.concatenate(kept))

    blocks = [run(0)]  # it compiles here, where Ctrl-C can stop it
    for block in in_threads(run, range(_BLOCK, tuning.WEIGHTINGS, _BLOCK), None):
        blocks.append(block)
        progress(len(blocks) * _BLOCK / tuning.WEIGHTINGS)
    shares, places = zip(*blocks, strict=True)
    pool = np.concatenate(places)
    return Visits(sparse.vstack(shares, format="csr"), pool, share_before(pool))


def plain_visits(cache: ScoreCache, seed: int, chains: int, warmup: int, draws: int) -> np.ndarray:
    """(chain, draw, child): the sets that chains on the unweighted rows pass through."""
    table, heats = cache.under(0), _heats(cache, warmup // 4, draws)
    visits = np.empty((chains, draws, cache.p), np.int64)

    def run(chain: int) -> None:
        rng = np.random.default_rng([seed, 2, chain])
        start, uniforms = random_positions(cache.arcs, cache.p, 1, rng)[0], rng.random((len(heats), cache.p))
        visits[chain] = run_chain(table, cache.arcs, start, heats, uniforms)[1][-draws:]

    for _ in in_threads(run, range(chains if draws else 0), None):
        cache.tick()
    return visits


def share_before(places: np.ndarray) -> np.ndarray:
    """(first, second): the share of the orders in which the first precedes the second."""
    columns = np.ascontiguousarray(places.T, np.min_scalar_type(places.shape[1]))
    return np.array([np.count_nonzero(column < columns, axis=1) for column in columns]) / len(places)

"""Draw orders under many weightings of the rows, and choose a few that stand for them all."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._cpu import thread_count
from .batches import in_threads
from .chains import Menu, drawn_sets, random_order, run_chain, set_shares
from .library import WEIGHTINGS, Library

_KEPT = 4  # orders of each weighting's chain, among which the levels' are chosen
_RARE = 1e-4


class Visits(NamedTuple):
    """Attributes:
    shares: (weighting, set) sparse: each set's probability.
    places: (order, response).
    before: (first, second): the share of the orders that have them so.
    """

    shares: sparse.csr_array
    places: np.ndarray
    before: np.ndarray


def _annealed(menu: Menu, heat: float, warm: int, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    """(sweeps, response): the places after `warm` sweeps of rising heat from a random order."""
    heats = np.r_[np.geomspace(heat, 1, warm + 1)[:-1], np.ones(sweeps)]
    uniforms = rng.random((len(heats), len(menu.arcs)))
    return run_chain(menu, random_order(menu.arcs, rng), heats, uniforms)[warm:]


def weighted_visits(library: Library, seed: int, warmup: int, progress: Callable[[float], None]) -> Visits:
    """One chain for each weighting but the plain one."""
    heat = library.first_heat()
    warm, sweeps = max(1, warmup // 6), _KEPT * max(1, warmup // 50)

    shares: dict[int, sparse.csr_array] = {}
    places = np.empty((WEIGHTINGS, _KEPT, len(library.arcs)), np.int32)

    def run(number: int) -> None:
        menu = library.menu(1 + number)
        trace = _annealed(menu, heat, warm, sweeps, np.random.default_rng([seed, 1, number]))
        own = set_shares(menu, trace)
        kept = np.flatnonzero(own > _RARE)
        shares[number] = sparse.csr_array((own[kept], menu.rows[kept], [0, len(kept)]), (1, len(library)))
        places[number] = trace[:: -sweeps // _KEPT]

    run(0)  # it compiles here, where Ctrl-C can stop it
    done = itertools.count(2)
    in_threads(run, range(1, WEIGHTINGS), thread_count(), lambda: progress(next(done) / WEIGHTINGS))
    pool = places.reshape(-1, places.shape[-1])
    return Visits(
        sparse.vstack([shares[k] for k in range(WEIGHTINGS)], format="csr"), pool, share_before(pool)
    )


def plain_visits(library: Library, seed: int, chains: int, warmup: int, draws: int) -> np.ndarray:
    """(chain, draw, child): the sets that chains on the unweighted rows pass through."""
    menu, heat = library.menu(0), library.first_heat()
    visits = np.empty((chains, draws, len(menu.arcs)), np.int64)

    def run(chain: int) -> None:
        rng = np.random.default_rng([seed, 2, chain])
        trace = _annealed(menu, heat, warmup, 2 * draws, rng)[1::2].copy()
        visits[chain] = drawn_sets(menu, trace, rng.random(trace.shape))

    in_threads(run, range(chains if draws else 0), thread_count(), library.tick)
    return visits


def share_before(places: np.ndarray) -> np.ndarray:
    """(first, second): the share of the orders that have them so."""
    return np.array([(column[:, None] < places).mean(axis=0) for column in places.T])


def representatives(places: np.ndarray, wanted: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Orders picked one at a time, each to bring the shares of "j before h" closest to `wanted`.

    So the first four of 16 are the choice of four. Both matrices are (p, p). A pair of weight 0 is ignored.
    """
    first, second = np.nonzero(np.triu(weights, 1))
    gaps = ((places[:, first] < places[:, second]) - wanted[first, second]) * np.sqrt(weights[first, second])
    sizes, excess, picks = np.square(gaps).sum(axis=1), np.zeros(len(first)), []
    for _ in range(count):
        picks.append(int(np.argmin(np.round(sizes + 2 * gaps @ excess, 9))))
        excess += gaps[picks[-1]]
        sizes[picks[-1]] += 1e-6  # among equals, another
    return places[picks]

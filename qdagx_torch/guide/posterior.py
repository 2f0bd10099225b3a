"""Draw orders under many weightings of the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._threads import in_threads
from .chains import Menu, drawn_sets, random_order, run_chain, set_shares
from .library import WEIGHTINGS, Library

KEPT = 4  # orders of each weighting, among which the levels' are chosen
# Some pairs turn only while a chain is hot, so short chains say more together than one long chain does.
# Too short, they stay tangled, so each restart needs this much of `warmup`.
_MOST_RESTARTS, _WARMUP_PER_RESTART = 3, 80
_WARM, _COLD = 4, 8  # what `warmup` is divided by, for the sweeps of all together
_RARE = 1e-4


class Visits(NamedTuple):
    """Attributes:
    shares: (weighting, set) sparse: each set's probability.
    places: (weighting * KEPT, response).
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
    """Under each weighting but the plain one."""
    heat = library.first_heat()
    restarts = min(max(1, warmup // _WARMUP_PER_RESTART), _MOST_RESTARTS)
    warm, sweeps = max(1, warmup // (_WARM * restarts)), max(KEPT, warmup // (_COLD * restarts))

    shares: dict[int, sparse.csr_array] = {}
    places = np.empty((WEIGHTINGS, KEPT, len(library.arcs)), np.int32)

    def run(number: int) -> None:
        menu, rng = library.menu(1 + number), np.random.default_rng([seed, 1, number])
        trace = np.concatenate([_annealed(menu, heat, warm, sweeps, rng) for _ in range(restarts)])
        own = set_shares(menu, trace)
        kept = np.flatnonzero(own > _RARE)
        shares[number] = sparse.csr_array((own[kept], menu.rows[kept], [0, len(kept)]), (1, len(library)))
        places[number] = trace[:: -(len(trace) // KEPT)][:KEPT]

    run(0)  # it compiles here, where Ctrl-C can stop it
    for done, _ in enumerate(in_threads(run, range(1, WEIGHTINGS), None), 2):
        progress(done / WEIGHTINGS)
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

    for _ in in_threads(run, range(chains if draws else 0), None):
        library.tick()
    return visits


def share_before(places: np.ndarray) -> np.ndarray:
    """(first, second): the share of the orders that have them so."""
    return np.array([(column[:, None] < places).mean(axis=0) for column in places.T])

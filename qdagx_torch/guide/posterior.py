"""Draw orders under many weightings of the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._jit import cached_jit
from .._threads import in_threads
from .chains import NO_TILTS, candidates, places_of, random_positions, ranking, run_chain
from .library import WEIGHTINGS, Library

KEPT = 4  # orders of each weighting, among which the levels' are chosen
# Some pairs turn only while a chain is hot, so short chains say more together than one long chain does.
# Too short, they stay tangled, so each restart needs this much of `warmup`.
_MOST_RESTARTS, _WARMUP_PER_RESTART = 3, 80
_WARM, _COLD = 4, 8  # what `warmup` is divided by, for the sweeps of all together
_BLOCK = 8  # weightings, between which progress is told and Ctrl-C is heard


class Visits(NamedTuple):
    """Attributes:
    shares: (weighting, set) sparse: each set's probability.
    places: (weighting * KEPT, response).
    before: (first, second): the share of the orders that have them so.
    """

    shares: sparse.csr_array
    places: np.ndarray
    before: np.ndarray


def _heats(library: Library, warm: int, cold: int) -> np.ndarray:
    return np.r_[np.geomspace(library.first_heat(), 1, warm + 1)[:-1], np.ones(cold)]


def weighted_visits(library: Library, seed: int, warmup: int, progress: Callable[[float], None]) -> Visits:
    """Annealed chains from random orders, under each weighting but the plain one."""
    restarts, p = min(max(1, warmup // _WARMUP_PER_RESTART), _MOST_RESTARTS), library.p
    cold = max(KEPT, warmup // (_COLD * restarts))
    heats = _heats(library, max(1, warmup // (_WARM * restarts)), cold)

    def run(first: int) -> tuple[sparse.csr_array, np.ndarray]:
        rng, count = np.random.default_rng([seed, 1, first]), _BLOCK * restarts
        scores = library.scored.scores[:, 1 + first : 1 + first + _BLOCK].T.astype(float, order="C")
        starts, uniforms = random_positions(library.arcs, p, count, rng), rng.random((count, len(heats), p))
        trace, visits = np.empty((count, cold, p)), np.empty((count, cold, p), np.int64)
        ranked = ranking(library.sets, scores)
        _run_block(library.sets, scores, ranked, library.arcs, starts, heats, uniforms, trace, visits)
        counts = [np.bincount(own, minlength=len(library)) for own in visits.reshape(_BLOCK, -1)]
        kept = trace.reshape(_BLOCK, -1, p)[:, :: -(restarts * cold // KEPT)][:, :KEPT]
        return sparse.csr_array(np.array(counts) / (restarts * cold)), places_of(kept.reshape(-1, p))

    blocks = [run(0)]  # it compiles here, where Ctrl-C can stop it
    for block in in_threads(run, range(_BLOCK, WEIGHTINGS, _BLOCK), None):
        blocks.append(block)
        progress(len(blocks) * _BLOCK / WEIGHTINGS)
    shares, places = zip(*blocks, strict=True)
    pool = np.concatenate(places)
    return Visits(sparse.vstack(shares, format="csr"), pool, share_before(pool))


@cached_jit
def _run_block(
    sets: np.ndarray,
    scores: np.ndarray,
    ranked: np.ndarray,
    arcs: np.ndarray,
    starts: np.ndarray,
    heats: np.ndarray,
    uniforms: np.ndarray,
    trace: np.ndarray,
    visits: np.ndarray,
) -> None:
    """All the chains of some weightings, without the interpreter's lock. The last two are filled in."""
    restarts, warm = len(starts) // len(scores), len(heats) - trace.shape[1]
    for weighting in range(len(scores)):
        table = candidates(sets, scores[weighting], ranked[weighting])
        for chain in range(weighting * restarts, (weighting + 1) * restarts):
            positions, rows = run_chain(table, arcs, np.zeros((0, 0)), starts[chain], heats, uniforms[chain])
            for sweep in range(trace.shape[1]):
                for node in range(trace.shape[2]):
                    trace[chain, sweep, node] = positions[warm + sweep, node]
                    visits[chain, sweep, node] = rows[warm + sweep, node]


def plain_visits(library: Library, seed: int, chains: int, warmup: int, draws: int) -> np.ndarray:
    """(chain, draw, child): the sets that chains on the unweighted rows pass through."""
    table, heats = library.under(0), _heats(library, warmup // _WARM, draws)
    visits = np.empty((chains, draws, library.p), np.int64)

    def run(chain: int) -> None:
        rng = np.random.default_rng([seed, 2, chain])
        start, uniforms = (
            random_positions(library.arcs, library.p, 1, rng)[0],
            rng.random((len(heats), library.p)),
        )
        visits[chain] = run_chain(table, library.arcs, NO_TILTS, start, heats, uniforms)[1][-draws:]

    for _ in in_threads(run, range(chains if draws else 0), None):
        library.tick()
    return visits


def share_before(places: np.ndarray) -> np.ndarray:
    """(first, second): the share of the orders that have them so."""
    return np.array([(column[:, None] < places).mean(axis=0) for column in places.T])

"""Choose the few orders under which the levels run, so that together they stand for all.

A level's edges follow its chain's order closely, and 16 orders drawn at random would make much of the
difference between two seeds. So they are chosen to match the whole posterior's means of some features.
"""

import numpy as np
from scipy import sparse

from .chains import best_sets, places_of, positions_of, run_chain
from .library import Library
from .orders import Doubt
from .posterior import KEPT, Visits

_SETTLED_WEIGHT, _FAINT_WEIGHT = 10.0, 0.3  # of a pair's order, beside 1 for an open arrow
_FAINT_PAIRS = 20  # for each response, beside the related ones, whose order the chains should share fairly
_JOINED_WEIGHT = 20.0  # of whether a pair is joined, times the variance of that
_RELATED = 0.1
_CORRECTED, _RAKINGS = 0.25, 10
_LEVEL_PRICE = 3.0  # for each parent, in log weight: a level has less power than the scores, and keeps fewer
_FIRST_TEAM, _TEAM = 4, 16
_PASSES, _SWEEPS = 8, 6
_TILT, _STEEPEST = 3.0, 4.0  # in log weight. The bound keeps every order plausible


class _Features:
    """Which of two responses comes first, and whether they are joined given the order."""

    def __init__(
        self, library: Library, pool: np.ndarray, shares: np.ndarray, wanted: np.ndarray, weights: np.ndarray
    ) -> None:
        self._pairs = np.nonzero(np.triu(weights, 1))
        scores = library.scored.scores[:, 0] - _LEVEL_PRICE * (library.members >= 0).sum(axis=1)
        self._table, p, edges = library.candidates(scores), library.p, library.edges()
        first, second = self._pairs
        self._holds = edges[:, first * p + second] + edges[:, second * p + first]
        joined = self._joined(pool)
        mean = (shares @ joined).clip(0, 1)
        related = np.flatnonzero(mean > _RELATED)
        self._holds, mean = self._holds[:, related], mean[related]
        self._means = np.r_[wanted[self._pairs], mean]
        self._scales = np.sqrt(np.r_[weights[self._pairs], _JOINED_WEIGHT * mean * (1 - mean)])
        self.of_pool = self._gaps(pool, joined[:, related])

    def of(self, places: np.ndarray) -> np.ndarray:
        """(order, feature): the weighted distances from the means."""
        return self._gaps(places, self._joined(places))

    def _joined(self, places: np.ndarray) -> np.ndarray:
        best, (count, p) = best_sets(self._table, places).ravel(), places.shape
        taken = sparse.csr_array(
            (np.ones(len(best)), best, p * np.arange(count + 1)), (count, self._holds.shape[0])
        )
        return (taken @ self._holds).toarray()

    def _gaps(self, places: np.ndarray, joined: np.ndarray) -> np.ndarray:
        gaps = np.hstack([places[:, self._pairs[0]] < places[:, self._pairs[1]], joined])
        gaps -= self._means
        gaps *= self._scales
        return gaps


def _raked(pool: np.ndarray, wanted: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Shares for the pool's orders, under which the arrows that the verdict corrected are as wanted.

    Otherwise all that goes with such an arrow's reverse would draw the chains back to it.
    """
    shares = np.full(len(pool), 1 / len(pool))
    first, second = np.nonzero(np.triu(joined, 1))
    ahead, targets = (pool[:, first] < pool[:, second]).T, wanted[first, second].clip(1e-3, 1 - 1e-3)
    before = ahead.mean(axis=1)
    corrected = np.flatnonzero((np.abs(before - targets) > _CORRECTED) & (before > 0) & (before < 1))
    for k in np.tile(corrected, _RAKINGS):
        now = np.clip(shares[ahead[k]].sum(), 1e-12, 1 - 1e-12)
        shares *= np.where(ahead[k], targets[k] / now, (1 - targets[k]) / (1 - now))
        shares /= shares.sum()
    return shares


def chain_orders(
    library: Library,
    visited: Visits,
    wanted: np.ndarray,
    edge: np.ndarray,
    doubt: np.ndarray,
    seed: int,
    chains: int,
) -> np.ndarray:
    """(chain, response) places. `wanted` is the share of the chains that should have a pair so.

    Orders come in teams, the first four, the next 12 and then 16 at a time, so none depends on `chains`. Each
    starts as the best of the pool. Then, in turn, each takes a few sweeps under its own weighting, tilted
    against the pairs that the others have too often, and moves to the best order that it met.
    """
    weights = (edge + edge.T) * np.where(doubt == Doubt.NONE, _SETTLED_WEIGHT, 1)
    weights += _FAINT_WEIGHT * _likest(library.tables.likeness.abs().cpu().numpy())
    weights *= weights > 0.02
    pool, joined = visited.places, edge + edge.T > 0.5
    shares, rng = _raked(pool, wanted, joined), np.random.default_rng([seed, 3])
    wanted = np.where(joined, wanted, [shares @ (column[:, None] < pool) for column in pool.T])
    features = _Features(library, pool, shares, wanted, weights)
    excess, surplus = np.zeros(features.of_pool.shape[1]), np.zeros(wanted.shape)
    chosen: list[np.ndarray] = []

    def before(places: np.ndarray) -> np.ndarray:
        return (places[:, None] < places) - wanted

    while len(chosen) < chains:
        picks = _herded(features.of_pool, excess, _TEAM - len(chosen) % _TEAM if chosen else _FIRST_TEAM)
        team, gaps = visited.places[picks], features.of_pool[picks]
        tables = [library.under(1 + pick // KEPT) for pick in picks]
        surplus += sum(map(before, team))
        for _ in range(_PASSES):
            for k, table in enumerate(tables):
                surplus -= before(team[k])
                tilts = (-_TILT * weights * surplus).clip(-_STEEPEST, _STEEPEST)
                start, uniforms = positions_of(team[k]), rng.random((_SWEEPS, len(wanted)))
                trace = run_chain(table, library.arcs, tilts, start, np.ones(_SWEEPS), uniforms)[0]
                met = np.r_[team[k, None], places_of(trace)]
                own = features.of(met)
                best = _herded(own, excess + gaps.sum(axis=0) - gaps[k], 1)[0]
                team[k], gaps[k] = met[best], own[best]
                surplus += before(team[k])
                library.tick()
        chosen += list(team[_herded(gaps, excess, len(team), again=np.inf)])
        excess += gaps.sum(axis=0)
    return np.array(chosen[:chains])


def representatives(places: np.ndarray, wanted: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Orders picked one at a time, each to bring the shares of "j before h" closest to `wanted`.

    Both matrices are (p, p). A pair of weight 0 is ignored.
    """
    first, second = np.nonzero(np.triu(weights, 1))
    gaps = ((places[:, first] < places[:, second]) - wanted[first, second]) * np.sqrt(weights[first, second])
    return places[_herded(gaps, np.zeros(len(first)), count)]


def _herded(gaps: np.ndarray, excess: np.ndarray, count: int, again: float = 1e-6) -> list[int]:
    """Rows of `gaps`, each the one that brings their sum with `excess` closest to 0.

    A row pays `again` for being picked twice.
    """
    sizes, picks = np.einsum("ij,ij->i", gaps, gaps), []
    for _ in range(count):
        picks.append(int(np.argmin(np.round(sizes + 2 * (gaps @ excess), 9))))
        excess = excess + gaps[picks[-1]]
        sizes[picks[-1]] += again
    return picks


def _likest(likeness: np.ndarray) -> np.ndarray:
    """(p, p) bool: the pairs in which one is among the other's closest."""
    close = np.argsort(np.argsort(-likeness.round(9), axis=1, kind="stable"), axis=1) <= _FAINT_PAIRS
    return close | close.T

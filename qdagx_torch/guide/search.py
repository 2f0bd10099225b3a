"""Find the parent sets worth scoring.

No child's candidates are fixed beforehand: its best predictors may be its siblings. In each round some
searches, each under a fresh weighting of the rows, improve their orders on forecast scores. The unscored sets
that their orders need, or are one move away from needing, are then scored in one batch. The rounds end when
few such sets are left.
"""

import math
from collections.abc import Callable

import numpy as np

from .._threads import in_threads
from ..model.factors import graph_log_prior
from .batches import MOST_PARENTS, tidied
from .chains import Candidates, best_sets, random_positions, run_chain
from .forecast import LEAST_PROMISE, Evidence, reinsert
from .library import WEIGHTINGS, Library

SETS_PER_CHILD = 120  # the most that are scored, on average
_ROUNDS, _SEARCHES = 12, 6
_FIRST_PASSES = 4  # of reinsertions in the first round, which starts from random orders
_HEATS = np.geomspace(0.15, 1, 16)  # of the chain that shakes a search before each later round
_BREADTH = 4  # how many further parents are tried, one at a time
# A set is scored if the chance that an order needs it reaches the first. A turned arrow has the second,
# whatever its forecast: lines say least about just those sets.
_LEAST_CHANCE, _TURN_CHANCE = 0.1, 0.2
_FORECAST_ERROR = 0.15  # as a share of what the edges that change are worth
_FEW = 0.02  # of the library: a round that adds no more is the last


class Search:
    """It depends on the data alone, so that every seed samples one posterior.

    Args:
        effort: Multiplies its rounds and its budget, to measure how far it is from converged.

    Attributes:
        graph: (child,) the library's rows of the best graph so far.
        totals: After each round, that graph's tempered score plus its `graph_log_prior`.
    """

    def __init__(self, library: Library, progress: Callable[[float], None], effort: int = 1) -> None:
        self.library, self._progress, self._effort = library, progress, effort
        self._positions = random_positions(library.arcs, library.p, _SEARCHES, np.random.default_rng(0))
        self.graph, self.totals, self.ended = np.arange(library.p), list[float](), False

    def advance(self, rounds: float = math.inf) -> "Search":
        """By default to the end."""
        stop = len(self.totals) + rounds
        while not self.ended and len(self.totals) < stop:
            self._score_more()
            library, fits = self.library, self.library.untempered()
            graphs = [self.graph, *best_sets(library.under(0), self._positions)]
            totals = [
                library.tempering * fits[rows].sum() + graph_log_prior(library.members[rows])
                for rows in graphs
            ]
            self.graph = graphs[np.argmax(totals)]
            self.totals.append(max(totals))
        return self

    def _score_more(self) -> None:
        library, turn, rounds = self.library, len(self.totals), self._effort * _ROUNDS
        sets, chances = _proposals(library, self._positions, turn)
        _, first, which = np.unique(library.names_of(sets), return_index=True, return_inverse=True)
        chances = np.bincount(which, chances) / _SEARCHES * (library.rows_of(sets[first]) < 0)
        most = (self._effort * SETS_PER_CHILD * library.p - len(library)) // (rounds - turn)
        best = np.lexsort([first, -chances.round(6)])[: min(most, np.count_nonzero(chances >= _LEAST_CHANCE))]
        if len(best):
            library.add(tidied(sets[first[best]]))
        self._progress((turn + 1) / rounds)
        self.ended = turn + 1 == rounds or (
            len(best) <= _FEW * len(library) and turn >= max(1, rounds - _ROUNDS)
        )


def _proposals(library: Library, positions: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
    """Move each search's positions. Gives sets, each with a guess at the chance that an order needs it."""
    known, p = _evidence(library), library.p

    def run(search: int) -> tuple[np.ndarray, np.ndarray]:
        rng, own = np.random.default_rng([turn, search]), positions[search]
        table = library.under(1 + (turn * _SEARCHES + search) % WEIGHTINGS)
        if turn:
            run_chain(table, library.arcs, own, _HEATS, rng.random((len(_HEATS), p)))
        order = np.argsort(own)
        for _ in range(1 if turn else _FIRST_PASSES):
            sets, shortfalls = reinsert(
                known, table, library.arcs, order, rng.gumbel(size=2 * p) / library.power
            )
        own[order] = (np.arange(p) + 0.5) / p
        near, further = _neighbours(library, table, own)
        chances, turned = _chance(*np.concatenate([shortfalls, further]).T), _turned(library, table, own)
        chances = np.r_[chances * (turn > 0 or chances == 1), np.full(len(turned), _TURN_CHANCE)]
        return np.concatenate([sets, near, turned]), chances

    found = [] if turn else [run(0)]  # it compiles here, where Ctrl-C can stop it
    for own in in_threads(run, range(len(found), _SEARCHES), None):
        found.append(own)
        library.tick()
    sets, chances = zip(*found, strict=True)
    return np.concatenate(sets), np.concatenate(chances)


def _chance(shortfall: np.ndarray, stake: np.ndarray) -> np.ndarray:
    """That a forecast shortfall is none. Its error grows with the worth of the edges that change."""
    error = np.sqrt(1 + stake.clip(0)) + _FORECAST_ERROR * stake.clip(0)
    return np.exp(-np.square(shortfall.clip(0) / error) / 2)


def _evidence(library: Library) -> Evidence:
    scored, p = library.scored, library.p
    relevant = np.zeros((p, p + 1), bool)
    relevant[library.children[:, None], library.members] = True
    promising = scored.promises > LEAST_PROMISE * library.price
    relevant[library.children[:, None], np.where(promising, scored.hints, -1)] = True
    return Evidence(
        gram=library.tables.likeness.cpu().numpy() + 1e-4 * np.eye(p),
        rows=float(library.tables.used.shape[1]),
        price=library.price,
        power=library.power,
        sets=library.sets,
        codes=library.codes,
        names=library.names,
        required=np.ascontiguousarray(library.required),
        worths=scored.worths,
        hints=scored.hints,
        promises=scored.promises,
        relevant=relevant,
    )


def _neighbours(library: Library, table: Candidates, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `reinsert` gives them: the order's best sets, each with one parent fewer or one more."""
    rows, scored = best_sets(table, positions[None])[0], library.scored
    members, hints, promises = library.members[rows], scored.hints[rows], scored.promises[rows]
    fewer, _, worths = library.without_each(rows)
    possible = (positions[hints] < positions[:, None]) & (promises > 0) & (members[:, -1:] < 0)
    children, slots = np.nonzero(possible & (possible.cumsum(axis=1) <= _BREADTH))
    more, promises = library.sets[rows[children]], promises[children, slots]
    more[:, MOST_PARENTS] = hints[children, slots]
    shortfalls = np.r_[worths - library.price, library.price - promises]
    return np.concatenate([fewer, more]), np.column_stack([shortfalls, np.r_[worths, promises]])


def _turned(library: Library, table: Candidates, positions: np.ndarray) -> np.ndarray:
    """For each arrow of the order's best graph, its parent's set once that arrow alone is turned.

    If the child is no collider, the parent also gets the set that it has when the arrows above it turn too.
    Otherwise a chain could stay rooted in its middle.
    """
    members = library.members[rows := best_sets(table, positions[None])[0]]
    children, slots = np.nonzero(members >= 0)
    sets = library.sets[rows[members[children, slots]]]
    possible = (sets[:, MOST_PARENTS] < 0) & library.allowed[children, sets[:, 0]]
    others = np.where(members[children] == sets[:, :1], -1, members[children])
    shared = (others[:, :, None] == sets[:, None, 1:]).any(axis=2).all(axis=1)
    rooted = np.column_stack([sets[:, 0], others])
    rooted[np.arange(len(slots)), 1 + slots] = sets[:, MOST_PARENTS] = children
    free = shared & ~library.required[:, sets[:, 0]].any(axis=0)
    return np.concatenate([sets[possible], rooted[possible & free]])

"""Find the parent sets that are worth scoring.

No child's candidates are fixed beforehand: its best predictors may be its siblings. In each round several
searches, each under another bootstrap weighting of the rows, improve their orders on approximate scores. The
unscored sets that those orders need, or nearly need, are then scored in one batch. The rounds end when few
such sets are left.
"""

import math
from collections.abc import Callable

import numpy as np

from .._threads import in_threads
from ..model.factors import graph_log_prior
from . import tuning
from .approximate import AS_CHILD, AS_PARENT, SearchInputs, reinsert
from .batches import MOST_PARENTS, sorted_sets
from .cache import ScoreCache
from .chains import Candidates, best_sets, random_positions, run_chain

_HEATS = np.geomspace(0.15, 1, 16)  # of the chain that shakes a search before each later round


class Search:
    """The rounds of that search. It takes no seed, so that every fit of the data samples one posterior.

    Args:
        effort: Multiplies its rounds and its budget, to measure how far it is from converged.

    Attributes:
        graph: (child,) the cache's rows of the best graph so far.
        totals: After each round, that graph's tempered score plus its `graph_log_prior`.
    """

    def __init__(self, cache: ScoreCache, progress: Callable[[float], None], effort: int = 1) -> None:
        self.cache, self._progress, self._effort = cache, progress, effort
        self._positions = random_positions(cache.arcs, cache.p, tuning.SEARCHES, np.random.default_rng(0))
        self.graph, self.totals, self.ended = np.arange(cache.p), list[float](), False

    def advance(self, rounds: float = math.inf) -> "Search":
        """Run so many more rounds, by default all."""
        stop = len(self.totals) + rounds
        while not self.ended and len(self.totals) < stop:
            self._score_more()
            cache, fits = self.cache, self.cache.untempered()
            graphs = [self.graph, *best_sets(cache.under(0), self._positions)]
            totals = [
                cache.tempering * fits[rows].sum() + graph_log_prior(cache.members[rows]) for rows in graphs
            ]
            self.graph = graphs[np.argmax(totals)]
            self.totals.append(max(totals))
        return self

    def _score_more(self) -> None:
        cache, round_, rounds = self.cache, len(self.totals), self._effort * tuning.ROUNDS
        sets, chances = _proposals(cache, self._positions, round_)
        _, first, which = np.unique(cache.hashes_of(sets), return_index=True, return_inverse=True)
        chances = np.bincount(which, chances) / tuning.SEARCHES * (cache.rows_of(sets[first]) < 0)
        most = (self._effort * tuning.SETS_PER_CHILD * cache.p - len(cache)) // (rounds - round_)
        wanted = np.count_nonzero(chances >= tuning.LEAST_CHANCE)
        best = np.lexsort([first, -chances.round(6)])[: min(most, wanted)]
        if len(best):
            cache.add(sorted_sets(sets[first[best]]))
        self._progress((round_ + 1) / rounds)
        self.ended = round_ + 1 == rounds or (
            len(best) <= tuning.FEW_NEW * len(cache) and round_ >= max(1, rounds - tuning.ROUNDS)
        )


def _proposals(cache: ScoreCache, positions: np.ndarray, round_: int) -> tuple[np.ndarray, np.ndarray]:
    """Improve each search's order in place. Gives sets, each with a rough chance that an order needs it."""
    known, p = _search_inputs(cache), cache.p

    def run(search: int) -> tuple[np.ndarray, np.ndarray]:
        rng, current = np.random.default_rng([round_, search]), positions[search]
        table = cache.under(1 + (round_ * tuning.SEARCHES + search) % tuning.WEIGHTINGS)
        if round_:
            run_chain(table, cache.arcs, current, _HEATS, rng.random((len(_HEATS), p)))
        for _ in range(1 if round_ else tuning.FIRST_PASSES):
            sets, shortfalls = reinsert(known, table, cache.arcs, current, rng.random(p))
        near, further = _neighbours(cache, table, current)
        chances, turned = _chance(*np.concatenate([shortfalls, further]).T), _reversals(cache, table, current)
        chances = np.r_[chances * (round_ > 0 or chances == 1), np.full(len(turned), tuning.REVERSAL_CHANCE)]
        return np.concatenate([sets, near, turned]), chances

    found = [] if round_ else [run(0)]  # it compiles here, where Ctrl-C can stop it
    for proposal in in_threads(run, range(len(found), tuning.SEARCHES), None):
        found.append(proposal)
        cache.tick()
    sets, chances = zip(*found, strict=True)
    return np.concatenate(sets), np.concatenate(chances)


def _chance(shortfall: np.ndarray, stake: np.ndarray) -> np.ndarray:
    """exp(-(shortfall / error)^2 / 2): how plausible it is that an approximate shortfall is really none.

    The error of the approximation grows with the `stake`, which is the gain of the edges that change.
    """
    error = np.sqrt(1 + stake.clip(0)) + tuning.APPROXIMATION_ERROR * stake.clip(0)
    return np.exp(-np.square(shortfall.clip(0) / error) / 2)


def _search_inputs(cache: ScoreCache) -> SearchInputs:
    scored, p = cache.scored, cache.p
    relevant = np.zeros((p, p + 1), np.uint8)
    relevant[cache.children[:, None], cache.members] = True
    promising = scored.addition_gains > tuning.LEAST_GAIN * cache.penalty
    relevant[cache.children[:, None], np.where(promising, scored.additions, -1)] = True
    return SearchInputs(
        gram=cache.tables.correlations.cpu().numpy() + 1e-4 * np.eye(p),
        rows=float(cache.tables.used.shape[1]),
        penalty=cache.penalty,
        power=cache.power,
        sets=cache.sets,
        hash_keys=cache.hash_keys,
        hashes=cache.hashes,
        required=np.ascontiguousarray(cache.required),
        parent_gains=scored.parent_gains,
        additions=scored.additions,
        addition_gains=scored.addition_gains,
        related=AS_CHILD * relevant[:, :p] + AS_PARENT * relevant[:, :p].T,
    )


def _neighbours(cache: ScoreCache, table: Candidates, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order's best sets, each with one parent fewer or one more, in the form that `reinsert` gives."""
    rows, scored = best_sets(table, positions[None])[0], cache.scored
    members, additions, addition_gains = (
        cache.members[rows],
        scored.additions[rows],
        scored.addition_gains[rows],
    )
    fewer, _, parent_gains = cache.without_each(rows)
    possible = (positions[additions] < positions[:, None]) & (addition_gains > 0) & (members[:, -1:] < 0)
    children, slots = np.nonzero(possible & (possible.cumsum(axis=1) <= tuning.BREADTH))
    more, addition_gains = cache.sets[rows[children]], addition_gains[children, slots]
    more[:, MOST_PARENTS] = additions[children, slots]
    shortfalls = np.r_[parent_gains - cache.penalty, cache.penalty - addition_gains]
    return np.concatenate([fewer, more]), np.column_stack([shortfalls, np.r_[parent_gains, addition_gains]])


def _reversals(cache: ScoreCache, table: Candidates, positions: np.ndarray) -> np.ndarray:
    """For each arrow of the order's best graph, its parent's set once that arrow alone is reversed.

    If the child is no collider, the parent also gets its set with the arrows above it reversed too.
    Otherwise a chain could stay rooted in its middle.
    """
    members = cache.members[rows := best_sets(table, positions[None])[0]]
    children, slots = np.nonzero(members >= 0)
    sets = cache.sets[rows[members[children, slots]]]
    possible = (sets[:, MOST_PARENTS] < 0) & cache.allowed[children, sets[:, 0]]
    others = np.where(members[children] == sets[:, :1], -1, members[children])
    shared = (others[:, :, None] == sets[:, None, 1:]).any(axis=2).all(axis=1)
    rooted = np.column_stack([sets[:, 0], others])
    rooted[np.arange(len(slots)), 1 + slots] = sets[:, MOST_PARENTS] = children
    free = shared & ~cache.required[:, sets[:, 0]].any(axis=0)
    return np.concatenate([sets[possible], rooted[possible & free]])

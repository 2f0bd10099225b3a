"""Find the parent sets worth scoring.

No child's candidates are fixed beforehand: its best predictors may be its siblings. Instead order chains run
on the sets scored so far and name the sets next to those that they meet, the device scores these in one
batch, and so on until few are new.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from .._cpu import cached_jit
from ..model.constraints import Constraints
from ..model.settings import Model
from .batches import MOST_PARENTS, Key, Tick
from .chains import Menu, latest, make_menu, random_order, run_chain
from .scores import Scored, score_sets
from .tables import Tables

WEIGHTINGS = 256  # of the rows, beside the plain one

_SCOUTS, _BLIND_SCOUTS = 3, 8
_BLIND_ROUNDS = 4  # under random orders, or the first order that is explored would beat all that are not
_MOST_ROUNDS = 40
_SWEEPS = 16
_SETS_PER_CHILD = 300
_FEW = 0.01
_OUTDONE = 0.5
_RUNNERS_UP = 1
_NEAR = 4.0  # in log weight: a set this close to the best has its subsets scored
_SLACK = 0.7  # the share of a parent's price that a hint must promise


class Library:
    """The sets scored so far. The first p are the empty ones."""

    scored: Scored

    def __init__(self, tables: Tables, model: Model, constraints: Constraints, tick: Tick) -> None:
        p, n = tables.used.shape
        self.tables, self.arcs, self.power, self.tick = tables, constraints.arcs, model.guide_power, tick
        self.allowed = constraints.allowed
        odds = model.edge_odds
        if isinstance(odds, str):
            odds = min(2 / p, 0.5) if odds == "auto" else 1.0
        self._log_odds = math.log(odds)
        self.price = math.log(n) / 2 - self._log_odds / self.power  # of one more line, in log likelihood
        # The Bayesian bootstrap. Column 0 leaves the rows as they are.
        weights = np.random.default_rng(0).exponential(size=(n, 1 + WEIGHTINGS))
        weights[:, 0] = 1
        self._weights = torch.as_tensor(weights / weights.mean(axis=0), device=tables.used.device)
        self.keys: list[Key] = []
        self.rows: dict[Key, int] = {}
        self.children, self.members = np.zeros(0, np.int32), np.zeros((0, MOST_PARENTS), np.int32)
        self.add([(child, ()) for child in range(p)])

    def __len__(self) -> int:
        return len(self.keys)

    def score(self, keys: Sequence[Key], tables: Tables | None = None) -> Scored:
        """The scores are log weights: tempered, and with the prior's odds."""
        allowed = torch.as_tensor(self.allowed, device=self._weights.device)
        scored = score_sets(tables or self.tables, keys, self._weights, allowed, self.tick)
        sizes = np.array([[len(parents)] for _, parents in keys])
        scored.scores[:] = self.power * scored.scores + self._log_odds * sizes
        return scored

    def add(self, keys: Sequence[Key]) -> int:
        """Score those that are new, and count them."""
        new = [key for key in dict.fromkeys(keys) if key not in self.rows]
        if not new:
            return 0
        scored = self.score(new)
        members = np.array(
            [(*parents, *[-1] * (MOST_PARENTS - len(parents))) for _, parents in new], np.int32
        )
        self.scored = (
            Scored(*map(np.concatenate, zip(self.scored, scored, strict=True))) if self.keys else scored
        )
        self.children = np.concatenate([self.children, np.array([child for child, _ in new], np.int32)])
        self.members = np.concatenate([self.members, members])
        self.rows.update({key: row for row, key in enumerate(new, len(self.keys))})
        self.keys += new
        return len(new)

    def menu(self, weighting: int) -> Menu:
        scores = self.scored.scores[:, weighting].astype(float)
        return make_menu(self.children, self.members, scores, self.arcs)

    def close(self) -> None:
        """End the search. From now on a set is left out wherever one of its subsets does clearly better.

        Most sets are such. They are possible only where that subset is, so they add time and little weight.
        """
        scores = self.scored.scores
        rivals = np.full_like(scores, -np.inf)
        for row in np.argsort((self.members >= 0).sum(axis=1), kind="stable"):
            child, parents = self.keys[row]
            subsets = (self.rows.get((child, parents[:k] + parents[k + 1 :])) for k in range(len(parents)))
            for subset in subsets:
                if subset is not None:
                    np.maximum(rivals[row], np.maximum(rivals[subset], scores[subset]), out=rivals[row])
        scores[scores < rivals - _OUTDONE] = -np.inf


def first_heat(library: Library) -> float:
    """At which even the strongest edges turn freely."""
    gains = library.scored.scores[:, 0] - library.scored.scores[library.children, 0]
    return 2 / max(float(gains.max()), 4.0)


def explore(library: Library, progress: Callable[[float], None]) -> None:
    """The search depends on the data alone, so that every seed samples one posterior."""
    rng, p = np.random.default_rng(0), len(library.arcs)
    orders = [random_order(library.arcs, rng) for _ in range(_BLIND_SCOUTS)]
    asked: set[tuple[int, ...]] = set()
    budget, quiet = _SETS_PER_CHILD * p, 0
    for turn in range(_MOST_ROUNDS):
        wishes = []
        for scout, order in enumerate(orders if turn < _BLIND_ROUNDS else orders[:_SCOUTS]):
            menu = library.menu(scout and turn // 2 * _SCOUTS + scout)
            if turn >= _BLIND_ROUNDS:
                # A scout keeps near its order for a second round, in which the sets catch up with it.
                start = first_heat(library) if turn % 2 == 0 else 0.5
                run_chain(menu, order, np.geomspace(start, 1, _SWEEPS), rng.random((_SWEEPS, p)))
            hints, promises = library.scored.hints, library.scored.promises
            wishes.append(
                _wishes(
                    menu,
                    np.argsort(order).astype(np.int32),
                    hints,
                    promises,
                    _SLACK * library.price,
                    turn >= _BLIND_ROUNDS,
                )
            )
        fresh = [
            wish for wish in dict.fromkeys(map(tuple, np.concatenate(wishes).tolist())) if wish not in asked
        ]
        asked.update(fresh)
        added = library.add([key for wish in fresh if (key := _granted(library, *wish))])
        quiet = quiet + 1 if added <= _FEW * len(library) and turn >= _BLIND_ROUNDS else 0
        progress(max(len(library) / budget, (turn + 1) / _MOST_ROUNDS))
        if quiet >= 4 or len(library) >= budget:
            return


def _granted(library: Library, row: int, dropped: int, *added: int) -> Key | None:
    child, parents = library.keys[row]
    changed = {*parents, *(node for node in added if node >= 0 and library.allowed[node, child])} - {dropped}
    return (child, tuple(sorted(changed))) if len(changed) <= MOST_PARENTS else None


@cached_jit
def _wishes(
    menu: Menu, places: np.ndarray, hints: np.ndarray, promises: np.ndarray, least: float, turning: bool
) -> np.ndarray:
    """Rows of (a set of the library, a parent to drop, two to add), with -1 for none.

    They improve each child's set under this order, and, if `turning`, under the orders that turn an edge.
    """
    p = len(places)
    wishes = [(0, -1, -1, -1)]
    best = np.empty(p, np.int64)
    for child in range(p):
        best[child] = _improve(
            menu, places, child, places[child], hints, promises, least, 1 + turning, wishes
        )
    moved = places.copy()
    for child in range(p * turning):
        for parent in menu.members[best[child]]:
            if parent < 0 or menu.arcs[parent, child]:
                continue
            moved[parent] = p
            _improve(menu, moved, child, places[child], hints, promises, least, 1, wishes)
            moved[parent] = places[parent]
            # The parent takes the child instead, and may then need the child's other parents.
            wishes.append((menu.rows[best[parent]], -1, child, -1))
            moved[child] = -1
            for other in menu.members[best[child]]:
                if other >= 0 and other != parent:
                    moved[other] = -1
            _improve(menu, moved, parent, places[parent], hints, promises, least, 1, wishes)
            for node in range(p):
                moved[node] = places[node]
    out = np.empty((len(wishes), 4), np.int64)
    for k, wish in enumerate(wishes):
        out[k, 0], out[k, 1], out[k, 2], out[k, 3] = wish
    return out


@cached_jit
def _improve(
    menu: Menu, places: np.ndarray, child: int, limit: int, hints: np.ndarray, promises: np.ndarray,
    least: float, breadth: int, wishes: list,
) -> int:  # fmt: skip
    """Wish for the neighbours of the child's best set among those before `limit`, which is returned."""
    best, seen = -1, 0
    for at in range(menu.first[child], menu.first[child + 1]):
        if best >= 0 and (seen > _RUNNERS_UP * (breadth > 1) or menu.scores[at] < menu.scores[best] - _NEAR):
            break
        if latest(menu.members, at, places) < limit:
            best, seen = at if best < 0 else best, seen + 1
            for member in menu.members[at]:
                if member >= 0 and breadth > 1:
                    wishes.append((menu.rows[at], np.int64(member), -1, -1))
    row, leader, taken = menu.rows[best], np.int64(-1), 0
    for k in range(hints.shape[1]):
        hint = np.int64(hints[row, k])
        if promises[row, k] < least or taken == breadth:
            break
        if places[hint] < limit:
            wishes.append((row, -1, hint, -1))
            if taken == 1 and promises[row, k] > 4 * least:
                wishes.append((row, -1, leader, hint))
            leader, taken = hint, taken + 1
        elif k < breadth - 1:  # so strong that the order may change for it
            wishes.append((row, -1, hint, -1))
    return best

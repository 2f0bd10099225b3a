"""Find the parent sets worth scoring.

No child's candidates are fixed beforehand: its best predictors may be its siblings. Instead order chains run
on the sets scored so far and name the sets next to those that they meet, the device scores these in one
batch, and so on until few are new.
"""

from collections.abc import Callable

import numpy as np

from .._cpu import cached_jit
from .batches import MOST_PARENTS, Key
from .chains import Menu, latest, random_order, run_chain
from .library import Library

_SCOUTS, _BLIND_SCOUTS = 3, 8
_BLIND_ROUNDS = 4  # under random orders, or the first order that is explored would beat all that are not
_MOST_ROUNDS = 40
_SWEEPS = 16
_SETS_PER_CHILD = 300
_FEW = 0.01
_RUNNERS_UP = 1
_NEAR = 4.0  # in log weight: a set this close to the best has its subsets scored
_SLACK = 0.7  # the share of a parent's price that a hint must promise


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
                start = library.first_heat() if turn % 2 == 0 else 0.5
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

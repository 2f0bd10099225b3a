"""Find the parent sets worth scoring.

No child's candidates are fixed beforehand: its best predictors may be its siblings. Instead order chains run
on the sets scored so far and name the sets next to those that they meet, the device scores these in one
batch, and so on until few are new.
"""

from collections.abc import Callable

import numpy as np

from .._jit import cached_jit
from .._threads import in_threads
from .batches import MOST_PARENTS, Key
from .chains import Menu, latest, random_order, run_chain
from .library import Library

_SCOUTS, _BLIND_SCOUTS = 6, 8
_BLIND_ROUNDS = 4  # under random orders, or the first order that is explored would beat all that are not
_MOST_ROUNDS = 40
_SWEEPS = 16
SETS_PER_CHILD = 240
_SETS_PER_ROUND, _SMALL_ROUND = 15, 250  # the former for each response
_FEW = 0.01
_BREADTH = 4  # how many further parents are tried, one at a time
_NEAR = 4.0  # in log weight: a set this close to the best has its subsets scored
_SLACK = 0.7  # the share of a parent's price that a hint must promise

# The kinds of wish. The last four serve an order in which an edge is turned.
_LARGER, _OUT_OF_ORDER, _SMALLER, _SMALLER_RUNNER_UP = range(4)
_REPLACED, _TURNED, _TURNED_ON_A_HINT, _TURNED_WITH_OTHERS = range(4, 8)
# Favouring the sets that fit the scouts' own orders would find higher scores, but arrows would then look sure
# only because the sets that go with their reverse were never scored. Scouts stay warm for the same reason.
_WORTHS = np.array([30, 15, 20, 5, 35, 10, 45, 45])
_LAST_HEAT = 0.4


def explore(library: Library, progress: Callable[[float], None]) -> None:
    """The search depends on the data alone, so that every seed samples one posterior."""
    rng, p = np.random.default_rng(0), len(library.arcs)
    orders = [random_order(library.arcs, rng) for _ in range(_BLIND_SCOUTS)]
    budget, quiet = SETS_PER_CHILD * p, 0
    for turn in range(_MOST_ROUNDS):
        wishes = _scouted(library, orders if turn < _BLIND_ROUNDS else orders[:_SCOUTS], turn, rng)
        most = min(max(_SETS_PER_ROUND * p, _SMALL_ROUND), budget - len(library))
        count = library.add(_worthiest(library, wishes, most))
        quiet = quiet + 1 if count <= _FEW * len(library) and turn >= _BLIND_ROUNDS else 0
        progress(max(len(library) / budget, (turn + 1) / _MOST_ROUNDS))
        if quiet >= 4 or len(library) >= budget:
            return


def _scouted(library: Library, orders: list[np.ndarray], turn: int, rng: np.random.Generator) -> np.ndarray:
    """Move each scout's order, under a weighting of its own, and gather `_wishes`."""
    # A scout keeps near its order for a second round, in which the sets catch up with it.
    heats = np.geomspace(library.first_heat() if turn % 2 == 0 else _LAST_HEAT / 2, _LAST_HEAT, _SWEEPS)
    uniforms, wishes = rng.random((len(orders), _SWEEPS, len(library.arcs))), {}
    hints, promises, blind = library.scored.hints, library.scored.promises, turn < _BLIND_ROUNDS

    def run(scout: int) -> None:
        menu = library.menu(scout and turn // 2 * _SCOUTS + scout)
        if not blind:
            run_chain(menu, orders[scout], heats, uniforms[scout])
        places = np.argsort(orders[scout]).astype(np.int32)
        wishes[scout] = _wishes(menu, places, hints, promises, _SLACK * library.price, not blind)

    run(0)  # it compiles here, where Ctrl-C can stop it
    for _ in in_threads(run, range(1, len(orders)), None):
        library.tick()
    return np.concatenate([wishes[scout] for scout in range(len(orders))])


def _worthiest(library: Library, wishes: np.ndarray, most: int) -> list[Key]:
    """The new sets with the most worth, summed over the wishes for them."""
    rows, dropped, added, also, kinds = wishes.T
    children, sizes = library.children[rows], (library.members >= 0).sum(axis=1)[rows]
    possible = library.allowed[added, children] & (sizes + (also >= 0) < MOST_PARENTS) | (added < 0)
    possible &= ~library.required[dropped, children] | (dropped < 0)
    # A set's name is a sum of random numbers, one for its child and one for each member.
    as_child, as_member = np.random.default_rng(0).integers(2**59, size=(2, len(library.arcs) + 1))
    as_member[-1] = 0
    known = as_child[library.children] + as_member[library.members].sum(axis=1)
    names = known[rows] - as_member[dropped] + as_member[added] + as_member[also]
    new = np.flatnonzero(possible & ~np.isin(names, known))
    _, first, which = np.unique(names[new], return_index=True, return_inverse=True)
    chosen = new[first[np.lexsort([first, -np.bincount(which, _WORTHS[kinds[new]])])[:most]]]
    keys = []
    for row, without, *further, _ in wishes[chosen].tolist():
        child, parents = library.keys[row]
        keys.append((child, tuple(sorted({*parents, *further} - {without, -1}))))
    return keys


@cached_jit
def _wishes(
    menu: Menu, places: np.ndarray, hints: np.ndarray, promises: np.ndarray, least: float, turning: bool
) -> np.ndarray:
    """Rows of (a set of the library, a parent to drop, two to add, the kind of wish), with -1 for none.

    They improve each child's set under this order, and, if `turning`, under the orders that turn an edge.
    """
    p, wishes = len(places), [(0, -1, -1, -1, 0)]
    direct = (_BREADTH if turning else 1, _LARGER)
    best = np.empty(p, np.int64)
    for child in range(p):
        best[child] = _improve(menu, places, child, hints, promises, least, direct, wishes)
    moved = places.copy()
    for child in range(p * turning):
        for parent in menu.members[best[child]]:
            if parent < 0 or menu.arcs[parent, child]:
                continue
            moved[parent] = p
            _improve(menu, moved, child, hints, promises, least, (1, _REPLACED), wishes)
            moved[parent] = places[parent]
            # The parent takes the child instead, and may then need the child's other parents.
            row, kind = menu.rows[best[parent]], _TURNED
            for k in range(hints.shape[1]):
                if hints[row, k] == child and promises[row, k] >= least:
                    kind = _TURNED_ON_A_HINT
            wishes.append((row, -1, child, -1, kind))
            moved[child] = -1
            for other in menu.members[best[child]]:
                if other >= 0 and other != parent:
                    moved[other] = -1
            _improve(menu, moved, parent, hints, promises, least, (1, _TURNED_WITH_OTHERS), wishes)
            for node in range(p):
                moved[node] = places[node]
    out = np.empty((len(wishes), 5), np.int64)
    for k, wish in enumerate(wishes):
        out[k, 0], out[k, 1], out[k, 2], out[k, 3], out[k, 4] = wish
    return out


@cached_jit
def _improve(
    menu: Menu, places: np.ndarray, child: int, hints: np.ndarray, promises: np.ndarray,
    least: float, manner: tuple[int, int], wishes: list,
) -> int:  # fmt: skip
    """Wish for the neighbours of the child's best set under the order, and return that set.

    `manner` is how many further parents to try, and the kind of those wishes.
    """
    (breadth, kind), limit, best, seen = manner, places[child], -1, 0
    for at in range(menu.first[child], menu.first[child + 1]):
        if best >= 0 and (seen > (breadth > 1) or menu.scores[at] < menu.scores[best] - _NEAR):
            break
        if latest(menu.members, at, places) < limit:
            best, seen = at if best < 0 else best, seen + 1
            smaller = _SMALLER if seen == 1 else _SMALLER_RUNNER_UP
            for member in menu.members[at]:
                if member >= 0 and breadth > 1:
                    wishes.append((menu.rows[at], np.int64(member), -1, -1, smaller))
    row, leader, taken = menu.rows[best], np.int64(-1), 0
    for k in range(hints.shape[1]):
        hint = np.int64(hints[row, k])
        if promises[row, k] < least or taken == breadth:
            break
        if places[hint] < limit:
            wishes.append((row, -1, hint, -1, kind))
            if taken == 1 and promises[row, k] > 4 * least:
                wishes.append((row, -1, leader, hint, kind))
            leader, taken = hint, taken + 1
        elif k < breadth - 1:  # so strong that the order may change for it
            wishes.append((row, -1, hint, -1, _OUT_OF_ORDER))
    return best

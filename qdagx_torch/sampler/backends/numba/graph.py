"""The graph operations of `moves.ops` for numba, on bit sets, so that they cost little even at large p.

`State.bits` holds, for each chain, sets of nodes: every node's parents, its children and its fixed parents,
then three sets for searches.
"""

import numpy as np

from ...state import Array, Index, Mask, Real, State
from .ops import get, offset, put, trailing_zeros

PARENTS, CHILDREN, FIXED, SEARCH = range(4)
_SPARE_SETS = 16  # three are used; the rest keep two threads off one cache line


def bit_sets(state: State) -> np.ndarray:
    """The bit sets of a state on the host."""
    p = state.p
    on, arcs = (np.asarray(flags).reshape(-1, p, p) for flags in (state.on, state.arcs))
    sets = np.concatenate([on, on.transpose(0, 2, 1), arcs], axis=1)
    sets = np.pad(sets, ((0, 0), (0, _SPARE_SETS), (0, -p % 64)))
    return np.packbits(sets, axis=2, bitorder="little").view("<i8").astype(np.int64).reshape(-1)


def _words(s: State) -> int:
    return (s.p + 63) >> 6


def _set(s: State, chain: Index, kind: int, node: Index) -> Array:
    return offset(s.bits, (chain * (3 * s.p + _SPARE_SETS) + kind * s.p + node) * _words(s))


def holds(members: Array, node: Index) -> Mask:
    return (get(members, node >> 6) >> (node & 63)) & 1 != 0


def _assign(members: Array, node: Index, member: Mask) -> None:
    word, bit = get(members, node >> 6), 1 << (node & 63)
    members[node >> 6] = word | bit if member else word & ~bit


def switch(s: State, chain: Index, parent: Index, child: Index, on: Mask, mask: Mask) -> None:
    if mask:
        put(s.on, (chain * s.p + child) * s.p + parent, on, True)
        _assign(_set(s, chain, PARENTS, child), parent, on)
        if not s.ordered:  # under an order other threads have the other children, and nothing reads this
            _assign(_set(s, chain, CHILDREN, parent), child, on)


def ancestors(s: State, chain: Index, node: Index, but: Index, search: int) -> Array:
    """The node's ancestors, by edges and fixed arcs, without the edge into it from `but`."""
    found, done = _set(s, chain, SEARCH, search), _set(s, chain, SEARCH, 2)
    for w in range(_words(s)):
        found[w] = get(_set(s, chain, PARENTS, node), w)
        done[w] = 0
    _assign(found, but, False)
    for w in range(_words(s)):
        found[w] |= get(_set(s, chain, FIXED, node), w)
    w = 0
    while w < _words(s):
        waiting = found[w] & ~done[w]
        if waiting == 0:
            w += 1
            continue
        done[w] |= waiting
        while waiting:
            other = 64 * w + trailing_zeros(waiting)
            waiting &= waiting - 1
            for v in range(_words(s)):
                found[v] |= get(_set(s, chain, PARENTS, other), v) | get(_set(s, chain, FIXED, other), v)
        w = 0
    return found


def begin_column(s: State, chain: Index, parent: Index) -> None:
    ancestors(s, chain, parent, parent, 0)


def closes_cycle(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    return holds(_set(s, chain, SEARCH, 0), child)


def detour_exists(s: State, chain: Index, source: Index, target: Index) -> Mask:
    return holds(ancestors(s, chain, target, source, 1), source)


def closest_parent(s: State, chain: Index, child: Index, other: Index) -> Index:
    closest, best = -1, 0.0
    for w in range(_words(s)):
        waiting = get(_set(s, chain, PARENTS, child), w)
        while waiting:
            parent = 64 * w + trailing_zeros(waiting)
            waiting &= waiting - 1
            if get(s.similarity, other * s.p + parent) > best:
                closest, best = parent, get(s.similarity, other * s.p + parent)
    return closest


def _count_neighbours(s: State, chain: Index, node: Index, stop: int) -> tuple[int, int]:
    """How many neighbours the node has, and the one with the number `stop`, or -1."""
    count, chosen = 0, -1
    for w in range(_words(s)):
        waiting = get(_set(s, chain, PARENTS, node), w) | get(_set(s, chain, CHILDREN, node), w)
        while waiting:
            if count == stop:
                chosen = 64 * w + trailing_zeros(waiting)
            count += 1
            waiting &= waiting - 1
    return count, chosen


def random_neighbour(s: State, chain: Index, node: Index, u: Real) -> Index:
    count, _ = _count_neighbours(s, chain, node, -1)
    return _count_neighbours(s, chain, node, int(u * count))[1]

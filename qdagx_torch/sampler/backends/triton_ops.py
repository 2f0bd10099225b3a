"""`moves.ops` for Triton: one lane to a program.

A row that fits one tile is a vector in registers, from the first move on an edge to the last. A longer row is
a pointer, and is worked through tile by tile. All of a program's threads hold the same scalars, and one of
them stores each, so barriers stand round every store.
"""

from __future__ import annotations

import triton.language as tl

from ..state import WORK_ROWS, Array, Index, Mask, Real, Row, State, Stream
from ..streams import FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER, SLOTS
from .quantile import normal_quantile

# Each kernel is bound with its own values of these.
TILE = 0  # individuals
NODES = 0  # p, rounded up to a power of 2
IN_REGISTERS = False
DOUBLE = False


def where(mask: Mask, chosen: Real, other: Real) -> Real:
    return tl.where(mask, chosen, other)


def log(value: Real) -> Real:
    return tl.log(value)


def exp(value: Real) -> Real:
    return tl.exp(value)


def sqrt(value: Real) -> Real:
    return tl.sqrt(value)


def absolute(value: Real) -> Real:
    return tl.abs(value)


def maximum(a: Real, b: Real) -> Real:
    """A NaN in `a` stays, as in the other backends, and in the end rejects the move."""
    return tl.where(a < b, b, a)


def minimum(a: Real, b: Real) -> Real:
    return tl.where(a > b, b, a)


def whole(value: Real) -> Index:
    return value.to(tl.int64)


def real(s: State, value: Index) -> Real:
    return value.to(s.zero.dtype)


def anywhere(mask: Mask) -> Mask:
    return mask


def span(count: Index, most: Index) -> Index:
    return count


def get(array: Array, index: Index) -> Real:
    return tl.load(array + index)


def put(array: Array, index: Index, value: Real, mask: Mask) -> None:
    tl.debug_barrier()
    tl.store(array + index, value, mask=mask)
    tl.debug_barrier()


def row(s: State, array: Array, index: Index) -> Row:
    if IN_REGISTERS:
        return tl.load(array + index * TILE + tl.arange(0, TILE))
    else:
        return array + index * s.padded


def ones(s: State) -> Row:
    if IN_REGISTERS:
        return (tl.arange(0, TILE) < s.n).to(s.zero.dtype)
    else:
        return row(s, s.responses, s.p)


def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    if mask:
        for i in range(tile_count(s)):
            _store_tile(array + index * s.padded, i, tile(values, i))


def work_row(s: State, chain: Index, child: Index, number: Index) -> Row:
    if IN_REGISTERS:
        return zero_tile(s)
    else:
        return row(s, s.work, (chain * s.p + child) * WORK_ROWS + number)


def tile_count(s: State) -> Index:
    if IN_REGISTERS:
        return 1
    else:
        return s.tiles


def tile(values: Row, index: Index) -> Row:
    if IN_REGISTERS:
        return values
    else:
        return tl.load(values + index * TILE + tl.arange(0, TILE))


def write(room: Row, index: Index, values: Row) -> Row:
    if IN_REGISTERS:
        return values
    else:
        _store_tile(room, index, values)
        return room


def _store_tile(start: Array, index: Index, values: Row) -> None:
    tl.debug_barrier()
    tl.store(start + index * TILE + tl.arange(0, TILE), values)
    tl.debug_barrier()


def zero_tile(s: State) -> Row:
    return tl.zeros([TILE], s.zero.dtype)


def total(values: Row) -> Real:
    return tl.sum(values, 0)


def largest(values: Row) -> Real:
    return tl.max(values, 0)


def _derive(key: Stream, index: Index) -> Stream:
    key += tl.cast(index + 1, tl.uint64) * tl.full([], GOLDEN, tl.uint64)
    key = (key ^ (key >> 30)) * tl.full([], FIRST_MULTIPLIER, tl.uint64)
    key = (key ^ (key >> 27)) * tl.full([], SECOND_MULTIPLIER, tl.uint64)
    return key ^ (key >> 31)


def root_stream(s: State, chain: Index) -> Stream:
    return get(s.keys, chain).to(tl.uint64, bitcast=True)


def branch(stream: Stream, index: Index) -> Stream:
    return _derive(stream, index + SLOTS)


def uniform(stream: Stream, slot: Index) -> Real:
    if DOUBLE:
        return ((_derive(stream, slot) >> 32).to(tl.float64) + 0.5) / 4294967296.0
    else:
        return ((_derive(stream, slot) >> 41).to(tl.float32) + 0.5) * 1.1920928955078125e-7


def normal(stream: Stream, slot: Index) -> Real:
    return normal_quantile(uniform(stream, slot))


def switch(s: State, chain: Index, parent: Index, child: Index, on: Mask, mask: Mask) -> None:
    put(s.on, (chain * s.p + child) * s.p + parent, on.to(tl.int8), mask)


def _parents(s: State, flags: Array, chain: Index, child: Index) -> Row:
    nodes = tl.arange(0, NODES)
    return tl.load(flags + (chain * s.p + child) * s.p + nodes, mask=nodes < s.p, other=0) != 0


def detour_exists(s: State, chain: Index, source: Index, target: Index) -> Mask:
    """A search through the target's ancestors.

    Within a column the target is the column's parent. The column's other programs change no edge into its
    ancestors, and those are all that this reads.
    """
    nodes = tl.arange(0, NODES)
    found = (_parents(s, s.on, chain, target) & (nodes != source)) | _parents(s, s.arcs, chain, target)
    done = nodes < 0
    node = tl.min(tl.where(found, nodes, NODES), 0)
    while node < NODES:
        found = found | _parents(s, s.on, chain, node) | _parents(s, s.arcs, chain, node)
        done = done | (nodes == node)
        node = tl.min(tl.where(found & ~done, nodes, NODES), 0)
    return tl.sum((found & (nodes == source)).to(tl.int32), 0) > 0


def closest_parent(s: State, chain: Index, child: Index, other: Index) -> Index:
    nodes = tl.arange(0, NODES)
    likeness = tl.load(s.likeness + other * s.p + nodes, mask=_parents(s, s.on, chain, child), other=0.0)
    best = tl.max(likeness, 0)
    return tl.where(best > 0, tl.min(tl.where(likeness == best, nodes, NODES), 0), -1).to(tl.int64)


def random_neighbour(s: State, chain: Index, node: Index, chance: Real) -> Index:
    nodes = tl.arange(0, NODES)
    children = tl.load(s.on + (chain * s.p + nodes) * s.p + node, mask=nodes < s.p, other=0) != 0
    neighbours = (_parents(s, s.on, chain, node) | children).to(tl.int32)
    count = tl.sum(neighbours, 0)
    before = tl.cumsum(neighbours, 0) <= whole(chance * count.to(chance.dtype))
    return tl.where(count > 0, tl.sum(before.to(tl.int32), 0), -1).to(tl.int64)

"""`moves.ops` for Triton: one lane to a program.

A row that fits one tile is a vector in registers, from the first move on an edge to the last. A longer row is
a pointer, and is worked through tile by tile. All of a program's threads hold the same scalars, and one of
them stores each, so barriers stand round every store.
"""

from __future__ import annotations

import triton.language as tl

from ...state import WORK_ROWS, Array, Index, Mask, Real, Row, State, Stream, Vector
from ...streams import (
    FIRST_MULTIPLIER,
    FIRST_MULTIPLIER_32,
    GOLDEN,
    GOLDEN_32,
    SECOND_MULTIPLIER,
    SECOND_MULTIPLIER_32,
    SLOTS,
)

# Each kernel is bound with its values of these.
TILE = 0  # individuals
NODES = 0  # p, rounded up to a power of 2
PLACES = 0  # of a vector
IN_REGISTERS = False
DOUBLE = False
INTERPRETED = False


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


def floor(value: Real) -> Real:
    return tl.floor(value)


def power_of_two(value: Real) -> Real:
    if DOUBLE:
        return (value.to(tl.int64, bitcast=True) >> 52 << 52).to(tl.float64, bitcast=True)
    else:
        return (value.to(tl.int32, bitcast=True) >> 23 << 23).to(tl.float32, bitcast=True)


def maximum(a: Real, b: Real) -> Real:
    """A NaN in `a` stays, as in the other backends, and in the end rejects the move."""
    return tl.where(a < b, b, a)


def minimum(a: Real, b: Real) -> Real:
    return tl.where(a > b, b, a)


def to_index(value: Real) -> Index:
    return value.to(tl.int32)


def to_real(s: State, value: Index) -> Real:
    return value.to(s.zero.dtype)


def opaque(index: Index) -> Index:
    """The same, but opaque: the compiler would else move addresses out of loops, and run out of registers."""
    if INTERPRETED:
        return index
    else:
        number = tl.cast(index, tl.int32)
        return tl.inline_asm_elementwise("mov.b32 $0, $1;", "=r,r", [number], tl.int32, is_pure=False, pack=1)


def get(array: Array, index: Index) -> Real:
    """A table's whole numbers are small, and take half the registers in 32 bits."""
    if array.dtype.element_ty == tl.int64:
        return tl.load(array + opaque(index)).to(tl.int32)
    else:
        return tl.load(array + opaque(index))


def put(array: Array, index: Index, value: Real, mask: Mask) -> None:
    tl.debug_barrier()
    tl.store(array + opaque(index), value, mask=mask)
    tl.debug_barrier()


def count(array: Array, index: Index, mask: Mask) -> None:
    tl.atomic_add(array + opaque(index), 1, mask=mask, sem="relaxed")


def claim(s: State, mask: Mask) -> Index:
    return tl.atomic_add(s.kept_count, mask.to(tl.int64), sem="relaxed")


def _places() -> Index:
    return opaque(tl.arange(0, PLACES))


def get_vector(s: State, array: Array, index: Index, width: Index) -> Vector:
    return tl.load(array + opaque(index) + _places(), mask=_places() < width, other=0.0)


def put_vector(s: State, array: Array, index: Index, values: Vector, width: Index, mask: Mask) -> None:
    put(array, index + _places(), values, _places() < tl.where(mask, width, 0))


def leading(s: State, values: Vector, width: Index) -> Vector:
    return tl.where(_places() < width, values, 0.0)


def pick(values: Vector, place: Index) -> Real:
    return tl.sum(tl.where(_places() == place, values, 0.0), 0)


def row(s: State, array: Array, index: Index) -> Row:
    if IN_REGISTERS:
        return tl.load(array + opaque(index) * TILE + tl.arange(0, TILE))
    else:
        return array + index * s.tiles * TILE


def ones(s: State) -> Row:
    return row(s, s.responses, s.p)


def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    if mask:
        for i in range(tile_count(s)):
            _store_tile(array + opaque(index) * tile_count(s) * TILE, i, tile(values, i))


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


def write(scratch: Row, index: Index, values: Row) -> Row:
    if IN_REGISTERS:
        return values
    else:
        _store_tile(scratch, index, values)
        return scratch


def _store_tile(start: Array, index: Index, values: Row) -> None:
    tl.debug_barrier()
    tl.store(start + index * TILE + tl.arange(0, TILE), values)
    tl.debug_barrier()


def accept_row(mask: Mask, values: Row, proposed: Row, scratch: Row) -> tuple[Row, Row]:
    if IN_REGISTERS:
        return tl.where(mask, proposed, values), scratch
    else:
        return tl.where(mask, proposed, values), tl.where(mask, values, scratch)


def zero_tile(s: State) -> Row:
    return tl.zeros([TILE], s.zero.dtype)


def total(values: Row) -> Real:
    return tl.sum(values, 0)


def largest(values: Row) -> Real:
    return tl.max(values, 0)


def add_columns(s: State, theta: Row, first: Index, width: Index, coefficients: Vector, scratch: Row) -> Row:
    for i in range(tile_count(s)):
        values, k = tile(theta, i), 0 * width
        while k < width:
            values += tile(row(s, s.columns, first + k), i) * pick(coefficients, k)
            k = opaque(k + 1)  # unrolled, the loop would hold several columns at once
        scratch = write(scratch, i, values)
    return scratch


def products(s: State, first: Row, second: Row, response: Index) -> tuple[Real, Real]:
    y, one, other = row(s, s.responses, response), zero_tile(s), zero_tile(s)
    for i in range(tile_count(s)):
        one, other = one + tile(first, i) * tile(y, i), other + tile(second, i) * tile(y, i)
    return total(one), total(other)


def root_stream(s: State, chain: Index) -> Stream:
    return tl.load(s.keys + chain).to(tl.uint64, bitcast=True)


def branch(stream: Stream, index: Index) -> Stream:
    key = stream + tl.cast(opaque(index) + 1, tl.uint64) * tl.full([], GOLDEN, tl.uint64)
    key = (key ^ (key >> 30)) * tl.full([], FIRST_MULTIPLIER, tl.uint64)
    key = (key ^ (key >> 27)) * tl.full([], SECOND_MULTIPLIER, tl.uint64)
    return key ^ (key >> 31)


def uniform(s: State, stream: Stream, slot: Index) -> Real:
    x = stream.to(tl.uint32) + tl.cast(slot, tl.uint32) * tl.full([], GOLDEN_32, tl.uint32)
    x = (x ^ (x >> 16)) * tl.full([], FIRST_MULTIPLIER_32, tl.uint32) ^ (stream >> 32).to(tl.uint32)
    x = (x ^ (x >> 15)) * tl.full([], SECOND_MULTIPLIER_32, tl.uint32)
    if DOUBLE:
        return ((x ^ (x >> 15)).to(tl.float64) + 0.5) / 4294967296.0
    else:
        return (((x ^ (x >> 15)) >> 9).to(tl.float32) + 0.5) * 1.1920928955078125e-7


def uniforms(s: State, stream: Stream) -> Vector:
    return uniform(s, stream, _places() + SLOTS)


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


def begin_column(s: State, chain: Index, parent: Index) -> None:
    """A column's programs share nothing, so each searches if it must."""
    pass


def closes_cycle(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    return detour_exists(s, chain, child, parent)


def closest_parent(s: State, chain: Index, child: Index, other: Index) -> Index:
    nodes = tl.arange(0, NODES)
    similarity = tl.load(s.similarity + other * s.p + nodes, mask=_parents(s, s.on, chain, child), other=0.0)
    best = tl.max(similarity, 0)
    return tl.where(best > 0, tl.min(tl.where(similarity == best, nodes, NODES), 0), -1)


def random_neighbour(s: State, chain: Index, node: Index, u: Real) -> Index:
    nodes = tl.arange(0, NODES)
    children = tl.load(s.on + (chain * s.p + nodes) * s.p + node, mask=nodes < s.p, other=0) != 0
    neighbours = (_parents(s, s.on, chain, node) | children).to(tl.int32)
    number = tl.sum(neighbours, 0)
    before = tl.cumsum(neighbours, 0) <= to_index(u * number.to(u.dtype))
    return tl.where(number > 0, tl.sum(before.to(tl.int32), 0), -1)

"""`moves.ops` for numba: one lane. Numbers are float64 whatever the dtype, and a row is a pointer."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

from ...state import Array, Index, Mask, Real, Row, State, Stream, Vector
from . import arithmetic
from .types import INT32, INT64, StatePointer, Tile, call_llvm, convert, row_tile

# An intrinsic takes the types of its arguments. It returns its signature, and a function that emits its LLVM
# code from numba's context `c`, an IR builder `b`, the signature `sig` and the arguments' values `v`.
intrinsic: Any = extending.intrinsic


def _converted(c: Any, b: Any, sig: Any, v: Any, first: int = 0) -> list[Any]:
    """The arguments from `first` on, as the result's type."""
    pairs = zip(v[first:], sig.args[first:], strict=True)
    return [convert(c, b, value, kind, sig.return_type) for value, kind in pairs]


def _elementwise(compute: Callable[..., Any], *kinds: types.Type) -> Any:
    """The intrinsic for `compute(builder, *values)`. It gives a tile if any argument is one."""
    result = next((kind for kind in kinds if isinstance(kind, Tile)), types.float64)
    return result(*kinds), lambda c, b, sig, v: compute(b, *_converted(c, b, sig, v))


def _unary(compute: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(lambda _, value: _elementwise(compute, value))


def _of_llvm(name: str) -> Any:
    return _unary(lambda builder, value: call_llvm(builder, f"llvm.{name}.{{}}", value.type, value))


def _extreme(comparison: str, builder: Any, first: Any, second: Any) -> Any:
    """In the form that becomes one instruction."""
    return builder.select(builder.fcmp_ordered(comparison, second, first), second, first)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> Any:
        vector = v[0]
        while (half := vector.type.count // 2) > 0:
            picks = [ir.VectorType(INT32, half)(list(range(start, start + half))) for start in (0, half)]
            vector = combine(b, *(b.shuffle_vector(vector, vector, pick) for pick in picks))
        return c.cast(b, b.extract_element(vector, INT32(0)), sig.args[0].dtype, types.float64)

    return intrinsic(lambda _, values: (types.float64(values), emit))


_larger, _smaller = functools.partial(_extreme, ">"), functools.partial(_extreme, "<")
log, exp, power_of_two = map(_unary, (arithmetic.log, arithmetic.exp, arithmetic.power_of_two))
sqrt, absolute, floor = map(_of_llvm, ("sqrt", "fabs", "floor"))
maximum = intrinsic(lambda _, first, second: _elementwise(_larger, first, second))
minimum = intrinsic(lambda _, first, second: _elementwise(_smaller, first, second))
total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    tiles = [kind for kind in (chosen, other) if isinstance(kind, Tile)]
    kind = tiles[0] if tiles else typing.unify_types(chosen, other)
    return kind(mask, chosen, other), lambda c, b, sig, v: b.select(v[0], *_converted(c, b, sig, v, first=1))


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    kind = types.float64 if isinstance(array.dtype, types.Float) else types.int64
    signature = kind(array, types.int64)
    return signature, lambda c, b, sig, v: c.cast(b, b.load(b.gep(v[0], [v[1]])), array.dtype, kind)


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any, mask: Any) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> None:
        with b.if_then(v[3]):
            b.store(v[2], b.gep(v[0], [v[1]]))

    return types.none(array, types.int64, array.dtype, types.boolean), emit


@intrinsic
def offset(_: Any, array: Any, index: Any) -> Any:
    return array(array, types.int64), lambda c, b, sig, v: b.gep(v[0], [v[1]])


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    return types.CPointer(array.dtype)(array), lambda c, b, sig, v: c.make_array(array)(c, b, v[0]).data


@intrinsic
def fetch_add(_: Any, array: Any, amount: Any) -> Any:
    """Add to an array's first value, in one step among threads, and give what it was."""
    return types.int64(array, types.int64), lambda c, b, sig, v: b.atomic_rmw("add", v[0], v[1], "monotonic")


@intrinsic
def get_vector(_: Any, s: Any, array: Any, index: Any, width: Any) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> Any:
        kind = c.get_value_type(s.vector)
        start = b.bitcast(b.gep(v[1], [v[2]]), kind.as_pointer())
        places = arithmetic.leading_mask(b, v[3], kind)
        return call_llvm(b, "llvm.masked.load.{}.p0", kind, start, INT32(4), places, kind(None))

    return s.vector(s, array, types.int64, types.int64), emit


@intrinsic
def put_vector(_: Any, s: Any, array: Any, index: Any, values: Any, width: Any, mask: Any) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> None:
        with b.if_then(v[5]):
            start = b.bitcast(b.gep(v[1], [v[2]]), v[3].type.as_pointer())
            places = arithmetic.leading_mask(b, v[4], v[3].type)
            call_llvm(b, "llvm.masked.store.{}.p0", ir.VoidType(), v[3], start, INT32(4), places)

    return types.none(s, array, types.int64, values, types.int64, types.boolean), emit


@intrinsic
def leading(_: Any, s: Any, values: Any, width: Any) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> Any:
        return b.select(arithmetic.leading_mask(b, v[2], v[1].type), v[1], v[1].type(None))

    return values(s, values, types.int64), emit


@intrinsic
def pick(_: Any, values: Any, place: Any) -> Any:
    signature = types.float64(values, types.int64)
    return signature, lambda c, b, sig, v: c.cast(b, b.extract_element(*v), values.dtype, types.float64)


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda c, b, sig, v: b.cttz(v[0], ir.IntType(1)(0))


@intrinsic
def _differ(_: Any, one: Any, other: Any) -> Any:
    return types.boolean(one, other), lambda c, b, sig, v: b.icmp_unsigned("!=", *v)


def _tile_address(c: Any, b: Any, row: Any, v: Any) -> Any:
    start = b.gep(v[0], [b.mul(v[1], INT64(row_tile(row.dtype).count))])
    return b.bitcast(start, c.get_value_type(row_tile(row.dtype)).as_pointer())


@intrinsic
def tile(_: Any, values: Any, index: Any) -> Any:
    kind = row_tile(values.dtype)
    return kind(values, types.int64), lambda c, b, sig, v: b.load(_tile_address(c, b, values, v), align=4)


@intrinsic
def write(_: Any, scratch: Any, index: Any, values: Any) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> Any:
        b.store(v[2], _tile_address(c, b, scratch, v), align=4)
        return v[0]

    return scratch(scratch, types.int64, values), emit


@intrinsic
def zero_tile(_: Any, s: Any) -> Any:
    return row_tile(s.dtype)(s), lambda c, b, sig, v: c.get_value_type(sig.return_type)(None)


@intrinsic
def as_state(_: Any, address: Any, like: Any) -> Any:
    """The packed state at an address. The tuple `like` has the dtype and the length of its vectors."""
    kind = StatePointer(like.dtype, like.count)
    return kind(types.int64, like), lambda c, b, sig, v: b.inttoptr(v[0], INT64.as_pointer())


@intrinsic
def branch(_: Any, stream: Any, index: Any) -> Any:
    return types.int64(types.int64, types.int64), lambda c, b, sig, v: arithmetic.branch(b, *v)


@intrinsic
def uniform(_: Any, s: Any, stream: Any, slot: Any) -> Any:
    signature = types.float64(s, types.int64, types.int32)
    return signature, lambda c, b, sig, v: arithmetic.uniforms(b, v[1], v[2], ir.DoubleType(), s.random_bits)


@intrinsic
def uniforms(_: Any, s: Any, stream: Any) -> Any:
    def emit(c: Any, b: Any, sig: Any, v: Any) -> Any:
        slots = arithmetic.vector_slots(s.vector.count)
        return arithmetic.uniforms(b, v[1], slots, c.get_value_type(s.vector), s.random_bits)

    return s.vector(s, types.int64), emit


def to_index(value: Real) -> Index:
    return int(value)


def to_real(s: State, value: Index) -> Real:
    return float(value)


def count(array: Array, index: Index, mask: Mask) -> None:
    array[index] += mask


def claim(s: State, mask: Mask) -> Index:
    return fetch_add(s.kept_count, mask)


def row(s: State, array: Array, index: Index) -> Row:
    return offset(array, index * s.padded)


def ones(s: State) -> Row:
    return row(s, s.responses, s.p)


def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    target = row(s, array, index)
    if mask and _differ(target, values):
        for i in range(s.tiles):
            write(target, i, tile(values, i))


def work_row(s: State, chain: Index, child: Index, number: int) -> Row:
    """No two threads share an `s.work`."""
    return row(s, s.work, number)


def tile_count(s: State) -> int:
    return s.tiles


def accept_row(mask: Mask, values: Row, proposed: Row, scratch: Row) -> tuple[Row, Row]:
    return where(mask, proposed, values), where(mask, values, scratch)


def add_columns(s: State, theta: Row, first: Index, width: Index, coefficients: Vector, scratch: Row) -> Row:
    """Six columns to a pass, as a spline has, and then one by one."""
    k = 0
    while k + 6 <= width:
        a, b, c = pick(coefficients, k), pick(coefficients, k + 1), pick(coefficients, k + 2)
        d, e, f = pick(coefficients, k + 3), pick(coefficients, k + 4), pick(coefficients, k + 5)
        z, step = row(s, s.columns, first + k), s.tiles
        for i in range(s.tiles):
            near = tile(theta, i) + tile(z, i) * a + tile(z, i + step) * b + tile(z, i + 2 * step) * c
            every = near + tile(z, i + 3 * step) * d + tile(z, i + 4 * step) * e + tile(z, i + 5 * step) * f
            write(scratch, i, every)
        theta, k = scratch, k + 6
    while k < width:
        a, z = pick(coefficients, k), row(s, s.columns, first + k)
        for i in range(s.tiles):
            write(scratch, i, tile(theta, i) + tile(z, i) * a)
        theta, k = scratch, k + 1
    return theta


def products(s: State, first: Row, second: Row, response: Index) -> tuple[Real, Real]:
    y, one, other = row(s, s.responses, response), zero_tile(s), zero_tile(s)
    for i in range(s.tiles):
        one, other = one + tile(first, i) * tile(y, i), other + tile(second, i) * tile(y, i)
    return total(one), total(other)


def root_stream(s: State, chain: Index) -> Stream:
    return get(s.keys, chain)

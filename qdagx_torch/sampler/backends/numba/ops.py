"""`moves.ops` for numba: one lane. Numbers are float64 whatever the dtype, and a row is a pointer."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types

from ...state import Array, Index, Mask, Real, Row, State, Stream, Vector
from . import arithmetic
from .types import StatePointer, Tile, call_llvm, convert, row_tile

# numba's annotations lack some options, and count an intrinsic's typing context among its arguments.
njit: Any = numba.njit
intrinsic: Any = extending.intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def jit(function: Any, inline: bool = True) -> Any:
    return njit(
        function,
        forceinline=inline,
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )


def _number_or_tile(*kinds: types.Type) -> types.Type:
    return next((kind for kind in kinds if isinstance(kind, Tile)), types.float64)


def _converted(context: Any, builder: Any, signature: Any, values: Any, first: int = 0) -> list[Any]:
    """The arguments from `first` on, as the result's type."""
    pairs = zip(values[first:], signature.args[first:], strict=True)
    return [convert(context, builder, value, kind, signature.return_type) for value, kind in pairs]


def _function(compute: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(
        lambda _, value: (
            _number_or_tile(value)(value),
            lambda c, b, sig, v: compute(b, *_converted(c, b, sig, v)),
        )
    )


def _of_llvm(name: str) -> Any:
    return _function(lambda builder, value: call_llvm(builder, name, value))


def _choice(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    """In the form that becomes one instruction."""
    return builder.select(builder.fcmp_ordered(comparison, b, a), b, a)


def _extreme(comparison: str) -> Any:
    @intrinsic
    def extreme(_: Any, first: Any, second: Any) -> Any:
        kind = _number_or_tile(first, second)
        return kind(first, second), lambda c, b, sig, v: _choice(b, comparison, *_converted(c, b, sig, v))

    return extreme


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            picks = [ir.VectorType(_INT32, half)(list(range(start, start + half))) for start in (0, half)]
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return context.cast(
            builder, builder.extract_element(vector, _INT32(0)), signature.args[0].dtype, types.float64
        )

    return intrinsic(lambda _, values: (types.float64(values), emit))


log, exp, power_of_two = map(_function, (arithmetic.log, arithmetic.exp, arithmetic.power_of_two))
sqrt, absolute, floor = map(_of_llvm, ("sqrt", "fabs", "floor"))
maximum, minimum = _extreme(">"), _extreme("<")
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: _choice(builder, ">", a, b))


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    tiles = [kind for kind in (chosen, other) if isinstance(kind, Tile)]
    kind = tiles[0] if tiles else typing.unify_types(chosen, other)
    return kind(mask, chosen, other), lambda c, b, sig, v: b.select(v[0], *_converted(c, b, sig, v, first=1))


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    kind = types.float64 if isinstance(array.dtype, types.Float) else types.int64
    return kind(array, types.int64), lambda c, b, sig, v: c.cast(
        b, b.load(b.gep(v[0], [v[1]])), array.dtype, kind
    )


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        with builder.if_then(values[3]):
            builder.store(values[2], builder.gep(values[0], [values[1]]))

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
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = context.get_value_type(signature.return_type)(None)
        start, mask = builder.gep(values[1], [values[2]]), arithmetic.first(builder, values[3], zeros.type)
        return arithmetic.masked_load(builder, start, mask, zeros)

    return s.vector(s, array, types.int64, types.int64), emit


@intrinsic
def put_vector(_: Any, s: Any, array: Any, index: Any, contents: Any, width: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        with builder.if_then(values[5]):
            start = builder.gep(values[1], [values[2]])
            arithmetic.masked_store(
                builder, start, arithmetic.first(builder, values[4], values[3].type), values[3]
            )

    return types.none(s, array, types.int64, contents, types.int64, types.boolean), emit


@intrinsic
def leading(_: Any, s: Any, contents: Any, width: Any) -> Any:
    return contents(s, contents, types.int64), lambda c, b, sig, v: b.select(
        arithmetic.first(b, v[2], v[1].type), v[1], v[1].type(None)
    )


@intrinsic
def pick(_: Any, contents: Any, place: Any) -> Any:
    return types.float64(contents, types.int64), lambda c, b, sig, v: c.cast(
        b, b.extract_element(*v), contents.dtype, types.float64
    )


@intrinsic
def _differ(_: Any, one: Any, other: Any) -> Any:
    return types.boolean(one, other), lambda c, b, sig, v: b.icmp_unsigned("!=", *v)


def _tile_address(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    start = builder.gep(values[0], [builder.mul(values[1], _INT64(row_tile(kind.dtype).count))])
    return builder.bitcast(start, context.get_value_type(row_tile(kind.dtype)).as_pointer())


@intrinsic
def tile(_: Any, values: Any, index: Any) -> Any:
    kind = row_tile(values.dtype)
    return kind(values, types.int64), lambda c, b, sig, v: b.load(_tile_address(c, b, values, v), align=4)


@intrinsic
def write(_: Any, room: Any, index: Any, contents: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _tile_address(context, builder, room, values), align=4)
        return values[0]

    return room(room, types.int64, contents), emit


@intrinsic
def zero_tile(_: Any, s: Any) -> Any:
    return row_tile(s.dtype)(s), lambda c, b, sig, v: c.get_value_type(sig.return_type)(None)


@intrinsic
def as_state(_: Any, address: Any, like: Any) -> Any:
    """The packed state at an address. The tuple `like` has the dtype and the length of its vectors."""
    return StatePointer(like.dtype, like.count)(types.int64, like), lambda c, b, sig, v: b.inttoptr(
        v[0], _INT64.as_pointer()
    )


@intrinsic
def branch(_: Any, stream: Any, index: Any) -> Any:
    return types.int64(types.int64, types.int64), lambda c, b, sig, v: arithmetic.branch(b, *v)


def _random_bits(s: Any) -> int:
    return 32 if s.dtype == types.float64 else 23


@intrinsic
def uniform(_: Any, s: Any, stream: Any, slot: Any) -> Any:
    return types.float64(s, types.int64, types.int32), lambda c, b, sig, v: arithmetic.uniforms(
        b, v[1], v[2], ir.DoubleType(), _random_bits(s)
    )


@intrinsic
def uniforms(_: Any, s: Any, stream: Any) -> Any:
    return s.vector(s, types.int64), lambda c, b, sig, v: arithmetic.uniforms(
        b, v[1], arithmetic.vector_slots(s.vector.count), c.get_value_type(s.vector), _random_bits(s)
    )


@jit
def whole(value: Real) -> Index:
    return int(value)


@jit
def real(s: State, value: Index) -> Real:
    return float(value)


@jit
def count(array: Array, index: Index, mask: Mask) -> None:
    array[index] += mask


@jit
def claim(s: State, mask: Mask) -> Index:
    return fetch_add(s.kept_count, mask)


@jit
def row(s: State, array: Array, index: Index) -> Row:
    return offset(array, index * s.padded)


@jit
def ones(s: State) -> Row:
    return row(s, s.responses, s.p)


@jit
def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    target = row(s, array, index)
    if mask and _differ(target, values):
        for i in range(s.tiles):
            write(target, i, tile(values, i))


@jit
def work_row(s: State, chain: Index, child: Index, number: int) -> Row:
    """Each thread has its own `s.work`."""
    return row(s, s.work, number)


@jit
def tile_count(s: State) -> int:
    return s.tiles


@jit
def swap(mask: Mask, values: Row, proposed: Row, room: Row) -> tuple[Row, Row]:
    return where(mask, proposed, values), where(mask, values, room)


@jit
def add_columns(s: State, theta: Row, first: Index, width: Index, coefficients: Vector, room: Row) -> Row:
    """Six columns to a pass, as a spline has, and then one by one."""
    k = 0
    while k + 6 <= width:
        a, b, c = pick(coefficients, k), pick(coefficients, k + 1), pick(coefficients, k + 2)
        d, e, f = pick(coefficients, k + 3), pick(coefficients, k + 4), pick(coefficients, k + 5)
        z, step = row(s, s.columns, first + k), s.tiles
        for i in range(s.tiles):
            near = tile(theta, i) + tile(z, i) * a + tile(z, i + step) * b + tile(z, i + 2 * step) * c
            write(
                room,
                i,
                near + tile(z, i + 3 * step) * d + tile(z, i + 4 * step) * e + tile(z, i + 5 * step) * f,
            )
        theta, k = room, k + 6
    while k < width:
        a, z = pick(coefficients, k), row(s, s.columns, first + k)
        for i in range(s.tiles):
            write(room, i, tile(theta, i) + tile(z, i) * a)
        theta, k = room, k + 1
    return theta


@jit
def products(s: State, first: Row, second: Row, response: Index) -> tuple[Real, Real]:
    y, one, other = row(s, s.responses, response), zero_tile(s), zero_tile(s)
    for i in range(s.tiles):
        one, other = one + tile(first, i) * tile(y, i), other + tile(second, i) * tile(y, i)
    return total(one), total(other)


@jit
def root_stream(s: State, chain: Index) -> Stream:
    return get(s.keys, chain)

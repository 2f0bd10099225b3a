"""`moves.ops` for numba: one lane. Numbers are float64 whatever the dtype, and a row is a pointer."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types

from ..state import WORK_ROWS, Array, Index, Mask, Real, Row, State, Stream
from ..streams import FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER, SLOTS, signed
from .numba_types import TILE, StatePointer, Tile, call_llvm, convert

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


def _function(name: str) -> Any:
    @intrinsic
    def function(_: Any, value: Any) -> Any:
        return _number_or_tile(value)(value), lambda c, b, sig, v: call_llvm(
            b, name, *_converted(c, b, sig, v)
        )

    return function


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


log, exp, sqrt, absolute = map(_function, ("log", "exp", "sqrt", "fabs"))
maximum, minimum = _extreme(">"), _extreme("<")
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: _choice(builder, ">", a, b))


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    kind = chosen if isinstance(chosen, Tile) else typing.unify_types(chosen, other)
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


def _tile_address(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    start = builder.gep(values[0], [builder.mul(values[1], _INT64(TILE))])
    return builder.bitcast(start, context.get_value_type(Tile(kind.dtype)).as_pointer())


@intrinsic
def tile(_: Any, values: Any, index: Any) -> Any:
    kind = Tile(values.dtype)
    return kind(values, types.int64), lambda c, b, sig, v: b.load(_tile_address(c, b, values, v), align=4)


@intrinsic
def write(_: Any, room: Any, index: Any, contents: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _tile_address(context, builder, room, values), align=4)
        return values[0]

    return room(room, types.int64, contents), emit


@intrinsic
def zero_tile(_: Any, s: Any) -> Any:
    return Tile(s.dtype)(s), lambda c, b, sig, v: c.get_value_type(sig.return_type)(None)


@intrinsic
def as_state(_: Any, address: Any, like: Any) -> Any:
    """The packed state at an address, with the dtype of the array `like`."""
    return StatePointer(like.dtype)(types.int64, like), lambda c, b, sig, v: b.inttoptr(
        v[0], _INT64.as_pointer()
    )


@intrinsic
def _derive(_: Any, key: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        key = builder.add(values[0], builder.mul(builder.add(values[1], _INT64(1)), _INT64(signed(GOLDEN))))
        for shift, multiplier in ((30, FIRST_MULTIPLIER), (27, SECOND_MULTIPLIER), (31, 1)):
            key = builder.mul(builder.xor(key, builder.lshr(key, _INT64(shift))), _INT64(signed(multiplier)))
        return key

    return types.int64(types.int64, types.int64), emit


@jit
def whole(value: Real) -> Index:
    return int(value)


@jit
def real(s: State, value: Index) -> Real:
    return float(value)


@jit
def anywhere(mask: Mask) -> bool:
    return mask


@jit
def span(count: Index, most: int) -> int:
    return count


@jit
def row(s: State, array: Array, index: Index) -> Row:
    return offset(array, index * s.padded)


@jit
def ones(s: State) -> Row:
    return row(s, s.responses, s.p)


@jit
def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    target = row(s, array, index)
    if mask:
        for i in range(s.tiles):
            write(target, i, tile(values, i))


@jit
def work_row(s: State, chain: Index, child: Index, number: int) -> Row:
    return row(s, s.work, chain * WORK_ROWS + number)


@jit
def tile_count(s: State) -> int:
    return s.tiles


@jit
def root_stream(s: State, chain: Index) -> Stream:
    return get(s.keys, chain)


@jit
def branch(stream: Stream, index: Index) -> Stream:
    return _derive(stream, index + SLOTS)


@jit
def uniform(stream: Stream, slot: int) -> Real:
    return (((_derive(stream, slot) >> 32) & 0xFFFFFFFF) + 0.5) * 2.0**-32

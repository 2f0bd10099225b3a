"""Types for numba: values held in vector registers, and the `State` behind one pointer.

Explicit vectors leave nothing to the optimiser, and they fix the order of every sum. Raw pointers
spare the kernel numba's reference counting.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from ...state import ARRAYS, FLAG_ARRAYS, FLAGS, INDEX_ARRAYS, REALS, State

INT32, INT64 = ir.IntType(32), ir.IntType(64)
TILE_BYTES = 64  # two AVX2 registers. With more, the loops over rows would run out of registers


class Tile(types.Type):
    """A part of a row, or a `Vector`."""

    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Tile({dtype}, {count})")


def row_tile(dtype: types.Float) -> Tile:
    return Tile(dtype, 8 * TILE_BYTES // dtype.bitwidth)


class TileMask(types.Type):
    """The result of comparing a tile."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"TileMask({count})")


class StatePointer(types.Type):
    """Points at eight bytes for each field of `State`: an address, a float64 or an int64."""

    def __init__(self, dtype: types.Float, places: int) -> None:
        self.dtype, self.vector = dtype, Tile(dtype, places)
        self.random_bits = 32 if dtype == types.float64 else 23
        super().__init__(f"StatePointer({dtype}, {places})")

    def field_type(self, name: str) -> types.Type:
        if name in ARRAYS:
            item = types.int64 if name in INDEX_ARRAYS else types.int8 if name in FLAG_ARRAYS else self.dtype
            return types.CPointer(item)
        return types.float64 if name in REALS else types.boolean if name in FLAGS else types.int64


def _represent(kind: type, llvm_type: Callable[[Any, Any], ir.Type]) -> None:
    register_model(kind)(lambda manager, fe: models.PrimitiveModel(manager, fe, llvm_type(manager, fe)))


_represent(Tile, lambda manager, fe: ir.VectorType(manager.lookup(fe.dtype).get_value_type(), fe.count))
_represent(TileMask, lambda manager, fe: ir.VectorType(ir.IntType(1), fe.count))
_represent(StatePointer, lambda manager, fe: INT64.as_pointer())


@infer_getattr
class _StateFields(AttributeTemplate):
    key = StatePointer

    def generic_resolve(self, state: Any, name: str) -> Any:  # type: ignore[override]
        return state.field_type(name) if name in State._fields else None


@lower_getattr_generic(StatePointer)
def _load_field(context: Any, builder: Any, state: StatePointer, pointer: Any, name: str) -> Any:
    kind = state.field_type(name)
    stored = context.get_value_type(types.int64 if name in FLAGS else kind)
    slot = builder.gep(pointer, [INT64(State._fields.index(name))])
    value = builder.load(builder.bitcast(slot, stored.as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # no store can change it
    return builder.icmp_signed("!=", value, stored(0)) if name in FLAGS else value


def broadcast(builder: Any, value: Any, like: ir.Type) -> Any:
    """The value in every place of a vector as long as `like`; or as it is, if that is no vector."""
    if not isinstance(like, ir.VectorType):
        return value
    vector = builder.insert_element(ir.VectorType(value.type, like.count)(None), value, INT32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, like.count)(None))


def convert(context: Any, builder: Any, value: Any, source: types.Type, target: types.Type) -> Any:
    """Cast a value; a number fills a whole tile."""
    if source == target or not isinstance(target, Tile):
        return context.cast(builder, value, source, target)
    number = context.cast(builder, value, source, target.dtype)
    return broadcast(builder, number, context.get_value_type(target))


def call_llvm(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    """An intrinsic. The {} in its name stands for the type of its floats, which is its first vector's."""
    kinds = [argument.type for argument in arguments]
    vector = next((kind for kind in (result, *kinds) if isinstance(kind, ir.VectorType)), None)
    suffix = f"v{vector.count}{vector.element.intrinsic_name}" if vector else result.intrinsic_name
    signature, name = ir.FunctionType(result, kinds), name.format(suffix)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _define(symbol: Any, emit: Callable[[Any, Any, Any], Any], compares: bool = False) -> None:
    """Between two tiles, or a tile and a number."""

    @type_callable(symbol)
    def _typer(_: Any) -> Any:
        def result(left: types.Type, right: types.Type) -> types.Type | None:
            tiles = [kind for kind in (left, right) if isinstance(kind, Tile)]
            if tiles and all(isinstance(kind, Tile | types.Number) for kind in (left, right)):
                return TileMask(tiles[0].count) if compares else tiles[0]
            return None

        return result

    @lower_builtin(symbol, Tile, Tile)
    @lower_builtin(symbol, Tile, types.Number)
    @lower_builtin(symbol, types.Number, Tile)
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile = next(kind for kind in signature.args if isinstance(kind, Tile))
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(convert(context, builder, value, kind, tile) for value, kind in pairs))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)


@type_callable(operator.neg)
def _negative_typer(_: Any) -> Any:
    return lambda value: value if isinstance(value, Tile) else None


@lower_builtin(operator.neg, Tile)
def _negative(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fneg(values[0])

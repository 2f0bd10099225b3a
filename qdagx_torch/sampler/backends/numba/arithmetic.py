"""Arithmetic on numbers and vectors, as LLVM code. Its own `log` and `exp` call the C library."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from ...streams import (
    FIRST_MULTIPLIER,
    FIRST_MULTIPLIER_32,
    GOLDEN,
    GOLDEN_32,
    SECOND_MULTIPLIER,
    SECOND_MULTIPLIER_32,
    SLOTS,
    signed,
)
from .types import call_llvm

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FUSED = ("contract",)


class _Format(NamedTuple):
    bits: int
    fraction: int
    bias: int
    log_terms: int  # of the series, to reach the last digit
    exp_terms: int


def _format(kind: ir.Type) -> _Format:
    single = isinstance(getattr(kind, "element", kind), ir.FloatType)
    return _Format(32, 23, 127, 5, 8) if single else _Format(64, 52, 1023, 10, 14)


def _like(kind: ir.Type, element: ir.Type) -> ir.Type:
    return ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element


def _filled(builder: Any, value: Any, like: ir.Type) -> Any:
    if not isinstance(like, ir.VectorType):
        return value
    vector = builder.insert_element(_like(like, value.type)(None), value, _INT32(0))
    return builder.shuffle_vector(vector, vector, _like(like, _INT32)(None))


def _series(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """By Estrin's scheme, whose steps overlap."""
    terms = [x.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [builder.fadd(a, builder.fmul(b, x, flags=_FUSED), flags=_FUSED) for a, b in pairs]
        terms, x = joined + terms[2 * len(joined) :], builder.fmul(x, x)
    return terms[0]


def log(builder: Any, x: Any) -> Any:
    """Of positive normal numbers: x = 2^e m with m near 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    form, real = _format(x.type), x.type
    whole = _like(real, ir.IntType(form.bits))
    bits, root = builder.bitcast(x, whole), builder.bitcast(real(math.sqrt(0.5)), whole)
    exponent = builder.ashr(builder.sub(bits, root), whole(form.fraction))
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, whole(form.fraction))), real)
    t = builder.fdiv(builder.fsub(m, real(1.0)), builder.fadd(m, real(1.0)))
    series = _series(builder, builder.fmul(t, t), [2 / (2 * k + 1) for k in range(form.log_terms)])
    octaves = builder.sitofp(builder.trunc(exponent, _like(real, _INT32)), real)
    octaves = builder.fadd(octaves, builder.fsub(x, x))  # so that a NaN stays one
    return builder.fadd(
        builder.fmul(octaves, real(math.log(2))), builder.fmul(t, series, flags=_FUSED), flags=_FUSED
    )


def exp(builder: Any, x: Any) -> Any:
    """x = k log 2 + r. Beyond the exponent's range it gives that range's end."""
    form, real = _format(x.type), x.type
    whole, limit = _like(real, ir.IntType(form.bits)), (form.bias - 2) * math.log(2)
    for comparison, end in (("<", -limit), (">", limit)):
        x = builder.select(builder.fcmp_ordered(comparison, x, real(end)), real(end), x)
    k = call_llvm(builder, "rint", builder.fmul(x, real(1 / math.log(2))))
    r = builder.fsub(x, builder.fmul(k, real(math.log(2)), flags=_FUSED), flags=_FUSED)
    # A sum of this size holds the biased exponent in its last bits.
    biased = builder.bitcast(builder.fadd(k, real(2.0**form.fraction + form.bias)), whole)
    power = builder.bitcast(builder.shl(biased, whole(form.fraction)), real)
    return builder.fmul(_series(builder, r, [1 / math.factorial(k) for k in range(form.exp_terms)]), power)


def power_of_two(builder: Any, x: Any) -> Any:
    form = _format(x.type)
    whole = _like(x.type, ir.IntType(form.bits))
    return builder.bitcast(builder.and_(builder.bitcast(x, whole), whole(-1 << form.fraction)), x.type)


def _folded(builder: Any, x: Any, shift: int) -> Any:
    return builder.xor(x, builder.lshr(x, x.type(shift)))


def branch(builder: Any, key: Any, index: Any) -> Any:
    """As `streams` defines it."""
    key = builder.add(key, builder.mul(builder.add(index, _INT64(1)), _INT64(signed(GOLDEN))))
    for shift, multiplier in ((30, FIRST_MULTIPLIER), (27, SECOND_MULTIPLIER)):
        key = builder.mul(_folded(builder, key, shift), _INT64(signed(multiplier)))
    return _folded(builder, key, 31)


def uniforms(builder: Any, key: Any, slots: Any, real: ir.Type, bits: int) -> Any:
    """Of one slot, or of a vector of them, as `streams` defines it."""
    whole = slots.type
    low, high = (
        _filled(builder, builder.trunc(half, _INT32), whole) for half in (key, builder.lshr(key, _INT64(32)))
    )
    x = builder.add(low, builder.mul(slots, whole(signed(GOLDEN_32, 32))))
    x = builder.xor(builder.mul(_folded(builder, x, 16), whole(FIRST_MULTIPLIER_32)), high)
    x = _folded(builder, builder.mul(_folded(builder, x, 15), whole(SECOND_MULTIPLIER_32)), 15)
    top = builder.uitofp(builder.lshr(x, whole(32 - bits)), real)
    return builder.fadd(
        builder.fmul(top, real(2.0**-bits), flags=_FUSED), real(2.0 ** -(bits + 1)), flags=_FUSED
    )


def vector_slots(count: int) -> Any:
    return ir.VectorType(_INT32, count)(list(range(SLOTS, SLOTS + count)))


def first(builder: Any, count: Any, like: ir.VectorType) -> Any:
    """A mask of a vector's first places."""
    counts = _filled(builder, builder.trunc(count, _INT32), like)
    return builder.icmp_signed("<", counts.type(list(range(like.count))), counts)


def _masked(builder: Any, action: str, kind: Any, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{action}.v{kind.count}{kind.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def masked_load(builder: Any, start: Any, mask: Any, other: Any) -> Any:
    address = builder.bitcast(start, other.type.as_pointer())
    return _masked(builder, "load", other.type, other.type, [address, _INT32(4), mask, other])


def masked_store(builder: Any, start: Any, mask: Any, values: Any) -> None:
    address = builder.bitcast(start, values.type.as_pointer())
    _masked(builder, "store", values.type, ir.VoidType(), [values, address, _INT32(4), mask])

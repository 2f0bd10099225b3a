"""Arithmetic on numbers and vectors, as LLVM code. LLVM's `log` and `exp` would call the C library."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from ... import streams
from .types import INT32, INT64, broadcast, call_llvm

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
    integer = _like(real, ir.IntType(form.bits))
    bits, root = builder.bitcast(x, integer), builder.bitcast(real(math.sqrt(0.5)), integer)
    exponent = builder.ashr(builder.sub(bits, root), integer(form.fraction))
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, integer(form.fraction))), real)
    t = builder.fdiv(builder.fsub(m, real(1.0)), builder.fadd(m, real(1.0)))
    series = _series(builder, builder.fmul(t, t), [2 / (2 * k + 1) for k in range(form.log_terms)])
    octaves = builder.sitofp(builder.trunc(exponent, _like(real, INT32)), real)
    octaves = builder.fadd(octaves, builder.fsub(x, x))  # so that a NaN stays one
    return builder.fadd(
        builder.fmul(octaves, real(math.log(2))), builder.fmul(t, series, flags=_FUSED), flags=_FUSED
    )


def exp(builder: Any, x: Any) -> Any:
    """x = k log 2 + r. Beyond the exponent's range it gives that range's end."""
    form, real = _format(x.type), x.type
    integer, limit = _like(real, ir.IntType(form.bits)), (form.bias - 2) * math.log(2)
    for comparison, end in (("<", -limit), (">", limit)):
        x = builder.select(builder.fcmp_ordered(comparison, x, real(end)), real(end), x)
    k = call_llvm(builder, "llvm.rint.{}", real, builder.fmul(x, real(1 / math.log(2))))
    r = builder.fsub(x, builder.fmul(k, real(math.log(2)), flags=_FUSED), flags=_FUSED)
    # A sum of this size holds the biased exponent in its last bits.
    biased = builder.bitcast(builder.fadd(k, real(2.0**form.fraction + form.bias)), integer)
    power = builder.bitcast(builder.shl(biased, integer(form.fraction)), real)
    return builder.fmul(_series(builder, r, [1 / math.factorial(k) for k in range(form.exp_terms)]), power)


def power_of_two(builder: Any, x: Any) -> Any:
    form = _format(x.type)
    integer = _like(x.type, ir.IntType(form.bits))
    return builder.bitcast(builder.and_(builder.bitcast(x, integer), integer(-1 << form.fraction)), x.type)


def _folded(builder: Any, x: Any, shift: int) -> Any:
    return builder.xor(x, builder.lshr(x, x.type(shift)))


def branch(builder: Any, key: Any, index: Any) -> Any:
    """As `streams` defines it."""
    key = builder.add(key, builder.mul(builder.add(index, INT64(1)), INT64(streams.signed(streams.GOLDEN))))
    for shift, multiplier in ((30, streams.FIRST_MULTIPLIER), (27, streams.SECOND_MULTIPLIER)):
        key = builder.mul(_folded(builder, key, shift), INT64(streams.signed(multiplier)))
    return _folded(builder, key, 31)


def uniforms(builder: Any, key: Any, slots: Any, real: ir.Type, bits: int) -> Any:
    """Of one slot, or of a vector of them, as `streams` defines it."""
    integer = slots.type
    low, high = (
        broadcast(builder, builder.trunc(half, INT32), integer)
        for half in (key, builder.lshr(key, INT64(32)))
    )
    x = builder.add(low, builder.mul(slots, integer(streams.signed(streams.GOLDEN_32, 32))))
    x = builder.xor(builder.mul(_folded(builder, x, 16), integer(streams.FIRST_MULTIPLIER_32)), high)
    x = _folded(builder, builder.mul(_folded(builder, x, 15), integer(streams.SECOND_MULTIPLIER_32)), 15)
    top = builder.uitofp(builder.lshr(x, integer(32 - bits)), real)
    return builder.fadd(
        builder.fmul(top, real(2.0**-bits), flags=_FUSED), real(2.0 ** -(bits + 1)), flags=_FUSED
    )


def vector_slots(count: int) -> Any:
    return ir.VectorType(INT32, count)(list(range(streams.SLOTS, streams.SLOTS + count)))


def leading_mask(builder: Any, count: Any, like: ir.VectorType) -> Any:
    """A mask of a vector's first places."""
    counts = broadcast(builder, builder.trunc(count, INT32), like)
    return builder.icmp_signed("<", counts.type(list(range(like.count))), counts)

"""The Triton kernel. A program takes one lane through many sweeps, or through one stage of a column sweep."""

from __future__ import annotations

import functools
import linecache
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ...moves.edge import begin_sweep
from ...moves.ops import get
from ...moves.sweep import child_stages, finish, run_reversals, run_stages
from ...state import ARRAYS, FLAGS, REALS, SIZES, Array, Index, Real, State, vector_places
from .. import shared
from ..binding import Binder
from . import ops
from .ops import opaque
from .tiles import gpu_tile

LANES, REVERSALS = range(2)
RUN = ("first", "last", "start", "stop", "measure", "keep")

_FEWEST_NODES = 128  # so that most problems share their kernels, with each other and with the self-check

# Each kernel is bound with its values of these, so the compiler drops the branches that it cannot take.
KIND = 0
DOUBLE = ORDERED = False


class KernelShape(NamedTuple):
    """What a kernel is compiled for, beside its kind. Other sizes are read at run time."""

    tile: int
    nodes: int
    places: int
    in_registers: bool
    double: bool
    flags: frozenset[str]  # those of `State` that are true

    @property
    def options(self) -> dict[str, Any]:
        """For the compiler."""
        # Every thread repeats the scalar work, so take the fewest that hold the rows: one warp up to n = 512.
        warps = max(1, self.tile * (2 if self.double else 1) // 512)
        lean = warps == 1 and {"ordered", "collapsed"} <= self.flags and not self.double
        return {
            "num_warps": warps,
            "maxnreg": 128 if lean else 255,  # 128 lets twice as many lanes share a multiprocessor
            "num_stages": 1,  # the loops rewrite what they read, so nothing may be fetched ahead
            # A product fused into a sum's first step gives the threads different last bits, and so in the
            # end different decisions.
            "enable_fp_fusion": False,
        }


def shape_of(state: State, double: bool) -> KernelShape:
    flags = frozenset(name for name in FLAGS if getattr(state, name))
    nodes = max(_FEWEST_NODES, triton.next_power_of_2(state.p))
    return KernelShape(gpu_tile(state.n), nodes, vector_places(state.widest), state.tiles == 1, double, flags)


def _real(reals: Array, place: Index, argument: Real) -> Real:
    """An argument takes no register, but has only the digits of float32."""
    if DOUBLE:
        return tl.load(reals + place)
    else:
        return tl.cast(argument, tl.float32)


def _program(
    s: State, heats: Array, first: Index, last: Index, start: Index, stop: Index, measure: Index, keep: Index
) -> None:
    """The stages from `start` to `stop`, of the sweeps from `first` to `last`."""
    if KIND == REVERSALS:  # a program to a chain
        run_reversals(s, begin_sweep(s, tl.program_id(0), first, tl.load(heats)))
    else:  # neighbouring programs have one child, and so read the same columns
        chains = s.nodes // s.p
        number, child = tl.program_id(0) % chains, tl.program_id(0) // chains
        if ORDERED:  # always all the stages, and the compiler needs no loop over them
            start, stop = tl.full([], 0, tl.int32), child_stages(s)
        for sweep in range(first, last):
            chain = begin_sweep(s, opaque(number), opaque(sweep), get(heats, sweep - first))
            run_stages(s, chain, opaque(child), 1, start, stop)
        if measure != 0:
            finish(s, number, child, last, keep != 0)


def _entry(flags: frozenset[str]) -> FunctionType:
    """The function that is launched, written out from the fields of `State`.

    Triton would specialise a tuple's members on their values, so each field is a separate argument.
    `reals` holds the real ones once more.
    """
    values = {name: f"_real(reals, {place}, {name})" for place, name in enumerate(REALS)}
    values |= {name: f"tl.full([], {name in flags}, tl.int1)" for name in FLAGS}
    source = [
        f"def _kernel({', '.join((*ARRAYS, 'reals', 'heats', *REALS, *SIZES, *RUN))}):\n",
        f"    s = State({', '.join(values.get(name, name) for name in State._fields)})\n",
        f"    _program(s, heats, {', '.join(RUN)})\n",
    ]
    file, scope = f"<kernel with {' '.join(sorted(flags))}>", dict(globals())
    linecache.cache[file] = 0, None, source, file  # Triton reads a function's source
    exec(compile("".join(source), file, "exec"), scope)
    return scope["_kernel"]


def _constant(value: Any) -> Any:
    """Triton lets a kernel see modules, named tuples and constexprs. Anything else is only an annotation."""
    if triton.knobs.runtime.interpret or isinstance(value, ModuleType) or hasattr(value, "_fields"):
        return value
    return tl.constexpr(value if isinstance(value, int | float) else None)


@functools.cache
def kernel_for(kind: int, shape: KernelShape) -> Any:
    constants = {name.upper(): value for name, value in shape._asdict().items()} | {"KIND": kind}
    constants |= {"ORDERED": "ordered" in shape.flags, "INTERPRETED": bool(triton.knobs.runtime.interpret)}

    def jit(function: FunctionType) -> Any:
        function.__globals__.update({name: _constant(value) for name, value in constants.items()})
        function.__globals__["tl"] = tl  # the interpreter looks for it in every function's scope
        return triton.jit(
            function, do_not_specialize=["heats", *SIZES, *RUN] if function.__name__ == "_kernel" else []
        )

    kernel = Binder(vars(shared) | vars(ops), jit, _constant).compiled(_entry(shape.flags))
    if not triton.knobs.runtime.interpret:
        # Each launch would check hundreds of globals for changes, which these private scopes cannot have.
        _ = kernel.cache_key
        kernel.used_global_vals = {}
    return kernel

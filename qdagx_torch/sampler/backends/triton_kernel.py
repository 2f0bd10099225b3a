"""The Triton kernel: one step of a sweep for the whole batch, in one launch."""

from __future__ import annotations

import functools
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..moves.edge import begin_sweep, visit
from ..moves.reversal import consider_reversal
from ..moves.steps import rebuild, update_child, update_edge
from ..state import ARRAYS, FLAGS, REALS, SIZES, Array, Index, State
from . import triton_ops
from .binding import Binder
from .tiles import gpu_tile

REBUILD, CHILDREN, COLUMN, REVERSALS = range(4)

_FEWEST_NODES = 128  # so that most problems share their kernels, with each other and with the self-check

# Each kernel is bound with its own values of these, so the compiler drops the branches that it cannot take.
STAGE = 0
COLLAPSED = PAPER_MOVES = FIT_SCALE = THRESHOLD_INTERCEPT = ORDERED = False


class Shape(NamedTuple):
    """What a kernel is compiled for, beside its stage. Other sizes are read at run time."""

    tile: int
    nodes: int
    in_registers: bool
    double: bool
    collapsed: bool
    paper_moves: bool
    fit_scale: bool
    threshold_intercept: bool
    ordered: bool

    @property
    def options(self) -> dict[str, Any]:
        """For the compiler."""
        return {
            # Every thread repeats the scalar work, so take the fewest that hold the rows without spilling.
            "num_warps": max(1, self.tile * (2 if self.double else 1) // 256),
            "maxnreg": 255,
            "num_stages": 1,  # the loops rewrite what they read, so nothing may be fetched ahead
            "enable_fp_fusion": True,
        }


def shape_of(state: State, double: bool) -> Shape:
    flags = {name: getattr(state, name) for name in FLAGS}
    nodes = max(_FEWEST_NODES, triton.next_power_of_2(state.p))
    return Shape(gpu_tile(state.n), nodes, state.tiles == 1, double, **flags)


def _kernel(
    parameters: Array, on: Array, residual: Array, scale: Array, loss: Array, tallies: Array,
    keys: Array, levels: Array, arcs: Array, responses: Array, gram: Array, likeness: Array, columns: Array,
    column_norms: Array, column_peaks: Array, term_columns: Array, term_widths: Array, term_groups: Array,
    term_counts: Array, allowed: Array, edge_weights: Array, strides: Array, work: Array,
    bits: Array, reals: Array, sizes: Array, heat: Array, sweep: Index, step: Index,
) -> None:  # fmt: skip
    """`reals` and `sizes` hold those fields of `State`, in order: a float argument would lose digits."""
    s = State(
        parameters, on, residual, scale, loss, tallies, keys, levels, arcs, responses, gram, likeness,
        columns, column_norms, column_peaks, term_columns, term_widths, term_groups, term_counts, allowed,
        edge_weights, strides, work, bits,
        tl.load(reals), tl.load(reals + 1), tl.load(reals + 2), tl.load(reals + 3), tl.load(reals + 4),
        tl.load(reals + 5), tl.load(reals + 6), tl.load(reals + 7),
        tl.load(sizes), tl.load(sizes + 1), tl.load(sizes + 2), tl.load(sizes + 3), tl.load(sizes + 4),
        tl.load(sizes + 5), tl.load(sizes + 6), tl.load(sizes + 7), tl.load(sizes + 8), tl.load(sizes + 9),
        tl.load(sizes + 10), tl.load(sizes + 11), tl.load(sizes + 12),
        tl.full([], COLLAPSED, tl.int1), tl.full([], PAPER_MOVES, tl.int1), tl.full([], FIT_SCALE, tl.int1),
        tl.full([], THRESHOLD_INTERCEPT, tl.int1), tl.full([], ORDERED, tl.int1),
    )  # fmt: skip
    lane = tl.program_id(0).to(tl.int64)
    if STAGE == REVERSALS:  # a program to a chain
        chain = begin_sweep(s, lane, sweep, tl.load(heat))
        for turn in range(s.p):
            consider_reversal(s, chain, turn)
    else:  # a program to a (level, chain, child)
        chain = begin_sweep(s, lane // s.p, sweep, tl.load(heat))
        if STAGE == REBUILD:
            rebuild(s, chain, lane % s.p)
        elif STAGE == CHILDREN:
            update_child(s, chain, lane % s.p)
        else:
            update_edge(s, chain, visit(s, chain, step), lane % s.p)


assert _kernel.__code__.co_varnames[: len(ARRAYS)] == ARRAYS
assert (len(REALS), len(SIZES)) == (8, 13)


def _constant(value: Any) -> Any:
    """Triton lets a kernel see modules, named tuples and constexprs. Anything else is only an annotation."""
    if triton.knobs.runtime.interpret or isinstance(value, ModuleType) or hasattr(value, "_fields"):
        return value
    return tl.constexpr(value if isinstance(value, int | float) else None)


@functools.cache
def kernel_for(stage: int, shape: Shape) -> Any:
    constants = {name.upper(): value for name, value in shape._asdict().items()} | {"STAGE": stage}

    def jit(function: FunctionType) -> Any:
        function.__globals__.update({name: _constant(value) for name, value in constants.items()})
        function.__globals__["tl"] = tl  # the interpreter looks for it in every function's scope
        return triton.jit(
            function, do_not_specialize=["sweep", "step"] if function.__name__ == "_kernel" else []
        )

    kernel = Binder(vars(triton_ops), jit, _constant).compiled(_kernel)
    if not triton.knobs.runtime.interpret:
        # Each launch would check hundreds of globals for changes, which these private scopes cannot have.
        _ = kernel.cache_key
        kernel.used_global_vals = {}
    return kernel

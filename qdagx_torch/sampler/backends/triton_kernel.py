"""The Triton kernel. A program takes one lane through many sweeps, or through one stage of a column sweep."""

from __future__ import annotations

import functools
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..moves.edge import begin_sweep
from ..moves.ops import get
from ..moves.sweep import child_stages, finish, run_reversals, run_stages
from ..state import ARRAYS, FLAGS, REALS, SIZES, Array, Index, Real, State, vector_places
from . import one_lane, quantile, triton_ops
from .binding import Binder
from .tiles import gpu_tile
from .triton_ops import opaque

LANES, REVERSALS = range(2)
RUN = ("first", "last", "first_stage", "last_stage", "measure", "keep")

_FEWEST_NODES = 128  # so that most problems share their kernels, with each other and with the self-check

# Each kernel is bound with its own values of these, so the compiler drops the branches that it cannot take.
KIND = 0
DOUBLE = COLLAPSED = PAPER_MOVES = FIT_SCALE = THRESHOLD_INTERCEPT = ORDERED = ROUNDED = False


class Shape(NamedTuple):
    """What a kernel is compiled for, beside its kind. Other sizes are read at run time."""

    tile: int
    nodes: int
    places: int
    in_registers: bool
    double: bool
    collapsed: bool
    paper_moves: bool
    fit_scale: bool
    threshold_intercept: bool
    ordered: bool
    rounded: bool

    @property
    def options(self) -> dict[str, Any]:
        """For the compiler."""
        # Every thread repeats the scalar work, so take the fewest that hold the rows: one warp up to n = 512.
        warps = max(1, self.tile * (2 if self.double else 1) // 512)
        lean = warps == 1 and self.ordered and self.collapsed and not self.double
        return {
            "num_warps": warps,
            "maxnreg": 128 if lean else 255,  # 128 lets twice as many lanes share a multiprocessor
            "num_stages": 1,  # the loops rewrite what they read, so nothing may be fetched ahead
            # A product fused into a sum's first step gives each thread its own last bit, and so in the end
            # its own decision.
            "enable_fp_fusion": False,
        }


def shape_of(state: State, double: bool) -> Shape:
    flags = {name: getattr(state, name) for name in FLAGS}
    nodes = max(_FEWEST_NODES, triton.next_power_of_2(state.p))
    return Shape(gpu_tile(state.n), nodes, vector_places(state.widest), state.tiles == 1, double, **flags)


def _real(reals: Array, place: Index, argument: Real) -> Real:
    """An argument takes no register, but has only the digits of float32."""
    if DOUBLE:
        return tl.load(reals + place)
    else:
        return tl.cast(argument, tl.float32)


def _kernel(
    parameters: Array, on: Array, residual: Array, scale: Array, loss: Array, tallies: Array, kept: Array,
    kept_keys: Array, kept_count: Array, off_sums: Array, keys: Array, levels: Array, arcs: Array,
    responses: Array, gram: Array, likeness: Array, columns: Array, column_norms: Array, column_peaks: Array,
    children: Array, terms: Array, units: Array, allowed: Array, edge_weights: Array, strides: Array,
    work: Array, bits: Array, reals: Array, heats: Array,
    zero: Real, edge_sd: Real, intercept_sd: Real, threshold_shape: Real, threshold_rate: Real,
    threshold_constant: Real, scale_shape: Real, scale_rate: Real,
    n: Index, p: Index, nodes: Index, padded: Index, tiles: Index, chain_size: Index, edge_terms: Index,
    most_terms: Index, widest: Index, edge_visits: Index, intercept_visits: Index, jump_steps: Index,
    stride_count: Index, kept_scores: Index, kept_size: Index, first: Index, last: Index, first_stage: Index,
    last_stage: Index, measure: Index, keep: Index,
) -> None:  # fmt: skip
    """The fields of `State`, then `RUN`. `reals` holds the real ones once more."""
    s = State(
        parameters, on, residual, scale, loss, tallies, kept, kept_keys, kept_count, off_sums, keys, levels,
        arcs, responses, gram, likeness, columns, column_norms, column_peaks, children, terms, units, allowed,
        edge_weights, strides, work, bits,
        _real(reals, 0, zero), _real(reals, 1, edge_sd), _real(reals, 2, intercept_sd),
        _real(reals, 3, threshold_shape), _real(reals, 4, threshold_rate),
        _real(reals, 5, threshold_constant), _real(reals, 6, scale_shape), _real(reals, 7, scale_rate),
        n, p, nodes, padded, tiles, chain_size, edge_terms, most_terms, widest, edge_visits, intercept_visits,
        jump_steps, stride_count, kept_scores, kept_size,
        tl.full([], COLLAPSED, tl.int1), tl.full([], PAPER_MOVES, tl.int1), tl.full([], FIT_SCALE, tl.int1),
        tl.full([], THRESHOLD_INTERCEPT, tl.int1), tl.full([], ORDERED, tl.int1),
        tl.full([], ROUNDED, tl.int1),
    )  # fmt: skip
    if KIND == REVERSALS:  # a program to a chain
        run_reversals(s, begin_sweep(s, tl.program_id(0), first, tl.load(heats)))
    else:  # neighbouring programs have one child, and so read the same columns
        chains = nodes // p
        number, child = tl.program_id(0) % chains, tl.program_id(0) // chains
        if ORDERED:  # always all the stages, and the compiler needs no loop over them
            first_stage, last_stage = tl.full([], 0, tl.int32), child_stages(s)
        for sweep in range(first, last):
            chain = begin_sweep(s, number, opaque(sweep), get(heats, sweep - first))
            run_stages(s, chain, child, 1, first_stage, last_stage)
        if measure != 0:
            finish(s, number, child, last, keep != 0)


_ARGUMENTS = _kernel.__code__.co_varnames[: _kernel.__code__.co_argcount]
assert (*ARRAYS, "reals", "heats", *REALS, *SIZES, *RUN) == _ARGUMENTS


def _constant(value: Any) -> Any:
    """Triton lets a kernel see modules, named tuples and constexprs. Anything else is only an annotation."""
    if triton.knobs.runtime.interpret or isinstance(value, ModuleType) or hasattr(value, "_fields"):
        return value
    return tl.constexpr(value if isinstance(value, int | float) else None)


@functools.cache
def kernel_for(kind: int, shape: Shape) -> Any:
    constants = {name.upper(): value for name, value in shape._asdict().items()} | {"KIND": kind}
    constants["INTERPRETED"] = bool(triton.knobs.runtime.interpret)

    def jit(function: FunctionType) -> Any:
        function.__globals__.update({name: _constant(value) for name, value in constants.items()})
        function.__globals__["tl"] = tl  # the interpreter looks for it in every function's scope
        return triton.jit(
            function, do_not_specialize=["heats", *SIZES, *RUN] if function.__name__ == "_kernel" else []
        )

    kernel = Binder(vars(one_lane) | vars(quantile) | vars(triton_ops), jit, _constant).compiled(_kernel)
    if not triton.knobs.runtime.interpret:
        # Each launch would check hundreds of globals for changes, which these private scopes cannot have.
        _ = kernel.cache_key
        kernel.used_global_vals = {}
    return kernel

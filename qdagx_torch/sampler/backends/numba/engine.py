"""The fused CPU backend: `moves` compiled into one kernel, with which each thread takes lane after lane."""

import dis
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ...._jit import cached_jit, inner_jit
from ...._threads import in_threads, thread_count
from ...moves.edge import begin_sweep
from ...moves.sweep import child_stages, finish, run_reversals, run_stages
from ...state import ARRAYS, REALS, WORK_ROWS, State, vector_places
from .. import Engine, shared
from ..binding import Binder
from . import graph, ops
from .ops import as_state, fetch_add, pointer_to
from .types import TILE_BYTES

# Functions with a loop that are inlined all the same, since a call would cost as much as they do.
_SHORT_LOOPS = ("change_edge", "constant_row", "affine", "max_abs", "edge_loss")
_ALIGNMENT = 64  # a vector load that straddles two cache lines costs double


def _run_units(
    address: int, like: tuple, taken: np.ndarray, first: int, heats: np.ndarray, measure: bool, keep: bool
) -> None:
    """A unit is a lane under an order, and else a chain. `taken` counts those that some thread has begun.

    Lanes are taken child by child, so that the child's columns stay in the cache.
    """
    s = as_state(address, like)
    chains, children = s.nodes // s.p, 1 if s.ordered else s.p
    unit = fetch_add(pointer_to(taken), 1)
    while unit < s.nodes // children:
        child, number = divmod(unit, chains)
        for turn in range(len(heats)):
            chain = begin_sweep(s, number, first + turn, heats[turn])
            run_stages(s, chain, child, children, 0, child_stages(s))
            run_reversals(s, chain)
        for k in range(children if measure else 0):
            finish(s, number, child + k, first + len(heats), keep)
        unit = fetch_add(pointer_to(taken), 1)


def _compile(function: Any) -> Any:
    """A function with a loop is worth its call, and inlining those would multiply the time to compile."""
    loops = any("JUMP_BACKWARD" in step.opname for step in dis.get_instructions(function))
    operation = function.__module__ in (ops.__name__, graph.__name__)
    return inner_jit(function, inline=operation or not loops or function.__name__ in _SHORT_LOOPS)


def bound(function: Any) -> Any:
    """A copy of a function that calls the moves as they now stand, ready for numba to compile."""
    return Binder(vars(shared) | vars(ops) | vars(graph), _compile, wrap=lambda value: value).copy(function)


KERNEL = cached_jit(bound(_run_units))


def _aligned(values: np.ndarray) -> np.ndarray:
    larger = np.empty(len(values) + _ALIGNMENT, values.dtype)
    start = -larger.ctypes.data % _ALIGNMENT // values.itemsize
    larger[start : start + len(values)] = values
    return larger[start : start + len(values)]


class NumbaEngine(Engine):
    def __init__(self, state: State, device: torch.device) -> None:
        rows: dict[str, Any] = {
            name: _aligned(getattr(state, name)) for name in ("residual", "responses", "columns")
        }
        tiles = state.padded * state.scale.itemsize // TILE_BYTES
        self._host = state._replace(bits=graph.bit_sets(state), tiles=tiles, **rows)
        self.like = (state.scale.dtype.type(),) * vector_places(state.widest)
        super().__init__(self._host, device)
        self.threads, self._views = thread_count(), list[tuple[np.ndarray, np.ndarray]]()
        # No lane, but it compiles here, where Ctrl-C can stop it, and not in a helper thread.
        KERNEL(self.address(0), self.like, np.array([state.nodes]), 0, np.zeros(0), False, False)

    @staticmethod
    def tile(n: int) -> int:
        return TILE_BYTES // 4

    def address(self, thread: int) -> int:
        """Of the state, packed for the kernel, with this thread's work rows."""
        while len(self._views) <= thread:
            work = _aligned(np.zeros(WORK_ROWS * self._host.padded, self._host.scale.dtype))
            packed = np.zeros(len(self._host), np.int64)
            for slot, (name, value) in enumerate(self._host._replace(work=work)._asdict().items()):
                typed = packed.view(np.float64) if name in REALS else packed
                typed[slot] = value.ctypes.data if name in ARRAYS else value
            self._views.append((packed, work))
        return self._views[thread][0].ctypes.data

    def advance(self, first: int, heats: Sequence[float], measure: bool, keep: bool = False) -> None:
        arguments = self.like, np.zeros(1, np.int64), first, np.array(heats, np.float64), measure, keep
        units = self.state.nodes if self.state.ordered else self.batch
        threads = range(min(self.threads, units))
        self.address(threads[-1])
        # The tasks hold the engine, so its arrays outlive them even after a second Ctrl-C.
        list(in_threads(lambda thread: KERNEL(self.address(thread), *arguments), threads, self.threads))


ENGINE = NumbaEngine

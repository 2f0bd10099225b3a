"""The fused CPU backend: `moves` compiled into one kernel that takes a chain through many sweeps."""

import dis
import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._cpu import cached_jit, thread_count
from ..moves.edge import begin_sweep, visit
from ..moves.reversal import consider_reversal
from ..moves.steps import REBUILD_EVERY, rebuild, update_child, update_edge
from ..state import ARRAYS, REALS, WORK_ROWS, Real, State, Stream
from . import numba_graph, numba_ops
from .binding import Binder
from .engine import Engine
from .numba_graph import ancestors, holds
from .numba_ops import as_state, jit, uniform
from .numba_types import TILE
from .quantile import normal_quantile

_ALIGNMENT = 64  # a vector load that straddles two cache lines costs double


def _run_chain(
    address: int, like: np.ndarray, number: int, first: int, heats: np.ndarray, reverses: bool, measure: bool
) -> None:
    s = as_state(address, like)
    for turn in range(len(heats)):
        chain = begin_sweep(s, number, first + turn, heats[turn])
        for child in range(s.p):
            if chain.sweep % REBUILD_EVERY == 0:
                rebuild(s, chain, child)
            update_child(s, chain, child)
        for step in range(s.p):
            parent = visit(s, chain, step)
            searched = s.collapsed and not s.ordered
            above = ancestors(s, number, parent, parent, 0) if searched else s.bits
            for child in range(s.p):
                # An edge into an ancestor is off and cannot be born, so its screen would be wasted.
                if not (searched and holds(above, child)):
                    update_edge(s, chain, parent, child)
        for step in range(s.p if reverses else 0):
            consider_reversal(s, chain, step)
    for child in range(s.p if measure else 0):
        rebuild(s, begin_sweep(s, number, first, 1.0), child)


def _normal(stream: Stream, slot: int) -> Real:
    return normal_quantile(uniform(stream, slot))


def _compile(function: Any) -> Any:
    """A function with a loop is worth its call, and inlining those would multiply the time to compile."""
    return jit(function, inline=all(step.opname != "FOR_ITER" for step in dis.get_instructions(function)))


def bound(function: Any) -> Any:
    """A copy of a function that calls the moves as they now stand, ready for numba to compile."""
    ops = vars(numba_ops) | vars(numba_graph)
    binder = Binder(ops, _compile, wrap=lambda value: value)
    ops["normal"] = jit(binder.copy(_normal), inline=False)
    return binder.copy(function)


def _build_kernel() -> Any:
    kernel = bound(_run_chain)
    # numba's cache notices changes to this file alone, so the kernel's name carries those to the others.
    package = Path(__file__).parents[2]
    patterns = ("sampler/moves/*.py", "sampler/backends/[bnq]*.py", "sampler/st*.py")
    sources = b"".join(path.read_bytes() for pattern in patterns for path in sorted(package.glob(pattern)))
    kernel.__qualname__ = f"run_chain_{hashlib.sha256(sources).hexdigest()[:12]}"
    return cached_jit(kernel)


KERNEL = _build_kernel()


def _aligned(values: np.ndarray) -> np.ndarray:
    room = np.empty(len(values) + _ALIGNMENT, values.dtype)
    start = -room.ctypes.data % _ALIGNMENT // values.itemsize
    room[start : start + len(values)] = values
    return room[start : start + len(values)]


class NumbaEngine(Engine):
    def __init__(self, state: State, device: torch.device) -> None:
        work = np.zeros(len(state.keys) * WORK_ROWS * state.padded, state.scale.dtype)
        state = state._replace(work=work, bits=numba_graph.bit_sets(state))
        rows: dict[str, Any] = {
            name: _aligned(getattr(state, name)) for name in ("residual", "responses", "columns", "work")
        }
        state = state._replace(**rows)
        super().__init__(state, device)
        self._like = state.scale
        self._packed = np.zeros(len(state), np.int64)
        for slot, (name, value) in enumerate(state._asdict().items()):
            packed = self._packed.view(np.float64) if name in REALS else self._packed
            packed[slot] = value.ctypes.data if name in ARRAYS else value
        self.address, self.threads = self._packed.ctypes.data, thread_count()
        # No sweep, but it compiles here, where Ctrl-C can stop it, and not in a helper thread.
        KERNEL(self.address, self._like, 0, 0, np.zeros(0), False, False)

    @staticmethod
    def tile(n: int) -> int:
        return TILE

    def advance(self, first: int, heats: Sequence[float], measure: bool) -> None:
        waiting = iter(range(self.batch))
        arguments = first, np.array(heats, dtype=np.float64), self.reverses, measure

        def work() -> None:
            for number in waiting:
                KERNEL(self.address, self._like, number, *arguments)

        # Leaving the block waits for the helpers, so no kernel outlives the arrays, even on an interrupt.
        with ThreadPoolExecutor(self.threads) as pool:
            helpers = [pool.submit(work) for _ in range(min(self.threads, self.batch) - 1)]
            work()
        for helper in helpers:
            helper.result()


ENGINE = NumbaEngine

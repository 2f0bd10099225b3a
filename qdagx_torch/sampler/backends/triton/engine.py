"""The fused CUDA backend. Under an order one launch runs many sweeps and keeps the draw."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch

from ...moves.sweep import child_stages
from ...state import ARRAYS, REALS, SIZES, WORK_ROWS, State
from .. import Engine
from .kernel import LANES, REVERSALS, kernel_for, shape_of
from .tiles import gpu_tile

_PLAIN_SWEEPS = 1024


class TritonEngine(Engine):
    def __init__(self, state: State, device: torch.device) -> None:
        self.shape = shape_of(state, double=state.scale.dtype == np.float64)
        if not self.shape.in_registers:
            state = state._replace(work=np.zeros(WORK_ROWS * len(state.residual), state.scale.dtype))
        if max(len(getattr(state, name)) for name in ARRAYS) >= 2**31:
            # The caller then halves the batch. Wider indices would not fit the registers.
            raise torch.OutOfMemoryError("The batch is too large for the kernel's 32-bit indices.")
        super().__init__(state, device)
        reals = self.state.scale.new_tensor([getattr(state, name) for name in REALS])
        self._arrays = (*(getattr(self.state, name) for name in ARRAYS), reals)
        self._numbers = *(float(getattr(state, k)) for k in REALS), *(int(getattr(state, k)) for k in SIZES)
        self._plain = reals.new_ones(_PLAIN_SWEEPS)  # these heats need no copy to the device

    @staticmethod
    def tile(n: int) -> int:
        return gpu_tile(n)

    def advance(self, first: int, heats: Sequence[float], measure: bool, keep: bool = False) -> None:
        s, device, stages = self.state, self._plain.device, child_stages(self.state)
        last, plain = first + len(heats), len(heats) <= _PLAIN_SWEEPS and all(heat == 1 for heat in heats)
        held = self._plain if plain else self._plain.new_tensor(heats)
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            if s.ordered:
                self._launch(LANES, held, first, last, 0, stages, measure, keep)
                return
            for sweep in range(first, last):
                heat = held[sweep - first :]
                for stage in range(stages):  # a launch's end is the only barrier between programs
                    self._launch(LANES, heat, sweep, sweep + 1, stage, stage + 1, False, False)
                if not s.paper_moves:
                    self._launch(REVERSALS, heat, sweep, sweep + 1, 0, 0, False, False)
            if measure:
                self._launch(LANES, self._plain, last, last, 0, 0, measure, keep)

    def _launch(self, kind: int, heats: torch.Tensor, *run: int) -> None:
        """`run` is as `kernel.RUN` names it."""
        kernel = kernel_for(kind, self.shape)[self.batch if kind == REVERSALS else self.state.nodes,]
        kernel(*self._arrays, heats, *self._numbers, *map(int, run), **self.shape.options)


ENGINE = TritonEngine

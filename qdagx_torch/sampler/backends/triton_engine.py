"""The fused CUDA backend: a launch for each column of edges, and one for all the reversals."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch

from ..moves.steps import REBUILD_EVERY
from ..state import ARRAYS, REALS, SIZES, WORK_ROWS, State
from .engine import Engine
from .tiles import gpu_tile
from .triton_kernel import CHILDREN, COLUMN, REBUILD, REVERSALS, kernel_for, shape_of


class TritonEngine(Engine):
    def __init__(self, state: State, device: torch.device) -> None:
        self.shape = shape_of(state, double=state.scale.dtype == np.float64)
        if not self.shape.in_registers:
            state = state._replace(work=np.zeros(WORK_ROWS * len(state.residual), state.scale.dtype))
        super().__init__(state, device)
        reals = self.state.scale.new_tensor([getattr(state, name) for name in REALS])
        sizes = self.state.keys.new_tensor([getattr(state, name) for name in SIZES])
        self._heat = self.state.scale.new_ones(1)
        self.arguments = (*(getattr(self.state, name) for name in ARRAYS), reals, sizes, self._heat)

    @staticmethod
    def tile(n: int) -> int:
        return gpu_tile(n)

    def advance(self, first: int, heats: Sequence[float], measure: bool) -> None:
        device = self._heat.device
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            for sweep, heat in enumerate(heats, first):
                self._heat.fill_(heat)
                if sweep % REBUILD_EVERY == 0:
                    self._launch(REBUILD, sweep)
                self._launch(CHILDREN, sweep)
                for step in range(self.state.p):
                    self._launch(COLUMN, sweep, step)
                if self.reverses:
                    self._launch(REVERSALS, sweep)
            if measure:
                self._launch(REBUILD, first)

    def _launch(self, stage: int, sweep: int, step: int = 0) -> None:
        programs = self.batch * (1 if stage == REVERSALS else self.state.p)
        kernel = kernel_for(stage, self.shape)[programs,]
        kernel(*self.arguments, sweep, step, **self.shape.options)


ENGINE = TritonEngine

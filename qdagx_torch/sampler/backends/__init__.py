"""One sweep, three ways. All run the source in `moves`."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch

from ..state import ARRAYS, State


class Engine(ABC):
    """A batch of chains on a device. `state` holds tensors, which the sweeps change in place."""

    @torch.inference_mode(False)  # the caller's mode does not reach the threads that step a batch
    def __init__(self, state: State, device: torch.device) -> None:
        """`state` holds numpy arrays. On the CPU the tensors share their memory."""
        tensors: dict[str, Any] = {name: torch.from_numpy(getattr(state, name)).to(device) for name in ARRAYS}
        self.state = state._replace(**tensors, zero=tensors["scale"].new_zeros(()))
        self.batch = len(state.keys)

    @staticmethod
    def tile(n: int) -> int:
        """Rows must be padded to a multiple of this."""
        return 1

    @abstractmethod
    def advance(self, first: int, heats: Sequence[float], measure: bool, keep: bool = False) -> None:
        """Run a sweep for each heat, numbered from `first`. A heat multiplies the likelihood's power.

        With `measure`, then rebuild the residuals and the losses. With `keep` as well, add a draw to
        `state.kept`.
        """


def engine_class(backend: str) -> type[Engine]:
    """Imports a backend, and so its compiler, only when it is asked for."""
    module = "torch_engine" if backend == "torch" else f"{backend}.engine"
    return importlib.import_module(f"{__name__}.{module}").ENGINE

"""What the host adds to the lung fit: launches, and the wait after Ctrl-C.

See docs/performance.md. Run it on an idle machine. It needs Triton, but no GPU.
"""

import argparse
import contextlib
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from common import console
from common.console import Target
from lung_data import read_lung
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import qdagx_torch as qd
from qdagx_torch._cli.timing import environment
from qdagx_torch.sampler import batch
from qdagx_torch.sampler.backends.numba.engine import NumbaEngine
from qdagx_torch.sampler.backends.triton.engine import TritonEngine

CPU = torch.device("cpu")


class Launches(TorchDispatchMode):
    """Counts the CUDA engine's launches, and every tensor operation on its state: views too, to be safe."""

    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.operations = 0
        self.storages: set[int] = set()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = filter(torch.is_tensor, tree_leaves((args, kwargs)))
        self.operations += any(one.untyped_storage().data_ptr() in self.storages for one in tensors)
        return function(*args, **(kwargs or {}))

    def engine(self, backend: str) -> type[NumbaEngine]:
        """numba does the sweeps, and the CUDA engine is asked for the same with its launches only counted."""
        counts = self

        class Both(NumbaEngine):
            def __init__(self, state: Any, device: torch.device) -> None:
                super().__init__(state, device)
                self.cuda = TritonEngine(state, device)
                self.cuda._launch = lambda *_: setattr(counts, "kernels", counts.kernels + 1)
                tensors = filter(torch.is_tensor, (*self.state, self.cuda._plain))
                counts.storages = {one.untyped_storage().data_ptr() for one in tensors}

            def advance(self, *arguments: Any, **options: Any) -> None:
                super().advance(*arguments, **options)
                self.cuda.advance(*arguments, **options)

        return Both


def host_work(lung: dict[str, Any]) -> Iterator[Target]:
    launches = Launches()

    def watched(method: Any) -> Any:
        def call(*arguments: Any) -> Any:
            with launches:
                return method(*arguments)

        return call

    with launches:  # its first use imports much of torch, which is no work of a fit's
        torch.zeros(1)
    with (
        mock.patch.object(batch, "engine_class", launches.engine),
        mock.patch.multiple(batch.Batch, step=watched(batch.Batch.step), saved=watched(batch.Batch.saved)),
    ):
        qd.fit(**lung, seed=1, device="cpu", progress=False)
    yield Target("launches of the kernel", launches.kernels)
    yield Target("those and all operations on the state", launches.kernels + launches.operations)


def interrupts(lung: dict[str, Any]) -> Iterator[Target]:
    """One run with a checkpoint, stopped again and again until it ends."""
    waits, main = [], threading.main_thread().ident

    def press() -> None:
        waits.append(time.perf_counter())
        signal.pthread_kill(main, signal.SIGINT)

    with tempfile.TemporaryDirectory() as folder:
        while True:
            ordered, pressed = any(Path(folder).glob("orders-*")), len(waits)
            # No checkpoint holds a part of the orders, so they are stopped once only.
            timer = threading.Timer(2 if ordered or not waits else 8, press)
            timer.start()
            with contextlib.suppress(KeyboardInterrupt):
                qd.fit(**lung, seed=1, device="cpu", checkpoint=folder, progress=False)
            timer.cancel()
            if len(waits) == pressed:
                break
            waits[-1] = time.perf_counter() - waits[-1]
    yield Target("times Ctrl-C was pressed", len(waits))
    yield Target("the longest wait after it, seconds", max(waits), most=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of tidy lung data")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "host.csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    lung, small = read_lung(arguments.data), qd.simulate(60, 4, 1, seed=0)
    qd.fit(small.y, small.x, chains=2, warmup=4, draws=4, device="cpu", progress=False)  # it may compile
    table = console.target_table([*host_work(lung), *interrupts(lung)])
    console.show("The host", table)
    table.assign(**environment(CPU)).to_csv(arguments.csv, index=False, float_format="%.4g")


if __name__ == "__main__":
    console.run(main)

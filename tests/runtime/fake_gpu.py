"""A machine with two GPUs, for which the CPU stands in. Its "Triton kernel" is numba's."""

import os
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from qdagx_torch.runtime import devices, machine, memory
from qdagx_torch.runtime.pool import GpuWorker
from qdagx_torch.sampler.backends import check, engine_class, verdicts
from qdagx_torch.sampler.backends.numba.engine import NumbaEngine
from qdagx_torch.sampler.batch import Batch

CPU = torch.device("cpu")


class Kernel(NumbaEngine):
    def __init__(self, state, device):
        self.gpu = device
        super().__init__(state, CPU)


class Faulty(Kernel):
    """It accepts too much."""

    def advance(self, first, heats, measure, keep=False):
        super().advance(first, [0.5 * heat for heat in heats], measure, keep)


class Broken(Kernel):
    def advance(self, first, heats, measure, keep=False):
        raise RuntimeError("the assembler failed")


def install(patch, kernel=Kernel, remember=False):
    """The `kernel` serves the checks. Returns what the scores and the levels are then run on."""
    used, find_orders = SimpleNamespace(scoring=[], levels=[]), machine.find_orders

    def batch(problem, settings, chains, device, *rest):
        used.levels.append((settings.backend, str(device)))
        backend = settings.backend.replace("triton", "numba")
        return Batch(problem, replace(settings, backend=backend), chains, CPU, *rest)

    def orders(*arguments, device, **options):
        used.scoring.append(str(device))
        return find_orders(*arguments, device=CPU, **options)

    # Only the package may see a GPU, or torch itself would try to use it.
    cuda = SimpleNamespace(
        is_available=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 2,
    )
    seeing = SimpleNamespace(**vars(torch) | {"cuda": cuda})
    patch.setattr(devices, "torch", seeing)
    patch.setattr(devices, "_touch", lambda device: None)
    patch.setattr(devices, "_verdicts", {})
    if not remember:  # or a real GPU's verdicts on disk would be taken for these kernels'
        patch.setattr(verdicts, "_file", lambda gpu, variant: None)
    patch.setattr(devices, "triton_version", lambda: "3.5")
    patch.setattr(memory, "device_bytes", lambda device: 10**12)
    patch.setattr(check, "engine_class", lambda name: kernel if name == "triton" else engine_class(name))
    patch.setattr(machine, "Batch", batch)
    patch.setattr(machine, "find_orders", orders)
    used.cuda = cuda
    return used


def run_out_of_memory(patch, condition, method="step", error=None):
    """After the `method` of a batch for which `condition` holds, whose state is then spoilt."""
    failures, original = [], getattr(Batch, method)

    def failing(batch, *arguments):
        outcome = original(batch, *arguments)
        if condition(batch):
            failures.append(batch._engine.batch)
            batch._engine.state.scale.fill_(float("nan"))
            raise error or torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return outcome

    patch.setattr(Batch, method, failing)
    return failures


class Worker(GpuWorker):
    """For a Ray cluster whose GPUs are only numbers."""

    def __init__(self):
        self.patch = pytest.MonkeyPatch()
        install(self.patch, self.kernel())

    def kernel(self):
        return Kernel


class SecondIsFaulty(Worker):
    def kernel(self):
        return Faulty if os.environ["CUDA_VISIBLE_DEVICES"] == "1" else Kernel


class SmallWorker(Worker):
    def __init__(self):
        super().__init__()
        run_out_of_memory(self.patch, lambda batch: batch._engine.batch > 2 and batch.draws == 2)


class CannotScore(Worker):
    def __init__(self):
        super().__init__()
        find_orders = machine.find_orders

        def failing(*arguments, device, **options):
            if device != CPU:
                raise RuntimeError("cusolver error")
            return find_orders(*arguments, device=device, **options)

        self.patch.setattr(machine, "find_orders", failing)

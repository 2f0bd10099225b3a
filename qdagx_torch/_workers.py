"""What the workers of a Ray cluster run."""

import socket
import time
from collections.abc import Sequence

import numba
import torch

from ._errors import InputError
from .direction.orders import Orders
from .model.problem import Problem, Settings
from .sampler import memory
from .sampler.backends.triton_check import Trial, trial_of
from .sampler.batch import Saved
from .sampler.layout import are_orders
from .sampler.obstacles import is_out_of_memory, obstacle
from .sampler.pieces import Cells
from .sampler.run import free_device_memory, orders_on, start_batch
from .sampler.start import Start


def kernel_obstacle(trials: Sequence[Trial]) -> str:
    """Of this worker's GPU, as a value: a worker's warnings do not reach the caller."""
    found = obstacle(torch.device("cuda"), trials)
    return found and f"On the node {socket.gethostname()}: {found}"


def find_orders(problem: Problem, settings: Settings, device: torch.device) -> Orders:
    numba.set_num_threads(1)  # a worker has one core
    torch.set_num_threads(1)
    return orders_on(device, problem, settings)


def advance(
    problem: Problem,
    settings: Settings,
    cells: Cells,
    start: Start,
    saved: Saved | None,
    device: torch.device,
    seconds: float,
) -> Saved | int:
    """If the piece is too large for this worker's GPU: how many cells should fit, or 0 if memory ran out."""
    numba.set_num_threads(1)
    if device.type == "cuda":
        if (most := memory.most_cells(problem, cells.settings(settings), [device])) < cells.size:
            return most
        if settings.backend == "triton":  # this worker may have joined since the others were checked
            ordered = are_orders(saved.arcs if saved else start.arcs[list(cells.chains)])
            if found := kernel_obstacle([trial_of(problem, settings.moves, settings.dtype, ordered)]):
                raise InputError(f'A GPU cannot carry the fit on. {found} Or resume with device="cpu".')
    try:
        return _stretch(problem, settings, cells, start, saved, device, seconds)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
    free_device_memory()
    return 0


def _stretch(
    problem: Problem,
    settings: Settings,
    cells: Cells,
    start: Start,
    saved: Saved | None,
    device: torch.device,
    seconds: float,
) -> Saved:
    began = time.monotonic()
    batch = start_batch(problem, settings, cells, device, start, saved)
    ready = time.monotonic()
    deadline = ready + min(max(seconds, 4 * (ready - began)), 10 * seconds)  # a slow start must pay off
    while not batch.done and time.monotonic() < deadline:
        batch.step()
    return batch.saved()

"""One machine's run: the orders, then a batch on each device, in as many turns as memory asks for."""

import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from .backends.triton_check import variant_of
from .batch import Batch, Saved
from .devices import backend_on, find_devices
from .draws import Result
from .guide import draw_orders
from .interrupts import Interrupt
from .job import Job, Run, progress_bar, warn_if_cut_short
from .memory import most_cells
from .pieces import Cells, Piece
from .problem import Problem, Settings
from .start import Start

_CATCH_UP_SECONDS = 0.75


def run(job: Job, bar: tqdm, *, partial: bool = True) -> Result:
    """After Ctrl-C the checkpoint is saved. Then, with `partial`, the draws so far are returned, if any."""
    with Run(job, bar) as state, Interrupt() as interrupt:
        if state.needs_orders:
            _find_orders(state, interrupt)
        if not interrupt.asked:
            _run_levels(state, interrupt)
        if interrupt.asked and not partial:
            raise KeyboardInterrupt
        return state.result()


def _find_orders(state: Run, interrupt: Interrupt) -> None:
    job, orders = state.job, None
    state.announce_orders()
    with interrupt.abandoning():
        orders = draw_orders(job.problem, job.settings, job.devices[0], state.show_guide)
    if orders is not None:
        state.keep_orders(orders)


def _run_levels(state: Run, interrupt: Interrupt) -> None:
    job, devices = state.job, state.job.devices
    state.divide_all(most_cells(job.problem, job.settings, devices, resumed=state.resumed), len(devices))
    waiting, start = state.unfinished(), state.start()
    while waiting and not interrupt.asked:
        _take_turn(state, start, dict(zip(waiting, devices, strict=False)), interrupt)
        del waiting[: len(devices)]


def extend(result: Result, draws: int, *, device: Any = "auto", progress: bool = True) -> Result:
    """The result that the same run would have given with `draws` more draws."""
    earlier = result.settings
    devices = find_devices(device, "numba" if earlier.backend == "numba" else "auto")
    backend = backend_on(devices[0], earlier.backend, variant_of(result.problem, earlier, result.arcs))
    settings = replace(earlier, draws=earlier.draws + draws, backend=backend)
    job = Job(result.problem, settings, tuple(devices), earlier=result)
    most_cells(job.problem, settings, devices)  # a refusal should come before the bar
    with progress_bar([job], progress) as bar:
        longer = run(job, bar)
    warn_if_cut_short(job, longer, stacklevel=3)
    return longer


def start_batch(
    problem: Problem,
    settings: Settings,
    cells: Cells,
    device: torch.device,
    start: Start,
    saved: Saved | None,
) -> Batch:
    """It has run a sweep, so it is past what no checkpoint keeps: compiling and fitting the start."""
    batch = Batch(problem, cells.settings(settings), cells.chains, device, start, saved)
    batch.step()
    return batch


def _take_turn(state: Run, start: Start, places: dict[Cells, torch.device], interrupt: Interrupt) -> None:
    problem, settings = state.job.problem, state.job.settings
    batches: dict[Cells, Batch] = {}
    with interrupt.abandoning():
        for cells, device in places.items():
            batches[cells] = start_batch(problem, settings, cells, device, start, state.pieces[cells].saved())
    if interrupt.asked:
        return
    state.pieces.update({cells: Piece(cells) for cells in batches})  # the batches hold those draws now
    if len(batches) == 1:
        [(cells, batch)] = batches.items()
        while not (batch.done or interrupt.asked):
            batch.step()
            _report(state, cells, batch, 1)
        del batch
    else:
        _step_together(state, batches, interrupt)
    for cells in places:
        state.keep(cells, batches.pop(cells).saved())


def _report(state: Run, cells: Cells, batch: Batch, company: int) -> None:
    state.show(cells, batch.sweeps)
    if state.checkpoint and not batch.done and state.checkpoint.is_due(cells, company):
        state.checkpoint.save(cells, batch.saved)


def _step_together(state: Run, batches: dict[Cells, Batch], interrupt: Interrupt) -> None:
    """A thread for each. None gets more than a draw ahead, so after Ctrl-C all can soon be at one sweep."""
    draws = {cells: batch.draws for cells, batch in batches.items()}
    stepping: dict[Future[None], Cells] = {}

    def behind() -> Sequence[Cells]:
        fewest = min(draws.values())
        return [
            c for c in batches if draws[c] == fewest and c not in stepping.values() and not batches[c].done
        ]

    def collect(finished: set[Future[None]]) -> None:
        for future in finished:
            future.result()
            cells = stepping.pop(future)
            draws[cells] = batches[cells].draws
            if not interrupt.asked:
                _report(state, cells, batches[cells], len(batches))

    def apart() -> bool:
        return len({batch.sweeps for batch in batches.values()}) > 1

    with ThreadPoolExecutor(len(batches)) as pool:
        while not interrupt.asked and (stepping or behind()):
            stepping.update({pool.submit(batches[cells].step): cells for cells in behind()})
            collect(wait(stepping, return_when=FIRST_COMPLETED).done)
        deadline = time.monotonic() + _CATCH_UP_SECONDS
        collect(wait(stepping).done)
        while max(draws.values()) and apart() and time.monotonic() < deadline:
            stepping.update({pool.submit(batches[cells].step): cells for cells in behind()})
            collect(wait(stepping).done)

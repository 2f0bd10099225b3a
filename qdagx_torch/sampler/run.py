"""One machine's run: the orders, then a batch on each device, in as many turns as memory asks for."""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from .._errors import InputError
from .._phases import phase
from .._threads import give_back
from ..direction.orders import Orders
from ..draws import Result
from ..model.problem import Problem, Settings
from .backends.triton_check import CPU, trial_of
from .batch import Batch, Saved
from .devices import place, warn_of_obstacles
from .guide import draw_orders
from .interrupts import Interrupt
from .job import Job, Run, progress_bar, warn_if_cut_short
from .layout import are_orders
from .memory import check_guide, most_cells
from .obstacles import is_out_of_memory
from .pieces import Cells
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
    with interrupt.abandoning(), phase("orders"):
        orders = orders_on(job.placement.scoring, job.problem, job.settings, state.show_guide)
    if orders is not None:
        state.keep_orders(orders)
    give_back()


def orders_on(
    device: torch.device, problem: Problem, settings: Settings, tick: Callable[[float], None] | None = None
) -> Orders:
    """If the GPU is short of memory, the CPU finds them."""
    if device.type != "cpu":
        try:
            check_guide(problem, device)
            return draw_orders(problem, settings, device, tick)
        except (InputError, RuntimeError) as error:
            if not (isinstance(error, InputError) or is_out_of_memory(error)):
                raise
        free_device_memory()
        check_guide(problem, CPU)
    return draw_orders(problem, settings, CPU, tick)


def free_device_memory() -> None:
    gc.collect()  # a traceback holds the tensors of its frames, in a cycle
    torch.cuda.empty_cache()  # Triton and cuBLAS cannot use what torch has cached


def _run_levels(state: Run, interrupt: Interrupt) -> None:
    job, devices = state.job, state.job.devices
    twice = state.resumed or devices[0].type != "cpu"  # `Run.secure` holds a copy of the draws
    state.divide_all(most_cells(job.problem, job.settings, devices, resumed=twice), len(devices))
    start = state.start()
    while not interrupt.asked and (waiting := state.unfinished()):
        turn = _Turn(state, interrupt)
        turn.take(start, dict(zip(waiting, devices, strict=False)))
        give_back()
        if turn.too_large and not interrupt.asked:
            free_device_memory()
            state.divide_all(min(map(state.halve, turn.too_large)), 1)


def extend(result: Result, draws: int, *, device: Any = "auto", progress: bool = True) -> Result:
    """The result that the same run would have given with `draws` more draws."""
    problem, earlier = result.problem, result.settings
    if earlier.backend == "numba" and isinstance(device, str) and device == "auto":
        device = "cpu"
    backend = "torch" if earlier.backend == "torch" else "auto"
    if (placement := place(device, backend)).backend == "triton":
        trial = trial_of(problem, earlier.moves, earlier.dtype, are_orders(result.arcs))
        placement = place(device, backend, [trial], progress)
    settings = replace(earlier, draws=earlier.draws + draws, backend=placement.backend)
    job = Job(problem, settings, placement, earlier=result)
    most_cells(problem, settings, job.devices)  # a refusal should come before the bar
    warn_of_obstacles([placement], stacklevel=3)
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


class _Turn:
    """A batch on each device, until all are done, Ctrl-C is pressed, or one runs out of memory.

    That one may be halfway through a sweep. So it is dropped, and its cells stand where they were last saved.
    """

    def __init__(self, state: Run, interrupt: Interrupt) -> None:
        self._state, self._interrupt = state, interrupt
        self._batches: dict[Cells, Batch] = {}
        self.too_large: list[Cells] = []

    @property
    def _over(self) -> bool:
        return self._interrupt.asked or bool(self.too_large)

    def take(self, start: Start, places: dict[Cells, torch.device]) -> None:
        state, batches = self._state, self._batches
        whole = state.job.problem, state.job.settings
        with self._interrupt.abandoning():
            for cells, device in places.items():
                with self._watching(cells):
                    batches[cells] = start_batch(*whole, cells, device, start, state.pieces[cells].saved())
        if self._over:
            batches.clear()
        elif len(batches) > 1:
            self._step_together()
        else:
            while not (self._over or batches[cells].done):
                with self._watching(cells):
                    batches[cells].step()
                    self._report(cells)
        for cells in list(batches):
            with self._watching(cells):
                state.keep(cells, batches.pop(cells).saved())

    @contextmanager
    def _watching(self, cells: Cells) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            self._batches.pop(cells, None)
            self.too_large.append(cells)

    def _report(self, cells: Cells) -> None:
        batch = self._batches[cells]
        self._state.show(cells, batch.sweeps)
        if not (batch.done or self._interrupt.asked):
            self._state.secure(cells, batch.saved, len(self._batches))

    def _step_together(self) -> None:
        """A thread for each. None gets over a draw ahead, so after Ctrl-C all can soon be at one sweep."""
        batches = self._batches
        draws = {cells: batch.draws for cells, batch in batches.items()}
        stepping: dict[Future[None], Cells] = {}

        def behind() -> Sequence[Cells]:
            waiting = [cells for cells, batch in batches.items() if cells not in stepping.values()]
            return [c for c in waiting if draws[c] == min(draws.values()) and not batches[c].done]

        def collect(finished: set[Future[None]]) -> None:
            for future in finished:
                with self._watching(cells := stepping.pop(future)):
                    future.result()
                    draws[cells] = batches[cells].draws
                    self._report(cells)

        def apart() -> bool:
            return len({batch.sweeps for batch in batches.values()}) > 1

        with ThreadPoolExecutor(len(batches)) as pool:
            while not self._over and (stepping or behind()):
                stepping.update({pool.submit(batches[cells].step): cells for cells in behind()})
                collect(wait(stepping, return_when=FIRST_COMPLETED).done)
            deadline = time.monotonic() + _CATCH_UP_SECONDS
            collect(wait(stepping).done)
            while not self.too_large and max(draws.values()) and apart() and time.monotonic() < deadline:
                stepping.update({pool.submit(batches[cells].step): cells for cells in behind()})
                collect(wait(stepping).done)

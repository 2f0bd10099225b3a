"""One machine's run: the orders, then a batch on each device, in as many turns as memory asks for."""

import functools
import gc
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from .._errors import InputError
from .._phases import phase
from .._threads import give_back, obey_cpu_quota
from ..data.messages import warn
from ..draws import Result, Saved, are_orders
from ..guide.orders import Orders
from ..guide.stage import find_orders
from ..model.problem import Problem, Settings
from ..sampler.backends.check import CPU, trial_of
from ..sampler.batch import Batch
from ..sampler.schedule import guide_length, guide_warmup
from ..sampler.start import Start
from ..storage.pieces import Walkers
from .devices import describe, is_out_of_memory, place, warn_of_obstacles
from .interrupts import Interrupt
from .job import Job
from .memory import check_guide, most_walkers
from .run import Run, progress_bar, warn_if_cut_short

_CATCH_UP_SECONDS = 0.75


class Machine:
    """The `Hardware` on which the program itself runs."""

    place = staticmethod(place)

    def check_memory(self, job: Job, scoring: bool) -> None:
        most_walkers(job.problem, job.settings, job.devices)
        if scoring and job.placement.scoring == CPU:  # a GPU that is too small hands over to the CPU later
            check_guide(job.problem, CPU)

    def run(
        self, jobs: Sequence[Job], bar: tqdm, *, partial: bool
    ) -> Generator[tuple[int, Result], None, None]:
        return ((index, _carry_out(job, bar, partial)) for index, job in enumerate(jobs))


def _carry_out(job: Job, bar: tqdm, partial: bool) -> Result:
    # After a fork torch rebuilds its pool at the first such call, and fails if two threads make it at once.
    torch.set_num_threads(torch.get_num_threads())
    with Run(job, bar) as run, Interrupt() as interrupt:
        if run.needs_orders:
            _find_orders(run, interrupt)
        if not interrupt.asked:
            _run_levels(run, interrupt)
        if interrupt.asked and not partial:
            raise KeyboardInterrupt
        result = run.result()
    give_back()
    return result


def _find_orders(run: Run, interrupt: Interrupt) -> None:
    job, orders = run.job, None
    run.show_guide(0.0)
    with interrupt.abandoning(), phase("orders"):
        orders = orders_on(job.placement.scoring, job.problem, job.settings, run.show_guide)
    if orders is not None:
        run.keep_orders(orders)
    give_back()


def orders_on(
    device: torch.device,
    problem: Problem,
    settings: Settings,
    tick: Callable[[float], None] | None = None,
    notify: Callable[[str], None] = warn,
) -> Orders:
    """Find the orders on `device`, or on the CPU if a GPU fails. `tick` is told the share that is done."""
    find = functools.partial(
        find_orders,
        problem,
        seed=settings.seed,
        chains=settings.chains,
        warmup=guide_warmup(settings),
        draws=guide_length(problem, settings),
        tick=tick,
    )
    if device.type != "cpu":
        try:
            check_guide(problem, device)
            return find(device=device)
        except Exception as error:  # a GPU's libraries can fail in any way; any other fault comes again below
            if not (isinstance(error, InputError) or is_out_of_memory(error)):
                notify(f"The guide's scores failed on {device} ({describe(error)}), so they run on the CPU.")
        free_device_memory()
        check_guide(problem, CPU)
    return find(device=CPU)


def free_device_memory() -> None:
    gc.collect()  # a traceback holds the tensors of its frames, in a cycle
    torch.cuda.empty_cache()  # Triton and cuBLAS cannot use what torch has cached


def _run_levels(run: Run, interrupt: Interrupt) -> None:
    job, devices = run.job, run.job.devices
    twice = run.resumed or devices[0].type != "cpu"  # `Run.secure` holds a copy of the draws
    run.divide_all(most_walkers(job.problem, job.settings, devices, resumed=twice), len(devices))
    start = run.start()
    while not interrupt.asked and (waiting := run.unfinished()):
        turn = _Turn(run, interrupt)
        turn.take(start, dict(zip(waiting, devices, strict=False)))
        give_back()
        if turn.too_large and not interrupt.asked:
            free_device_memory()
            run.divide_all(min(map(run.halve, turn.too_large)), 1)


def start_batch(
    problem: Problem,
    settings: Settings,
    walkers: Walkers,
    device: torch.device,
    start: Start,
    saved: Saved | None,
) -> Batch:
    """A batch after its first sweep, which includes compiling and fitting the starting values."""
    batch = Batch(problem, walkers.settings(settings), walkers.chains, device, start, saved)
    batch.step()
    return batch


class _Turn:
    """A batch on each device, until all are done, Ctrl-C is pressed, or one runs out of memory.

    That one may be halfway through a sweep. So it is dropped, and its walkers go back to their last save.
    """

    def __init__(self, run: Run, interrupt: Interrupt) -> None:
        self._run, self._interrupt = run, interrupt
        self._batches: dict[Walkers, Batch] = {}
        self.too_large: list[Walkers] = []

    @property
    def _over(self) -> bool:
        return self._interrupt.asked or bool(self.too_large)

    @property
    def _apart(self) -> bool:
        """Whether the batches have draws, but stand at different sweeps. A result needs them at the same."""
        batches = self._batches.values()
        return any(batch.draws for batch in batches) and len({batch.sweeps for batch in batches}) > 1

    def take(self, start: Start, places: dict[Walkers, torch.device]) -> None:
        run, job, batches = self._run, self._run.job, self._batches
        with self._interrupt.abandoning():
            for walkers, device in places.items():
                with self._watching(walkers):
                    saved = run.pieces[walkers].saved
                    batches[walkers] = start_batch(job.problem, job.settings, walkers, device, start, saved())
        if self._over:
            batches.clear()
        with ThreadPoolExecutor(len(places)) as pool:
            while not (self._over or all(batch.done for batch in batches.values())):
                self._step(pool)
            deadline = time.monotonic() + _CATCH_UP_SECONDS
            while self._apart and not self.too_large and time.monotonic() < deadline:
                self._step(pool)
        for walkers in list(batches):
            with self._watching(walkers):
                run.keep(walkers, batches.pop(walkers).saved())

    @contextmanager
    def _watching(self, walkers: Walkers) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            self._batches.pop(walkers, None)
            self.too_large.append(walkers)

    def _step(self, pool: ThreadPoolExecutor) -> None:
        """Step the batches that have the fewest draws, so that none gets more than a draw ahead."""
        batches = self._batches
        fewest = min(batch.draws for batch in batches.values())
        steps = {walkers: batch.step for walkers, batch in batches.items() if batch.draws == fewest}
        if len(batches) > 1:
            steps = {walkers: pool.submit(step).result for walkers, step in steps.items()}
        for walkers, finish_step in steps.items():
            with self._watching(walkers):
                finish_step()
                self._run.show(walkers, batches[walkers].sweeps)
                if not (batches[walkers].done or self._interrupt.asked):
                    self._run.secure(walkers, batches[walkers].saved, len(batches))


def extend(result: Result, draws: int, *, device: Any = "auto", progress: bool = True) -> Result:
    """The result that the same run would have given with `draws` more draws."""
    obey_cpu_quota()
    problem, earlier = result.problem, result.settings
    if earlier.backend == "numba" and isinstance(device, str) and device == "auto":
        device = "cpu"
    backend = "torch" if earlier.backend == "torch" else "auto"
    if (placement := place(device, backend)).backend == "triton":
        trial = trial_of(problem, earlier.moves, earlier.dtype, are_orders(result.arcs))
        placement = place(device, backend, [trial], progress)
    settings = replace(earlier, draws=earlier.draws + draws, backend=placement.backend)
    job = Job(problem, settings, placement, earlier=result)
    most_walkers(problem, settings, job.devices)  # a refusal should come before the bar
    warn_of_obstacles([placement], stacklevel=3)
    with progress_bar([job], progress) as bar:
        longer = _carry_out(job, bar, partial=True)
    warn_if_cut_short(job, longer, stacklevel=3)
    return longer

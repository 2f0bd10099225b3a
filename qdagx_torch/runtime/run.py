"""The handle of a run: its orders, its pieces, its checkpoint and its share of the progress bar."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

from tqdm.auto import tqdm

from .._errors import InputError
from .._phases import phase
from .._threads import give_back
from ..draws import GuideTrace, Result, Saved
from ..guide.orders import Orders
from ..model.problem import Problem
from ..sampler.imputation import impute
from ..sampler.schedule import starts_at_guide
from ..sampler.start import Start, make_start
from ..storage.checkpoint import Timetable, open_checkpoint
from ..storage.index import Call
from ..storage.pieces import Piece, Walkers, cut, join, leading, select_guide
from .job import Job
from .progress import meter


def progress_bar(jobs: Iterable[Job], shown: bool) -> tqdm:
    return meter(total=sum(job.work for job in jobs), unit=" sweeps", unit_scale=True, shown=shown)


class Run(ExitStack):
    """A job in progress. It holds the checkpoint's lock until it is closed."""

    def __init__(self, job: Job, bar: tqdm) -> None:
        super().__init__()
        self.job, self._bar, self._stage = job, bar, ""
        self.checkpoint, self._timetable = None, Timetable()
        self.orders: Orders | None = None
        self._imputations = job.earlier.imputations if job.earlier else None
        pieces = [Piece(Walkers.all_of(job.settings))]
        if earlier := job.earlier:
            self.orders = earlier.orders
            pieces = [Piece.holding(pieces[0].walkers, Saved(earlier.levels, earlier.arcs, earlier.state))]
        if job.checkpoint:
            with ExitStack() as stack:  # so that a failure here drops the lock
                self.checkpoint = stack.enter_context(
                    open_checkpoint(job.checkpoint, Call(job.digests, job.problem, job.settings))
                )
                pieces = self.checkpoint.pieces()
                self.orders = self.checkpoint.orders()
                self.push(stack.pop_all())
        self.pieces = {piece.walkers: piece for piece in pieces}
        self._sweeps = {piece.walkers: piece.sweeps for piece in pieces}
        self._guided = 0 if self.needs_orders else job.guide_work
        self._shown = self._work_done()
        if not bar.disable:  # earlier work must not count towards the pace
            bar.initial += self._shown
            bar.last_print_n += self._shown
            bar.n += self._shown
        self.resumed = any(self._sweeps.values())

    @property
    def needs_orders(self) -> bool:
        job = self.job
        settled = self.orders or all(piece.read for piece in self.pieces.values())
        return starts_at_guide(job.problem, job.settings) and not settled

    def keep_orders(self, orders: Orders) -> None:
        self.orders = self.checkpoint.save_orders(orders) if self.checkpoint else orders
        self.show_guide(1.0)

    def start(self) -> Start:
        settings = self.job.settings
        with phase("start"):
            start = make_start(self.job.problem, settings.chains, self.orders)
            if self._imputations is None:
                self._imputations = impute(self._shaped(), settings.seed, settings.chains, start.parents)
        return replace(start, imputations=self._imputations)

    def _shaped(self) -> Problem:
        return self.job.problem.with_shapes(self.orders.shapes) if self.orders else self.job.problem

    def unfinished(self) -> list[Walkers]:
        settings = self.job.settings
        left = [walkers for walkers, piece in self.pieces.items() if piece.draws(settings) < settings.draws]
        return sorted(left, key=lambda walkers: (walkers.chains.start, walkers.levels.start))

    def divide(self, walkers: Walkers, most_walkers: int, workers: int) -> list[Walkers]:
        parts = cut(self.pieces.pop(walkers), most_walkers, workers)
        sweeps = self._sweeps.pop(walkers)
        for piece in parts:
            self.pieces[piece.walkers] = piece
            self._sweeps[piece.walkers] = sweeps
        return [piece.walkers for piece in parts]

    def divide_all(self, most_walkers: int, workers: int) -> None:
        """Cut the unfinished pieces, giving each a share of the workers in proportion to its size."""
        waiting = self.unfinished()
        total = sum(walkers.size for walkers in waiting)
        for walkers in waiting:
            self.divide(walkers, most_walkers, max(1, round(workers * walkers.size / total)))

    def halve(self, walkers: Walkers) -> int:
        """How many walkers may run at once, now that these have run out of a device's memory."""
        if walkers.size == 1:
            kept = " The checkpoint keeps what was done." if self.checkpoint else ""
            raise InputError(
                f"{self.job.devices[0].type} ran out of memory with only one level of one chain. Stop what "
                f'else runs on it, fit fewer responses, covariates or individuals, or use device="cpu".{kept}'
            )
        self.show(walkers, self.pieces[walkers].sweeps)
        return -(-walkers.size // 2)

    def keep(self, walkers: Walkers, saved: Saved) -> None:
        before, self.pieces[walkers] = self.pieces[walkers].sweeps, Piece.holding(walkers, saved)
        self.show(walkers, self.pieces[walkers].sweeps)
        if self.checkpoint and self.pieces[walkers].sweeps != before:  # Ctrl-C may have come during a save
            with phase("checkpoint"):
                self.checkpoint.save(walkers, saved)

    def secure(self, walkers: Walkers, take: Callable[[], Saved], company: int) -> None:
        """Save running walkers if that is due. They go back to it if their device runs out of memory."""
        if not self._timetable.is_due(walkers, company):
            return
        with self._timetable.saving(walkers), phase("checkpoint"):
            if self.checkpoint:
                self.pieces[walkers] = self.checkpoint.save(walkers, take()) or self.pieces[walkers]
            elif self.job.devices[0].type != "cpu":
                self.pieces[walkers] = Piece.holding(walkers, take())
            give_back()

    def show_guide(self, share: float) -> None:
        self._guided = max(self._guided, int(min(share, 1.0) * self.job.guide_work))
        self._update("guide")

    def show(self, walkers: Walkers, sweeps: int) -> None:
        self._sweeps[walkers] = sweeps
        self._update("levels")

    def _update(self, stage: str) -> None:
        shown, self._shown = self._shown, self._work_done()
        if self._bar.total == self.job.work and stage != self._stage:  # among many jobs, one's says little
            self._bar.set_description(stage)
        self._stage = stage
        self._bar.update(self._shown - shown)

    def _work_done(self) -> int:
        return self._guided + sum(walkers.size * sweeps for walkers, sweeps in self._sweeps.items())

    def result(self) -> Result:
        """All the draws; after an interrupt, as many as make a smaller run. It can be asked for once.

        Raises:
            KeyboardInterrupt: If there are none yet.
        """
        pieces = leading(list(self.pieces.values()), self.job.settings)
        self.pieces.clear()
        if not pieces:
            raise KeyboardInterrupt
        with phase("joining"):
            result = join(self._shaped(), self.job.settings, pieces)
            orders = self.orders and _first_chains(self.orders, result.settings.chains)
            imputed = self._imputations and self._imputations.of(range(result.settings.chains))
            guide = self._guide(result.settings.chains, orders)
            return replace(result, guide=guide, orders=orders, imputations=imputed)

    def _guide(self, chains: int, orders: Orders | None) -> GuideTrace | None:
        if earlier := self.job.earlier:
            return earlier.guide and select_guide(earlier.guide, chains)
        if not self.job.problem.guided:
            return None
        trace = GuideTrace.of(orders) if orders else None
        return self.checkpoint.guide_trace(chains, trace) if self.checkpoint else trace


def _first_chains(orders: Orders, chains: int) -> Orders:
    return replace(
        orders, places=orders.places[:chains], starts=orders.starts[:chains], visits=orders.visits[:chains]
    )


def warn_if_cut_short(job: Job, result: Result, stacklevel: int) -> bool:
    asked, got = job.settings, result.settings
    if got == asked:
        return False
    way_on = "The same call resumes from the checkpoint." if job.checkpoint else "Its extend() adds draws."
    warnings.warn(
        f"Interrupted: this fit has {got.draws} of {asked.draws} draws, in {got.chains} of {asked.chains} "
        f"chains. Check its diagnostics(). {way_on}",
        stacklevel=stacklevel + 1,
    )
    return True

"""A run while it lasts: where its pieces stand, its checkpoint and its share of the progress bar."""

import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch
from tqdm.auto import tqdm

from .batch import Saved, work_per_chain
from .checkpoint import open_checkpoint
from .draws import Result
from .pieces import Cells, Piece, cut, join, leading
from .problem import Problem, Settings
from .schedule import level_schedule


@dataclass(frozen=True)
class Job:
    """A checked call of `fit`. On a cluster, `devices` holds the kind of device."""

    problem: Problem
    settings: Settings
    devices: tuple[torch.device, ...]
    checkpoint: Path | None = None
    start: Saved | None = None

    @property
    def work(self) -> int:
        return self.settings.chains * work_per_chain(self.problem, self.settings)


def progress_bar(jobs: Iterable[Job], shown: bool) -> tqdm:
    return tqdm(total=sum(job.work for job in jobs), unit=" sweeps", unit_scale=True, disable=not shown)


class Run(ExitStack):
    """Holds the checkpoint's lock until it is closed."""

    def __init__(self, job: Job, bar: tqdm) -> None:
        super().__init__()
        self.job, self._bar = job, bar
        self.checkpoint = None
        whole = Cells.all_of(job.settings)
        pieces = [Piece.holding(whole, job.start) if job.start else Piece(whole)]
        if job.checkpoint:
            self.checkpoint = self.enter_context(open_checkpoint(job.checkpoint, job.problem, job.settings))
            pieces = self.checkpoint.pieces()
        self.pieces = {piece.cells: piece for piece in pieces}
        self._shares = {piece.cells: self._share(piece.cells, self._work_done(piece)) for piece in pieces}
        self._shown = round(sum(self._shares.values()))
        if not bar.disable:  # earlier work must not count towards the pace
            bar.initial += self._shown
            bar.last_print_n += self._shown
            bar.n += self._shown
        self.resumed = self._shown > 0

    def unfinished(self) -> list[Cells]:
        settings = self.job.settings
        cells = [cells for cells, piece in self.pieces.items() if piece.draws(settings) < settings.draws]
        return sorted(cells, key=lambda cells: (cells.chains.start, cells.levels.start))

    def divide(self, cells: Cells, most_cells: int, workers: int) -> list[Cells]:
        parts = cut(self.pieces.pop(cells), most_cells, workers)
        share = self._shares.pop(cells)
        for piece in parts:
            self.pieces[piece.cells] = piece
            self._shares[piece.cells] = share * piece.cells.size / cells.size
        return [piece.cells for piece in parts]

    def divide_all(self, most_cells: int, workers: int) -> None:
        """Each unfinished piece gets workers in proportion to its size."""
        waiting = self.unfinished()
        total = sum(cells.size for cells in waiting)
        for cells in waiting:
            self.divide(cells, most_cells, max(1, round(workers * cells.size / total)))

    def keep(self, cells: Cells, saved: Saved, *, save: bool = True) -> None:
        self.pieces[cells] = Piece.holding(cells, saved)
        self.show(cells, self._work_done(self.pieces[cells]), saved.levels is None)
        if self.checkpoint and save:
            self.checkpoint.save(cells, lambda: saved)

    def show(self, cells: Cells, work_done: int, guiding: bool) -> None:
        """`work_done` is as `Batch` counts it."""
        self._shares[cells] = self._share(cells, work_done)
        shown, self._shown = self._shown, round(sum(self._shares.values()))
        if self._bar.total == self.job.work:  # among many jobs, one's stage says little
            self._bar.set_description("guide" if guiding else "levels", refresh=False)
        self._bar.update(self._shown - shown)

    def _work_done(self, piece: Piece) -> int:
        if piece.guiding:
            return len(piece.cells.chains) * piece.sweeps
        left = level_schedule(self.job.problem, self.job.settings).sweeps - piece.sweeps
        return self._work(piece.cells) - left * piece.cells.size

    def _work(self, cells: Cells) -> int:
        return len(cells.chains) * work_per_chain(self.job.problem, cells.settings(self.job.settings))

    def _share(self, cells: Cells, work_done: int) -> float:
        """Of `job.work`, in which a guide counts once however many pieces run it."""
        return (
            work_done / self._work(cells) * self.job.work * cells.size / Cells.all_of(self.job.settings).size
        )

    def result(self) -> Result:
        """All the draws; after an interrupt, as many as make a smaller run. It can be asked for once.

        Raises:
            KeyboardInterrupt: If there are none yet.
        """
        pieces = leading(list(self.pieces.values()), self.job.settings)
        self.pieces.clear()
        if not pieces:
            raise KeyboardInterrupt
        return join(self.job.problem, self.job.settings, pieces)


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

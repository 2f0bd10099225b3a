"""Take some chains through their guide and their levels on one device, a short step at a time."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from .backends import engine_class
from .draws import Draws
from .layout import empty_state
from .orders import search_orders
from .problem import Problem, Settings
from .recorder import Recorder
from .schedule import guide_schedule, level_schedule, starts_at_guide
from .snapshot import Snapshot, levels_start, restore, take_snapshot
from .spread import guided_start

_STEP_SECONDS = 0.25


@dataclass(frozen=True)
class Saved:
    """A batch between two steps. `state` is the guide's while `levels` is None, and then the levels'."""

    guide: Draws | None
    levels: Draws | None
    arcs: np.ndarray
    state: Snapshot


class Batch:
    """Where the steps end changes no draw, so a batch can stop after any of them and go on from `saved()`.

    Args:
        chains: The numbers of its chains. A chain's draws depend on its number, not on its company.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        chains: Sequence[int],
        device: torch.device,
        saved: Saved | None = None,
    ) -> None:
        self._problem, self._settings, self._chains, self._device = problem, settings, chains, device
        self._guide = saved.guide if saved else None
        self._arcs = saved.arcs if saved else np.repeat(problem.constraints.arcs[None], len(chains), axis=0)
        self.guiding = starts_at_guide(problem, settings) and (saved is None or saved.levels is None)
        if saved:
            self._begin(saved.state, saved.guide if self.guiding else saved.levels)
        else:
            self._begin(None, None)

    def _begin(self, snapshot: Snapshot | None, earlier: Draws | None) -> None:
        problem, settings, engine = self._problem, self._settings, engine_class(self._settings.backend)
        arcs = None if self.guiding else self._arcs
        state = empty_state(problem, settings, self._chains, arcs, engine.tile(len(problem.data.y)))
        if snapshot:
            restore(state, snapshot)
        self._schedule = (guide_schedule if self.guiding else level_schedule)(problem, settings)
        self._engine = engine(state, self._device)
        self._recorder = Recorder(problem, self._engine.state, len(self._chains), earlier)
        self._sweeps = int(snapshot["sweeps"][0]) if snapshot else 0
        self._stride = 1
        # The orders are not saved: a batch that is resumed while it keeps to them draws the same ones again.
        self._confined = bool(self._schedule.order_turns) and self._sweeps < self._schedule.annealed
        turns = self._schedule.order_turns
        self._search = search_orders(problem, settings.seed, self._chains, turns) if self._confined else None

    @property
    def done(self) -> bool:
        return not self.guiding and self._sweeps >= self._schedule.sweeps

    @property
    def draws(self) -> int:
        """How many each level has so far."""
        return 0 if self.guiding else self._recorder.count

    @property
    def work_done(self) -> int:
        """Out of `len(chains) * work_per_chain(...)`."""
        if self.guiding:
            return len(self._chains) * self._sweeps
        left = (self._schedule.sweeps - self._sweeps) * len(self._settings.taus)
        return len(self._chains) * (work_per_chain(self._problem, self._settings) - left)

    def step(self) -> None:
        """Run up to the next draw, but for no more than a fraction of a second, or else one sweep."""
        schedule, first = self._schedule, self._sweeps
        if self.guiding and first >= schedule.sweeps:
            self._leave_guide()
            return
        if self._search is not None:
            if (orders := next(self._search)) is not None:
                self._engine.fix_arcs(orders)
                self._search = None
            return
        stop = schedule.next_stop(first)
        last = min(stop, first + self._stride)
        keep = last == stop > schedule.warmup
        started = time.perf_counter()
        self._engine.advance(first, [schedule.heat(sweep) for sweep in range(first, last)], measure=keep)
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)  # or the progress would run ahead of the work
        pace = (time.perf_counter() - started) / (last - first)
        self._stride = max(1, min(4 * self._stride, int(_STEP_SECONDS / max(pace, 1e-9))))
        self._sweeps = last
        if self._confined and last == schedule.annealed:
            self._engine.fix_arcs(self._arcs)
        if last <= schedule.warmup:
            self._engine.state.tallies.zero_()
        if keep:
            self._recorder.record()

    def _leave_guide(self) -> None:
        saved = self.saved()
        self._guide, self.guiding = saved.guide if self._problem.guided else None, False
        assert saved.guide is not None
        self._arcs, state = guided_start(
            self._problem, saved.guide, saved.state, self._engine.state.collapsed
        )
        del self._engine, self._recorder  # make room for the levels
        self._begin(levels_start(state, self._settings.taus, self._problem.model.fit_scale), None)

    def saved(self) -> Saved:
        state = take_snapshot(self._problem, self._engine.state, len(self._chains), self._sweeps)
        draws = self._recorder.draws()
        return (
            Saved(draws, None, self._arcs, state)
            if self.guiding
            else Saved(self._guide, draws, self._arcs, state)
        )


def work_per_chain(problem: Problem, settings: Settings) -> int:
    """The sweeps of one chain's guide and of all its levels."""
    guide = guide_schedule(problem, settings).sweeps if starts_at_guide(problem, settings) else 0
    return guide + len(settings.taus) * level_schedule(problem, settings).sweeps

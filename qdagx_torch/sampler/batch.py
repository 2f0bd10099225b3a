"""Take some chains through their levels on one device, a short step at a time."""

import time
from collections.abc import Sequence

import torch

from .._phases import phase
from ..draws import Saved
from ..model.problem import Problem, Settings
from .backends import engine_class
from .layout import empty_state
from .recorder import Recorder
from .schedule import level_schedule
from .snapshot import restore, take_snapshot
from .start import Start, place_start

_STEP_SECONDS = 0.25


class Batch:
    """Where the steps end changes no draw, so a batch can stop after any of them and go on from `saved()`.

    Args:
        chains: The numbers of its chains. A chain's draws depend on its number, not on the others.
        start: Of all the run's chains.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        chains: Sequence[int],
        device: torch.device,
        start: Start,
        saved: Saved | None = None,
    ) -> None:
        self._chains, problem = chains, problem.with_shapes(start.shapes)
        self._arcs = saved.arcs if saved else start.arcs[list(chains)]
        self._schedule = level_schedule(problem, settings)
        engine = engine_class(settings.backend)
        with phase("start"):
            imputations = start.imputations and start.imputations.of(chains)
            tile = engine.tile(len(problem.data.y))
            state = empty_state(problem, settings, chains, self._arcs, tile, start.offset, imputations)
            if saved:
                restore(state, saved.state)
            else:
                place_start(problem, state, settings.taus, start, chains)
            self._engine = engine(state, device)
            earlier = saved.levels if saved else None
            self._recorder = Recorder(problem, self._engine.state, len(chains), earlier)
        self.sweeps = int(saved.state["sweeps"][0]) if saved else 0
        self._stride = 1

    @property
    def done(self) -> bool:
        return self.sweeps >= self._schedule.sweeps

    @property
    def draws(self) -> int:
        """How many each level has so far."""
        return self._recorder.count

    def step(self) -> None:
        """Run up to the next draw, but for no more than a fraction of a second, or else one sweep."""
        schedule, first = self._schedule, self.sweeps
        stop = schedule.next_stop(first)
        last = min(stop, first + self._stride)
        keep = last == stop > schedule.warmup
        started = time.perf_counter()
        with phase("sampling"):
            heats = [schedule.heat(sweep) for sweep in range(first, last)]
            self._engine.advance(first, heats, measure=keep, keep=keep)
            # Reading this waits for the device, or the progress would run ahead of the work.
            rows = int(self._engine.state.kept_count)
        pace = (time.perf_counter() - started) / (last - first)
        self._stride = max(1, min(4 * self._stride, int(_STEP_SECONDS / max(pace, 1e-9))))
        self.sweeps = last
        if last == schedule.warmup:
            self._engine.state.tallies.zero_()
        if keep:
            with phase("recording"):
                self._recorder.add_draw(rows)

    def saved(self) -> Saved:
        if self.sweeps < self._schedule.warmup:
            self._engine.state.tallies.zero_()
        with phase("recording"):
            draws = self._recorder.draws()  # first, since joining them takes room for a while
            return Saved(draws, self._arcs, take_snapshot(self._engine.state, len(self._chains), self.sweeps))

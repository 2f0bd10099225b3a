"""How many sweeps each stage runs, and how it is annealed."""

from typing import NamedTuple

from .problem import Problem, Settings

GUIDE_SWEEPS_PER_WARMUP = 40
_GUIDE_DRAWS = 100
_FIRST_HEAT = 0.05
_FIRST_INDIVIDUALS = 25  # with many individuals, 0.05 of the likelihood is already too much to move under


class Schedule(NamedTuple):
    """The first `annealed` sweeps of the warm-up raise the likelihood's power from `first_heat` times its own."""

    warmup: int
    draws: int
    thin: int
    annealed: int
    first_heat: float

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def heat(self, sweep: int) -> float:
        return self.first_heat ** (1 - sweep / self.annealed) if sweep < self.annealed else 1.0

    def next_stop(self, done: int) -> int:
        """The end of the warm-up, or the next draw."""
        return self.warmup if done < self.warmup else done + self.thin - (done - self.warmup) % self.thin


def _first_heat(problem: Problem) -> float:
    return min(_FIRST_HEAT, _FIRST_INDIVIDUALS / len(problem.data.y))


def guide_schedule(problem: Problem, settings: Settings) -> Schedule:
    """Finding the directions is the slow part. Half of the sweeps give the draws that the diagnostics read."""
    half = max(1, GUIDE_SWEEPS_PER_WARMUP * settings.warmup // 2)
    draws = min(_GUIDE_DRAWS, half)
    return Schedule(half, draws, half // draws, half * 3 // 4, _first_heat(problem))


def level_schedule(problem: Problem, settings: Settings) -> Schedule:
    """Levels that start at their guide's draw are near their posterior already, and the paper does not anneal."""
    annealed = 0 if problem.guided or settings.moves == "paper" else settings.warmup * 3 // 4
    return Schedule(settings.warmup, settings.draws, settings.thin, annealed, _first_heat(problem))

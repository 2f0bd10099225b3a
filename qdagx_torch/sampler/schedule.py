"""How many sweeps a level runs and how it warms up, and whether orders are drawn first."""

from typing import NamedTuple

from ..model.problem import Problem, Settings

_FIRST_HEAT = 0.05
_FIRST_INDIVIDUALS = 25  # with many individuals, 0.05 of the likelihood is already too much to move under
_GUIDE_DRAWS = 100


class Schedule(NamedTuple):
    """Up to sweep `annealed`, the likelihood's power rises geometrically from `first_heat` of its value."""

    warmup: int
    draws: int
    thin: int
    first_heat: float
    annealed: int

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def heat(self, sweep: int) -> float:
        return self.first_heat ** (1 - sweep / self.annealed) if sweep < self.annealed else 1.0

    def next_stop(self, done: int) -> int:
        """The end of the warm-up, or the next draw."""
        return self.warmup if done < self.warmup else done + self.thin - (done - self.warmup) % self.thin


def starts_at_guide(problem: Problem, settings: Settings) -> bool:
    """With the order known there is none to draw, but the scores' parents still make the best start.

    Started empty, a level in the tails has too little information to leave a wrong parent for the right one.
    """
    return problem.guided or (problem.model.guide and settings.moves != "paper")


def guide_warmup(settings: Settings) -> int:
    """The order chains start at random, so they take longer than the levels to warm up."""
    return settings.warmup + min(7 * settings.warmup, 210)


def guide_length(problem: Problem, settings: Settings) -> int:
    """The draws in each chain's guide trace. Checkpoints hold this many, so a change needs a migration."""
    multiple = min(max(len(problem.data.responses) // 3, 6), 20)
    return min(_GUIDE_DRAWS, max(1, multiple * settings.warmup // 2))


def level_schedule(problem: Problem, settings: Settings) -> Schedule:
    """Levels that start from fitted parents are near their posterior, and the paper does not anneal."""
    annealed = 0 if problem.model.guide or settings.moves == "paper" else settings.warmup * 3 // 4
    first_heat = min(_FIRST_HEAT, _FIRST_INDIVIDUALS / len(problem.data.y))
    return Schedule(settings.warmup, settings.draws, settings.thin, first_heat, annealed)

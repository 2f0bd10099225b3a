"""How many sweeps each stage runs, and how it warms up."""

from typing import NamedTuple

from .problem import Problem, Settings

# A checkpoint counts the guide's sweeps and draws, so a change to these needs a migration.
_SHORTEST_GUIDE, _LONGEST_GUIDE = 6, 20  # times the warm-up. Between them p / 3: a larger graph tangles more
_GUIDE_DRAWS = 100
_FIRST_HEAT = 0.05
_FIRST_INDIVIDUALS = 25  # with many individuals, 0.05 of the likelihood is already too much to move under
_RELEASE_HEAT, _RELEASE_INDIVIDUALS = 0.6, 600


class Schedule(NamedTuple):
    """A stage's sweeps. The warm-up has three parts, any of which may be empty.

    Up to sweep `annealed`, the likelihood's power rises geometrically from `first_heat` times its own. If
    `order_turns` is not 0, the chains meanwhile keep to orders drawn in that many turns. Up to sweep
    `reannealed` the power rises again, from `release_heat`, at which weak edges can turn but strong ones
    stay.
    """

    warmup: int
    draws: int
    thin: int
    first_heat: float
    annealed: int
    reannealed: int = 0
    release_heat: float = 1.0
    order_turns: int = 0

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def heat(self, sweep: int) -> float:
        if sweep < self.annealed:
            return self.first_heat ** (1 - sweep / self.annealed)
        if sweep < self.reannealed:
            return self.release_heat ** ((self.reannealed - sweep) / (self.reannealed - self.annealed))
        return 1.0

    def next_stop(self, done: int) -> int:
        """The end of the annealing, the end of the warm-up, or the next draw."""
        if done < self.warmup:
            return self.annealed if done < self.annealed else self.warmup
        return done + self.thin - (done - self.warmup) % self.thin


def _first_heat(problem: Problem) -> float:
    return min(_FIRST_HEAT, _FIRST_INDIVIDUALS / len(problem.data.y))


def starts_at_guide(problem: Problem, settings: Settings) -> bool:
    """With the order known the guide constrains nothing, but a short one still makes the best start.

    Started empty, a level in the tails has too little information to leave a wrong parent for the right one.
    """
    return problem.guided or (problem.model.guide and settings.moves != "paper")


def guide_schedule(problem: Problem, settings: Settings) -> Schedule:
    """Finding the directions is the slow part. The second half gives the draws for the diagnostics."""
    multiple = min(max(len(problem.data.responses) // 3, _SHORTEST_GUIDE), _LONGEST_GUIDE)
    half = max(1, multiple * settings.warmup // 2)
    if not problem.guided:
        return Schedule(3 * settings.warmup, 1, 1, _first_heat(problem), annealed=settings.warmup)
    draws = min(_GUIDE_DRAWS, half)
    schedule = Schedule(half, draws, half // draws, _first_heat(problem), annealed=0)
    if settings.moves == "paper" or not settings.warmup:
        return schedule
    return schedule._replace(
        annealed=half // 8,
        reannealed=half * 7 // 8,
        release_heat=min(_RELEASE_HEAT, _RELEASE_INDIVIDUALS / len(problem.data.y)),
        order_turns=1 + settings.warmup // 8,
    )


def level_schedule(problem: Problem, settings: Settings) -> Schedule:
    """Levels that start at their guide's draw are near their posterior, and the paper does not anneal."""
    annealed = 0 if problem.model.guide or settings.moves == "paper" else settings.warmup * 3 // 4
    return Schedule(settings.warmup, settings.draws, settings.thin, _first_heat(problem), annealed)

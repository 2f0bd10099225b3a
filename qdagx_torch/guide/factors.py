"""Decide by the guide's own search whether proposed hidden factors are real.

The proposal knows only lines, and its graph is a quick one. So a hub with curved edges, or a graph that it
missed, may explain as much; and real factors come out blurred, or too many. So the factors must first
explain away edges of the graph that is found without them. They are then estimated again from the residuals
of their own graph, and must win by the guide's score.
"""

from collections.abc import Callable

from ..model.factors import factors_of_residuals
from ..model.problem import Problem
from ..model.shapes import spaced
from . import tuning
from .confounders import Confounders
from .search import Search
from .shapes import graph_residuals


def select_factors(
    problem: Problem, proposed: Confounders, start: Callable[[Confounders], Search]
) -> tuple[Confounders, Search]:
    """The winner, with its search under way. Factors that the user asked for have no rival."""
    without, auto = proposed._replace(factors=None), problem.hidden_factors == "auto"
    plain, rich = start(without).advance(tuning.FACTOR_ROUNDS) if auto else None, start(proposed)
    if plain:
        sets, penalty = plain.cache.sets[plain.graph], plain.cache.penalty
        before, after = plain.cache.scored.parent_gains[plain.graph], rich.cache.score(sets).parent_gains
        if (after > penalty).sum() > tuning.EDGES_LEFT * (before > penalty).sum():
            return without, plain
    rich.advance(tuning.FACTOR_ROUNDS)
    children = spaced(len(problem.data.given_responses), tuning.FACTOR_RESPONSES)
    residuals = graph_residuals(problem, proposed, rich.cache, rich.graph, children)
    factors = factors_of_residuals(residuals.T, len(rich.cache.tables.factors), auto)
    proposed = without.with_factors(factors, problem)
    rich = start(proposed).advance(tuning.FACTOR_ROUNDS)
    if plain:
        cost = plain.cache.power * proposed.factor_cost(plain.cache.tables.used.shape[1])
        if proposed.factors is None or rich.totals[-1] - cost < plain.totals[-1]:
            return without, plain
    return proposed, rich

"""Decide whether proposed hidden factors are real, by comparing a search with them and one without.

The proposal (`model/factors.py`) rests on a quick linear graph. So it may take a hub with curved edges for a
factor, and real factors come out blurred, or too many. Here the factors must first explain away some edges of
the graph that is found without them. They are then estimated again from the residuals of the graph that is
found with them, and that graph's score, less `Confounders.factor_cost`, must be the higher.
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
    """The chosen confounders, with their search under way. Factors that the user asked for are kept."""
    without, auto = proposed._replace(factors=None), problem.hidden_factors == "auto"
    plain, adjusted = start(without).advance(tuning.FACTOR_ROUNDS) if auto else None, start(proposed)
    if plain:
        sets, penalty = plain.cache.sets[plain.graph], plain.cache.penalty
        before, after = plain.cache.scored.parent_gains[plain.graph], adjusted.cache.score(sets).parent_gains
        if (after > penalty).sum() > tuning.EDGES_LEFT * (before > penalty).sum():
            return without, plain
    adjusted.advance(tuning.FACTOR_ROUNDS)
    children = spaced(len(problem.data.given_responses), tuning.FACTOR_RESPONSES)
    residuals = graph_residuals(problem, proposed, adjusted.cache, adjusted.graph, children)
    factors = factors_of_residuals(residuals.T, len(adjusted.cache.tables.factors), auto)
    proposed = without.with_factors(factors, problem)
    adjusted = start(proposed).advance(tuning.FACTOR_ROUNDS)
    if plain:
        cost = plain.cache.power * proposed.factor_cost(plain.cache.tables.used.shape[1])
        if proposed.factors is None or adjusted.totals[-1] - cost < plain.totals[-1]:
            return without, plain
    return proposed, adjusted

"""Decide by the guide's own search whether proposed hidden factors are real.

The proposal knows only lines, and its graph is a quick one. So a hub with curved edges, or a graph that it
missed, may explain as much; and real factors come out blurred, or too many. So the factors must first
save edges. They are then estimated again from that graph's residuals, and must win by the guide's score.
"""

from collections.abc import Callable

from ..model.factors import factors_of_residuals
from ..model.problem import Problem
from ..model.shapes import spaced
from .confounders import MOST_RESPONSES, Confounders
from .search import Search
from .shapes import graph_residuals

_HEAT = 3  # rounds of each search, after which they are compared
_FEWER = 0.8  # of the edges: factors that leave more would change little, if they are real at all


def race(
    problem: Problem, proposed: Confounders, start: Callable[[Confounders], Search]
) -> tuple[Confounders, Search]:
    """The winner, with its search under way. Factors that the user asked for have no rival."""
    rich, auto = start(proposed).advance(_HEAT), problem.hidden_factors == "auto"
    without = proposed._replace(factors=None)
    plain = start(without).advance(_HEAT) if auto else None
    if plain and rich.edges > _FEWER * plain.edges:
        return without, plain
    children = spaced(len(problem.data.given_responses), MOST_RESPONSES)
    residuals = graph_residuals(problem, proposed, rich.library, rich.graph, children)
    factors = factors_of_residuals(residuals.T, len(rich.library.tables.factors), auto)
    proposed = without.with_factors(factors, problem)
    rich = start(proposed).advance(_HEAT)
    if plain:
        cost = plain.library.power * proposed.factor_cost(plain.library.tables.used.shape[1])
        if proposed.factors is None or rich.totals[-1] - cost < plain.totals[-1]:
            return without, plain
    return proposed, rich

"""How edges differ between two groups of individuals, or between two levels."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..draws import Result
from .blocks import Edge, draw_numbers, edge_at, edge_blocks, edges_at, pooled_draws, unit
from .cohort import Cohort

QUANTITIES = ("coefficient", "prevalence")

_COLUMNS = ["parent", "child", "first", "second", "difference", "lower", "upper", "probability"]


def _cohort_draws(result: Result, edge: Edge, cohort: Cohort, quantity: str) -> np.ndarray:
    """(pooled draws,) the cohort's mean of b, or the share of it that has the edge."""
    sums = np.zeros(len(edge.rows))
    for block in edge_blocks(result, edge, cohort):
        sums += block.on.sum(axis=0) if quantity == "prevalence" else block.b.sum(axis=0) * unit(result, edge)
    values = np.zeros(pooled_draws(result))
    values[draw_numbers(result, result.levels.edges[edge.child], edge.rows)] = sums / len(cohort)
    return values


def _table(
    edges: list[Edge], draws_of: Callable[[Edge], tuple[np.ndarray, np.ndarray]], mass: float
) -> pd.DataFrame:
    rows = []
    for edge in edges:
        first, second = draws_of(edge)
        difference = first - second
        # Two means of one constant differ by rounding, and always the same way.
        difference[np.abs(difference) <= 1e-9 * np.abs(first)] = 0
        bounds = np.quantile(difference, [(1 - mass) / 2, (1 + mass) / 2])
        sure = np.mean(difference * np.sign(difference.mean()) > 0)
        rows.append([edge.parent, edge.child, first.mean(), second.mean(), difference.mean(), *bounds, sure])
    table = pd.DataFrame(np.reshape(rows, (-1, len(_COLUMNS))), columns=_COLUMNS)
    table = table.astype({"parent": int, "child": int})
    return table.iloc[np.lexsort([-table["difference"].abs(), -table["probability"]])]


def group_table(
    result: Result, level: int, first: Cohort, second: Cohort, quantity: str, mass: float
) -> pd.DataFrame:
    """A row for each edge that is ever on. Labels are positions."""

    def draws_of(edge: Edge) -> tuple[np.ndarray, np.ndarray]:
        return _cohort_draws(result, edge, first, quantity), _cohort_draws(result, edge, second, quantity)

    return _table(list(edges_at(result, level)), draws_of, mass)


def levels_table(
    result: Result, first: int, second: int, cohort: Cohort, quantity: str, mass: float
) -> pd.DataFrame:
    """The same between levels. Draws are paired within a chain, whose levels share their directions."""

    def draws_of(edge: Edge) -> tuple[np.ndarray, np.ndarray]:
        one, other = (edge_at(result, level, edge.parent, edge.child) for level in (first, second))
        return _cohort_draws(result, one, cohort, quantity), _cohort_draws(result, other, cohort, quantity)

    edges = {(edge.parent, edge.child): edge for level in (first, second) for edge in edges_at(result, level)}
    return _table(list(edges.values()), draws_of, mass)

"""How edges differ: with a covariate, between two groups of individuals, or between two levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..draws import Result
from ..model.design import Term
from .arguments import position_table
from .selection import q_values, selected
from .strengths import (
    Cohort,
    Edge,
    draw_numbers,
    edge_at,
    edge_blocks,
    edges_at,
    level_rows,
    pooled_draws,
    too_few,
    unit,
)
from .summaries import on_probability, parameter_means, zeros

_TINY = 1e-12

EFFECTS = ("any", "linear", "nonlinear")
MEASURES = ("variation", "paper")

# A swing of one sd each way then spans the threshold, which is the least effect that the model calls real.
_SD_PER_THRESHOLD = 0.5
QUANTITIES = ("coefficient", "prevalence")

_COLUMNS = ["parent", "child", "first", "second", "difference", "lower", "upper", "probability"]

Side = tuple[int, Cohort]  # of a comparison: a level, and some individuals


def _own_terms(terms: list[Term], effect: str) -> list[list[int]]:
    """For each of a child's covariates, the places of the terms that make the effect. They are adjacent."""
    groups: dict[int, list[int]] = {term.covariate: [] for term in terms}
    for place, term in enumerate(terms):
        if effect in ("any", "nonlinear" if term.nonlinear else "linear"):
            groups[term.covariate].append(place)
    return list(groups.values())


def _paper_scores(result: Result, level: int, child: int, effect: str) -> np.ndarray:
    """(parent, the child's own covariates)."""
    scores = parameter_means(result, level, child, "scores")
    groups = _own_terms(result.problem.design.terms(child), effect)
    answer = np.zeros((len(scores), len(groups)))
    for place, group in enumerate(groups):
        answer[:, place] = scores[:, group].max(axis=1, initial=0)
    return answer


def _variation(result: Result, level: int, child: int, cohort: Cohort, effects: Sequence[str]) -> np.ndarray:
    """(effect, parent, the child's own covariates). `cohort` is the fitted one."""
    design, records = result.problem.design, result.levels.edges[child]
    p, terms, rows = len(result.levels.edges), design.terms(child), level_rows(records, level)
    coefficients = records.coefficients[rows].astype(float)
    least = _SD_PER_THRESHOLD * records.threshold[rows].astype(float)
    counts = np.zeros((len(effects), p, len(design.covariates(child))))
    for own, effect in zip(counts, effects, strict=True):
        for place, group in enumerate(_own_terms(terms, effect)):
            if group:
                first, last = terms[group[0]], terms[group[-1]]
                spread = cohort.spread(child, coefficients, range(first.start, last.start + last.width))
                own[:, place] = np.bincount(records.parent[rows][spread > least], minlength=p)
    return counts / pooled_draws(result)


def covariate_probability(
    result: Result, levels: list[int], cohort: Cohort, effect: str, measure: str
) -> np.ndarray:
    """(level, parent, child, covariate), NaN where the child's edges lack the covariate."""
    p = len(result.levels.edges)
    answer = zeros((len(levels), p, p, cohort.x.shape[1]), "tau=")
    answer[:] = np.nan
    for place, level in enumerate(levels):
        for child in range(p):
            own = list(result.problem.design.covariates(child))
            answer[place, :, child][:, own] = (
                _paper_scores(result, level, child, effect)
                if measure == "paper"
                else _variation(result, level, child, cohort, [effect])[0]
            )
    return answer


def effect_table(
    result: Result,
    level: int,
    edges: pd.DataFrame,
    cohort: Cohort,
    fdr: float,
    effect: str,
    brief: bool = False,
) -> pd.DataFrame:
    """The selected covariates of a level's selected edges. Labels are positions.

    Where an edge's reverse stands in for it, its covariates do too.
    `brief` leaves out the parts of the effect and the paper's score, which take most of the time.
    """
    columns = ["parent", "child", "covariate", "probability"]
    columns += [] if brief else ["linear", "nonlinear", "paper_score"]
    parts, on = [], on_probability(result.levels, level)
    # A doubt about the direction is no doubt about the covariate.
    given = np.maximum(on, _TINY) / np.maximum(on + on.T, _TINY)
    shown = edges[["parent", "child"]].to_numpy()
    ends = np.where(too_few(result, on[*shown.T], on.T[*shown.T])[:, None], shown[:, ::-1], shown)
    for child in np.unique(ends[:, 1]).tolist():
        parents, named = ends[ends[:, 1] == child, 0], shown[ends[:, 1] == child]
        varies = _variation(result, level, child, cohort, [effect] if brief else [effect, *EFFECTS[1:]])
        values = list(np.minimum(varies[:, parents] / given[parents, child, None], 1))
        if not brief:
            values.append(_paper_scores(result, level, child, effect)[parents])
        covariates = np.array(result.problem.design.covariates(child), dtype=int)
        labels = np.broadcast_arrays(named[:, :1], named[:, 1:], covariates)
        parts.append(np.column_stack([array.ravel() for array in (*labels, *values)]))
    table = position_table(parts, columns)
    probability = table["probability"].to_numpy()
    table = table.assign(q_value=q_values(probability))[selected(probability, fdr)]
    return table.sort_values("probability", ascending=False, kind="stable")


def _cohort_draws(result: Result, edge: Edge, cohort: Cohort, quantity: str) -> np.ndarray:
    """(pooled draws,) the cohort's mean of b, or the share of it that has the edge."""
    sums = np.zeros(len(edge.rows))
    for block in edge_blocks(result, edge, cohort):
        sums += block.on.sum(axis=0) if quantity == "prevalence" else block.b.sum(axis=0) * unit(result, edge)
    values = np.zeros(pooled_draws(result))
    values[draw_numbers(result, result.levels.edges[edge.child], edge.rows)] = sums / len(cohort)
    return values


def difference_table(result: Result, sides: Sequence[Side], quantity: str, mass: float) -> pd.DataFrame:
    """A row for each edge that is ever on, on either of two sides. Labels are positions.

    Two levels' draws are paired within a chain, whose levels share their directions.
    """
    rows = []
    for ends in dict.fromkeys(edge[1:3] for level, _ in sides for edge in edges_at(result, level)):
        first, second = (_cohort_draws(result, edge_at(result, k, *ends), who, quantity) for k, who in sides)
        difference = first - second
        # Two means of one constant differ by rounding, and always the same way.
        difference[np.abs(difference) <= 1e-9 * np.abs(first)] = 0
        bounds = np.quantile(difference, [(1 - mass) / 2, (1 + mass) / 2])
        sure = np.mean(difference * np.sign(difference.mean()) > 0)
        rows.append([*ends, first.mean(), second.mean(), difference.mean(), *bounds, sure])
    table = position_table(rows, _COLUMNS)
    return table.iloc[np.lexsort([-table["difference"].abs(), -table["probability"]])]

"""Which covariates an edge varies with."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..draws import Result
from ..model.design import Term
from .blocks import level_rows, pooled_draws
from .cohort import Cohort
from .means import child_scores
from .selection import q_values, selected
from .stand_ins import too_few
from .summaries import zeros
from .traces import on_probability

_TINY = 1e-12

EFFECTS = ("any", "linear", "nonlinear")
MEASURES = ("variation", "paper")

# A swing of one sd each way then spans the threshold, which is the least effect that the model calls real.
_SD_PER_THRESHOLD = 0.5


def _own_terms(terms: list[Term], effect: str) -> list[list[int]]:
    """For each of a child's covariates, the places of the terms that make the effect. They are adjacent."""
    groups: dict[int, list[int]] = {term.covariate: [] for term in terms}
    for place, term in enumerate(terms):
        if effect in ("any", "nonlinear" if term.nonlinear else "linear"):
            groups[term.covariate].append(place)
    return list(groups.values())


def _paper_scores(result: Result, level: int, child: int, effect: str) -> np.ndarray:
    """(parent, the child's own covariates)."""
    scores, groups = (
        child_scores(result, level, child),
        _own_terms(result.problem.design.terms(child), effect),
    )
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
    """`covariate_table` for rows of an edge table: where the reverse stands in, its covariates do too."""
    on, ends = on_probability(result.levels, level), edges[["parent", "child"]].to_numpy(copy=True)
    turned = too_few(result, on[*ends.T], on.T[*ends.T])
    ends[turned] = ends[turned, ::-1]
    standing_in = np.zeros(on.shape, dtype=bool)
    standing_in[*ends[turned].T] = True
    table = covariate_table(
        result, level, pd.DataFrame(ends, columns=["parent", "child"]), cohort, fdr, effect, brief
    )
    parent, child = table["parent"], table["child"]
    back = standing_in[parent, child]
    return table.assign(parent=np.where(back, child, parent), child=np.where(back, parent, child))


def covariate_table(
    result: Result,
    level: int,
    edges: pd.DataFrame,
    cohort: Cohort,
    fdr: float,
    effect: str,
    brief: bool = False,
) -> pd.DataFrame:
    """The selected covariates of a level's selected edges. Labels are positions.

    `brief` leaves out the parts of the effect and the paper's score, which take most of the time.
    """
    columns = ["parent", "child", "covariate", "probability"]
    columns += [] if brief else ["linear", "nonlinear", "paper_score"]
    parts, on = [np.empty((0, len(columns)))], on_probability(result.levels, level)
    # A doubt about the direction is no doubt about the covariate.
    given = np.maximum(on, _TINY) / np.maximum(on + on.T, _TINY)
    ends = edges[["parent", "child"]].to_numpy()
    for child in np.unique(ends[:, 1]).tolist():
        parents = ends[ends[:, 1] == child, 0]
        varies = _variation(result, level, child, cohort, [effect] if brief else [effect, *EFFECTS[1:]])
        values = list(np.minimum(varies[:, parents] / given[parents, child, None], 1))
        if not brief:
            values.append(_paper_scores(result, level, child, effect)[parents])
        covariates = np.array(result.problem.design.covariates(child), dtype=int)
        labels = np.broadcast_arrays(parents[:, None], child, covariates)
        parts.append(np.column_stack([array.ravel() for array in (*labels, *values)]))
    table = pd.DataFrame(np.vstack(parts), columns=columns).astype(dict.fromkeys(columns[:3], int))
    probability = table["probability"].to_numpy()
    table = table.assign(q_value=q_values(probability))[selected(probability, fdr)]
    return table.sort_values("probability", ascending=False, kind="stable")

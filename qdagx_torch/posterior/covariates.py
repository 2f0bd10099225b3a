"""Which covariates an edge varies with."""

import numpy as np
import pandas as pd

from ..model.design import Term
from ..sampler.draws import Result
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


def _own_terms(terms: list[Term], covariate: int, effect: str) -> list[int]:
    return [
        place
        for place, term in enumerate(terms)
        if term.covariate == covariate and effect in ("any", "nonlinear" if term.nonlinear else "linear")
    ]


def _child_probability(
    result: Result, level: int, child: int, cohort: Cohort, effect: str, measure: str
) -> np.ndarray:
    """(parent, the child's own covariates). `cohort` is the fitted one."""
    design, records = result.problem.design, result.levels.edges[child]
    p, terms, rows = len(result.levels.edges), design.terms(child), level_rows(records, level)
    groups = [_own_terms(terms, covariate, effect) for covariate in design.covariates(child)]
    answer = np.zeros((p, len(groups)))
    if measure == "paper":
        scores = child_scores(result, level, child)
        for place, group in enumerate(groups):
            answer[:, place] = scores[:, group].max(axis=1, initial=0)
        return answer
    for place, group in enumerate(groups):
        columns = [terms[k].start + offset for k in group for offset in range(terms[k].width)]
        spread = cohort.spread(child, records.coefficients[rows], columns)
        varies = spread > _SD_PER_THRESHOLD * records.threshold[rows]
        answer[:, place] = np.bincount(records.parent[rows][varies], minlength=p) / pooled_draws(result)
    return answer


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
            answer[place, :, child][:, own] = _child_probability(
                result, level, child, cohort, effect, measure
            )
    return answer


def effect_table(
    result: Result, level: int, edges: pd.DataFrame, cohort: Cohort, fdr: float, effect: str
) -> pd.DataFrame:
    """`covariate_table` for rows of an edge table: where the reverse stands in, its covariates do too."""
    on, ends = on_probability(result.levels, level), edges[["parent", "child"]].to_numpy(copy=True)
    turned = too_few(result, on[*ends.T], on.T[*ends.T])
    ends[turned] = ends[turned, ::-1]
    standing_in = np.zeros(on.shape, dtype=bool)
    standing_in[*ends[turned].T] = True
    table = covariate_table(
        result, level, pd.DataFrame(ends, columns=["parent", "child"]), cohort, fdr, effect
    )
    parent, child = table["parent"], table["child"]
    back = standing_in[parent, child]
    return table.assign(parent=np.where(back, child, parent), child=np.where(back, parent, child))


def covariate_table(
    result: Result, level: int, edges: pd.DataFrame, cohort: Cohort, fdr: float, effect: str
) -> pd.DataFrame:
    """The selected covariates of a level's selected edges. Labels are positions."""
    parts, on = [np.empty((0, 7))], on_probability(result.levels, level)
    for child, own in edges.groupby("child"):
        covariates = result.problem.design.covariates(child)
        parents = own["parent"].to_numpy()
        # A doubt about the direction is no doubt about the covariate.
        given = (np.maximum(on[parents, child], _TINY) / np.maximum((on + on.T)[parents, child], _TINY))[
            :, None
        ]
        values = [
            np.minimum(
                _child_probability(result, level, child, cohort, kind, "variation")[parents] / given, 1
            )
            for kind in (effect, "linear", "nonlinear")
        ]
        values.append(_child_probability(result, level, child, cohort, effect, "paper")[parents])
        labels = np.broadcast_arrays(parents[:, None], child, np.array(covariates, dtype=int))
        parts.append(np.column_stack([array.ravel() for array in (*labels, *values)]))
    columns = ["parent", "child", "covariate", "probability", "linear", "nonlinear", "paper_score"]
    table = pd.DataFrame(np.vstack(parts), columns=columns).astype(dict.fromkeys(columns[:3], int))
    probability = table["probability"].to_numpy()
    table = table.assign(q_value=q_values(probability))[selected(probability, fdr)]
    return table.sort_values("probability", ascending=False, kind="stable")

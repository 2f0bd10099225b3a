"""Which covariates an edge varies with."""

import numpy as np
import pandas as pd

from ..draws import Result
from ..model.design import Term
from ..posterior.summaries import on_probability, parameter_means, zeros
from . import tuning
from .evidence import Evidence

EFFECTS = ("any", "linear", "nonlinear")
MEASURES = ("variation", "paper")

_KEYS = ["parent", "child", "covariate"]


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


def chances(evidence: Evidence, level: int, child: int, effect: str = "any") -> np.ndarray:
    """(parent, the child's own covariates): that the edge varies with each, given that the pair is joined.

    Where only its reverse is tested, that speaks for the pair. An edge without a test keeps the prior.
    """
    sources, table = evidence.result.problem.design.sources(child), evidence.effects(level, effect)
    parents, children, covariates, probability = (table[name].to_numpy() for name in (*_KEYS, "probability"))
    answer = np.full(
        (len(evidence.skeleton.tested), len(sources)), 1 - (1 - tuning.PRIOR) ** (1 / len(sources))
    )
    for near, far in ((parents, children), (children, parents)):
        rows = np.flatnonzero(near == child)
        row, place = np.nonzero(covariates[rows, None] == sources)
        answer[far[rows[row]], place] = probability[rows[row]]
    return answer


def covariate_probability(evidence: Evidence, levels: list[int], effect: str, measure: str) -> np.ndarray:
    """(level, parent, child, covariate), NaN where the child's edges lack the covariate."""
    result = evidence.result
    p = len(result.levels.edges)
    answer = zeros(
        (len(levels), p, p, result.problem.data.x.shape[1] + len(result.problem.design.pairs)), "tau="
    )
    answer[:] = np.nan
    for place, level in enumerate(levels):
        on = on_probability(result.levels, level)
        for child in range(p):
            if sources := list(result.problem.design.sources(child)):
                answer[place, :, child][:, sources] = (
                    _paper_scores(result, level, child, effect)
                    if measure == "paper"
                    else chances(evidence, level, child, effect) * on[:, child, None]
                )
    return answer


def effect_table(evidence: Evidence, level: int, edges: pd.DataFrame, effect: str = "any") -> pd.DataFrame:
    """The rows of `Evidence.effects` for some edges, the surest first. Labels are positions."""
    table, wanted = evidence.effects(level, effect), np.zeros_like(evidence.skeleton.tested)
    wanted[edges["parent"], edges["child"]] = True
    table = table[wanted[table["parent"], table["child"]]]
    return table.sort_values(["q_value", "probability"], ascending=[True, False], ignore_index=True)


def with_parts(evidence: Evidence, level: int, table: pd.DataFrame, effect: str) -> pd.DataFrame:
    """Rows of an `effect_table`, with `linear`, `nonlinear` and `paper_score` before their `q_value`."""
    result, parts = evidence.result, {}
    for part in EFFECTS[1:]:
        effects = evidence.effects(level, part) if len(table) else table
        parts[part] = table[_KEYS].merge(effects, "left", _KEYS)["probability"].to_numpy()
    scores = [
        _paper_scores(result, level, child, effect)[
            parent, result.problem.design.sources(child).index(covariate)
        ]
        for parent, child, covariate in table[_KEYS].to_numpy().tolist()
    ]
    return table.drop(columns="q_value").assign(
        **parts, paper_score=np.array(scores), q_value=table["q_value"]
    )

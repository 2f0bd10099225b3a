"""Which covariates an edge varies with."""

from functools import cache

import numpy as np
import pandas as pd

from ..draws import Result
from ..posterior.summaries import on_probability, parameter_means, zeros
from . import tuning
from .evidence import Evidence

EFFECTS = ("any", "linear", "nonlinear")
MEASURES = ("variation", "paper")

_KEYS = ["parent", "child", "covariate"]


def _paper_scores(result: Result, level: int, child: int, effect: str) -> np.ndarray:
    """(parent, the child's covariates): the largest score among the terms that make each one's effect."""
    scores, sources = parameter_means(result, level, child, "scores"), result.problem.design.sources(child)
    answer = np.zeros((len(sources), len(scores)))
    for term, column in zip(result.problem.design.terms(child), scores.T, strict=True):
        if effect in ("any", "nonlinear" if term.nonlinear else "linear"):
            np.maximum(best := answer[sources.index(term.covariate)], column, out=best)
    return answer.T


def chances(evidence: Evidence, level: int, child: int, effect: str = "any") -> np.ndarray:
    """(parent, the child's covariates): that the edge varies with each, given that the pair is joined.

    Where only its reverse is tested, that speaks for the pair. An edge without a test keeps the prior.
    """
    sources, table = evidence.result.problem.design.sources(child), evidence.effects(level, effect)
    parents, children, covariates, probability = (table[name].to_numpy() for name in (*_KEYS, "probability"))
    prior = 1 - (1 - tuning.PRIOR) ** (1 / len(sources))
    answer = np.full((len(evidence.skeleton.tested), len(sources)), prior)
    for near, far in ((parents, children), (children, parents)):
        rows = np.flatnonzero(near == child)
        row, place = np.nonzero(covariates[rows, None] == sources)
        answer[far[rows[row]], place] = probability[rows[row]]
    return answer


def covariate_probability(evidence: Evidence, levels: list[int], effect: str, measure: str) -> np.ndarray:
    """(level, parent, child, covariate), NaN where the child's edges lack the covariate."""
    result, design, p = evidence.result, evidence.result.problem.design, len(evidence.skeleton.tested)
    answer = zeros((len(levels), p, p, len(design.bases) + len(design.pairs)), "tau=")
    answer[:] = np.nan
    for place, level in enumerate(levels):
        on = on_probability(result.levels, level)
        for child in range(p):
            if sources := list(design.sources(child)):
                answer[place, :, child][:, sources] = (
                    _paper_scores(result, level, child, effect)
                    if measure == "paper"
                    else chances(evidence, level, child, effect) * on[:, child, None]
                )
    return answer


def effect_table(evidence: Evidence, level: int, edges: pd.DataFrame, effect: str = "any") -> pd.DataFrame:
    """The rows of `Evidence.effects` for some edges, the surest first. Labels are positions."""
    table = evidence.effects(level, effect).merge(edges[["parent", "child"]])
    return table.sort_values(["q_value", "probability"], ascending=[True, False], ignore_index=True)


def with_parts(evidence: Evidence, level: int, table: pd.DataFrame, effect: str) -> pd.DataFrame:
    """Rows of an `effect_table`, with `linear`, `nonlinear` and `paper_score` before their `q_value`."""
    result, parts = evidence.result, {}
    for part in EFFECTS[1:]:
        effects = evidence.effects(level, part) if len(table) else table
        parts[part] = table[_KEYS].merge(effects, "left", _KEYS)["probability"].to_numpy()
    sources = result.problem.design.sources
    of_child = cache(lambda child: _paper_scores(result, level, child, effect))
    scores = np.array([of_child(h)[j, sources(h).index(k)] for j, h, k in table[_KEYS].to_numpy().tolist()])
    return table.drop(columns="q_value").assign(**parts, paper_score=scores, q_value=table["q_value"])

"""Which covariates an edge varies with."""

import numpy as np
import pandas as pd

from ..draws import Result
from ..model.design import Term
from ..posterior.arguments import position_table
from ..posterior.strengths import too_few
from ..posterior.summaries import on_probability, parameter_means, zeros
from .evidence import Ends, Evidence, adjusted, chance, ends_of

EFFECTS = ("any", "linear", "nonlinear")
MEASURES = ("variation", "paper")

_RESERVE = 0.03  # see `adjusted`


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


def _chances(evidence: Evidence, ends: Ends, tau: float, effect: str) -> np.ndarray:
    """(the child's own covariates,) given that the pair is joined. A part is no likelier than the whole."""
    parts = [evidence.findings(ends, kind) for kind in {"any", effect}]
    return np.min([[chance(finding, tau, len(part)) for finding in part] for part in parts], axis=0)


def chances_of(evidence: Evidence, parent: int, child: int, tau: float, effect: str) -> np.ndarray:
    """`_chances` for any edge. Where only its reverse is tested, that speaks for the pair."""
    design, tested = evidence.result.problem.design, evidence.skeleton.tested
    own = _chances(evidence, (parent, child), tau, effect)
    if tested[parent, child] or not tested[child, parent]:
        return own
    found = dict(zip(design.sources(parent), _chances(evidence, (child, parent), tau, effect), strict=True))
    return np.array([found.get(k, prior) for k, prior in zip(design.sources(child), own, strict=True)])


def _variation(evidence: Evidence, level: int, child: int, on: np.ndarray, effect: str) -> np.ndarray:
    """(parent, the child's own covariates)."""
    tau, tested = evidence.result.settings.taus[level], evidence.skeleton.tested
    answer = np.tile(_chances(evidence, (child, child), tau, effect), (len(on), 1))  # never tested: the prior
    for parent in np.flatnonzero(tested[:, child] | tested[child]).tolist():
        answer[parent] = chances_of(evidence, parent, child, tau, effect)
    return answer * on[:, child, None]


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
            if own := list(result.problem.design.sources(child)):
                answer[place, :, child][:, own] = (
                    _paper_scores(result, level, child, effect)
                    if measure == "paper"
                    else _variation(evidence, level, child, on, effect)
                )
    return answer


def effect_table(evidence: Evidence, level: int, edges: pd.DataFrame, effect: str = "any") -> pd.DataFrame:
    """`probability` and `q_value` for every covariate of a level's selected edges, the surest first.

    Labels are positions. With the `effect` "alone", a covariate need not be told apart from the others.
    """
    result, rows = evidence.result, []
    tau, pairs = result.settings.taus[level], ends_of(edges)
    evidence.prepare(ends for ends in pairs if result.problem.design.sources(ends[1]))
    for ends, joined in zip(pairs, edges["probability"], strict=True):
        if own := result.problem.design.sources(ends[1]):
            chances = joined * _chances(evidence, ends, tau, effect)
            for k, probability, finding in zip(own, chances, evidence.findings(ends, effect), strict=True):
                rows.append([*ends, k, probability, finding.p_value_at(tau), evidence.evident(ends)])
    table = position_table(rows, ["parent", "child", "covariate", "probability", "q_value", "weight"])
    weight = table.pop("weight").to_numpy()
    each = len(table) / max(len(pairs), 1)
    table["q_value"] = adjusted(table["q_value"].to_numpy(), weight, len(result.levels.edges), _RESERVE, each)
    return table.sort_values(["q_value", "probability"], ascending=[True, False], ignore_index=True)


def with_parts(
    evidence: Evidence, level: int, edges: pd.DataFrame, table: pd.DataFrame, effect: str
) -> pd.DataFrame:
    """Rows of an `effect_table`, with `linear`, `nonlinear` and `paper_score` before their `q_value`."""
    result, tau, rows = evidence.result, evidence.result.settings.taus[level], []
    joined, on = edges.set_index(["parent", "child"])["probability"], on_probability(result.levels, level)
    for parent, child, covariate in table[["parent", "child", "covariate"]].to_numpy().tolist():
        place = result.problem.design.sources(child).index(covariate)
        parts = [
            joined[parent, child] * _chances(evidence, (parent, child), tau, part)[place]
            for part in EFFECTS[1:]
        ]
        if too_few(result, on[parent, child], on[child, parent]):
            parent, child = child, parent
        scores = _paper_scores(result, level, child, effect)[parent]
        rows.append(
            [
                *parts,
                dict(zip(result.problem.design.sources(child), scores, strict=True)).get(covariate, 0),
            ]
        )
    parts = position_table(rows, ["linear", "nonlinear", "paper_score"]).set_axis(table.index)
    return pd.concat([table.drop(columns="q_value"), parts, table["q_value"]], axis=1)

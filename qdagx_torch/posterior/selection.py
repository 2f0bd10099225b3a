"""Which edges to report, by the Bayesian false discovery rate."""

import numpy as np
import pandas as pd

from ..sampler.draws import Result
from .blocks import edge_at, edges_at
from .cohort import Cohort
from .summaries import chain_means, edge_means, prevalence

_SETTLED = 0.9  # the probability from which a direction is no longer called open
_Z = 1.96
_ROUNDING = 1e-9


def q_values(probability: np.ndarray) -> np.ndarray:
    """For each claim, the expected share of false ones among all that are at least as probable."""
    values, place, counts = np.unique(-probability, return_inverse=True, return_counts=True)
    return (np.cumsum((1 + values) * counts) / np.cumsum(counts))[place]


def selected(probability: np.ndarray, fdr: float) -> np.ndarray:
    """A mask of the most probable claims whose expected share of false ones is at most `fdr`.

    Many sure claims leave room under the rate for a few that are almost surely false. Those are left out:
    a claim must be likelier than not, or, for a rate above a half, likelier than `1 - fdr`.
    """
    return (q_values(probability) <= fdr + _ROUNDING) & (probability > min(0.5, 1 - fdr))


def edge_table(result: Result, level: int, fdr: float, cohort: Cohort) -> pd.DataFrame:
    """The selected pairs of a level, surest first. `parent` and `child` are positions.

    `cohort` is the fitted one.
    """
    by_chain = chain_means(result.levels, level, of_share=False)
    # Whole counts, so that pairs that tie do so exactly.
    total = result.settings.chains * result.settings.draws
    counts = np.rint(by_chain.sum(axis=0) * result.settings.draws)
    first, second = np.nonzero(np.triu(counts + counts.T))
    joined = (counts[first, second] + counts[second, first]) / total
    keep = selected(joined, fdr)
    first, second = first[keep], second[keep]
    weighted = _direction_weights(result, by_chain, counts)
    forward = weighted[first, second] >= weighted[second, first]
    parent, child = np.where(forward, first, second), np.where(forward, second, first)

    direction = weighted[parent, child] / (weighted[parent, child] + weighted[child, parent])
    low = _lower_bound(direction, by_chain[:, parent, child] + by_chain[:, child, parent])
    low[~result.problem.constraints.allowed[child, parent]] = 1
    strength = np.zeros(len(parent))
    for place, ends in enumerate(zip(parent, child, strict=True)):
        held, b = edge_means(result, edge_at(result, level, *ends), cohort)
        strength[place] = b.sum() / held.sum() if held.any() else 0
    table = pd.DataFrame(
        {
            "parent": parent,
            "child": child,
            "probability": joined[keep],
            "direction_probability": direction,
            "prevalence": prevalence(result, level)[parent, child],
            "strength": strength,
            "direction_open": (direction < _SETTLED) | (low <= 0.5),
            "direction_low": low,
            "q_value": q_values(joined)[keep],
        }
    )
    return table.sort_values(["probability", "prevalence"], ascending=False, ignore_index=True)


def _direction_weights(result: Result, by_chain: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(parent, child): `counts`, with most of the luck of the guides' last draws taken out.

    A level follows one draw of its guide, so 16 chains are only 16 votes on a direction. But all the guides'
    draws tell how often each way should have come up. So where chains were sent both ways, their counts are
    reweighted to those shares (post-stratification). A pair's total stays as it is.
    """
    if result.guide is None:
        return counts
    sent = result.arcs & ~result.problem.constraints.arcs
    following = (by_chain * sent).sum(axis=0) * result.settings.draws
    due = (
        chain_means(result.guide, 0, of_share=False).sum(axis=0) * following / np.maximum(sent.sum(axis=0), 1)
    )
    share = np.divide(due, due + due.T, out=np.zeros_like(due), where=(both := (due > 0) & (due.T > 0)))
    return np.where(both, counts - following + share * (following + following.T), counts)


def _lower_bound(direction: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Wilson's 95% lower bound on each direction's probability. `joined` is (chain, pair).

    A chain seldom turns an edge, and never against its guide, so it is one vote however many draws it has.
    """
    votes = joined.sum(axis=0) ** 2 / (joined**2).sum(axis=0)  # Kish's effective number
    spread = _Z * np.sqrt(direction * (1 - direction) / votes + (_Z / (2 * votes)) ** 2)
    return (direction + _Z**2 / (2 * votes) - spread) / (1 + _Z**2 / votes)


def individual_table(result: Result, level: int, fdr: float, cohort: Cohort) -> pd.DataFrame:
    """Each individual's selected pairs, the rate held within each individual. Labels are positions."""
    edges = {(edge.parent, edge.child): edge for edge in edges_at(result, level)}
    total = result.settings.chains * result.settings.draws
    floor = min(0.5, 1 - fdr)
    parts = [np.empty((0, 6))]
    for first, second in sorted({(min(ends), max(ends)) for ends in edges}):
        both = [edges.get(ends) for ends in ((first, second), (second, first))]
        if sum(len(edge.rows) for edge in both if edge) <= floor * total:
            continue
        means = np.array(
            [edge_means(result, edge, cohort) if edge else np.zeros((2, len(cohort))) for edge in both]
        )
        counts = np.rint(means[:, 0] * total)
        who = np.flatnonzero(counts.sum(axis=0) > floor * total)
        way, joined = counts[:, who].argmax(axis=0), counts[:, who].sum(axis=0)
        ends = np.array([[first, second], [second, first]])[way]
        strength = means[way, 1, who] / means[way, 0, who]
        parts.append(np.column_stack([who, ends, joined / total, counts[way, who] / joined, strength]))
    columns = ["individual", "parent", "child", "probability", "direction_probability", "strength"]
    table = pd.DataFrame(np.vstack(parts), columns=columns).astype(dict.fromkeys(columns[:3], int))
    table = table.sort_values(["individual", "probability"], ascending=[True, False], ignore_index=True)
    own = np.split(table["probability"].to_numpy(), np.flatnonzero(np.diff(table["individual"])) + 1)
    return table[np.concatenate([selected(probability, fdr) for probability in own])]

"""Which edges to report, by the Bayesian false discovery rate."""

import numpy as np
import pandas as pd

from .._threads import in_threads
from ..draws import Result
from .arguments import position_table
from .directions import (
    allowing,
    level_arrows,
    level_directions,
    missed_pairs,
    open_spreads,
    pair_probability,
    scale_word,
    shape_words,
)
from .strengths import Cohort, carried, edges_at, standard_unit, too_few, turning_factor
from .summaries import draw_counts, edge_means, fitted_means, prevalence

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


def joined_probability(result: Result, counts: np.ndarray) -> np.ndarray:
    """(p, p), symmetric: the probability that a pair is joined, from a level's `draw_counts`."""
    chains, missed = pair_chances(result)
    return pair_probability(result, np.array([counts, counts.T]), np.array([chains, chains.T]), missed)


def pair_chances(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The last two arguments of `pair_probability`, for all pairs."""
    chains = allowing(result)
    if (orders := result.orders) is None:
        return chains, np.zeros(chains.shape, bool)
    # The reverse of a spread is a curve at every level, and so hides at which ones the spread acts.
    reverse = open_spreads(orders).T
    return chains * ~reverse, missed_pairs(orders)


def edge_table(result: Result, level: int, fdr: float, cohort: Cohort) -> pd.DataFrame:
    """The selected pairs of a level, surest first. `parent` and `child` are positions.

    `cohort` is the fitted one.
    """
    counts, shares = draw_counts(result, level), prevalence(result, level)
    first, second = np.nonzero(np.triu(counts + counts.T))
    joined = joined_probability(result, counts)[first, second]
    keep = selected(joined, fdr)
    ways = level_directions(result, level, first[keep], second[keep])
    parent, child, is_open = ways["parent"], ways["child"], ways["reason"] != ""
    # How the chains' orders split on an open pair says nothing of how many individuals have it.
    either_way = is_open & (result.orders is not None)
    either_way |= too_few(result, counts[parent, child], counts[child, parent])
    strengths = list(
        in_threads(lambda k: _strength(result, level, parent[k], child[k], cohort), range(len(child)))
    )
    table = pd.DataFrame(
        {
            "parent": parent,
            "child": child,
            "probability": joined[keep],
            "direction_probability": ways["direction_probability"],
            "prevalence": shares[parent, child] + either_way * shares[child, parent],
            "strength": np.reshape(strengths, (-1, 2))[:, 0],
            "direction_open": is_open,
            "direction_low": ways["direction_low"],
            "q_value": q_values(joined)[keep],
            "reason": pd.Series(ways["reason"], dtype=str),
            "shape": pd.Series(shape_words(result, parent, child), dtype=str),
            "scale": pd.Series([scale_word(result.problem, own) for own in child], dtype=str),
            "standardized": np.reshape(strengths, (-1, 2))[:, 1],
        }
    )
    return table.sort_values(["probability", "prevalence"], ascending=False, ignore_index=True)


def _strength(result: Result, level: int, parent: int, child: int, cohort: Cohort) -> tuple[float, float]:
    """In the user's units, and standardised."""
    edge = carried(result, level, parent, child)
    held, b = fitted_means(result, edge, cohort)
    strength = b.sum() / held.sum() if held.any() else 0
    if edge.parent == parent:
        return strength, strength * standard_unit(result, edge)
    factor, sds = turning_factor(result, edge), result.problem.y[:, [parent, child]].std(axis=0)
    return strength * factor, strength * standard_unit(result, edge) * factor * (sds[0] / sds[1]) ** 2


def individual_table(result: Result, level: int, fdr: float, cohort: Cohort) -> pd.DataFrame:
    """Each individual's selected pairs, the rate held within each individual. Labels are positions."""
    edges = {(edge.parent, edge.child): edge for edge in edges_at(result, level)}
    anyone = draw_counts(result, level)
    arrows = None if result.orders is None else level_arrows(result, result.orders, anyone)
    (chains, missed), floor = pair_chances(result), min(0.5, 1 - fdr)
    parts = []
    for first, second in np.argwhere(np.triu(joined_probability(result, anyone) > floor)).tolist():
        pair = np.array([[first, second], [second, first]])
        both = [edges.get(ends) for ends in ((first, second), (second, first))]
        means = np.array(
            [edge_means(result, edge, cohort) if edge else np.zeros((2, len(cohort))) for edge in both]
        )
        counts = np.rint(means[:, 0] * result.settings.chains * result.settings.draws)
        joined = pair_probability(result, counts, chains[*pair][:, None], missed[first, second])
        who = np.flatnonzero(joined > floor)
        if arrows is None:
            way = counts[:, who].argmax(axis=0)
            direction = counts[way, who] / counts[:, who].sum(axis=0)
        else:
            way = np.full(len(who), int(arrows.shown[second, first]))
            direction = arrows.direction[*pair[way].T]
        turned = too_few(result, counts[way, who], counts[1 - way, who])
        strength = means[way ^ turned, 1, who] / means[way ^ turned, 0, who]
        if turned.any():
            strength[turned] *= turning_factor(result, edges[*pair[1 - way[0]]])
        parts.append(np.column_stack([who, pair[way], joined[who], direction, strength]))
    columns = ["individual", "parent", "child", "probability", "direction_probability", "strength"]
    table = position_table(parts, columns)
    table = table.sort_values(["individual", "probability"], ascending=[True, False], ignore_index=True)
    own = np.split(table["probability"].to_numpy(), np.flatnonzero(np.diff(table["individual"])) + 1)
    return table[np.concatenate([selected(probability, fdr) for probability in own])]

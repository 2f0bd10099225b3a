"""Which edges to report, by the Bayesian false discovery rate."""

import numpy as np
import pandas as pd

from .._threads import in_threads
from .arguments import position_table
from .directions import scale_word, shape_words
from .level import Level
from .strengths import Cohort, standard_unit
from .summaries import edge_means

_ROUNDING = 1e-9


def q_values(probability: np.ndarray) -> np.ndarray:
    """For each claim, the mean of 1 - probability over all claims that are at least as probable."""
    values, place, counts = np.unique(-probability, return_inverse=True, return_counts=True)
    return (np.cumsum((1 + values) * counts) / np.cumsum(counts))[place]


def selected(probability: np.ndarray, fdr: float) -> np.ndarray:
    """A mask of the most probable claims whose expected share of false ones is at most `fdr`.

    Many sure claims leave room under the rate for a few that are almost surely false. Those are left out:
    a claim must be likelier than not, or, for a rate above a half, likelier than `1 - fdr`.
    """
    return (q_values(probability) <= fdr + _ROUNDING) & (probability > min(0.5, 1 - fdr))


def edge_table(level: Level, fdr: float) -> pd.DataFrame:
    """The selected pairs, surest first. `parent` and `child` are positions."""
    result, joined = level.result, level.pairs["probability"].to_numpy()
    pairs = level.pairs.assign(q_value=q_values(joined))[selected(joined, fdr)].reset_index(drop=True)
    parents, children = pairs["parent"].to_numpy(), pairs["child"].to_numpy()

    def into(child: int) -> np.ndarray:
        edges = [level.edge(parent, child) for parent in parents[children == child].tolist()]
        bounds = np.array([level.interval(edge, level.strength(edge)) for edge in edges])
        return np.column_stack([bounds, bounds[:, 0] * [standard_unit(result, edge) for edge in edges]])

    sizes, distinct = np.empty((len(pairs), 4)), np.unique(children).tolist()
    for child, found in zip(distinct, in_threads(into, distinct), strict=True):
        sizes[children == child] = found
    table = pairs[["parent", "child", "probability", "direction_probability"]].assign(
        prevalence=level.prevalence()[parents, children],
        strength=sizes[:, 0],
        direction_open=(pairs["reason"] != "").astype(bool),
        **{name: pairs[name] for name in ("direction_low", "q_value", "reason")},
        shape=pd.Series(shape_words(result, parents, children), dtype=str),
        scale=pd.Series([scale_word(result.problem, child) for child in children], dtype=str),
        lower=sizes[:, 1],
        upper=sizes[:, 2],
        standardized=sizes[:, 3],
    )
    return table.sort_values(["probability", "prevalence"], ascending=False, ignore_index=True)


def individual_table(level: Level, fdr: float, cohort: Cohort) -> pd.DataFrame:
    """Each individual's selected pairs, the rate held within each individual. Labels are positions."""
    floor, parts = min(0.5, 1 - fdr), []
    for row in level.pairs[level.pairs["probability"] > floor].itertuples():
        joined, b = edge_means(level.result, level.edge(row.parent, row.child), cohort)
        who = np.flatnonzero(joined > floor)
        fields = (
            who,
            row.parent,
            row.child,
            joined[who].clip(max=1),
            row.direction_probability,
            b[who] / joined[who],
        )
        parts.append(np.column_stack(np.broadcast_arrays(*fields)))
    columns = ["individual", "parent", "child", "probability", "direction_probability", "strength"]
    table = position_table(parts, columns)
    table = table.sort_values(["individual", "probability"], ascending=[True, False], ignore_index=True)
    each = np.split(table["probability"].to_numpy(), np.flatnonzero(np.diff(table["individual"])) + 1)
    return table[np.concatenate([selected(probability, fdr) for probability in each])]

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
_COLUMNS = ["parent", "child", "probability", "direction_probability", "prevalence", "strength"]
_COLUMNS += ["direction_open", "direction_low", "q_value", "reason", "shape", "scale"]
_COLUMNS += ["lower", "upper", "standardized"]


def q_values(probability: np.ndarray, family: np.ndarray | int = 0) -> np.ndarray:
    """For each claim, the mean of 1 - probability over those of its `family` that are no less sure."""
    keys = family + 1j * (1 - probability)  # NumPy sorts them by family, and then by the chance of an error
    ordered = np.sort(keys)
    first, last = ordered.real.searchsorted(keys.real), ordered.searchsorted(keys, "right")
    errors = np.r_[0, ordered.imag.cumsum()]
    return (errors[last] - errors[first]) / (last - first)


def selected(probability: np.ndarray, fdr: float, family: np.ndarray | int = 0) -> np.ndarray:
    """A mask of the most probable claims whose expected share of false ones is at most `fdr`.

    Many sure claims leave room under the rate for a few that are almost surely false. Those are left out:
    a claim must be likelier than not, or, for a rate above a half, likelier than `1 - fdr`.
    """
    return (q_values(probability, family) <= fdr + _ROUNDING) & (probability > min(0.5, 1 - fdr))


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
    pairs[["strength", "lower", "upper", "standardized"]] = sizes
    scales = pd.Series([scale_word(result.problem, child) for child in children], dtype=str)
    table = pairs.assign(shape=shape_words(result, pairs), scale=scales)[_COLUMNS]
    return table.sort_values(["probability", "prevalence"], ascending=False, ignore_index=True)


def individual_table(level: Level, fdr: float, cohort: Cohort) -> pd.DataFrame:
    """Each individual's selected pairs, the rate held within each individual. Labels are positions."""
    floor, parts = min(0.5, 1 - fdr), []
    for row in level.pairs[level.pairs["probability"] > floor].itertuples():
        joined, b = edge_means(level.result, level.edge(row.parent, row.child), cohort)
        who = np.flatnonzero(joined > floor)
        numbers = joined[who].clip(max=1), row.direction_probability, b[who] / joined[who]
        parts.append(np.column_stack(np.broadcast_arrays(who, row.parent, row.child, *numbers)))
    table = position_table(parts, ["individual", *_COLUMNS[:4], "strength"])
    table = table.sort_values(["individual", "probability"], ascending=[True, False], ignore_index=True)
    return table[selected(table["probability"].to_numpy(), fdr, table["individual"].to_numpy())]

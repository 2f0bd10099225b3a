"""Edges that are shown one way while the chains carry them the other, so that the reverse must stand in.

The chains' orders follow the likelihood, which a second score can overrule for an open arrow.
"""

import numpy as np

from ..draws import Result
from .blocks import Edge, edge_at, level_rows, pooled_draws

_FEWEST = 0.05  # the least share of a pair's draws that an edge's own numbers rest on


def too_few(result: Result, own: np.ndarray | int, reverse: np.ndarray | int) -> np.ndarray:
    """Whether the reverse stands in, from the two ways' numbers or shares of draws."""
    return np.less(own, _FEWEST * (own + reverse)) & (result.orders is not None)


def carried(result: Result, level: int, parent: int, child: int) -> Edge:
    """The edge whose draws describe the arrow from `parent` to `child`: itself, or its reverse."""
    edge, reverse = edge_at(result, level, parent, child), edge_at(result, level, child, parent)
    return reverse if too_few(result, len(edge.rows), len(reverse.rows)) else edge


def turning_factor(result: Result, edge: Edge) -> float:
    """What takes the edge's strength to that of its reverse, with the child's other usual parents held fixed.

    It is the ratio of the two ends' variances given those parents, which is exact for least squares.
    """
    y, records = result.problem.data.y, result.levels.edges[edge.child]
    draws = np.bincount(records.parent[level_rows(records, edge.level)], minlength=y.shape[1])
    draws[edge.parent] = 0
    ends, others = (
        (y[:, columns] - y[:, columns].mean(axis=0)) / result.problem.design.scale[columns]
        for columns in ([edge.parent, edge.child], np.flatnonzero(draws > pooled_draws(result) / 2))
    )
    left = (ends - others @ np.linalg.lstsq(others, ends)[0]).var(axis=0) + 1e-12 * ends.var(axis=0)
    parent, child = left * result.problem.design.scale[[edge.parent, edge.child]] ** 2
    return float(parent / child)

"""Turning stored coefficients back into draws of b, a small block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..draws import Records, Result
from .cohort import Cohort

_BLOCK = 1 << 16  # numbers in a block: few enough to stay in a core's cache
_FEWEST_INDIVIDUALS = 16  # narrower blocks waste the matrix product


class Edge(NamedTuple):
    """One edge at one level. `rows` index its child's `Records`: the draws in which it is on for anyone."""

    level: int
    parent: int
    child: int
    rows: np.ndarray


class Block(NamedTuple):
    """Draws of one edge for some individuals. Both arrays are (individuals, rows); `b` is standardised."""

    individuals: slice
    on: np.ndarray
    b: np.ndarray


def pooled_draws(result: Result) -> int:
    """The number of draws of a level, over all chains."""
    return result.settings.chains * result.settings.draws


def draw_numbers(result: Result, records: Records, rows: np.ndarray | slice) -> np.ndarray:
    """Each row's place among its level's pooled draws."""
    return records.chain[rows].astype(np.intp) * result.settings.draws + records.draw[rows]


def unit(result: Result, edge: Edge) -> float:
    """The factor that takes b from the sampler's units to the user's."""
    scale = result.problem.design.scale
    return float(scale[edge.child] / scale[edge.parent])


def level_rows(records: Records, level: int) -> slice:
    start, stop = records.level.searchsorted(np.array([level, level + 1], records.level.dtype)).tolist()
    return slice(start, stop)


def edge_at(result: Result, level: int, parent: int, child: int) -> Edge:
    records = result.levels.edges[child]
    span = level_rows(records, level)
    return Edge(level, parent, child, span.start + np.flatnonzero(records.parent[span] == parent))


def edges_into(result: Result, level: int, child: int) -> Iterator[Edge]:
    """The child's edges that are on in some draw."""
    records = result.levels.edges[child]
    span = level_rows(records, level)
    rows = span.start + np.argsort(records.parent[span], kind="stable")
    parents, starts = np.unique(records.parent[rows], return_index=True)
    for parent, own in zip(parents.tolist(), np.split(rows, starts)[1:], strict=True):
        yield Edge(level, parent, child, own)


def edges_at(result: Result, level: int) -> Iterator[Edge]:
    """Every edge that is on in some draw of the level."""
    for child in range(len(result.levels.edges)):
        yield from edges_into(result, level, child)


def blocks(records: Records, rows: np.ndarray, matrix: np.ndarray) -> Iterator[Block]:
    """b = theta * 1(|theta| > t) for the given rows and the individuals of a design matrix."""
    # In float64, whether an individual has the edge does not depend on who else is asked about.
    coefficients = records.coefficients.take(rows, axis=0).astype(float).T
    threshold = records.threshold[rows].astype(float)
    step = max(_FEWEST_INDIVIDUALS, _BLOCK // max(len(rows), 1))
    for start in range(0, len(matrix), step):
        individuals = slice(start, start + step)
        theta = matrix[individuals] @ coefficients
        on = np.abs(theta) > threshold
        theta *= on
        yield Block(individuals, on, theta)


def edge_blocks(result: Result, edge: Edge, cohort: Cohort) -> Iterator[Block]:
    return blocks(result.levels.edges[edge.child], edge.rows, cohort.matrix(edge.child))

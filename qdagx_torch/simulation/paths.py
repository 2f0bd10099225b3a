"""Which arrows an effect rests on, and which of them may point the other way."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from ..posterior.level import Level
from .chains import noise_rows
from .forward import Unrolled

TURNED_BATCHES = 4  # of draws, that are simulated again with the open arrows turned at random


class Paths(NamedTuple):
    """From a cause to an outcome. All are nodes.

    Attributes:
        shown: The (parent, child) arrows that lie on a path as they are shown.
        sure: Whether settled arrows make a path.
        backwards: Whether the arrows as shown lead from the outcome to the cause.
        turnable: The ends of the open arrows that lie on a path, one way round or the other; not the cause.
    """

    shown: list[tuple[int, int]]
    sure: bool
    backwards: bool
    turnable: tuple[int, ...]


def likely_arrows(levels: Sequence[Level]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(parent, child) masks of the pairs that some level finds likelier than not: shown, settled and open.

    The last holds both ways.
    """
    shown, sure = np.zeros((2, *levels[0].probability.shape), bool)
    for pairs in (level.likely for level in levels):
        shown[pairs["parent"], pairs["child"]] = True
        sure[pairs["parent"], pairs["child"]] |= ~pairs["direction_open"].to_numpy()
    return shown, sure, (shown | shown.T) & ~(sure | sure.T)


class Cause:
    """The `likely_arrows` between `Unrolled` nodes, as seen from one of them."""

    def __init__(self, levels: Sequence[Level], nodes: Unrolled, node: int) -> None:
        shown, sure = map(nodes.graph, likely_arrows(levels)[:2])
        self._node, self._open, settled = node, (shown | shown.T) & ~(sure | sure.T), nx.DiGraph(sure)
        above = np.isin(np.arange(nodes.count), list(nx.ancestors(settled, node)))
        self._shown, self._possible = nx.DiGraph(shown), nx.DiGraph((sure | self._open) & ~above)
        self._below = {graph: nx.descendants(graph, node) | {node} for graph in (self._shown, self._possible)}
        self._surely_below, self._above = nx.descendants(settled, node), nx.ancestors(self._shown, node)
        self._parents = np.flatnonzero(sure[:, node] | (self._open[node] & above))
        self._neighbours = np.flatnonzero(self._open[node] & ~above)

    def paths_to(self, outcome: int) -> Paths:
        cause, turnable = self._node, set[int]()
        shown, possible = (_between(graph, below, cause, outcome) for graph, below in self._below.items())
        if open_edges := [ends for ends in possible if self._open[ends]]:
            # An edge lies on a path that repeats no node if it shares a cycle with one that joins the ends.
            blocks = nx.biconnected_components(nx.Graph([(cause, outcome), *possible]))
            block = next(nodes for nodes in blocks if {cause, outcome} <= nodes)
            turnable = {end for ends in open_edges if {*ends} <= block for end in ends} - {cause}
        return Paths(shown, outcome in self._surely_below, outcome in self._above, tuple(sorted(turnable)))

    def some_parents(self, rng: np.random.Generator) -> np.ndarray:
        """Its parents in any case, and a random set of the others that an open arrow joins to it."""
        return np.r_[self._parents, self._neighbours[rng.random(len(self._neighbours)) < rng.random()]]


def _between(graph: nx.DiGraph, below: set[int], cause: int, outcome: int) -> list[tuple[int, int]]:
    """The edges on walks from the cause to the outcome that pass through neither. All are `below` it."""
    if outcome not in below:
        return []
    nodes = _reached(graph.succ, cause, outcome, _reached(graph.pred, outcome, cause, below))
    return [(j, h) for j in nodes - {outcome} for h in graph.succ[j] if h in nodes and h != cause]


def _reached(neighbours: Mapping, start: int, end: int, among: Container[int]) -> set[int]:
    """By walks that keep `among` some nodes and stop at the `end`. networkx's views are far slower."""
    reached, pending = {start}, [start]
    while pending:
        new = [node for node in neighbours[pending.pop()] if node in among and node not in reached]
        reached.update(new)
        pending += (node for node in new if node != end)
    return reached


def adjusted_slope(
    level: Level, z: np.ndarray, cause: int, response: int, parents: np.ndarray, rng: np.random.Generator
) -> float:
    """A draw of the cause's effect on a response, if it had these parents. `z` holds the fitted rows.

    Whatever the rest of the graph, a linear effect is the slope on the cause given the cause's parents
    (Maathuis, Kalisch and Bühlmann, 2009). It is fitted by least squares, with lines in its covariates.
    """
    if response in parents:
        return 0.0
    rows = noise_rows(level.result, response)
    y = z[rows[:, None], [cause, response, *parents[parents < z.shape[1]]]]
    given = np.c_[level.fitted.lines(cause)[rows], y[:, 2:]]
    left, outcome = (y[:, :2] - given @ np.linalg.lstsq(given, y[:, :2])[0]).T
    weights = left / max(left @ left, 1e-12)
    slope = float(weights @ outcome)
    return rng.normal(slope, np.linalg.norm(weights * (outcome - slope * left)))

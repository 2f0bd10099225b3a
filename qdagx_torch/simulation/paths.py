"""Which arrows an effect rests on, and which of them may point the other way."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from ..posterior.level import Level
from .lags import Unrolled


class Paths(NamedTuple):
    """From a cause to an outcome, among the pairs that some level finds likelier than not. All are nodes.

    Attributes:
        shown: The (parent, child) arrows that lie on a path as they are shown.
        sure: Whether settled arrows make a path.
        backwards: Whether the arrows as shown lead from the outcome to the cause.
        turnable: The ends of the open arrows that lie on a path, one way round or the other; not the cause.
        parents, neighbours: The cause's parents in any case, and the others that an open arrow joins to it.
    """

    shown: list[tuple[int, int]]
    sure: bool
    backwards: bool
    turnable: list[int]
    parents: np.ndarray
    neighbours: np.ndarray


def paths_between(levels: Sequence[Level], nodes: Unrolled, cause: int, outcome: int) -> Paths:
    likely = np.array([level.probability > 0.5 for level in levels])
    shown = nodes.graph(np.max(likely, axis=0))
    sure = nodes.graph((likely & [level.settled for level in levels]).any(axis=0))
    unsure = (shown | shown.T) & ~(sure | sure.T)
    settled, as_shown, possible = nx.DiGraph(sure), nx.DiGraph(shown), nx.DiGraph(sure | unsure)
    above = np.isin(np.arange(len(sure)), list(nx.ancestors(settled, cause)))
    possible.remove_nodes_from(set(np.flatnonzero(above).tolist()))
    # An edge lies on a path without a repeated node if it shares a cycle with one that joins the two ends.
    walked = _between(possible, cause, outcome)
    skeleton = nx.Graph([(cause, outcome), *walked])
    block = next(own for own in nx.biconnected_components(skeleton) if {cause, outcome} <= own)
    turnable = {end for ends in walked for end in ends if unsure[ends] and {*ends} <= block}
    return Paths(
        _between(as_shown, cause, outcome),
        nx.has_path(settled, cause, outcome),
        nx.has_path(as_shown, outcome, cause),
        sorted(turnable - {cause}),
        np.flatnonzero(sure[:, cause] | (unsure[cause] & above)),
        np.flatnonzero(unsure[cause] & ~above),
    )


def _between(graph: nx.DiGraph, cause: int, outcome: int) -> list[tuple[int, int]]:
    """The edges on walks from the cause to the outcome that pass through neither."""
    if outcome not in graph:
        return []
    graph = nx.restricted_view(graph, [], [*graph.in_edges(cause), *graph.out_edges(outcome)])
    reached, reaching = nx.descendants(graph, cause) | {cause}, nx.ancestors(graph, outcome) | {outcome}
    return list(graph.subgraph(reached & reaching).edges)

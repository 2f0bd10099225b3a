"""Which arrows an effect rests on, and which of them may point the other way."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from ..posterior.level import Level
from .lags import Unrolled
from .teams import noise_rows

TURNED_TEAMS = 4  # that are simulated again, with the open arrows turned at random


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


class Arrows:
    """The pairs that some level finds likelier than not, between `Unrolled` nodes."""

    def __init__(self, levels: Sequence[Level], nodes: Unrolled) -> None:
        likely = np.array([level.probability > 0.5 for level in levels])
        shown = nodes.graph(np.max(likely, axis=0))
        self._sure = nodes.graph((likely & [level.settled for level in levels]).any(axis=0))
        self.unsure = (shown | shown.T) & ~(self._sure | self._sure.T)
        self._settled, self._shown = nx.DiGraph(self._sure), nx.DiGraph(shown)
        self._possible = nx.DiGraph(self._sure | self.unsure)

    def paths(self, cause: int, outcome: int) -> Paths:
        above, unsure = list(nx.ancestors(self._settled, cause)), self.unsure
        # An edge lies on a path without a repeated node if it shares a cycle with one that joins the ends.
        walked = _between(nx.restricted_view(self._possible, above, []), cause, outcome)
        skeleton = nx.Graph([(cause, outcome), *walked])
        block = next(own for own in nx.biconnected_components(skeleton) if {cause, outcome} <= own)
        turnable = {end for ends in walked for end in ends if unsure[ends] and {*ends} <= block}
        is_above = np.isin(np.arange(len(unsure)), above)
        return Paths(
            _between(self._shown, cause, outcome),
            nx.has_path(self._settled, cause, outcome),
            nx.has_path(self._shown, outcome, cause),
            sorted(turnable - {cause}),
            np.flatnonzero(self._sure[:, cause] | (unsure[cause] & is_above)),
            np.flatnonzero(unsure[cause] & ~is_above),
        )


def _between(graph: nx.DiGraph, cause: int, outcome: int) -> list[tuple[int, int]]:
    """The edges on walks from the cause to the outcome that pass through neither."""
    if outcome not in graph:
        return []
    graph = nx.restricted_view(graph, [], [*graph.in_edges(cause), *graph.out_edges(outcome)])
    reached, reaching = nx.descendants(graph, cause) | {cause}, nx.ancestors(graph, outcome) | {outcome}
    return list(graph.subgraph(reached & reaching).edges)


def some_parents(paths: Paths, rng: np.random.Generator) -> np.ndarray:
    """The cause's parents in any case, and a random set of its open neighbours."""
    near = paths.neighbours
    return np.r_[paths.parents, near[rng.random(len(near)) < rng.random()]]


def adjusted_slope(
    level: Level, z: np.ndarray, cause: int, response: int, parents: np.ndarray, rng: np.random.Generator
) -> float:
    """A draw of the cause's effect on a response, if it had these parents. `z` holds the fitted rows.

    Whatever the rest of the graph, a linear effect is the slope on the cause given the cause's parents
    (Maathuis, Kalisch and Bühlmann, 2009). It is fitted by least squares, with lines in its covariates.
    """
    if response in parents:
        return 0.0
    terms, rows = level.result.problem.design.terms(cause, intercept=True), noise_rows(level.result, response)
    lines = [0, *(term.start for term in terms if not term.nonlinear)]
    y = z[rows[:, None], [cause, response, *parents[parents < z.shape[1]]]]
    given = np.c_[level.fitted.matrix(cause, intercept=True)[rows[:, None], lines], y[:, 2:]]
    left, own = (y[:, :2] - given @ np.linalg.lstsq(given, y[:, :2])[0]).T
    weights = left / max(left @ left, 1e-12)
    slope = float(weights @ own)
    return rng.normal(slope, np.linalg.norm(weights * (own - slope * left)))

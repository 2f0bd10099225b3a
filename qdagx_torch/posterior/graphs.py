"""Acyclic graphs out of draws that need not agree with each other."""

from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np
import pandas as pd

from ..draws import Result
from ..guide.orders import Doubt, Orders
from .arguments import position_table
from .directions import joined_probability, level_arrows, one_order, scored_arrows
from .level import Level
from .selection import individual_table
from .strengths import Cohort, draw_numbers, edge_blocks, edges_at, pooled_draws, unit
from .summaries import draw_counts, prevalence

RULES = ("selected", "draw")

_AGAINST = "this draw runs against the settled direction"


def _grow(arcs: np.ndarray, candidates: Iterable[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Add each candidate in turn to the fixed arcs (which are transitive), unless it would close a cycle.

    Returns a mask of those added, and (ancestor, descendant) reachability, true on the diagonal.
    """
    reach = arcs | np.eye(len(arcs), dtype=bool)
    added = []
    for parent, child in candidates:
        added.append(not reach[child, parent])
        if added[-1] and not reach[parent, child]:
            reach[reach[:, parent].copy()] |= reach[child]
    return np.array(added, dtype=bool), reach


def acyclic_part(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of an edge table that form a DAG: where edges form a cycle, the least probable one goes.

    Under one order they form none. An arrow that a guide has settled never gives way to an open one.
    """
    doubted = table["direction_open"] & (result.orders is not None)
    ranked = table.iloc[np.lexsort([-table["probability"] * table["direction_probability"], doubted])]
    added, _ = _grow(result.problem.constraints.arcs, zip(ranked["parent"], ranked["child"], strict=True))
    return ranked[added].sort_index()


def _settled(result: Result, orders: Orders) -> list[tuple[int, int]]:
    """The settled arrows of the pairs that the scores or some level relate, the surest first."""
    arrows, related = scored_arrows(result, orders), orders.edge + orders.edge.T
    for level in range(len(result.settings.taus)):
        related = np.maximum(related, joined_probability(result, draw_counts(result, level)))
    ends = np.argwhere(arrows.shown & (arrows.doubt == Doubt.NONE) & (related > 0.5))
    rank = np.argsort(-(related * arrows.direction)[*ends.T], kind="stable")
    return [(parent, child) for parent, child in ends[rank]]


def consensus_order(result: Result) -> np.ndarray:
    """(p,) positions, causes first: the chains' own order, if they share one.

    Otherwise it keeps the settled arrows, and then those that the levels favour most.
    """
    if one_order(result):
        return np.argsort(result.arcs[0].sum(axis=0))
    weight = np.sum([prevalence(result, level) for level in range(len(result.settings.taus))], axis=0)
    # The margin decides first; it is the weight itself where a direction is sure.
    margin = weight - weight.T
    parents, children = np.nonzero((margin > 0) | np.triu((margin == 0) & (weight > 0)))
    rank = np.argsort(-margin[parents, children], kind="stable")
    settled = [] if result.orders is None else _settled(result, result.orders)
    favoured = zip(parents[rank], children[rank], strict=True)
    _, reach = _grow(result.problem.constraints.arcs, [*settled, *favoured])
    return np.argsort(reach.sum(axis=0), kind="stable")  # a node has more ancestors than any of its ancestors


def representative_draws(result: Result, level: int, cohort: Cohort) -> np.ndarray:
    """(individuals,) the pooled draw whose adjacency matrix is closest to the individual's posterior mean."""
    total = pooled_draws(result)
    # sum((A - P)^2) is sum(P^2), which no draw changes, plus 1 - 2 P for each edge of the draw.
    distance = np.zeros((total, len(cohort)))
    for edge in edges_at(result, level):
        draws = draw_numbers(result, result.levels.edges[edge.child], edge.rows)
        for block in edge_blocks(result, edge, cohort):
            distance[draws, block.individuals] += block.on.T * (total - 2 * block.on.sum(axis=1))
    return distance.argmin(axis=0)


def representative_table(result: Result, level: int, cohort: Cohort) -> pd.DataFrame:
    """The edges of each individual's representative draw. Labels are positions."""
    total = pooled_draws(result)
    chosen = representative_draws(result, level, cohort)
    wanted = np.bincount(chosen, minlength=total) > 0
    parts = []
    for edge in edges_at(result, level):
        draws = draw_numbers(result, result.levels.edges[edge.child], edge.rows)
        if not wanted[draws].any():
            continue
        for block in edge_blocks(result, edge, cohort):
            who = np.flatnonzero((block.on & (draws == chosen[block.individuals, None])).any(axis=1))
            held = block.on[who].sum(axis=1)
            strength = block.b[who].sum(axis=1) / held * unit(result, edge)
            ends = np.tile([edge.parent, edge.child], (len(who), 1))
            parts.append(np.column_stack([block.individuals.start + who, ends, held / total, strength]))
    return position_table(parts, ["individual", "parent", "child", "probability", "strength"])


def individual_graph(level: Level, one: Cohort, fdr: float, rule: str) -> pd.DataFrame:
    """The edges of one individual's DAG, by one of `RULES`. Labels are positions."""
    if rule == "draw":
        table = representative_table(level.result, level.number, one).drop(columns="individual")
        return _with_doubts(level.result, level.number, table)
    return acyclic_part(level.result, individual_arrows(level, one, fdr))


def individual_arrows(level: Level, one: Cohort, fdr: float) -> pd.DataFrame:
    """One individual's selected edges, with `direction_open` and `reason`."""
    table = individual_table(level, fdr, one).drop(columns="individual")
    reason = table.merge(level.pairs[["parent", "child", "reason"]], "left")["reason"].to_numpy(str)
    return table.assign(direction_open=reason != "", reason=reason)


def _with_doubts(result: Result, level: int, table: pd.DataFrame) -> pd.DataFrame:
    """The edges of a draw, with `direction_open` and `reason` if the fit has a posterior over orders."""
    if result.orders is None:
        return table
    arrows = level_arrows(result, result.orders, draw_counts(result, level))
    ends = table["parent"].to_numpy(), table["child"].to_numpy()
    reason = arrows.reasons(*ends)
    reason = np.where((reason == "") & ~arrows.shown[ends], _AGAINST, reason)
    return table.assign(direction_open=reason != "", reason=reason)


def as_graph(responses: pd.Index, table: pd.DataFrame, tau: float) -> nx.DiGraph:
    """Every response is a node; a table's other columns become plain Python attributes of its edges."""
    labels = responses.tolist()
    graph = nx.DiGraph(tau=tau)
    graph.add_nodes_from(labels)
    for row in table.to_dict("records"):
        graph.add_edge(labels[row.pop("parent")], labels[row.pop("child")], **row)
    return graph


def hub_table(p: int, table: pd.DataFrame) -> pd.DataFrame:
    """Each response's degrees in an edge table, the best connected first. An open arrow leads neither way."""
    degrees, settled = pd.DataFrame({"response": np.arange(p)}), table[~table["direction_open"]]
    for side, end in (("in", "child"), ("out", "parent")):
        degrees[f"{side}_degree"] = np.bincount(settled[end], minlength=p)
        degrees[f"{side}_rank"] = degrees[f"{side}_degree"].rank(method="min", ascending=False).astype(int)
    total = np.bincount(table[["parent", "child"]].to_numpy().ravel(), minlength=p)
    degrees["open_degree"] = total - degrees["in_degree"] - degrees["out_degree"]
    return degrees.iloc[np.argsort(-total, kind="stable")]


def shared_table(levels: Sequence[Level], share: float, fewest: int) -> pd.DataFrame:
    """The edges whose prevalence reaches `share` at the `fewest` levels or more. Labels are positions."""
    result, shares = levels[0].result, np.array([level.prevalence() for level in levels])
    held = (shares >= share - 1e-6) & (shares > 0)  # the stored shares are float32
    parent, child = np.nonzero(held.sum(axis=0) >= fewest)
    table = pd.DataFrame(
        {
            "parent": parent,
            "child": child,
            "levels": held.sum(axis=0)[parent, child],
            "taus": [
                tuple(np.compress(mask, result.settings.taus).tolist()) for mask in held[:, parent, child].T
            ],
            "prevalence": shares.mean(axis=0)[parent, child],
        }
    )
    if result.orders is not None:
        counts = np.sum([draw_counts(result, level.number) for level in levels], axis=0)
        reason = level_arrows(result, result.orders, counts).reasons(parent, child)
        table = table.assign(direction_open=reason != "", reason=reason)
    return table.sort_values(["levels", "prevalence"], ascending=False, ignore_index=True)

"""Acyclic graphs out of draws that need not agree with each other."""

from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np
import pandas as pd

from ..draws import Result
from .arguments import position_table
from .directions import by_pair, direction_table, one_order, scored_arrows
from .level import Level
from .selection import individual_table
from .strengths import Cohort, draw_numbers, edge_blocks, edges_at, pooled_draws, unit
from .summaries import on_probability, prevalence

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
    if one_order(result):
        return table
    doubted = table["direction_open"] & (result.orders is not None)
    ranked = table.iloc[np.lexsort([-table["probability"] * table["direction_probability"], doubted])]
    added, _ = _grow(result.problem.constraints.arcs, zip(ranked["parent"], ranked["child"], strict=True))
    return ranked[added].sort_index()


def consensus_order(result: Result, levels: Iterable[Level]) -> np.ndarray:
    """(p,) positions, causes first: the chains' own order, if they share one.

    Otherwise it keeps the guide's settled arrows, the surest first, and then those that the `levels` favour
    most.
    """
    if one_order(result):
        return np.argsort(result.arcs[0].sum(axis=0))
    candidates = []
    if result.orders is not None:
        table = direction_table(result, [level.likely for level in levels]).query("not direction_open")
        rank = np.argsort(-table["probability"] * table["direction_probability"], kind="stable")
        candidates += table.iloc[rank, :2].to_numpy().tolist()
    weight = np.sum([prevalence(result, level) for level in range(len(result.settings.taus))], axis=0)
    # The margin decides first; it is the weight itself where a direction is sure.
    margin = weight - weight.T
    favoured = np.argwhere((margin > 0) | np.triu((margin == 0) & (weight > 0)))
    candidates += favoured[np.argsort(-margin[*favoured.T], kind="stable")].tolist()
    _, reach = _grow(result.problem.constraints.arcs, candidates)
    return np.argsort(reach.sum(axis=0), kind="stable")  # a node has more ancestors than any of its ancestors


def _closest_draw(result: Result, level: int, one: Cohort) -> pd.DataFrame:
    """The edges of the draw whose adjacency matrix A is closest to the individual's posterior mean P."""
    total, rows, held = pooled_draws(result), [], []
    distance = np.zeros(total)
    for edge in edges_at(result, level):
        [(_, on, b)] = edge_blocks(result, edge, one)
        if len(draws := draw_numbers(result, result.levels.edges[edge.child], edge.rows[on[0]])):
            # sum((A - P)^2) is sum(P^2), which no draw changes, plus 1 - 2 P for each edge of the draw.
            distance[draws] += total - 2 * len(draws)
            rows.append([edge.parent, edge.child, len(draws) / total, b[on].mean() * unit(result, edge)])
            held.append(draws)
    closest = distance.argmin()
    rows = [row for row, draws in zip(rows, held, strict=True) if closest in draws]
    return position_table(rows, ["parent", "child", "probability", "strength"])


def individual_graph(level: Level, one: Cohort, fdr: float, rule: str) -> pd.DataFrame:
    """The edges of one individual's DAG, by one of `RULES`. Labels are positions."""
    if rule == "selected":
        return acyclic_part(level.result, individual_arrows(level, one, fdr))
    table = _closest_draw(level.result, level.number, one)
    return table if level.result.orders is None else _with_reasons(table, level.pairs)


def individual_arrows(level: Level, one: Cohort, fdr: float) -> pd.DataFrame:
    """One individual's selected edges, with `direction_open` and `reason`."""
    return _with_reasons(individual_table(level, fdr, one).drop(columns="individual"), level.pairs)


def _with_reasons(table: pd.DataFrame, pairs: pd.DataFrame) -> pd.DataFrame:
    """Some edges, with the `direction_open` and `reason` of their pairs."""
    shown = by_pair(pairs).reindex(by_pair(table).index).set_axis(table.index)
    reason = shown["reason"].mask(~shown["direction_open"] & (shown["parent"] != table["parent"]), _AGAINST)
    return table.assign(direction_open=(reason != "").astype(bool), reason=reason)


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
    result = levels[0].result
    shares = pd.concat([level.pairs.set_index(["parent", "child"])["prevalence"] for level in levels], axis=1)
    held = (shares >= share - 1e-6).to_numpy()  # the stored shares are float32
    taus = [tuple(np.compress(mask, result.settings.taus).tolist()) for mask in held]
    columns = {"levels": held.sum(axis=1), "taus": taus, "prevalence": shares.sum(axis=1) / len(levels)}
    table = pd.DataFrame(columns).loc[held.sum(axis=1) >= fewest].sort_index().reset_index()
    if result.orders is not None:
        ways = np.sort(table[["parent", "child"]].to_numpy()).T
        counts = [on_probability(result.levels, level.number)[ways, ways[::-1]] for level in levels]
        arrows = scored_arrows(result, result.orders, ways, np.sum(counts, axis=0))
        table = table.join(arrows[["direction_open", "reason"]])
    return table.sort_values(["levels", "prevalence"], ascending=False, ignore_index=True)

"""What is known of the graph beforehand: `order`, `tiers`, `forbidden` and `required`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from .._errors import InputError
from ..data.cells import key, position_of, positions
from ..data.roles import as_list


@dataclass(frozen=True)
class Constraints:
    """All matrices are (parent, child) and boolean.

    Attributes:
        allowed: The edges that may be on.
        arcs: Fixed arcs: a draw's edges and these must be acyclic together.
        required: The edges that everyone has in every draw, and that have no threshold. None if there is
            none.
    """

    allowed: np.ndarray
    arcs: np.ndarray
    required: np.ndarray | None = None

    @property
    def always_on(self) -> np.ndarray:
        return np.zeros_like(self.allowed) if self.required is None else self.required

    @property
    def ordered(self) -> bool:
        """Whether the arcs fix the direction of every pair."""
        p = len(self.arcs)
        return int(self.arcs.sum()) == p * (p - 1) // 2


def make_constraints(
    responses: pd.Index,
    order: Any = None,
    tiers: Any = None,
    forbidden: Any = None,
    required: Any = None,
    lagged: int = 0,
) -> Constraints:
    """Check the arguments against the responses' labels and against each other.

    The last `lagged` labels are of earlier rows. They precede all others, and only pairs may name them.
    """
    p = len(responses) - lagged
    position = positions(responses[:p])
    arcs = np.zeros((p, p), dtype=bool)
    if tiers is not None:
        groups = [as_list(tier, "each tier in tiers") for tier in as_list(tiers, "tiers", ordered=True)]
        arcs = _precedence(groups, position, "tiers")
    if order is not None:
        labels = as_list(order, "order", ordered=True)
        ordered = _precedence([[label] for label in labels], position, "order")
        if missing := responses[:p].delete([position[key(label)] for label in labels]).tolist():
            raise InputError(f"order leaves out {missing[:5]}. List every response, or use tiers.")
        if len(clashes := np.argwhere(arcs & ordered.T)):
            early, late = responses[clashes[0]].tolist()
            raise InputError(
                f"tiers puts {early!r} before {late!r}, but order puts it after. Change or drop one of them."
            )
        arcs = ordered
    arcs = np.pad(arcs, (0, lagged))
    arcs[p:] = np.tri(lagged, len(arcs), p - 1, dtype=bool)
    banned, needed = _pairs(forbidden, responses, "forbidden"), _pairs(required, responses, "required")
    if (past := needed[:, p:].any(axis=0)).any():
        raise InputError(f"required has an edge into {responses[p:][past][0]!r}. An earlier row is no child.")
    if needed.any():
        arcs = _with_required(responses, arcs, needed, banned)
    allowed = ~arcs.T & ~np.eye(len(arcs), dtype=bool) & ~banned
    allowed[:, p:] = False
    if not allowed.any():
        raise InputError("order, tiers and forbidden together rule out every edge. Drop a constraint.")
    return Constraints(allowed, arcs, needed if needed.any() else None)


def without_parents(constraints: Constraints, responses: pd.Index, roots: np.ndarray) -> Constraints:
    """`roots` (p,) marks the responses that were set from outside for everyone."""
    if (clashes := (constraints.always_on & roots).any(axis=0)).any():
        raise InputError(
            f"required has an edge into {responses[clashes][0]!r}, which interventions sets for nearly "
            "everyone. Nothing else acts on it then: remove that edge."
        )
    if not (allowed := constraints.allowed & ~roots).any():
        raise InputError(
            "interventions sets the responses for nearly everyone, which leaves no edge to learn. Mark only "
            "the values that were set from outside."
        )
    return replace(constraints, allowed=allowed)


def _pairs(pairs: Any, responses: pd.Index, name: str) -> np.ndarray:
    matrix, position = np.zeros((len(responses), len(responses)), bool), positions(responses)
    for pair in [] if pairs is None else as_list(pairs, name):
        ends = as_list(pair, f"each (parent, child) pair in {name}", ordered=True)
        if len(ends) != 2:
            raise InputError(f"{name} holds {pair!r}. Give (parent, child) pairs.")
        matrix[tuple(position_of(end, position, name, "response") for end in ends)] = True
    return matrix


def _with_required(
    responses: pd.Index, arcs: np.ndarray, required: np.ndarray, banned: np.ndarray
) -> np.ndarray:
    """The arcs, with all that the required edges imply."""

    def path(nodes: Iterable[int]) -> str:
        return " -> ".join(map(repr, responses[list(nodes)].tolist()))

    if len(clashes := np.argwhere(required & banned)):
        raise InputError(f"The edge {path(clashes[0])} is both required and forbidden. Remove it from one.")
    for edges, fault in (
        (required, "required holds the cycle {}. A graph has none: remove one of its edges."),
        (required | arcs, "required clashes with order or tiers: together they ask for {}. Change one."),
    ):
        if not nx.is_directed_acyclic_graph(graph := nx.DiGraph(edges)):
            cycle = [parent for parent, _ in nx.find_cycle(graph)]
            raise InputError(fault.format(path([*cycle, cycle[0]])))
    return np.isfinite(shortest_path(required | arcs, unweighted=True)) & ~np.eye(len(arcs), dtype=bool)


def _precedence(groups: list[list[Any]], position: dict[str, int], name: str) -> np.ndarray:
    """(p, p): whether the row's group comes before the column's. Unlisted responses are free."""
    rank = np.full(len(position), np.nan)
    for place, group in enumerate(groups):
        for label in group:
            index = position_of(label, position, name, "response")
            if not np.isnan(rank[index]):
                raise InputError(f"{name} names {label!r} twice. Give each response one place.")
            rank[index] = place
    return rank[:, None] < rank

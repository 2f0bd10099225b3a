"""What is known of the graph beforehand: `order`, `tiers` and `forbidden`."""

from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError


@dataclass(frozen=True)
class Constraints:
    """Both matrices are (parent, child) and boolean.

    Attributes:
        allowed: The edges that may be on.
        arcs: Fixed arcs: a draw's edges and these must be acyclic together.
    """

    allowed: np.ndarray
    arcs: np.ndarray

    @property
    def ordered(self) -> bool:
        """Whether the arcs fix the direction of every pair."""
        p = len(self.arcs)
        return int(self.arcs.sum()) == p * (p - 1) // 2


def make_constraints(
    responses: pd.Index, order: Any = None, tiers: Any = None, forbidden: Any = None
) -> Constraints:
    """Check the three arguments against the responses' labels and against each other."""
    p = len(responses)
    position = {label: index for index, label in enumerate(responses)}
    arcs = np.zeros((p, p), dtype=bool)
    if tiers is not None:
        groups = [_listed(tier, "each tier in tiers") for tier in _listed(tiers, "tiers", ordered=True)]
        arcs = _precedence(groups, position, "tiers")
    if order is not None:
        labels = _listed(order, "order", ordered=True)
        ordered = _precedence([[label] for label in labels], position, "order")
        if missing := [label for label in position if label not in labels]:
            raise InputError(f"order leaves out {missing[:5]}. List every response, or use tiers.")
        if len(clashes := np.argwhere(arcs & ordered.T)):
            early, late = responses[clashes[0]].tolist()
            raise InputError(
                f"tiers puts {early!r} before {late!r}, but order puts it after. Change or drop one of them."
            )
        arcs = ordered
    allowed = ~arcs.T & ~np.eye(p, dtype=bool)
    for pair in [] if forbidden is None else _listed(forbidden, "forbidden"):
        ends = _listed(pair, "each (parent, child) pair in forbidden", ordered=True)
        if len(ends) != 2:
            raise InputError(f"forbidden holds {pair!r}. Give (parent, child) pairs.")
        parent, child = (_find(end, position, "forbidden") for end in ends)
        allowed[parent, child] = False
    if not allowed.any():
        raise InputError("order, tiers and forbidden together rule out every edge. Drop a constraint.")
    return Constraints(allowed, arcs)


def _listed(value: Any, name: str, ordered: bool = False) -> list[Any]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    if not is_list or (ordered and isinstance(value, Set)):
        raise InputError(f"{name} must be a list, not {value!r}.")
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _find(label: Any, position: dict[Hashable, int], name: str) -> int:
    if not isinstance(label, Hashable) or label not in position:
        raise InputError(f"{name} names {label!r}, which is no response. Use labels like {[*position][:5]}.")
    return position[label]


def _precedence(groups: list[list[Any]], position: dict[Hashable, int], name: str) -> np.ndarray:
    """(p, p): whether the row's group comes before the column's. Unlisted responses are free."""
    rank = np.full(len(position), np.nan)
    for place, group in enumerate(groups):
        for label in group:
            index = _find(label, position, name)
            if not np.isnan(rank[index]):
                raise InputError(f"{name} names {label!r} twice. Give each response one place.")
            rank[index] = place
    return rank[:, None] < rank

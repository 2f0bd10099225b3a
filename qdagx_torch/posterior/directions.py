"""One row for each related pair, over all levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..direction.orders import Doubt, Orders, Shape
from ..draws import Result
from .arrows import scored_arrows

_LEVELS_DISAGREE = "the levels disagree on the direction"
_COLUMNS = {
    "parent": int,
    "child": int,
    "probability": float,
    "direction_probability": float,
    "direction_open": bool,
    "reason": str,
    "shape": str,
    "levels": int,
    "prevalence": float,
}

_Pair = tuple[int, int]


def direction_table(result: Result, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The most probable pair first. `tables` are the levels' selected edges. Labels are positions.

    Beside the public columns, `levels` counts the tables that hold the pair, and `prevalence` is their mean.
    """
    found: dict[_Pair, list[dict]] = {}
    for table in tables:
        for edge in table.to_dict("records"):
            found.setdefault(_pair(edge["parent"], edge["child"]), []).append(edge)
    rows = {pair: _over_levels(edges) for pair, edges in found.items()}
    if result.orders is not None:
        rows = _with_scores(result, result.orders, rows)
    table = pd.DataFrame([rows[pair] for pair in sorted(rows)], columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.sort_values(["probability", "direction_probability"], ascending=False, ignore_index=True)


def _pair(one: int, other: int) -> _Pair:
    return min(one, other), max(one, other)


def _over_levels(edges: list[dict]) -> dict:
    """A pair is settled only if every level that selects it settles it, and all the same way."""
    parent, child = edges[0]["parent"], edges[0]["child"]
    same = np.array([edge["parent"] == parent for edge in edges])
    own, joined = np.array([(edge["direction_probability"], edge["probability"]) for edge in edges]).T
    direction = np.average(np.where(same, own, 1 - own), weights=joined)
    if not same.all() and direction < 0.5:
        parent, child, direction = child, parent, 1 - direction
    reasons = [edge["reason"] for edge in edges if edge["reason"]] + [_LEVELS_DISAGREE] * (not same.all())
    return {
        "parent": parent,
        "child": child,
        "probability": joined.max(),
        "direction_probability": direction,
        "direction_open": bool(reasons),
        "reason": reasons[0] if reasons else "",
        "shape": "line",
        "levels": len(edges),
        "prevalence": np.mean([edge["prevalence"] for edge in edges]),
    }


def _with_scores(result: Result, orders: Orders, rows: dict[_Pair, dict]) -> dict[_Pair, dict]:
    arrows, related = scored_arrows(result, orders), np.minimum(orders.edge + orders.edge.T, 1)
    pairs = list({*rows, *(_pair(*ends) for ends in np.argwhere(related > 0.5).tolist())})
    parents, children = arrows.ends(*np.array(pairs, dtype=int).reshape(-1, 2).T)
    reasons, merged = arrows.reasons(parents, children).tolist(), {}
    for pair, parent, child, reason in zip(pairs, parents, children, reasons, strict=True):
        row = rows.get(pair, {"probability": 0.0, "levels": 0})
        if pair not in rows or arrows.doubt[pair] != Doubt.FAINT:
            row = row | {
                "parent": parent,
                "child": child,
                "direction_probability": arrows.direction[parent, child],
                "direction_open": arrows.doubt[pair] != Doubt.NONE,
                "reason": reason,
            }
        ends = row["parent"], row["child"]
        flags = int(orders.shape[ends] or orders.shape.T[ends]) if related[pair] > 0.5 else 0
        words = [name.lower() for name, flag in Shape.__members__.items() if flags & flag]
        probability = max(row["probability"], related[pair])
        merged[pair] = row | {"probability": probability, "shape": ", ".join(words) or "line"}
    return merged

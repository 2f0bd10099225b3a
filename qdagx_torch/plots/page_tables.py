"""The rows of the report's tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..direction.orders import REASONS, Doubt
from ..posterior.directions import direction_table
from ..posterior.fit import Fit
from .edge_views import pair_probabilities
from .page_data import pair_key

_KNOWLEDGE = "Say what you know of the order, with tiers."
_REMEDIES = {
    REASONS[Doubt.FAINT]: "More individuals. If two responses are near copies, drop one.",
    REASONS[
        Doubt.EVEN
    ]: f"A line with normal noise has no direction, however many rows there are. {_KNOWLEDGE}",
    REASONS[Doubt.FRAGILE]: "More individuals.",
    REASONS[Doubt.OPPOSED]: "Look for a hidden cause, or a mixture of groups.",
    REASONS[Doubt.COARSE]: "If such a response is a cause by design, as a treatment is, make it a covariate.",
}


class Row(NamedTuple):
    """`record` is shown, sorted by and downloaded. `link` has the attributes that make it open an edge."""

    record: dict[str, Any]
    link: dict[str, int]


def main_edges(fit: Fit, data: dict[str, Any]) -> list[Row]:
    """The pairs of the page's graphs, the surest first. Each is described at the level where it is surest."""
    found: dict[str, dict[int, dict[str, Any]]] = {}
    for level, content in enumerate(data["levels"]):
        for edge in content["edges"]:
            found.setdefault(pair_key(edge), {})[level] = edge
    taus, chances, rows = fit.settings["taus"], pair_probabilities(fit._result), []
    for pair, edges in sorted(found.items(), key=lambda item: -sum(data["shares"][item[0]])):
        level = max(edges, key=lambda k: (round(data["shares"][pair][k], 2), -abs(taus[k] - 0.5)))
        edge = edges[level]
        drivers = dict.fromkeys(curve[0] for each in edges.values() for curve in each["curves"] if curve[2])
        own = chances[:, edge["parent"], edge["child"]].round(3).tolist()
        record = {
            "parent": data["nodes"][edge["parent"]]["label"],
            "child": data["nodes"][edge["child"]]["label"],
            "direction_probability": edge["direction"],
            "direction_open": edge["open"],
            "reason": data["reasons"][edge["reason"]],
            "sign": edge["sign"],
            "varies_with": "; ".join(data["covariates"][str(k)]["label"] for k in drivers),
            "levels": len(edges),
            **{f"probability_{tau}": chance for tau, chance in zip(taus, own, strict=True)},
        }
        rows.append(Row(record, _link(level, edge["parent"], edge["child"])))
    return rows


def _link(level: int, parent: int, child: int) -> dict[str, int]:
    return {"data-level": level, "data-parent": parent, "data-child": child}


def related_pairs(fit: Fit, fdr: float) -> pd.DataFrame:
    return direction_table(fit._result, [fit._edge_table(level, fdr) for level in fit._levels()])


def other_pairs(fit: Fit, pairs: pd.DataFrame) -> list[Row]:
    """Those of the `related_pairs` that no level selects."""
    table = pairs[pairs["levels"] == 0].drop(columns=["levels", "prevalence"])
    return [Row(record, {}) for record in _records(fit, table)]


def open_arrows(pairs: pd.DataFrame) -> list[tuple[str, int, str]]:
    """Each reason for which some of the `related_pairs` are open, their number, and what may help."""
    counts = pairs.loc[pairs["direction_open"], "reason"].value_counts()
    return [(reason, count, _REMEDIES.get(reason, _KNOWLEDGE)) for reason, count in counts.items()]


def _records(fit: Fit, table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows that hold positions, with labels as text and numbers to four digits."""
    data = fit._result.problem.data
    axes = {"parent": data.responses, "child": data.responses, "covariate": data.x.columns}
    labels = {name: [str(axes[name][k]) for k in table[name]] for name in table if name in axes}
    return [
        {name: _number(value) if isinstance(value, float) else value for name, value in row.items()}
        for row in table.assign(**labels).to_dict("records")
    ]


def _number(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None

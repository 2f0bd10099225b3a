"""The rows of the report's tables."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._answers import Fit
from ..guide.orders import REASONS, Doubt
from ..inference.contrasts import levels_table
from ..posterior.arguments import labelled_table, position_of
from .edge_views import Variation, pair_probabilities, settled_arrows
from .page_curves import MASS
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


def main_edges(fit: Fit, data: dict[str, Any]) -> dict[str, Row]:
    """The pairs of the page's graphs by `pair_key`, the surest first, each at its surest level."""
    found: dict[str, dict[int, dict[str, Any]]] = {}
    for level, content in enumerate(data["levels"]):
        for edge in content["edges"]:
            found.setdefault(pair_key(edge), {})[level] = edge
    taus, chances, rows = fit.settings["taus"], pair_probabilities(fit), {}
    for pair, edges in sorted(found.items(), key=lambda item: -sum(data["shares"][item[0]])):
        level = max(edges, key=lambda k: (round(data["shares"][pair][k], 2), -abs(taus[k] - 0.5)))
        edge = edges[level]
        by_level = chances[:, edge["parent"], edge["child"]].round(3).tolist()
        record = {
            "parent": data["nodes"][edge["parent"]]["label"],
            "child": data["nodes"][edge["child"]]["label"],
            "direction_probability": edge["direction"],
            "direction_open": edge["open"],
            "reason": data["reasons"][edge["reason"]],
            "sign": edge["sign"],
            "shape": edge["shape"],
            "scale": edge["scale"],
            "tau": taus[level],
            "strength": edge["strength"],
            "lower": edge["interval"][0],
            "upper": edge["interval"][1],
            "standardized": edge["standardized"],
            "levels": len(edges),
            **{f"probability_{tau}": chance for tau, chance in zip(taus, by_level, strict=True)},
        }
        rows[pair] = Row(
            record, {"data-level": level, "data-parent": edge["parent"], "data-child": edge["child"]}
        )
    return rows


def covariate_rows(fit: Fit, tests: list[Variation], fdr: float, main: dict[str, Row]) -> list[Row]:
    """A row for each edge and covariate that some level selects, with its smallest q-value.

    Where an edge's covariates cannot be told apart, `covariate` is empty. `main` is the `main_edges`.
    """
    parts = []
    for level, (tau, (table, varying)) in enumerate(zip(fit.settings["taus"], tests, strict=True)):
        named = table.loc[table["q_value"] <= fdr, ["parent", "child", "covariate", "q_value"]].to_numpy()
        parts += [(int(j), int(h), int(k), q_value, level, tau) for j, h, k, q_value in named]
        parts += [
            (*ends, -1, q_value, level, tau)
            for ends, q_value in varying.items()
            if not (named[:, :2] == ends).all(axis=1).any()
        ]
    table = pd.DataFrame(parts, columns=["parent", "child", "covariate", "q_value", "level", "tau"])
    table = table.groupby(["parent", "child", "covariate"], as_index=False).agg(
        q_value=("q_value", "min"),
        level=("level", lambda levels: levels.iloc[len(levels) // 2]),
        taus=("tau", lambda taus: ", ".join(f"{tau:g}" for tau in taus)),
    )
    labels = labelled_table(fit._result, table[["covariate"]].astype(int))["covariate"]
    names = ["" if k < 0 else str(label) for k, label in zip(table["covariate"], labels, strict=True)]
    return _tested(fit, table.assign(covariate=names), main)


def level_rows(fit: Fit, fdr: float, main: dict[str, Row]) -> list[Row]:
    """The selected rows of `fit.compare_levels`, for the lowest level and the highest."""
    if len(levels := fit._levels()) < 2:
        return []
    table = levels_table(fit._evidence, [0, levels[-1]], fit._fitted, "coefficient", MASS)
    return difference_rows(fit, labelled_table(fit._result, table), fdr, main)


def difference_rows(fit: Fit, table: pd.DataFrame, fdr: float, main: dict[str, Row]) -> list[Row]:
    """The selected rows of a comparison. Its intervals are no test of many edges, so they are left out."""
    responses, names = fit._result.problem.data.responses, ["first", "second", "difference", "q_value"]
    table = table[table["q_value"] <= fdr]
    ends = {
        end: [position_of(responses, k, "comparisons") for k in table[end]] for end in ("parent", "child")
    }
    return _tested(fit, table[["tau"] * ("tau" in table) + [*ends, *names]].assign(**ends), main)


def _tested(fit: Fit, table: pd.DataFrame, main: dict[str, Row]) -> list[Row]:
    """The rows of a table of tests, by rising q-value. A column `level` says where a row opens its edge."""
    table, settled = table.sort_values("q_value", kind="stable"), settled_arrows(fit, fit._levels())
    links = [main[pair].link if (pair := pair_key(row)) in main else {} for row in table.to_dict("records")]
    if "level" in table:
        links = [
            link and link | {"data-level": level} for link, level in zip(links, table["level"], strict=True)
        ]
    is_open = ~settled[table["parent"].to_numpy(int), table["child"].to_numpy(int)]
    records = _records(fit, table.drop(columns="level", errors="ignore").assign(direction_open=is_open))
    return [Row(record, link) for record, link in zip(records, links, strict=True)]


def open_arrows(main: dict[str, Row]) -> list[tuple[str, int, str]]:
    """Each reason for which some of the `main_edges` are open, their number, and what may help."""
    counts = Counter(row.record["reason"] for row in main.values() if row.record["direction_open"])
    return [(reason, count, _REMEDIES.get(reason, _KNOWLEDGE)) for reason, count in counts.most_common()]


def _records(fit: Fit, table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows that hold positions, with labels as text and numbers to four digits."""
    responses = fit._result.problem.data.responses
    labels = {end: [str(responses[k]) for k in table[end]] for end in ("parent", "child")}
    return [
        {name: _number(value) if isinstance(value, float) else value for name, value in row.items()}
        for row in table.assign(**labels).to_dict("records")
    ]


def _number(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None

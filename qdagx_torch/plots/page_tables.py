"""The rows of the report's tables."""

import itertools
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import pandas as pd

from .._answers import Fit
from ..guide.orders import REASONS, Doubt
from ..inference.contrasts import levels_table
from ..posterior.arguments import labelled_table, position_of
from .edge_views import Variation, pair_probabilities, settled_arrows
from .page_curves import MASS, short
from .page_data import COLUMNS, pair_key

_KNOWLEDGE = "Say what you know of the order, with tiers."
_REMEDIES = {
    Doubt.FAINT: "More individuals. If two responses are near copies, drop one.",
    Doubt.EVEN: f"A line with normal noise has no direction, however many rows there are. {_KNOWLEDGE}",
    Doubt.FRAGILE: "More individuals.",
    Doubt.OPPOSED: "Look for a hidden cause, or a mixture of groups.",
    Doubt.COARSE: "If such a response is a cause by design, as a treatment is, make it a covariate.",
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
        ends = {end: edge[end] for end in ("parent", "child")}
        record = {name: edge[name] for name in (*COLUMNS, "sign") if name != "probability"}
        record |= {end: data["nodes"][node]["label"] for end, node in ends.items()}
        record |= {"tau": taus[level], "levels": len(edges)}
        record |= {f"probability_{tau}": chance for tau, chance in zip(taus, by_level, strict=True)}
        rows[pair] = Row(record, {f"data-{name}": value for name, value in {"level": level, **ends}.items()})
    return rows


def covariate_rows(fit: Fit, tests: list[Variation], fdr: float, main: dict[str, Row]) -> list[Row]:
    """A row for each edge and covariate that some level selects, with its smallest q-value.

    Where an edge's covariates cannot be told apart, `covariate` is empty. `main` is the `main_edges`.
    """
    found = defaultdict(list)
    for level, (effects, varying) in enumerate(tests):
        chosen = effects[effects["q_value"] <= fdr].itertuples()
        named = {(test.parent, test.child, test.covariate): test.q_value for test in chosen}
        unnamed = varying.keys() - {key[:2] for key in named}
        for key, q_value in (named | {(*ends, -1): varying[ends] for ends in sorted(unnamed)}).items():
            found[key].append((level, q_value))
    rows, table = [], pd.DataFrame({"covariate": [k for *_, k in found]}, dtype=int)
    labels = labelled_table(fit._result, table)["covariate"]
    for ((j, h, k), own), label in zip(found.items(), labels, strict=True):
        levels, q_values = zip(*own, strict=True)
        taus = ", ".join(f"{fit._result.settings.taus[level]:g}" for level in levels)
        record = {"parent": j, "child": h, "covariate": "" if k < 0 else str(label), "q_value": min(q_values)}
        rows.append(record | {"taus": taus, "level": levels[len(levels) // 2]})
    return _tested(fit, rows, main)


def level_rows(fit: Fit, fdr: float, main: dict[str, Row]) -> list[Row]:
    """The selected rows of `fit.compare_levels`, for the lowest level and the highest."""
    if len(levels := fit._levels()) < 2:
        return []
    table = levels_table(fit._evidence, [0, levels[-1]], fit._fitted, "coefficient", MASS)
    return difference_rows(fit, labelled_table(fit._result, table), fdr, main)


def difference_rows(fit: Fit, table: pd.DataFrame, fdr: float, main: dict[str, Row]) -> list[Row]:
    """The selected rows of a comparison. Its intervals are no test of many edges, so they are left out."""
    names = ["tau"] * ("tau" in table) + ["parent", "child", "first", "second", "difference", "q_value"]
    records = table.loc[table["q_value"] <= fdr, names].to_dict("records")
    for record, end in itertools.product(records, ("parent", "child")):
        record[end] = position_of(fit._result.problem.data.responses, record[end], "comparisons")
    return _tested(fit, records, main)


def _tested(fit: Fit, records: list[dict[str, Any]], main: dict[str, Row]) -> list[Row]:
    """Tests of edges, given by position, by rising q-value. A `level` says where a row opens its edge."""
    rows, responses, settled = [], fit._result.problem.data.responses, settled_arrows(fit, fit._levels())
    for record in sorted(records, key=lambda record: record["q_value"]):
        j, h, level = record["parent"], record["child"], record.pop("level", None)
        link = main[pair].link if (pair := pair_key(record)) in main else {}
        record |= {
            "parent": str(responses[j]),
            "child": str(responses[h]),
            "direction_open": not settled[j, h],
        }
        link = link | {"data-level": level} if link and level is not None else link
        rows.append(Row({name: short(value) for name, value in record.items()}, link))
    return rows


def open_arrows(main: dict[str, Row]) -> list[tuple[str, int, str]]:
    """Each reason for which some of the `main_edges` are open, their number, and what may help."""
    counts = Counter(row.record["reason"] for row in main.values() if row.record["direction_open"])
    remedies = {REASONS[doubt]: remedy for doubt, remedy in _REMEDIES.items()}
    return [(reason, count, remedies.get(reason, _KNOWLEDGE)) for reason, count in counts.most_common()]

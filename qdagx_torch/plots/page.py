"""The report: one HTML file that needs no network."""

import importlib.resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from .._files import PathLike, as_path, replacing
from ..posterior.arguments import fraction, level_of, positions_of
from ..posterior.directions import direction_table
from ..posterior.fit import Fit
from .canvas import result_of
from .page_data import MOST_CURVES, page_data, pair_key
from .style import node_looks

_MAIN_EDGES, _VARYING_EDGES, _OTHER_PAIRS = 10, 5, 500


def report(
    fit: Fit, path: PathLike, *, fdr: float = 0.1, groups: Any = None, individuals: Any = None
) -> Path:
    """Write the interactive report, and return its path. The page says what was too much to include.

    Args:
        fdr: As in `fit.edges`.
        groups: {response: group}, such as pathways, for the nodes' colours and shapes.
        individuals: The labels, or a mask, of those who can be picked in the page; by default everyone.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    dataset = result.problem.data
    looks, (n, p) = node_looks(dataset.responses, groups), dataset.y.shape
    wanted = (
        np.arange(n)
        if individuals is None
        else positions_of(dataset.individuals, individuals, "individuals", dataset.dropped)
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["number"] = lambda value, digits: f"{value:.{digits}f}" if value == value else "n/a"
    with replacing(path) as stream:  # first, so that a bad path is refused before the work
        data, diagnostics = page_data(fit, fdr, looks, wanted), fit.diagnostics()
        others = _other_pairs(fit, fdr)
        doubts = diagnostics[~diagnostics["reliable"]].groupby("problem", sort=False)["tau"]
        page = environment.from_string(_asset("report.html")).render(
            data=data,
            n=n,
            p=p,
            q=dataset.x.shape[1],
            fdr=fdr,
            settings=fit.settings,
            middle=level_of(result.settings.taus, None),
            diagnostics=diagnostics.to_dict("records"),
            problems=[(problem, taus.tolist()) for problem, taus in doubts],
            main=_summary(data, varying=False),
            varying=_summary(data, varying=True),
            others=others[:_OTHER_PAIRS],
            omissions=_omissions(data, n, len(others)),
            style=_asset("report.css"),
            scripts=[_asset(name) for name in ("charts.js", "network.js", "report.js")],
        )
        stream.write(page.encode(errors="xmlcharrefreplace"))
    return as_path(path)


def _asset(name: str) -> str:
    return (importlib.resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _summary(data: dict[str, Any], *, varying: bool) -> list[dict[str, Any]]:
    """The pairs that most individuals hold, or those that vary with a covariate at the most levels.

    Each is described at the level where it is commonest, of those that count.
    """
    found: dict[str, list[dict[str, Any]]] = {}
    for level, content in enumerate(data["levels"]):
        for edge in content["edges"]:
            pair = pair_key(edge)
            found.setdefault(pair, []).append({**edge, "level": level, "shares": data["shares"][pair]})
    middle = (len(data["levels"]) - 1) / 2
    ranked = []
    for pair, edges in found.items():
        if counted := [edge for edge in edges if not varying or any(curve[2] for curve in edge["curves"])]:
            best = max(counted, key=lambda e: (round(e["shares"][e["level"]], 2), -abs(e["level"] - middle)))
            rank = len(counted) if varying else 0, sum(data["shares"][pair])
            ranked.append((rank, {**best, "levels": len(edges)}))
    ranked.sort(key=lambda entry: entry[0], reverse=True)
    return [row for _, row in ranked[: _VARYING_EDGES if varying else _MAIN_EDGES]]


def _other_pairs(fit: Fit, fdr: float) -> list[dict[str, Any]]:
    """The related pairs that no level selects."""
    tables = [fit._edge_table(level, fdr) for level in fit._levels()]
    pairs = direction_table(fit._result, tables)
    return pairs[pairs["levels"] == 0].to_dict("records")


def _omissions(data: dict[str, Any], n: int, others: int) -> list[str]:
    notes = []
    if others > _OTHER_PAIRS:
        notes.append(
            f"{_OTHER_PAIRS} of the {others:,} pairs without a linear edge are listed. "
            "directions.csv and fit.directions() have the rest."
        )
    if (shown := len(data["individuals"])) < n:
        notes.append(
            f"{shown:,} of the {n:,} individuals can be picked here, and only they appear as dots. "
            "Shares and probabilities rest on everyone. "
            "To choose others: qdagx_torch.plots.report(fit, path, individuals=...)."
        )
    if cut := [level for level in data["levels"] if len(level["edges"]) < level["selected"]]:
        missing = sum(level["selected"] - len(level["edges"]) for level in cut)
        notes.append(
            f"Only the {len(cut[0]['edges']):,} surest edges of a level are here. "
            f"edges.csv and fit.edges() have {missing:,} more, over all levels."
        )
    if any(edge["more"] for level in data["levels"] for edge in level["edges"]):
        notes.append(
            f"An edge has curves for its {MOST_CURVES} likeliest covariates. "
            "qdagx_torch.plots.curve draws any other."
        )
    return notes

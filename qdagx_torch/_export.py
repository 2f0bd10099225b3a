"""A fit for others to read: as a few lines, as HTML, as CSV, as GraphML. A user's text stays text."""

import html
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import networkx as nx
import pandas as pd

from ._errors import InputError
from ._files import PathLike, replacing
from .draws import Result
from .model.settings import Model
from .posterior.strengths import edge_at
from .simulation.bands import turns

_SHOWN, _SHOWN_IN_HTML = 5, 10
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _heading(result: Result, tau: float, edges: pd.DataFrame) -> list[str]:
    settings, (n, p) = result.settings, result.problem.data.given_y.shape
    model = {Model(): "default", Model.paper(): "paper"}.get(result.problem.model, "custom")
    unsure = edges["direction_open"].sum()
    return [
        f"qdagx_torch.Fit: {n} individuals, {p} responses, {result.problem.data.x.shape[1]} covariates",
        f"tau: {', '.join(f'{level:g}' for level in settings.taus)}",
        f"{model} model, {settings.chains} chains of {settings.draws} draws, seed {settings.seed}",
        f"edges at tau={tau:g} (FDR 0.1): {len(edges)}, {unsure} with an open direction",
    ]


def describe(result: Result, tau: float, edges: pd.DataFrame) -> str:
    """`edges` is the default selection at `tau`, with labels."""
    title, *lines = _heading(result, tau, edges)
    for edge in edges.head(_SHOWN).itertuples():
        arrow = "--" if edge.direction_open else "->"
        lines.append(
            f"  {edge.parent} {arrow} {edge.child}: probability {edge.probability:.2f}, "
            f"strength {edge.strength:.3g}"
            + f", {edge.shape} of size {abs(edge.standardized):.2f}" * (edge.shape != "line")
            + ", probably varies" * (edge.varies > 0.5)
            + f" ({edge.reason})" * edge.direction_open
        )
    if len(edges) > _SHOWN:
        lines.append(f"  and {len(edges) - _SHOWN} more: see edges()")
    return "\n".join([f"<{title}>", *lines])


def describe_in_html(result: Result, tau: float, edges: pd.DataFrame, cautions: Sequence[str]) -> str:
    """For a notebook, whose own style sheet it follows. The `cautions` come before any result."""
    title, *lines, caption = map(html.escape, _heading(result, tau, edges))
    parts = [f"<p><b>{title}</b><br>{'<br>'.join(lines)}</p>"]
    if cautions:
        items = "".join(f"<li>{html.escape(caution)}</li>" for caution in cautions)
        parts.append(f"<p><b>Read this fit with care:</b></p><ul>{items}</ul>")
    rest = f". Here are the {_SHOWN_IN_HTML} surest: see edges()" * (len(edges) > _SHOWN_IN_HTML)
    parts.append(f"<p>{caption}{rest}</p>")
    if len(top := edges.head(_SHOWN_IN_HTML)):
        arrows = top["direction_open"].map({True: "\N{EM DASH}", False: "\N{RIGHTWARDS ARROW}"})
        table = top.assign(**{"": arrows, "why open": top["reason"]})
        columns = ["parent", "", "child", "probability", "strength", "lower", "upper", "varies"]
        columns += ["shape", "standardized"] * bool((top["shape"] != "line").any())
        columns += ["why open"] * bool(top["direction_open"].any())
        formats = dict.fromkeys(["strength", "lower", "upper"], "{:.3g}".format)
        formats |= dict.fromkeys(["probability", "varies", "standardized"], "{:.2f}".format)
        parts.append(table[columns].to_html(index=False, border=0, formatters=formats))
    # The classes keep a notebook from typesetting what stands between a label's dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _as_text(value: Any) -> Any:
    """A spreadsheet takes a cell that starts with an apostrophe as text."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write UTF-8 without the index. Text that a spreadsheet would run as a formula gets an apostrophe."""
    frame = frame.rename(columns=_as_text)
    for place, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            frame.isetitem(place, frame.iloc[:, place].astype(object).map(_as_text))
    with replacing(path) as stream:
        # With this line end, a label that holds either of its characters is quoted.
        stream.write(frame.to_csv(index=False, lineterminator="\r\n").encode())


def overlaid(result: Result, graphs: Sequence[nx.DiGraph]) -> nx.MultiDiGraph:
    """The graphs of several levels as one, with the columns that a viewer's style can map."""
    joined = nx.MultiDiGraph()
    joined.add_nodes_from(graphs[0])
    pairs = Counter(frozenset(ends) for graph in graphs for ends in graph.edges)
    edges = [(graph.graph["tau"], *edge) for graph in graphs for edge in graph.edges(data=True)]
    for number, (tau, parent, child, attributes) in enumerate(edges):
        ends = (result.problem.data.responses.get_loc(end) for end in (parent, child))
        turning = turns(result, edge_at(result, result.settings.taus.index(tau), *ends))
        styling = {
            "tau": tau,
            "levels": pairs[frozenset((parent, child))],
            "sign": "both signs" if turning else "negative" if attributes["strength"] < 0 else "positive",
            "magnitude": abs(attributes.get("standardized", attributes["strength"])),
        }
        joined.add_edge(parent, child, f"e{number}", **attributes | styling)  # the key is a unique ID
    partners = Counter(end for pair in pairs for end in pair)
    nx.set_node_attributes(joined, {node: partners[node] for node in joined}, "partners")
    return joined


def write_graphml(graph: nx.DiGraph, path: PathLike) -> None:
    """Each node's ID and `name`, which Cytoscape shows, is its label as text."""
    names = {node: _NOT_XML.sub("\ufffd", str(node)) for node in graph}
    if len(set(names.values())) < len(names):
        raise InputError("Two responses have labels that read alike as text. Rename one for GraphML.")
    named = nx.relabel_nodes(graph, names)
    nx.set_node_attributes(named, {name: name for name in named}, "name")
    for *_, attributes in named.edges(data=True):
        for name in [name for name, value in attributes.items() if pd.isna(value)]:
            del attributes[name]  # Cytoscape rejects "nan"
    writer = nx.GraphMLWriter(named, named_key_ids=True)
    # Cytoscape gives a <data> element to the node or edge that it read last, so the graph's own go first.
    body = writer.xml.find("graph")
    body[:] = sorted(body, key=lambda element: element.tag != "data")
    with replacing(path) as stream:
        writer.dump(stream)

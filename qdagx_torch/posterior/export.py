"""A fit for others to read: as a few lines, as CSV, as GraphML. A user's text stays text in the files."""

import re
from typing import Any

import networkx as nx
import pandas as pd

from .._errors import InputError
from .._files import PathLike, replacing
from ..draws import Result
from ..model.settings import Model

_SHOWN = 5
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def describe(result: Result, tau: float, edges: pd.DataFrame) -> str:
    """`edges` is the default selection at `tau`, with labels."""
    settings, (n, p) = result.settings, result.problem.data.y.shape
    model = {Model(): "default", Model.paper(): "paper"}.get(result.problem.model, "custom")
    unsure = edges["direction_open"].sum()
    lines = [
        f"<qdagx_torch.Fit: {n} individuals, {p} responses, {result.problem.data.x.shape[1]} covariates>",
        f"tau: {', '.join(f'{level:g}' for level in settings.taus)}",
        f"{model} model, {settings.chains} chains of {settings.draws} draws, seed {settings.seed}",
        f"edges at tau={tau:g} (FDR 0.1): {len(edges)}, {unsure} with an open direction",
    ]
    for edge in edges.head(_SHOWN).itertuples():
        arrow = "--" if edge.direction_open else "->"
        lines.append(
            f"  {edge.parent} {arrow} {edge.child}: probability {edge.probability:.2f}, "
            f"prevalence {edge.prevalence:.2f}" + (f" ({edge.reason})" if edge.direction_open else "")
        )
    if len(edges) > _SHOWN:
        lines.append(f"  and {len(edges) - _SHOWN} more: see edges()")
    return "\n".join(lines)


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


def write_graphml(graph: nx.DiGraph, path: PathLike) -> None:
    """Each node's ID and `name`, which Cytoscape shows, is its label as text."""
    names = {node: _NOT_XML.sub("\ufffd", str(node)) for node in graph}
    if len(set(names.values())) < len(names):
        raise InputError("Two responses have labels that read alike as text. Rename one for GraphML.")
    named = nx.relabel_nodes(graph, names)
    nx.set_node_attributes(named, {name: name for name in named}, "name")
    with replacing(path) as stream:
        nx.write_graphml_xml(named, stream, named_key_ids=True)

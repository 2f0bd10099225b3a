"""Where the nodes, labels and edges of the report's graph go, in the units of its SVG."""

import unicodedata
from typing import Any

import numpy as np

from .labels import short_names
from .layout import as_pairs, bends, ink, label_lines, label_shifts, node_positions
from .style import SHAPES, Look

_FONT = 16  # as in the page's script
_BOX = 96  # the width of a node's box
_FEW = 14  # fewer nodes stand further apart
_RADII = 7, 18  # of a node without edges, and of the one with the most


def graph_data(
    labels: list[Any], looks: list[Look], weight: np.ndarray, edges: dict[str, dict[str, Any]], given: int
) -> dict[str, Any]:
    """The nodes' and labels' places, and the edges' bends.

    `weight` is (p, p). `edges` has one of the page's edges for each pair that some level draws.

    After the first `given` labels come their lagged copies. One that has no edge gets no place.
    """
    ends = np.array([(edge["parent"], edge["child"]) for edge in edges.values()], dtype=int).reshape(-1, 2)
    kept, names = np.union1d(np.arange(given), ends), short_names(labels)
    ends, weight = np.searchsorted(kept, ends), weight[np.ix_(kept, kept)]
    lines = [label_lines(names[node]) for node in kept]
    sizes = _FONT * np.array([complex(max(map(_width, label)), len(label) + 0.1) for label in lines])
    places = node_positions(weight)
    bent, degrees = bends(places, ends), np.bincount(ends.ravel(), minlength=len(kept))
    box = max(_BOX * max(1, np.sqrt(_FEW / len(kept))), np.quantile(sizes.real, 0.9))
    margin = 2 * complex(sizes.real.max(), sizes.imag.max() + _RADII[1])
    places = places * box + margin
    radii = 2 + _RADII[0] + np.ptp(_RADII) * np.sqrt(degrees / max(degrees.max(), 4))
    settled = [not edge["direction_open"] for edge in edges.values()]
    inked = ink(places[ends], bent, weight[*ends.T] / 2, settled, 30)
    shifts, _ = label_shifts(places, radii, sizes, inked, complex(*as_pairs(places).max(axis=0)) + margin)
    nodes: list[dict[str, Any]] = [
        {"label": str(label), "group": look.name, "colour": look.colour, "shape": SHAPES[look.marker]}
        for label, look in zip(labels, looks, strict=True)
    ]
    for node, label, at, by in zip(kept, lines, places, shifts, strict=True):
        nodes[node] |= {"lines": label, "x": round(at.real), "y": -round(at.imag)}
        nodes[node]["shift"] = [round(by.real), -round(by.imag)]
    upwards = bent * np.sign(ends[:, 1] - ends[:, 0])  # for the edge from the lower node to the higher
    return {"nodes": nodes, "bends": {pair: bend for pair, bend in zip(edges, upwards, strict=True) if bend}}


def _width(line: str) -> float:
    """A text's width in font sizes, erring wide, since only the browser knows its fonts."""
    return 0.3 + sum(
        1 if unicodedata.east_asian_width(letter) in "WF" else 0.7 if letter.isupper() else 0.56
        for letter in line
    )

"""Where the nodes, labels and edges of the report's graph go, in the units of its SVG."""

import unicodedata
from typing import Any

import numpy as np

from .canvas import short_names
from .layout import bends, ink_of, label_lines, label_shifts, node_positions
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
    inks = [
        ink_of(places[j], places[h], bend, weight[j, h] / 2, None if edge["open"] else radii[h])
        for (j, h), bend, edge in zip(ends, bent, edges.values(), strict=True)
    ]
    shifts, _ = label_shifts(
        places, radii, sizes, inks, complex(places.real.max(), places.imag.max()) + margin
    )
    placed = {
        node: {
            "lines": label,
            "x": round(at.real),
            "y": -round(at.imag),
            "shift": [round(by.real), -round(by.imag)],
        }
        for node, label, at, by in zip(kept.tolist(), lines, places, shifts, strict=True)
    }
    return {
        # For the edge that runs from the lower node to the higher.
        "bends": {
            pair: bend * np.sign(h - j) for pair, (j, h), bend in zip(edges, ends, bent, strict=True) if bend
        },
        "nodes": [
            {
                "label": str(label),
                **placed.get(node, {}),
                "group": look.name,
                "colour": look.colour,
                "shape": SHAPES[look.marker],
            }
            for node, (label, look) in enumerate(zip(labels, looks, strict=True))
        ],
    }


def _width(line: str) -> float:
    """A text's width in font sizes, erring wide, since only the browser knows its fonts."""
    return 0.3 + sum(
        1 if unicodedata.east_asian_width(letter) in "WF" else 0.7 if letter.isupper() else 0.56
        for letter in line
    )

"""Where the nodes, labels and edges of the report's graph go, in the units of its SVG."""

import unicodedata
from typing import Any

import numpy as np

from .canvas import shortened
from .layout import bends, ink_of, label_lines, label_shifts, node_positions
from .style import SHAPES, Look

_FONT = 16  # as in the page's script
_BOX = 96  # the width of a node's box
_FEW = 14  # fewer nodes stand further apart
_RADII = 7, 18  # of a node without edges, and of the one with the most


def graph_data(
    labels: list[Any], looks: list[Look], weight: np.ndarray, edges: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """`weight` is (p, p). `edges` has one of the page's edges for each pair that some level draws."""
    lines = [label_lines(shortened(label)) for label in labels]
    sizes = _FONT * np.array([complex(max(map(_width, own)), len(own) + 0.1) for own in lines])
    ends = np.array([(edge["parent"], edge["child"]) for edge in edges.values()], dtype=int).reshape(-1, 2)
    places = node_positions(weight)
    bent, degrees = bends(places, ends), np.bincount(ends.ravel(), minlength=len(labels))
    box = max(_BOX * max(1, np.sqrt(_FEW / len(labels))), np.quantile(sizes.real, 0.9))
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
    return {
        # For the edge that runs from the lower node to the higher.
        "bends": {
            pair: bend * np.sign(h - j) for pair, (j, h), bend in zip(edges, ends, bent, strict=True) if bend
        },
        "nodes": [
            {
                "label": str(label),
                "lines": own,
                "x": round(at.real),
                "y": -round(at.imag),
                "shift": [round(shift.real), -round(shift.imag)],
                "group": look.name,
                "colour": look.colour,
                "shape": SHAPES[look.marker],
            }
            for label, own, at, shift, look in zip(labels, lines, places, shifts, looks, strict=True)
        ],
    }


def _width(line: str) -> float:
    """In font sizes, and on the wide side: only the browser knows its fonts."""
    return 0.3 + sum(
        1 if unicodedata.east_asian_width(letter) in "WF" else 0.7 if letter.isupper() else 0.56
        for letter in line
    )

"""Nodes, labels and arrows on matplotlib axes."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .canvas import matplotlib, plain, size_in_points
from .layout import ROW
from .style import INK, SIGN_COLOURS, Look

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE = 12  # characters in a line of a label
_LETTER = 0.66  # a capital's width, in font sizes
_DASHES = (0, (3, 2))


class Arrow(NamedTuple):
    """An edge to draw. `weight` is in [0, 1], and `sign` a key of `SIGN_COLOURS`. An open one has no head."""

    parent: int
    child: int
    weight: float
    sign: str
    open: bool


class _Node(NamedTuple):
    """`place` is in data units. The rest is in points; the label hangs below the marker."""

    place: np.ndarray
    radius: float
    label_width: float
    label_height: float

    def clearance(self, across: float, up: float) -> float:
        """How far from the centre an arrow that comes from this direction must stop to stay in sight."""
        across, down = np.maximum(np.array([abs(across), -up]) / np.hypot(across, up), 1e-9)
        beyond = min((self.radius + self.label_height) / down, self.label_width / 2 / across)
        return 1.5 + (beyond if beyond * down > self.radius else self.radius)


def draw_graph(
    ax: "Axes",
    places: np.ndarray,
    labels: list[Any],
    looks: list[Look],
    sizes: np.ndarray,
    arrows: list[Arrow],
) -> None:
    """`places` is (p, 2), in units of the room that a label needs. `sizes` is (p,), in [0, 1]."""
    low, high = places.min(axis=0) - 0.6, places.max(axis=0) + np.array([0.6, 0.4])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    stretch = size_in_points(ax) / (high - low)
    cell = min(stretch[0], stretch[1] / ROW, 80)  # in points
    diameters = cell * np.sqrt(0.13**2 + (0.4**2 - 0.13**2) * sizes)
    for look in dict.fromkeys(looks):
        own = np.array([other == look for other in looks])
        area = diameters[own] ** 2 * {"s": 0.8, "D": 0.65}.get(look.marker, 1)
        x, y = places[own].T
        ax.scatter(x, y, area, look.colour, marker=look.marker, edgecolors=INK, lw=0.6, zorder=3)
    texts = [textwrap.wrap(str(label), _LINE, max_lines=3, placeholder="…") or [""] for label in labels]
    widths = _LETTER * np.array([max(map(len, lines)) for lines in texts])
    font = min(10, stretch[0] / max(widths.max(), 1), cell / 5)
    nodes = [
        _Node(place, diameter / 2, width * font, 2 + len(lines) * font)
        for place, diameter, width, lines in zip(places, diameters, widths, texts, strict=True)
    ]
    for arrow in sorted(arrows, key=lambda arrow: arrow.weight):
        _draw_arrow(ax, arrow, nodes[arrow.parent], nodes[arrow.child], stretch, min(cell / 55, 1))
    halo = [matplotlib("patheffects").withStroke(linewidth=font / 3, foreground="white")]
    for lines, node in zip(texts, nodes, strict=True):
        ax.annotate(
            plain("\n".join(lines)),
            tuple(node.place),
            (0, -node.radius - 2),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=font,
            linespacing=0.95,
            color=INK,
            path_effects=halo,
            zorder=4,
        )


def _draw_arrow(
    ax: "Axes", arrow: Arrow, start: _Node, end: _Node, stretch: np.ndarray, scale: float
) -> None:
    """`stretch` is (2,): the points in a data unit."""
    length = float(np.linalg.norm(end.place - start.place))
    if not length:
        return
    # A long edge bends, or it would run through the nodes that stand in line between its ends.
    bend = 0.05 if length < 1.2 else max(0.55 / length, 0.12)
    across, up = (end.place - start.place) * stretch
    gap = end.clearance(bend * up - across / 2, -bend * across - up / 2)  # towards the arc's control point
    head_size = (8 + 5 * arrow.weight) * scale
    shared = {
        "posA": start.place,
        "posB": end.place,
        "connectionstyle": f"arc3,rad={bend}",
        "clip_on": False,  # an arc along the rim bulges out of the axes
        "shrinkA": start.radius,
        "mutation_scale": head_size,
        "color": SIGN_COLOURS[arrow.sign],
        "alpha": 0.35 + 0.55 * min(arrow.weight, 1),
    }
    patch = matplotlib("patches").FancyArrowPatch
    # The line and the head are two patches, because dashes would break up the head's outline too.
    line = patch(
        arrowstyle="-",
        shrinkB=end.radius if arrow.open else gap + 0.5 * head_size,
        lw=(0.4 + 1.5 * arrow.weight) * scale,
        ls=_DASHES if arrow.open else "-",
        capstyle="butt",
        **shared,
    )
    head = patch(arrowstyle="-|>,head_length=0.6,head_width=0.24", shrinkB=gap, lw=0, **shared)
    for part in (line,) if arrow.open else (line, head):
        part.set_in_layout(False)
        ax.add_artist(part)


def legend_entries(looks: list[Look], arrows: list[Arrow], notes: list[str]) -> list[tuple[Any, str]]:
    """Only what the drawing uses."""
    line = matplotlib("lines").Line2D
    signs = {arrow.sign for arrow in arrows}
    key = [(line([], [], color=colour, lw=2), name) for name, colour in SIGN_COLOURS.items() if name in signs]
    if any(arrow.open for arrow in arrows):
        key.append((line([], [], color="grey", lw=1.5, ls=_DASHES), "direction open"))
    key += [(line([], [], ls=""), note) for note in notes]
    if any(look.name is not None for look in looks):
        key += [
            (
                line([], [], ls="", marker=look.marker, ms=8, mfc=look.colour, mec=INK, mew=0.6),
                "no group" if look.name is None else plain(look.name),
            )
            for look in sorted(dict.fromkeys(looks), key=lambda look: look.name is None)
        ]
    return key

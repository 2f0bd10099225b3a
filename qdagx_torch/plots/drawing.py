"""Nodes, labels, arrows and their legend on matplotlib axes. A point is a complex number."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import InputError
from .canvas import Key, axes_or_new, handle, legend_of, matplotlib, size_in_points
from .labels import escaped, plain_names
from .layout import ROW, arcs, as_pairs, bends, ink, label_lines, label_shifts
from .style import FAINT, INK, Look

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEADING = 1.1  # a line's height, in font sizes
_BOX = 5.4  # the width of a node's box in a new figure, in font sizes
_TITLE = 26  # points
_GAP = 0.12  # between panels, in their widths
_LEAST_SIZE = 220 + 130j  # of a new panel's graph, in points
_DASHES = (0, (3, 1.6))
_HEAD = "-|>,head_length=0.65,head_width=0.25"


class Arrow(NamedTuple):
    """An edge to draw. `weight` is about 1 at most. An open one has no head; if it `varies`, a diamond."""

    parent: int
    child: int
    weight: float
    colour: str
    open: bool
    varies: bool = False


class Scene(NamedTuple):
    """The nodes, which all panels share. Each field but `bold` has an entry for each.

    Attributes:
        places: In units of a node's box. They span the picture, also those of nodes that are not `shown`.
        bold: The node whose label is, if any.
    """

    places: np.ndarray
    labels: list[str]
    looks: list[Look]
    shown: np.ndarray
    bold: int | None = None


class Panel(NamedTuple):
    """`sizes` is by node, in [0, 1]; a node with a negative size is drawn faintly."""

    title: str
    arrows: list[Arrow]
    sizes: np.ndarray


def draw_graphs(axes: Any, scene: Scene, panels: list[Panel], key: Key) -> "list[Axes]":
    """A panel on each axes, or in a new figure. The legend is along the foot, inside the axes."""
    texts = ["\n".join(label_lines(scene.labels[node])) for node in np.flatnonzero(scene.shown)]
    font = float(np.interp(len(scene.places), [10, 50], [8.5, 7]))
    extents = np.array([_extent(text) for text in texts]) * (1.0 if scene.bold is None else 1.15)
    key = key + _group_entries([look for look, shown in zip(scene.looks, scene.shown, strict=True) if shown])
    if new := axes is None:
        box = font * max(_BOX, 0.7 * extents.real.max(), (extents.imag.max() + 1.2) / ROW)
        span = complex(np.ptp(scene.places.real), np.ptp(scene.places.imag))
        axes = _new_axes(len(panels), span * box + 2 * font * _margin(extents))
    elif len(given := np.ravel(np.array(axes, dtype=object))) == len(panels):
        axes = [axes_or_new(ax) for ax in given]
    else:
        raise InputError(f"axes holds {len(given)} axes, for {len(panels)} levels. Give one for each level.")
    for ax, panel in zip(axes, panels, strict=True):
        ax.set_axis_off()
        ax.set_title(panel.title, fontsize=10, wrap=True)
    figure = axes[0].figure
    if new:
        figure.get_layout_engine().execute(figure)
    band = _add_key(axes[-1], key, min(font + 0.5, 8), across=new and len(axes) > 1)
    if new:
        figure.set_figheight(figure.get_figheight() + axes[0].get_gridspec().nrows * band / 72)
        figure.get_layout_engine().execute(figure)
    for ax, panel in zip(axes, panels, strict=True):
        canvas = _Canvas(ax, scene, extents, font, band)
        canvas.draw_nodes(panel.sizes)
        canvas.draw_arrows(panel)
        canvas.draw_labels(texts, panel.sizes, panels)
    return axes


def _extent(text: str) -> complex:
    """A label's width and height, in font sizes."""
    ruler = matplotlib("textpath").text_to_path.get_text_width_height_descent
    font, lines = matplotlib("font_manager").FontProperties(size=100), text.split("\n")
    width = max(ruler(line, font, False)[0] for line in lines) / 100
    return complex(width + 0.5, _LEADING * len(lines) + 0.2)


def _margin(extents: np.ndarray) -> complex:
    """The room that the outermost nodes need, in font sizes."""
    return complex(max(extents.real.max() / 2, 1.5) + 0.3, extents.imag.max() + 1.6)


def _new_axes(count: int, size: complex) -> "list[Axes]":
    columns = min(count, 3)
    rows = -(-count // columns)
    width, height = max(size.real, _LEAST_SIZE.real) + 8, max(size.imag, _LEAST_SIZE.imag) + _TITLE
    figure = matplotlib("pyplot").figure(
        figsize=((columns + (columns - 1) * _GAP) * width / 72, rows * height / 72), layout="constrained"
    )
    grid = figure.add_gridspec(rows, columns, wspace=_GAP)
    return [figure.add_subplot(grid[place]) for place in range(count)]


def _add_key(ax: "Axes", entries: Key, font: float, *, across: bool) -> float:
    """Along the foot of the axes, or `across` the figure, in as many columns as fit. Returns its height."""
    if not entries:
        return 0
    width, height = size_in_points(ax)
    place = {"loc": "lower center", "borderaxespad": 0, "columnspacing": 1.4, "handletextpad": 0.6}
    if across:
        figure = ax.figure
        width = figure.bbox.width * 72 / figure.dpi
        blended = matplotlib("transforms").blended_transform_factory(figure.transSubfigure, ax.transAxes)
        place |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": blended}
    for columns in range(min(len(entries), 9 if across else 6), 0, -1):
        legend = legend_of(ax, entries, fontsize=font, ncols=columns, **place)
        legend.set_in_layout(False)
        box = np.array(legend.get_window_extent().size) * 72 / ax.figure.dpi
        if box[0] <= 0.94 * width:
            break
    if font > 5 and (box[0] > width or box[1] > height / 2):
        return _add_key(ax, entries, font - 1, across=across)
    return float(box[1]) + 4


class _Canvas:
    """One panel's axes, with the scene fitted to them above the legend's `band`. Lengths are in points."""

    def __init__(self, ax: "Axes", scene: Scene, extents: np.ndarray, font: float, band: float) -> None:
        self._ax, self._scene, self._extents, self._font = ax, scene, extents, font
        width, height = size_in_points(ax)
        band = min(band, 0.6 * height)
        self._frame = complex(width, height - band)
        room, margin = np.array([width, height - band]), font * _margin(extents)
        self._data = as_pairs(scene.places)
        inner = np.maximum(room - 2 * np.array([margin.real, margin.imag]), 0.7 * room)
        stretch = inner / np.maximum(np.ptp(self._data, axis=0), 1)
        low = (self._data.min(axis=0) + self._data.max(axis=0) - room / stretch) / 2
        high = low + room / stretch
        ax.set(xlim=(low[0], high[0]), ylim=(low[1] - band / stretch[1], high[1]))
        self._stretch, self._low = stretch, low
        self._points = (self._data - low) * stretch @ [1, 1j]
        self._box = min(stretch[0], stretch[1] / ROW, 1.2 * _BOX * font)

    def _radii(self, sizes: np.ndarray) -> np.ndarray:
        return self._box * np.sqrt(0.075**2 + (0.19**2 - 0.075**2) * sizes.clip(0))

    def _bends(self, arrows: list[Arrow]) -> tuple[np.ndarray, np.ndarray]:
        ends = np.array([arrow[:2] for arrow in arrows], dtype=int).reshape(-1, 2)
        return ends, bends(self._points / self._box, ends)

    def draw_nodes(self, sizes: np.ndarray) -> None:
        looks, shown = self._scene.looks, self._scene.shown
        for look in dict.fromkeys(looks):
            if (alike := shown & [other == look for other in looks]).any():
                area = 4 * self._radii(sizes)[alike] ** 2 * {"s": 0.8, "D": 0.65}.get(look.marker, 1)
                rims = np.where(sizes[alike] < 0, FAINT, INK)
                x, y = self._data[alike].T
                self._ax.scatter(x, y, area, look.colour, marker=look.marker, ec=rims, lw=0.6, zorder=3)

    def draw_arrows(self, panel: Panel) -> None:
        arrows, radii = sorted(panel.arrows, key=lambda arrow: arrow.weight), self._radii(panel.sizes)
        scale, (ends, bent) = min(self._box / 50, 1.1), self._bends(arrows)
        for arrow, bend in zip(arrows, bent, strict=True):
            if self._points[arrow.parent] == self._points[arrow.child]:
                continue
            head, gap = (8 + 4 * arrow.weight) * scale, radii[arrow.child] + 0.8
            patch = partial(
                matplotlib("patches").FancyArrowPatch,
                *self._data[[arrow.parent, arrow.child]],
                connectionstyle=f"arc3,rad={bend}",
                clip_on=False,  # an arc along the rim bulges out of the axes
                in_layout=False,
                shrinkA=0,
                mutation_scale=head,
                color=arrow.colour,
            )
            # The line and the head are two patches, because a thick line would blunt the head.
            line = {"ls": _DASHES, "shrinkB": 0} if arrow.open else {"ls": "-", "shrinkB": gap + head / 2}
            width = (0.35 + 1.35 * arrow.weight) * scale
            self._ax.add_artist(patch(arrowstyle="-", lw=width, capstyle="butt", **line))
            if not arrow.open:
                self._ax.add_artist(
                    patch(arrowstyle=_HEAD, shrinkB=gap, lw=0, zorder=1 + (arrow.weight > 0.2))
                )
        if varying := [place for place, arrow in enumerate(arrows) if arrow.varies]:
            start, stop = self._points[ends[varying]].T
            middles = arcs(start, stop, bent[varying], np.array([0.5]))[:, 0]
            x, y = (as_pairs(middles) / self._stretch + self._low).T
            colours = [arrows[place].colour for place in varying]
            self._ax.scatter(x, y, (6 * scale) ** 2, colours, marker="d", ec="white", lw=0.4, zorder=2.5)

    def draw_labels(self, texts: list[str], sizes: np.ndarray, panels: list[Panel]) -> None:
        """Draw the labels alike in all panels, clear of the nodes and arrows of each."""
        nodes = np.flatnonzero(self._scene.shown)
        radii = self._radii(np.max([panel.sizes for panel in panels], axis=0))[nodes] + 0.5
        arrows = list({arrow[:2]: arrow for panel in panels for arrow in panel.arrows}.values())
        (ends, bent), settled = self._bends(arrows), [not arrow.open for arrow in arrows]
        inked = ink(self._points[ends], bent, [arrow.weight for arrow in arrows], settled, self._box / 3)
        font = min(self._font, self._box / (0.75 * _BOX))
        while True:
            shifts, clear = label_shifts(self._points[nodes], radii, font * self._extents, inked, self._frame)
            if clear or font < 0.6 * self._font:
                break
            font *= 0.92
        # A box and not an outline, which would turn the text into curves in a PDF or an SVG.
        backing = {"boxstyle": "round,pad=0.08,rounding_size=0.4", "fc": "white", "alpha": 0.8, "lw": 0}
        for node, text, shift in zip(nodes, texts, shifts, strict=True):
            self._ax.annotate(
                escaped(text),
                tuple(self._data[node]),
                (shift.real, shift.imag),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=font,
                fontweight="bold" if node == self._scene.bold else "normal",
                linespacing=1,
                color=FAINT if sizes[node] < 0 else INK,
                bbox=backing,
                zorder=4,
                in_layout=False,
            )


def line_entries(colours: dict[str, str], arrows: list[Arrow]) -> Key:
    """For a legend: those of the `colours`, by name, and the marks that the arrows use."""
    used = {arrow.colour for arrow in arrows}
    key = [(handle(color=colour, lw=1.6), name) for name, colour in colours.items() if colour in used]
    if any(arrow.open for arrow in arrows):
        key.append((handle(color=INK, lw=1.1, ls=_DASHES), "direction open"))
    if any(arrow.varies for arrow in arrows):
        key.append((handle(color=INK, lw=1.1, marker="d", ms=4.5), "differs between individuals"))
    return key


def scale_entries(width: str, size: str) -> Key:
    """For a legend: what the lines' widths and the nodes' sizes mean."""
    wedge = handle(ls="", marker=[(-1, -0.02), (1, -0.16), (1, 0.16), (-1, 0.02)], ms=15, mew=0, color=INK)
    circle = handle(ls="", marker="o", ms=8, mfc="white", mec=INK, mew=0.6)
    return [(wedge, f"width: {width}"), (circle, f"size: {size}")]


def _group_entries(looks: list[Look]) -> Key:
    looks = sorted(dict.fromkeys(looks), key=lambda look: look.name is None)
    names = plain_names("no group" if look.name is None else look.name for look in looks)
    marks = [handle(ls="", marker=look.marker, ms=6.5, mfc=look.colour, mec=INK, mew=0.6) for look in looks]
    return [] if looks[0].name is None else list(zip(marks, names, strict=True))

"""Figures of graphs."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import InputError
from ..posterior.arguments import choice, fraction, level_of, levels_of
from ..posterior.blocks import edge_at
from ..posterior.fit import Fit
from ..sampler.draws import Result
from .canvas import add_legend, axes_or_new, matplotlib, plain, result_of, size_in_points
from .edge_views import pair_shares, sign, spaced
from .layout import ROW, node_positions
from .style import INK, SIGN_COLOURS, Look, by_position, node_looks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEGREES = {"out": "out-degree", "in": "in-degree", "total": "degree"}
_CELL = 0.9  # inches between neighbours in a new figure
_LEGEND = 2.0  # inches
_LINE = 12  # characters in a line of a label
_DASHES = (0, (3, 2))


class _Arrow(NamedTuple):
    parent: int
    child: int
    weight: float  # in [0, 1]
    sign: str
    open: bool


def graph(
    fit: Fit,
    *,
    tau: float | None = None,
    individual: Any = None,
    x: Any = None,
    fdr: float = 0.1,
    cutoff: float = 0.0,
    size: str = "out",
    groups: Any = None,
    positions: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `fit.graph(tau, individual, x=x, fdr=fdr)`: the aggregate, or one individual's DAG.

    An edge's colour is its sign, and it is dashed where its direction is open. Its width is the share of
    individuals in whom the pair is joined or, for an individual, its probability.

    Args:
        cutoff: Leave out the edges whose share, or probability, is below this.
        size: A node's area grows with its "out", "in" or "total" degree among the edges drawn.
        groups: {response: group}, such as pathways, for the nodes' colours and shapes.
        positions: {response: (x, y)}. By default a layout that is the same for every graph of the fit.
    """
    taus = result_of(fit).settings.taus
    return graphs(
        fit,
        tau=taus[level_of(taus, tau)],
        individual=individual,
        x=x,
        fdr=fdr,
        cutoff=cutoff,
        size=size,
        groups=groups,
        positions=positions,
        axes=None if ax is None else [ax],
    )[0]


def graphs(
    fit: Fit,
    *,
    tau: Any = None,
    individual: Any = None,
    x: Any = None,
    fdr: float = 0.1,
    cutoff: float = 0.0,
    size: str = "out",
    groups: Any = None,
    positions: Any = None,
    axes: Any = None,
) -> "list[Axes]":
    """`graph` at several levels, in one layout, with one scale of node sizes and one legend.

    Args:
        tau: The levels; by default the lowest, the middle one and the highest.
        axes: One for each level.
    """
    result = result_of(fit)
    taus, responses = result.settings.taus, result.problem.data.responses
    levels = spaced(len(taus), 3).tolist() if tau is None else levels_of(taus, tau)
    size, cutoff = choice(size, "size", tuple(_DEGREES)), fraction(cutoff, "cutoff")
    looks, places = node_looks(responses, groups), _places(result, positions)
    personal = individual is not None or x is not None
    panels = [
        _own_arrows(fit, level, individual, x) if personal else _shared_arrows(fit, level, fdr)
        for level in levels
    ]
    panels = [[arrow for arrow in arrows if arrow.weight >= cutoff] for arrows in panels]
    degrees = np.array([_degrees(arrows, len(responses), size) for arrows in panels])
    axes = _panels(axes, len(levels), places)
    who = "All individuals" if not personal else "New individual" if individual is None else plain(individual)
    for ax, level, arrows, degree in zip(axes, levels, panels, degrees, strict=True):
        _draw(ax, places, responses.tolist(), looks, degree / max(degrees.max(), 4), arrows)
        ax.set_title(f"{who}, τ = {taus[level]:g}")
    notes = [f"width: {'probability' if personal else 'share of individuals'}", f"size: {_DEGREES[size]}"]
    add_legend(axes[-1], _key(looks, [arrow for arrows in panels for arrow in arrows], notes), beside=True)
    return axes


def _shared_arrows(fit: Fit, level: int, fdr: float) -> list[_Arrow]:
    result = result_of(fit)
    place, shares = result.problem.data.responses.get_loc, pair_shares(result)[level]
    arrows = []
    for parent, child, is_open in fit.graph(result.settings.taus[level], fdr=fdr).edges.data(
        "direction_open"
    ):
        ends = place(parent), place(child)
        arrows.append(
            _Arrow(*ends, shares[ends], sign(result, edge_at(result, level, *ends), fit._fitted), is_open)
        )
    return arrows


def _own_arrows(fit: Fit, level: int, individual: Any, x: Any) -> list[_Arrow]:
    result = result_of(fit)
    place, tau = result.problem.data.responses.get_loc, result.settings.taus[level]
    edges = fit.graph(tau, individual, x=x).edges.data()
    settled = fit.edges(1, tau=tau).query("not direction_open")
    known = set(zip(settled["parent"], settled["child"], strict=True))
    return [
        _Arrow(
            place(parent),
            place(child),
            edge["probability"],
            "positive" if edge["strength"] > 0 else "negative",
            (parent, child) not in known,
        )
        for parent, child, edge in edges
    ]


def _degrees(arrows: list[_Arrow], p: int, size: str) -> np.ndarray:
    ends = [arrow.parent for arrow in arrows if size != "in"] + [
        arrow.child for arrow in arrows if size != "out"
    ]
    return np.bincount(np.array(ends, dtype=int), minlength=p)


def _places(result: Result, positions: Any) -> np.ndarray:
    """(p, 2), in units of the room that a label needs."""
    if positions is None:
        return node_positions(result)
    responses = result.problem.data.responses
    given = by_position(responses, positions, "positions")
    places = np.empty((len(responses), 2))
    for place, label in enumerate(responses):
        try:
            places[place, 0], places[place, 1] = given[place]
        except (KeyError, TypeError, ValueError):
            places[place] = np.nan
        if not np.isfinite(places[place]).all():
            raise InputError(f"positions has no place for {label!r}. Give two numbers for every response.")
    return places * 1.3 * np.sqrt(len(places)) / (np.ptp(places, axis=0).max() or 1)


def _panels(axes: Any, count: int, places: np.ndarray) -> "list[Axes]":
    width, height = np.maximum((np.ptp(places, axis=0) + 1.2) * _CELL, 3.4)
    if axes is not None:
        given = np.ravel(np.array(axes, dtype=object))
        if len(given) != count:
            raise InputError(f"axes holds {len(given)} axes, for {count} levels. Give one for each level.")
        return [axes_or_new(ax, (width, height)) for ax in given]
    columns = min(count, 3)
    rows = -(-count // columns)
    size = columns * width + _LEGEND, rows * (height + 0.3)
    figure = matplotlib("pyplot").figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _draw(
    ax: "Axes",
    places: np.ndarray,
    labels: list[Any],
    looks: list[Look],
    sizes: np.ndarray,
    arrows: list[_Arrow],
) -> None:
    """`sizes` are in [0, 1]."""
    low, high = places.min(axis=0) - 0.6, places.max(axis=0) + np.array([0.6, 0.4])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    across, down = size_in_points(ax) / (high - low)
    cell = min(across, down / ROW, 80)  # in points
    diameters = cell * np.sqrt(0.13**2 + (0.4**2 - 0.13**2) * sizes)
    for look in dict.fromkeys(looks):
        own = np.array([other == look for other in looks])
        area = diameters[own] ** 2 * {"s": 0.8, "D": 0.65}.get(look.marker, 1)
        ax.scatter(*places[own].T, area, look.colour, marker=look.marker, edgecolors=INK, lw=0.6, zorder=3)
    for arrow in sorted(arrows, key=lambda arrow: arrow.weight):
        _draw_arrow(ax, arrow, places, diameters, min(cell / 55, 1))
    texts = [textwrap.wrap(str(label), _LINE, max_lines=3, placeholder="…") or [""] for label in labels]
    longest = max(4, *(len(line) for lines in texts for line in lines))
    font = min(10, 1.5 * across / longest, cell / 5)
    halo = [matplotlib("patheffects").withStroke(linewidth=font / 3, foreground="white")]
    for lines, place, diameter in zip(texts, places, diameters, strict=True):
        ax.annotate(
            plain("\n".join(lines)),
            place,
            (0, -diameter / 2 - 2),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=font,
            linespacing=0.95,
            color=INK,
            path_effects=halo,
            zorder=4,
        )


def _draw_arrow(ax: "Axes", arrow: _Arrow, places: np.ndarray, diameters: np.ndarray, scale: float) -> None:
    start, end = places[arrow.parent], places[arrow.child]
    # A long edge bends, or it would run through the nodes that stand in line between its ends.
    length = float(np.linalg.norm(end - start))
    bend = 0.05 if length < 1.2 else max(0.55 / length, 0.12)
    colour, width = SIGN_COLOURS[arrow.sign], (0.4 + 1.5 * arrow.weight) * scale
    shared = {
        "connectionstyle": f"arc3,rad={bend}",
        "shrinkA": diameters[arrow.parent] / 2,
        "mutation_scale": (8 + 5 * arrow.weight) * scale,
        "color": colour,
        "alpha": 0.35 + 0.55 * min(arrow.weight, 1),
    }
    gap, patch = diameters[arrow.child] / 2 + 1.5, matplotlib("patches").FancyArrowPatch
    # The line and the head are two patches, because dashes would break up the head's outline too.
    line = patch(
        start,
        end,
        arrowstyle="-",
        shrinkB=gap + 0.5 * shared["mutation_scale"],
        lw=width,
        ls=_DASHES if arrow.open else "-",
        capstyle="butt",
        **shared,
    )
    head = patch(start, end, arrowstyle="-|>,head_length=0.6,head_width=0.24", shrinkB=gap, lw=0, **shared)
    for part in (line, head):
        part.set_in_layout(False)
        ax.add_artist(part)


def _key(looks: list[Look], arrows: list[_Arrow], notes: list[str]) -> list[tuple[Any, str]]:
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

"""The figure of an edge's shape: the child's quantiles against the parent."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers import Fit
from ..draws import Result
from ..posterior.arguments import fraction, level_of, levels_of
from ..posterior.directions import scale_word
from ..simulation.bands import Band, Bands, measured
from ..simulation.equations import transform_of
from .canvas import add_legend, axes_or_new, effect_title, ends_in, matplotlib, names_in, plain, result_of
from .edge_views import FEW_VALUES, drawn_ends, settled_arrows
from .style import BLUE, GREEN, INK, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (7.0, 4.0)
_POINTS = 80  # evenly spaced, and as many again by rank
_DOTS = 2000
_JITTER = 0.12  # of the least step between two values


def shape(
    fit: Fit, parent: Any, child: Any, *, tau: Any = None, mass: float = 0.9, ax: "Axes | None" = None
) -> "Axes":
    """The child's quantiles against the parent, in the user's units, with bands and partial residuals.

    Other parents and the covariates are at their median, or their commonest category. A dot is an
    individual's residual from the level nearest the median, added to that level's curve. An open pair may be
    named either way, and is drawn as `fit.edges()` has it.

    Args:
        tau: A fitted level or a list of them; by default the lowest, the most central and the highest.
        mass: The probability that a band holds at each value of the parent.
    """
    result, mass = result_of(fit), fraction(mass, "mass")
    taus, ends = result.settings.taus, ends_in(result, (parent, child), "shape")
    levels = sorted({0, level_of(taus, None), len(taus) - 1} if tau is None else levels_of(taus, tau))
    settled, bands, ends = settled_arrows(fit, levels), Bands(result), drawn_ends(fit, levels, ends)
    edges = [fit._level(level).edge(*ends) for level in range(len(taus))]
    edges = [edge for edge in edges if bands.counted(edge).any()]
    drawn = [edge for edge in edges if edge.level in levels]

    ax = axes_or_new(ax, _SIZE)
    (values, step), support = _axis(result, ends[0]), result.problem.supports[ends[1]]
    colours = matplotlib("colors").LinearSegmentedColormap.from_list("levels", [BLUE, GREEN, RED])
    entries: list[tuple[Any, str]] = []
    for place, edge in enumerate(drawn):
        band = Band(*support.hold(np.array(bands.band(fit._level(edge.level), edge, values, mass))))
        colour = colours(place / max(len(drawn) - 1, 1))
        if step:
            places = values + step * 0.4 * (place - (len(drawn) - 1) / 2) / len(drawn)
            area: Any = ax.vlines(places, band.lower, band.upper, colour, lw=7, alpha=0.3)
            (line,) = ax.plot(places, band.middle, "D", color=colour, ms=5, zorder=3)
        else:
            area = ax.fill_between(values, band.lower, band.upper, color=colour, alpha=0.2, lw=0)
            (line,) = ax.plot(values, band.middle, color=colour, lw=2, zorder=3)
        entries.insert(0, (line, f"τ = {taus[edge.level]:g}"))
    entries.append((area, f"{100 * mass:g}% interval"))

    dots = bands.partial_residuals(min(edges, key=lambda edge: abs(taus[edge.level] - 0.5)), _DOTS)
    steps = np.array([[step], [_axis(result, ends[1])[1] * result.problem.maps.links[ends[1]].steps]])
    jitter = _JITTER * steps * np.random.default_rng(0).uniform(-1, 1, np.shape(dots))
    marks = ax.scatter(dots[0] + jitter[0], support.hold(dots[1]) + jitter[1], 7, INK, alpha=0.3, lw=0)
    entries.append((marks, "partial residuals" + ",\njittered" * bool(steps.any())))
    for axis, end in zip((ax.xaxis, ax.yaxis), ends, strict=True):
        axis.set_label_text(plain(names_in(result)[end]))
        if labels := result.problem.data.labels_of(end):
            axis.set_ticks(range(len(labels)), list(map(plain, labels)))
    if step and not result.problem.data.labels_of(ends[0]):
        ax.set_xticks(values, [f"{value:.4g}" for value in values])
    scale = scale_word(result.problem, ends[1])
    title = effect_title(result, settled, ends, f", fitted on the {scale} scale" * (scale != "given"))
    if len(drawn) < len(levels):
        title += "\n(without the levels at which it always points the other way)"
    if result.problem.data.shaping.removed is not None:
        title += "\n(both without what groups, factors or conditions add)"
    ax.set_title(title, fontsize=10, wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    add_legend(ax, entries)
    return ax


def _axis(result: Result, response: int) -> tuple[np.ndarray, float]:
    """Values across a response's range. With few, those and the least step between them; else a step of 0."""
    seen = transform_of(result, response).back(result.problem.y[measured(result, response), response])
    if 1 < len(distinct := np.unique(seen)) <= FEW_VALUES:
        return distinct, float(np.diff(distinct).min())
    shares = np.linspace(0, 1, _POINTS)
    return np.union1d(seen.min() + np.ptp(seen) * shares, np.quantile(seen, shares)), 0.0

"""Figures of one edge: against its parent, against a covariate, and against the level."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._answers import Fit
from .._errors import InputError
from ..draws import Result
from ..inference.covariates import chances, effect_table
from ..model.shapes import spaced
from ..posterior.arguments import fraction, level_of, levels_of, position_of
from ..posterior.directions import scale_word
from ..posterior.strengths import Cohort, Edge
from ..posterior.summaries import edge_means
from ..simulation.bands import Bands, measured, turns, typical_row
from ..simulation.equations import transform_of
from .arguments import ends_in, result_of
from .canvas import Key, axes_or_new, draw_band, finish, level_axis, matplotlib
from .edge_views import FEW_VALUES, settled_arrows
from .labels import arrow, escaped, names_in, plain_names, q_text, short_names
from .style import BLUE, FAINT, GREEN, GREY, INK, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 120  # of a line
_DOTS = 2000
_JITTER = 0.12  # of the least step between two values
_TURNING = "\nit rises and falls, so its mean slope says little: see shape()"


def _drawn_ends(fit: Fit, levels: list[int], ends: tuple[int, int]) -> tuple[int, int]:
    """The ends that were asked for. An open pair may be named either way, and is drawn as it is shown."""
    shown, reverse = np.max([fit._level(level).probability for level in levels], axis=0), ends[::-1]
    if shown[reverse] <= max(shown[ends], 0.5):
        return ends
    if settled_arrows(fit, levels)[reverse]:
        parent, child = fit._result.problem.data.responses[list(reverse)].tolist()
        raise InputError(f"The edge points from {parent!r} to {child!r}. Swap the two.")
    return reverse


def _title(fit: Fit, levels: list[int], ends: tuple[int, int], after: str = "") -> str:
    """An edge's name, then `after`. Unless its arrow is settled, a further line says whose effect it is."""
    settled, (parent, child) = settled_arrows(fit, levels), (names_in(fit)[end] for end in ends)
    doubt = "against the settled direction" if settled[ends[::-1]] else "direction open"
    note = "" if settled[ends] else f"\n{doubt}: drawn as the effect of {parent} on {child}"
    return arrow(parent, child, not settled[ends]) + after + note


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
    taus, problem, bands = result.settings.taus, result.problem, Bands(result)
    levels = sorted({0, level_of(taus, None), len(taus) - 1} if tau is None else levels_of(taus, tau))
    ends = _drawn_ends(fit, levels, ends_in(fit, (parent, child), "shape"))
    edges = [fit._level(level).edge(*ends) for level in fit._levels()]
    edges = [edge for edge in edges if bands.counted(edge).any()]
    drawn = [edge for edge in edges if edge.level in levels]
    (values, step), support = _range_of(result, ends[0]), problem.supports[ends[1]]

    ax, key = axes_or_new(ax), Key()
    colours = matplotlib("colors").LinearSegmentedColormap.from_list("levels", [BLUE, GREEN, RED])
    for place, edge in enumerate(drawn):
        lines = support.hold(np.array(bands.band(fit._level(edge.level), edge, values, mass)))
        places = values + step * 0.4 * (place - (len(drawn) - 1) / 2) / len(drawn)  # bars stand side by side
        line, band = draw_band(ax, places, lines, colours(place / max(len(drawn) - 1, 1)), bool(step))
        key.insert(0, (line, f"τ = {taus[edge.level]:g}"))
    dots = bands.partial_residuals(min(edges, key=lambda edge: abs(taus[edge.level] - 0.5)), _DOTS)
    steps = np.array([[step], [_range_of(result, ends[1])[1] * problem.maps.links[ends[1]].steps]])
    jitter = _JITTER * steps * np.random.default_rng(0).uniform(-1, 1, np.shape(dots))
    marks = ax.scatter(dots[0] + jitter[0], support.hold(dots[1]) + jitter[1], 7, INK, alpha=0.3, lw=0)
    key.append((band, f"{100 * mass:g}% interval"))
    key.append((marks, "partial residuals" + ",\njittered" * bool(steps.any())))
    if step:
        ax.set_xticks(values, [f"{value:.4g}" for value in values])
    for axis, end in zip((ax.xaxis, ax.yaxis), ends, strict=True):
        axis.set_label_text(names_in(fit)[end])
        if labels := problem.data.labels_of(end):
            axis.set_ticks(range(len(labels)), plain_names(labels))
    scale = scale_word(problem, ends[1])
    title = _title(fit, levels, ends, f", fitted on the {scale} scale" * (scale != "given"))
    if len(drawn) < len(levels):
        title += "\n(without the levels at which it always points the other way)"
    if problem.data.shaping.removed is not None:
        title += "\n(both without what groups, factors or conditions add)"
    return finish(ax, title, key)


def _range_of(result: Result, response: int) -> tuple[np.ndarray, float]:
    """Values across a response's range. With few, those and the least step between them; else a step of 0."""
    seen = transform_of(result, response).back(result.problem.y[measured(result, response), response])
    if 1 < len(distinct := np.unique(seen)) <= FEW_VALUES:
        return distinct, float(np.diff(distinct).min())
    shares = np.linspace(0, 1, _POINTS)
    return np.union1d(seen.min() + np.ptp(seen) * shares, np.quantile(seen, shares)), 0.0


def curve(
    fit: Fit,
    parent: Any,
    child: Any,
    covariate: Any = None,
    *,
    tau: float | None = None,
    mass: float = 0.9,
    ranks: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """An edge's strength b against a covariate, with its interval, shaded where the edge is off.

    The child's other covariates are at their median, or their commonest category. The dots are the fitted
    individuals' own mean b. An open pair may be named either way, and is drawn as `fit.edges()` has it.

    Args:
        covariate: By default the one that the edge most probably varies with.
        mass: The probability that the band holds.
        ranks: Space the covariate's values evenly, which suits a skewed one.
    """
    result, mass = result_of(fit), fraction(mass, "mass")
    level, x = fit._level(level_of(result.settings.taus, tau)), result.problem.data.x
    ends = _drawn_ends(fit, [level.number], ends_in(fit, (parent, child), "curve"))
    column = _covariate(fit, edge := level.edge(*ends), covariate)
    rank, values = pd.factorize(x.iloc[:, column], sort=True)
    categorical = isinstance(values, pd.CategoricalIndex)
    chosen = spaced(len(values), len(values) if categorical else _POINTS)
    along = typical_row(x).iloc[[0] * len(chosen)].reset_index(drop=True)
    along.isetitem(column, values[chosen].array)
    *lines, probability = level.band(edge, Cohort(result.problem.design, along).matrix(edge.child), mass)

    ax, discrete = axes_or_new(ax), categorical or len(values) <= FEW_VALUES
    at = np.linspace(0, 1, len(values)) if ranks or discrete else values.to_numpy()
    if ranks or discrete:
        ticks = chosen if discrete else chosen[spaced(len(chosen), 5)]
        texts = short_names(f"{v:.4g}" if isinstance(v, float) else v for v in values[ticks])
        slanted: Any = {"rotation": 40, "ha": "right"} if len(texts) > 3 and len("".join(texts)) > 40 else {}
        texts = [escaped(textwrap.fill(text, 14) if len(texts) <= 3 else text) for text in texts]
        ax.set_xticks(at[ticks], texts, **slanted)
    ax.axhline(0, color=FAINT, lw=0.7)
    line, band = draw_band(ax, places := at[chosen], lines, BLUE, discrete)
    margin = discrete * (places[1] - places[0]) / 2
    borders = np.array([places[0] - margin, *(places[1:] + places[:-1]) / 2, places[-1] + margin])
    if discrete:
        ax.set_xlim(borders[0], borders[-1])
    off = borders[np.flatnonzero(np.diff(np.pad(probability < 0.5, 1)))].reshape(-1, 2)
    spans = [(ax.axvspan(*span, color=GREY, alpha=0.6, lw=0, zorder=0), "probably off") for span in off]
    shown = spaced(len(x), _DOTS)
    strength = edge_means(result, edge, fit._cohort(np.isin(np.arange(len(x)), shown)))[1]
    dots = ax.scatter(at[rank[shown]], strength, 7, INK, alpha=0.35, lw=0, zorder=2)
    key = [(line, "posterior mean"), (band, f"{100 * mass:g}% interval"), *spans[:1], (dots, "individuals")]
    spacing = ", spaced by rank" * (ranks and not discrete)
    ax.set(xlabel=plain_names(x.columns)[column] + spacing, ylabel="strength b")
    tests = effect_table(fit._evidence, level.number, fit._edge_table(level.number, 0.1))
    tests = tests[(tests[["parent", "child", "covariate"]] == [*ends, column]).all(axis=1)]
    verdict = q_text(tests["q_value"].iloc[0]) if len(tests) else "not tested"
    title = _title(fit, [level.number], ends, f", τ = {result.settings.taus[level.number]:g}")
    return finish(ax, title + _TURNING * turns(result, edge), key, f"test of variation:\n{verdict}")


def _covariate(fit: Fit, edge: Edge, covariate: Any) -> int:
    """The position of the covariate that was named, or else of the edge's likeliest."""
    problem = fit._result.problem
    labels, used = problem.data.x.columns, problem.design.covariates(edge.child)
    child = problem.data.responses.tolist()[edge.child]
    if not used:
        raise InputError(f"The edges into {child!r} have no covariates, so no curve. Draw prevalence().")
    if covariate is None:
        return used[int(np.argmax(chances(fit._evidence, edge.level, edge.child)[edge.parent, : len(used)]))]
    if (column := position_of(labels, covariate, "covariate")) not in used:
        choices = labels[list(used)].tolist()
        raise InputError(f"The edges into {child!r} do not depend on {covariate!r}. Choose from {choices}.")
    return column


def across_levels(fit: Fit, parent: Any, child: Any, *, fdr: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """One edge's strength against the quantile level, with the test of the lowest level against the highest.

    The line is the individuals' mean of `fit.coefficients()`. It drops to 0 where the edge is not seen, as in
    a tail, and its band then says how large the edge could still be. The dots are the strengths of
    `fit.edges(fdr)`, which leave out the draws and the individuals without the edge.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    taus, levels = result.settings.taus, fit._levels()
    ends = ends_in(fit, (parent, child), "across_levels")
    if len(taus) < 2:
        raise InputError(f"This fit has only the level {taus[0]:g}. Fit several taus, or draw forest().")
    ends = ends if settled_arrows(fit, levels)[ends[::-1]] else _drawn_ends(fit, levels, ends)
    edges = [(level, level.edge(*ends)) for level in map(fit._level, levels)]
    lines = np.transpose([level.interval(edge, level.mean_coefficient(edge)) for level, edge in edges])
    table = pd.concat(fit._edge_table(level, fdr).assign(level=level) for level in levels)
    table = table[(table["parent"] == ends[0]) & (table["child"] == ends[1])]
    tested = fit._evidence.skeleton.chosen & fit._evidence.skeleton.tested
    if tested[ends]:
        tests = fit.compare_levels(taus[0], taus[-1])
        of_pair = tests[["parent", "child"]].isin([parent, child]).all(axis=1)
        verdict = q_text(tests.loc[of_pair, "q_value"].min())
    else:
        verdict = "tested only the other way round" if tested[ends[::-1]] else "not tested"

    ax = axes_or_new(ax, (6, 3.4))
    ax.axhline(0, color=FAINT, lw=0.7)
    line, band = draw_band(ax, taus, lines, BLUE)
    key = [(line, "mean coefficient"), (band, "its 90% interval")]
    if len(places := np.take(taus, table["level"])):
        key.append((ax.scatter(places, table["strength"], 22, INK, zorder=4), "strength, where selected"))
        key.append((ax.vlines(places, table["lower"], table["upper"], INK, lw=0.8), "its 90% interval"))
    ax.set_ylabel("strength b")
    level_axis(ax, taus)
    title = _title(fit, levels, ends) + _TURNING * any(turns(result, edges[k][1]) for k in table["level"])
    return finish(ax, f"{title}\nτ = {taus[0]:g} against {taus[-1]:g}: {verdict}", key)

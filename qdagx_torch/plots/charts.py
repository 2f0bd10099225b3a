"""Figures of single edges, of the matrix of edges, and of the chains."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers import Fit
from .._errors import InputError
from ..inference.covariates import chances, effect_table
from ..posterior import summaries
from ..posterior.arguments import choice, fraction, level_of, position_of
from ..posterior.strengths import Edge
from ..posterior.traces import edge_count, edge_traces
from ..simulation.bands import turns
from .canvas import (
    add_legend,
    arrow,
    axes_or_new,
    effect_title,
    ends_in,
    escaped,
    keep_inside,
    level_axis,
    matplotlib,
    names_in,
    pairs_in,
    plain,
    q_text,
    result_of,
    short_names,
    size_in_points,
)
from .edge_views import (
    Curve,
    axis_of,
    cohort_along,
    curve_of,
    drawn_ends,
    settled_arrows,
    spaced,
)
from .style import BLUE, COLOURS, GREY, INK, TURNING, UNTESTED, look

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (7.0, 4.0)
_POINTS = 120
_DOTS = 2000
_DEFAULT_EDGES = 5
_SMALLEST_FONT = 5
_PREVALENCE = "probability, mean over individuals"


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
    level, x = level_of(result.settings.taus, tau), result.problem.data.x
    edge = fit._level(level).edge(*drawn_ends(fit, [level], ends_in(result, (parent, child), "curve")))
    settled = settled_arrows(fit, [level])
    column = _covariate(fit, edge, covariate)
    axis = axis_of(x.iloc[:, column], _POINTS)
    along = cohort_along(result, column, axis)
    values = curve_of(fit._level(level), edge, along, mass)

    ax = axes_or_new(ax, _SIZE)
    places, people_at = axis.ranks, axis.individuals
    if ranks or axis.discrete:
        ticks = spaced(len(places), len(places) if axis.discrete else 5)
        texts = short_names(f"{v:.4g}" if isinstance(v, float) else v for v in axis.values.iloc[ticks])
        slanted: dict[str, Any] = {}
        if len(texts) <= 3:
            texts = [textwrap.fill(text, 14) for text in texts]
        elif len("".join(texts)) > 40:
            slanted = {"rotation": 40, "ha": "right"}
        ax.set_xticks(places[ticks], list(map(escaped, texts)), **slanted)
    else:
        places, people_at = axis.values.to_numpy(), x.iloc[:, column].to_numpy()
    entries = _draw_curve(ax, places, values, axis.discrete, mass)
    shown = spaced(len(x), _DOTS)
    strength = summaries.edge_means(result, edge, fit._cohort(np.isin(np.arange(len(x)), shown)))[1]
    entries.append(
        (ax.scatter(people_at[shown], strength, 7, INK, alpha=0.35, lw=0, zorder=2), "individuals")
    )
    title = effect_title(result, settled, (edge.parent, edge.child), f", τ = {result.settings.taus[level]:g}")
    ax.set_title(title + f"\n{TURNING}" * turns(result, edge), fontsize=10, wrap=True)
    spacing = ", spaced by rank" if ranks and not axis.discrete else ""
    ax.set(xlabel=plain(short_names(x.columns)[column]) + spacing, ylabel="strength b")
    add_legend(ax, entries, title=_verdict(fit, edge, column))
    return ax


def _verdict(fit: Fit, edge: Edge, covariate: int) -> str:
    """What `fit.covariate_effects()` says of the curve."""
    table = effect_table(fit._evidence, edge.level, fit._edge_table(edge.level, 0.1))
    of_pair = table[["parent", "child"]].isin([edge.parent, edge.child]).all(axis=1)
    found = table.loc[of_pair & (table["covariate"] == covariate), "q_value"]
    return f"test of variation:\n{q_text(found.iloc[0]) if len(found) else 'not tested'}"


def _covariate(fit: Fit, edge: Edge, covariate: Any) -> int:
    result = result_of(fit)
    labels, used = result.problem.data.x.columns, result.problem.design.covariates(edge.child)
    child = result.problem.data.responses.tolist()[edge.child]
    if not used:
        raise InputError(f"The edges into {child!r} have no covariates, so no curve. Draw prevalence().")
    if covariate is None:
        return used[int(np.argmax(chances(fit._evidence, edge.level, edge.child)[edge.parent, : len(used)]))]
    if (column := position_of(labels, covariate, "covariate")) not in used:
        choices = labels[list(used)].tolist()
        raise InputError(f"The edges into {child!r} do not depend on {covariate!r}. Choose from {choices}.")
    return column


def _draw_curve(ax: "Axes", places: np.ndarray, values: Curve, discrete: bool, mass: float) -> list[tuple]:
    """Draw a curve, and return the entries of its legend."""
    ax.axhline(0, color="grey", lw=0.7)
    middles, margin = (places[1:] + places[:-1]) / 2, discrete * (places[1] - places[0]) / 2
    borders = np.array([places[0] - margin, *middles, places[-1] + margin])
    if discrete:
        band: Any = ax.vlines(places, values.lower, values.upper, BLUE, lw=14, alpha=0.25)
        (mean,) = ax.plot(places, values.mean, "D", color=BLUE, zorder=3)
        ax.set_xlim(borders[0], borders[-1])
    else:
        band = ax.fill_between(places, values.lower, values.upper, color=BLUE, alpha=0.22, lw=0)
        (mean,) = ax.plot(places, values.mean, color=BLUE, lw=2, zorder=3)
    entries = [(mean, "posterior mean"), (band, f"{100 * mass:g}% interval")]
    turns = np.flatnonzero(np.diff(np.pad(values.probability < 0.5, 1)))
    spans = [
        ax.axvspan(*ends, color=GREY, alpha=0.6, lw=0, zorder=0) for ends in borders[turns].reshape(-1, 2)
    ]
    ax.spines[["top", "right"]].set_visible(False)
    return entries + [(span, "probably off") for span in spans[:1]]


def prevalence(
    fit: Fit, edges: Any = None, *, individuals: Any = None, directed: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Each edge's probability, as a mean over the individuals, against the quantile level.

    Args:
        edges: [(parent, child), ...], or a table with those columns. By default the five whose
            share changes most over the levels.
        individuals: Labels or a mask; by default everyone.
        directed: If False, count the pair as joined whichever way it is shown, as an open pair always is.
    """
    result = result_of(fit)
    taus, labels = result.settings.taus, names_in(result)
    shares = _shares(fit, None, individuals)
    mean = shares.mean(axis=0)
    settled = settled_arrows(fit, list(range(len(taus))))
    is_open = ~(settled | settled.T)
    either_way = is_open | (not directed)
    shares = shares + either_way * shares.transpose(0, 2, 1)
    if edges is None:
        change = np.ptp(shares, axis=0)
        likelier = (mean > mean.T) | np.triu((mean == mean.T) & (mean > 0))
        pairs = sorted(map(tuple, np.argwhere(likelier)), key=lambda ends: (-change[ends], -mean[ends]))
        pairs = pairs[:_DEFAULT_EDGES]
    else:
        pairs = list(dict.fromkeys(ends_in(result, pair, "edges") for pair in pairs_in(edges)))
    ax = axes_or_new(ax, (_SIZE[0], max(_SIZE[1], 0.6 + 0.21 * len(pairs))))
    entries = []
    for place, (parent, child) in enumerate(pairs):
        text = arrow(labels[parent], labels[child], is_open[parent, child] or not directed)
        style = look(text, place)
        (line,) = ax.plot(
            taus, shares[:, parent, child], color=style.colour, marker=style.marker, mec=INK, mew=0.4
        )
        entries.append((line, text))
    ax.set(ylabel=_PREVALENCE, ylim=(-0.03, 1.03))
    level_axis(ax, taus)
    if entries:
        add_legend(ax, entries, title=textwrap.fill(UNTESTED, 20))
    return ax


def _shares(fit: Fit, tau: float | None, individuals: Any) -> np.ndarray:
    """`fit.prevalence`, made square by a column of zeros for each lagged response."""
    shares = fit.prevalence(tau=tau, individuals=individuals).to_numpy()
    return np.pad(shares, ((0, 0), (0, 0), (0, shares.shape[1] - shares.shape[2])))


def heatmap(
    fit: Fit,
    *,
    tau: float | None = None,
    quantity: str = "prevalence",
    individuals: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Every edge at one level, with parents in rows and children in columns.

    Rings mark both cells of each pair of `fit.edges()` whose direction is open.

    Args:
        quantity: The edge's "prevalence" among the individuals (for one, its probability), or the mean of
            their "coefficient", in the user's units. That is a mean slope, and near 0 for a U.
        individuals: A label, labels or a mask; by default everyone.
    """
    result, quantity = result_of(fit), choice(quantity, "quantity", ("prevalence", "coefficient"))
    level, labels = level_of(result.settings.taus, tau), names_in(result)
    tau, p = result.settings.taus[level], len(labels)
    if quantity == "prevalence":
        values = _shares(fit, tau, individuals)[0]
        colours, limits, meaning = "Blues", (0.0, 1.0), _PREVALENCE
    else:
        cohort, values = fit._cohort(individuals), np.zeros((p, p))
        for edge in fit._level(level).edges():
            values[edge.parent, edge.child] = summaries.edge_means(result, edge, cohort)[1].mean()
        largest = np.abs(values).max() or 1.0
        colours, limits, meaning = "RdBu_r", (-largest, largest), "mean strength b"
    longest = max(len(plain(label)) for label in labels)
    # The cells shrink first, so that some 70 responses still fit across a page.
    side = float(np.clip(0.08 * p, 2.8, 24)) + 0.3 + np.interp(p, [15, 35], [0.07, 0.038]) * longest
    ax = axes_or_new(ax, (side + 0.85, side + 0.15))
    image = ax.imshow(values, colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
    room = min(size_in_points(ax)) / p
    ticks = np.arange(0, p, int(np.ceil(_SMALLEST_FONT / room)))  # every label, unless none would be legible
    texts, font = [plain(labels[k]) for k in ticks], float(np.clip(0.9 * room, _SMALLEST_FONT, 10))
    ax.set_xticks(ticks, texts, rotation=90, fontsize=font)
    ax.set_yticks(ticks, texts, fontsize=font)
    rules = np.arange(5, p, 5) - 0.5  # to lead the eye from a cell to its labels
    ax.hlines(rules, -0.5, p - 0.5, GREY, lw=0.5)
    ax.vlines(rules, -0.5, p - 0.5, GREY, lw=0.5)
    edges = fit._edge_table(level, 0.1)
    ends = edges.loc[edges["direction_open"], ["parent", "child"]].to_numpy()
    if len(ends):
        area = min(0.4 * room, 9) ** 2
        ax.scatter(ends.ravel(), ends[:, ::-1].ravel(), area, "white", edgecolors=INK, lw=0.6)
    ax.set_xlim(-0.5, len(result.problem.data.given_responses) - 0.5)  # an earlier row is no child
    ax.set(xlabel="child", ylabel="parent", title=f"τ = {tau:g}" + "   ○ direction open" * bool(len(ends)))
    ax.figure.colorbar(image, ax=ax, shrink=0.6, aspect=30, pad=0.02).set_label(meaning, fontsize=9)
    keep_inside(ax)
    return ax


def traces(
    fit: Fit,
    of: Any = "edge_count",
    *,
    tau: float | None = None,
    guide: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A line for each chain, over its kept draws, and the chains' mean.

    Args:
        of: "edge_count"; "loss", the mean over the standardised responses; or an edge (parent, child), for
            the mean of its theta over the individuals, which is 0 when the edge is off.
        guide: Show the chains that draw the orders, and so set the directions, in place of a level's. They
            draw no theta, so an edge's trace is 1 when it is on.
    """
    result = result_of(fit)
    level = level_of(result.settings.taus, tau)
    trace, title = None, f"τ = {result.settings.taus[level]:g}"
    if guide:
        if result.guide is None:
            raise InputError("This fit has no guide: its model has none, or the order was given.")
        trace, title = result.guide, "guide"
    if not isinstance(of, str):
        wanted = np.zeros((len(result.levels.edges),) * 2, dtype=bool)
        wanted[ends := ends_in(result, of, "of")] = True
        if trace:
            series, meaning = trace.edge_on(wanted)[0], "edge is on"
        else:
            series, meaning = edge_traces(result.levels, level, np.flatnonzero(wanted))[0], "mean θ"
        parent, child = (plain(names_in(result)[end]) for end in ends)
        title = f"The effect of {parent} on {child}, {title}"
    elif choice(of, "of", ("edge_count", "loss")) == "loss":
        series, meaning = (trace.loss if trace else result.levels.loss[level]).mean(axis=-1), "mean loss"
    else:
        series, meaning = trace.edge_count() if trace else edge_count(result.levels, level), "number of edges"
    ax = axes_or_new(ax, _SIZE)
    hues = COLOURS[:-1]  # a thin yellow line is lost on white
    chains = [ax.plot(line, color=hues[k % len(hues)], lw=0.8, alpha=0.7)[0] for k, line in enumerate(series)]
    (mean,) = ax.plot(series.mean(axis=0), color=INK, lw=2)
    ax.set(xlabel="kept draw", ylabel=meaning)
    ax.set_title(title, fontsize=10, wrap=True)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True))
    ax.spines[["top", "right"]].set_visible(False)
    add_legend(ax, [(chains[0], "one chain"), (mean, "mean of chains")])
    return ax

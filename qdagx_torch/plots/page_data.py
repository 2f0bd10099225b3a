"""What the report's script draws from, within a budget of bytes.

All that is of single individuals comes from the `Cohort` of those who were asked for.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from .._answers import Fit
from .._threads import in_threads
from ..draws import Result
from ..model.shapes import spaced
from ..posterior import summaries
from ..posterior.level import Level
from ..posterior.strengths import Cohort, Edge, pooled_draws
from ..simulation.bands import turns
from .edge_views import Variation, pair_shares, sign
from .page_bands import GridBands
from .page_curves import MASS, TOP, GridDesign, centred, packed, short
from .page_graph import graph_data
from .style import SIGN_COLOURS, Look

# Together these keep a page without individuals below 10 MB, unless a covariate has dozens of categories.
MOST_EDGES = 4500  # over all levels
MOST_EDGES_AT_A_LEVEL = 1500  # more cannot be read, and are slow to draw
MOST_CURVES = 4  # for each edge
DRAW_BYTES = 2_500_000  # of the draws behind the controls
_DRAWS = 32, 200  # the fewest and the most of those, for each edge
MOST_INDIVIDUALS = 1000
INDIVIDUAL_BYTES = 3_000_000  # an individual takes two for each edge and one for each covariate


# Those of `fit.edges()` that each of the page's edges has, under the same names.
COLUMNS = (
    *("parent", "child", "probability", "direction_probability", "direction_open", "reason"),
    *("shape", "scale", "strength", "lower", "upper", "standardized"),
)


def pair_key(edge: dict[str, Any]) -> str:
    """A key that is the same for both directions of a pair, as `pairOf` in the page's script makes it."""
    return "{} {}".format(*sorted((edge["parent"], edge["child"])))


def page_data(
    fit: Fit, fdr: float, looks: list[Look], wanted: np.ndarray, tests: list[Variation], fewest: int
) -> dict[str, Any]:
    """Plain lists and dicts. Responses and covariates are named by position.

    Args:
        wanted: The positions of the individuals to offer. An evenly spaced part is kept if they do not fit.
        tests: One for each level.
        fewest: As in `grid_of`.
    """
    result = fit._result
    data, taus, shares = result.problem.data, result.settings.taus, pair_shares(fit)
    tables = fit._detailed_tables(fit._levels(), fdr)
    each = max(min(MOST_EDGES // len(taus), MOST_EDGES_AT_A_LEVEL), 1)
    ends = np.vstack([table[["parent", "child"]].head(each).to_numpy(int) for table in tables])
    room = INDIVIDUAL_BYTES // max(2 * len(ends) + data.x.shape[1], 1)
    wanted = wanted[spaced(len(wanted), min(room, MOST_INDIVIDUALS))]
    everyone = np.array_equal(wanted, np.arange(len(data.y)))
    cohort = fit._fitted if everyone else Cohort(result.problem.design, data.x.iloc[wanted])
    nodes = set(ends.ravel().tolist())
    design, bands = GridDesign(result, nodes, fewest), GridBands(result, nodes, fewest)
    widest, edge_bytes = max(map(design.width, nodes), default=1), DRAW_BYTES // max(len(ends), 1)
    draws = int(np.clip(edge_bytes // widest, *_DRAWS))

    def content(number: int) -> dict[str, Any]:
        level, kept, (effects, varying) = fit._level(number), [], tests[number]
        q_values: dict[tuple, dict[int, float]] = defaultdict(dict)  # by covariate, the surest first
        for test in effects.itertuples():
            q_values[test.parent, test.child][test.covariate] = test.q_value
        for row in tables[number][[*COLUMNS]].head(each).to_dict("records"):
            edge = level.edge(*(ends := (row["parent"], row["child"])))
            kept.append(own := {name: short(value) for name, value in row.items()})
            own["varies"], own["turns"] = short(varying.get(ends)), turns(result, edge)
            own["sign"] = sign(level, edge, row["strength"], varies=ends in varying)
            own["band"] = bands.band(level, edge)
            own |= _curves(level, edge, design, q_values[ends], fdr)
            own |= design.draws(edge, draws, edge_bytes // draws, [*q_values[ends]])
            own |= _individuals(result, edge, cohort) if len(cohort) else {}
        return {"tau": taus[number], "selected": len(tables[number]), "edges": kept}

    levels = list(in_threads(content, range(len(taus))))
    pairs = {pair_key(edge): edge for level in levels for edge in level["edges"]}
    return {
        "top": TOP,
        "mass": MASS,
        "fdr": fdr,
        "colours": SIGN_COLOURS,
        "levels": levels,
        "axes": bands.axes(),
        "shares": {pair: shares[:, e["parent"], e["child"]].round(3).tolist() for pair, e in pairs.items()},
        "individuals": [str(label) for label in cohort.labels],
        **graph_data(data.responses.tolist(), looks, shares.mean(axis=0), pairs, len(data.given_responses)),
        "draws": min(draws, pooled_draws(result)),
        "cramped": widest > edge_bytes // draws,
        **_covariates(design, cohort, [edge for level in levels for edge in level["edges"]]),
    }


def _covariates(design: GridDesign, cohort: Cohort, edges: list[dict[str, Any]]) -> dict[str, Any]:
    """The `sources` and the `covariates` that the page's edges use."""
    followed = {k for edge in edges for k in edge["sources"]}
    sources = {k: design.sources[k] for k in sorted(followed)}
    used = {k for source in sources.values() for k in source.members}
    used |= {k for edge in edges for k, *_ in edge["curves"]}
    drivers = Counter(k for edge in edges for k, _, chosen, _ in edge["curves"] if chosen)
    return {
        "sources": {
            str(k): {
                "members": own.members,
                "rank": own.shapes.shape[1],
                "shapes": packed(centred(own.shapes)),
            }
            for k, own in sources.items()
        },
        "covariates": {
            str(k): {
                "label": str(cohort.x.columns[k]),
                "values": [own if isinstance(own, float) else str(own) for own in grid.values.tolist()],
                "usual": grid.usual,
                "discrete": grid.discrete,
                "edges": drivers[k],
                "individuals": packed(grid.places(cohort.x.iloc[:, k])),
            }
            for k, grid in design.grids.items()
            if k in used
        },
    }


def _curves(
    level: Level, edge: Edge, design: GridDesign, q_values: dict[int, float], fdr: float
) -> dict[str, Any]:
    """An edge's curves against the covariates that drive it. The strength b is stored `centred`."""
    # A pair of covariates has no axis, and each of its two has a row of its own.
    covariates = level.result.problem.design.covariates(edge.child)
    with_axis = [k for k in covariates if len(design.grids[k].values) > 1]
    effects = {k: (short(q), bool(q <= fdr)) for k, q in q_values.items() if k in with_axis}
    drivers = sum(chosen for _, chosen in effects.values())
    drawn = list(dict.fromkeys([*effects, *with_axis]))[: np.clip(drivers, 1, MOST_CURVES)]
    lines = dict(zip(drawn, design.curves(level, edge, drawn), strict=True))
    span = max((np.abs(line[:3]).max() for line in lines.values()), default=0) or 1.0
    for line in lines.values():
        line[:3] = centred(line[:3], span)
    return {
        "span": short(span),
        "curves": [[int(k), *effects.get(k, (None, False)), packed(line)] for k, line in lines.items()],
        "more": drivers > len(lines),
    }


def _individuals(result: Result, edge: Edge, cohort: Cohort) -> dict[str, Any]:
    """Each one's probability of the edge, and their b, `centred` by the `reach`."""
    probability, b = summaries.fitted_means(result, edge, cohort)
    reach = np.abs(b).max() or 1.0
    return {"held": packed(probability), "b": packed(centred(b, reach)), "reach": short(reach)}

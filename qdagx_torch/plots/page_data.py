"""What the report's script draws from, within a budget of bytes."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from .._threads import in_threads
from ..posterior import summaries
from ..posterior.directions import pair_probability
from ..posterior.fit import Fit
from ..posterior.selection import pair_chances
from ..posterior.strengths import Cohort, Edge, carried, pooled_draws, spaced, turning_factor
from .edge_views import Axis, Variation, axis_of, cohort_along, counted_draws, pair_shares, reverse, sign
from .page_graph import graph_data
from .style import SIGN_COLOURS, Look

MASS = 0.9
# Together these keep a page below 10 MB, unless a covariate has dozens of categories.
MOST_EDGES = 4500  # over all levels
MOST_EDGES_AT_A_LEVEL = 1500  # more cannot be read, and are slow to draw
MOST_CURVES = 4  # for each edge
MOST_INDIVIDUALS = 1000
INDIVIDUAL_BYTES = 3_000_000  # an individual takes two for each edge and one for each covariate
_POINTS = 21
_CURVE_DRAWS = 800  # evenly spaced; more would not show in a chart of this size
_TOP = 254  # a byte spans [0, 1] in an even number of steps, so that 0.5, and b = 0, are exact


def _packed(values: np.ndarray) -> str:
    """Numbers in [0, 1], a byte each, as base64."""
    return base64.b64encode(np.rint(np.clip(values, 0, 1) * _TOP).astype(np.uint8).tobytes()).decode()


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def pair_key(edge: dict[str, Any]) -> str:
    """The same for both directions. `pairOf` in the page's script agrees with it."""
    return "{} {}".format(*sorted((edge["parent"], edge["child"])))


class _Curves:
    """Edges' curves. An axis, and the design along it, serve many edges and all levels."""

    def __init__(self, fit: Fit) -> None:
        self._result = fit._result
        self._columns: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._matrices: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}
        self.axes: dict[int, Axis] = {}

    def of(self, edge: Edge, covariates: list[int]) -> list[np.ndarray]:
        """(4, points) for each covariate, in the order of `Curve`."""
        if not covariates:
            return []
        matrices = [self._matrix(covariate, edge.child) for covariate in covariates]
        # A page keeps a byte of each number, and float32 is multiplied and sorted twice as fast.
        dtype = np.promote_types(self._result.levels.edges[edge.child].coefficients.dtype, np.float32)
        matrix = np.vstack(matrices, dtype=dtype)
        draws = counted_draws(self._result, edge)
        if draws > _CURVE_DRAWS:
            rows = edge.rows[spaced(len(edge.rows), round(len(edge.rows) * _CURVE_DRAWS / draws))]
            edge, draws = edge._replace(rows=rows), _CURVE_DRAWS
        lines = summaries.band(self._result, edge, matrix, MASS, draws)
        return np.split(lines, np.cumsum([len(matrix) for matrix in matrices[:-1]], dtype=int), axis=1)

    def _matrix(self, covariate: int, child: int) -> np.ndarray:
        """The design along one covariate, with the others at their median or mode."""
        design = self._result.problem.design
        among = design.covariates(child)
        if (covariate, among) not in self._matrices:
            along = self._basis(covariate)[0]
            blocks = [along if k == covariate else self._basis(k)[1].repeat(len(along), 0) for k in among]
            for pair in design.sources(child)[len(among) :]:
                rows = cohort_along(self._result, covariate, self.axes[covariate], design.members(pair))
                blocks.append(design.columns(rows.x, pair))
            self._matrices[covariate, among] = np.column_stack([np.ones(len(along)), *blocks])
        return self._matrices[covariate, among]

    def _basis(self, covariate: int) -> tuple[np.ndarray, np.ndarray]:
        """A covariate's columns along its axis, and their one row at its median or mode."""
        if covariate not in self._columns:
            problem = self._result.problem
            column, basis = problem.data.x.iloc[:, covariate], problem.design.bases[covariate]
            self.axes[covariate] = axis = axis_of(column, _POINTS)
            if isinstance(column.dtype, pd.CategoricalDtype):
                usual = column.mode().iloc[:1]
            else:
                usual = pd.Series([np.quantile(column.to_numpy(), 0.5, method="lower")])  # no 0.5 if binary
            self._columns[covariate] = basis.columns(axis.values), basis.columns(usual)
        return self._columns[covariate]


def page_data(
    fit: Fit, fdr: float, looks: list[Look], wanted: np.ndarray, tests: list[Variation]
) -> dict[str, Any]:
    """Plain lists and dicts. Responses and covariates are named by position.

    Args:
        wanted: The positions of the individuals to offer. An evenly spaced part is kept if they do not fit.
        tests: One for each level.
    """
    result = fit._result
    data, taus, shares = result.problem.data, result.settings.taus, pair_shares(result)
    tables = fit._detailed_tables(fit._levels(), fdr)
    each = max(min(MOST_EDGES // len(taus), MOST_EDGES_AT_A_LEVEL), 1)
    edges = sum(min(len(table), each) for table in tables)
    room = INDIVIDUAL_BYTES // max(2 * edges + min(data.x.shape[1], MOST_CURVES * edges), 1)
    wanted = wanted[spaced(len(wanted), min(room, MOST_INDIVIDUALS))]
    everyone = np.array_equal(wanted, np.arange(len(data.y)))
    cohort = fit._fitted if everyone else Cohort(result.problem.design, data.x.iloc[wanted])
    curves, chances = _Curves(fit), pair_chances(result)
    texts = dict.fromkeys(["", *(reason for table in tables for reason in table["reason"].head(each))])
    reasons = {text: number for number, text in enumerate(texts)}

    def content(level: int) -> dict[str, Any]:
        table, kept = tables[level], []
        effects, varying = _effects(tests[level].effects, fdr), tests[level].edges
        for row in table.head(each).itertuples():
            parent, child = int(row.parent), int(row.child)
            edge = carried(result, level, parent, child)
            turned, varies = edge.parent != parent, (parent, child) in varying
            kept.append(
                {
                    "parent": parent,
                    "child": child,
                    "probability": _short(row.probability),
                    "direction": _short(row.direction_probability),
                    "open": bool(row.direction_open),
                    "reason": reasons[row.reason],
                    "turned": turned,
                    "strength": _short(row.strength),
                    "interval": [_short(row.lower), _short(row.upper)]
                    if row.lower <= row.upper
                    else [None] * 2,
                    "varies": _short(varying[parent, child]) if varies else None,
                    "sign": sign(result, edge, fit._fitted, row.strength, varies=varies),
                    **_details(fit, edge, cohort, curves, effects.get((parent, child), {}), turned, chances),
                }
            )
        return {"tau": taus[level], "selected": len(table), "edges": kept}

    levels = list(in_threads(content, range(len(taus))))
    shown = {curve[0] for level in levels for edge in level["edges"] for curve in edge["curves"]}
    pairs = {pair_key(edge): edge for level in levels for edge in level["edges"]}
    return {
        "top": _TOP,
        "mass": MASS,
        "fdr": fdr,
        "colours": SIGN_COLOURS,
        "levels": levels,
        "reasons": list(reasons),
        "shares": {pair: shares[:, e["parent"], e["child"]].round(3).tolist() for pair, e in pairs.items()},
        "individuals": [str(label) for label in cohort.labels],
        **graph_data(data.responses.tolist(), looks, shares.mean(axis=0), pairs, len(data.given_responses)),
        "covariates": {
            str(k): {
                "label": str(data.x.columns[k]),
                "values": [
                    _short(value) if isinstance(value, float) else str(value) for value in axis.values
                ],
                "ranks": axis.ranks.round(3).tolist(),
                "discrete": axis.discrete,
                "individuals": _packed(axis.individuals[wanted]),
            }
            for k, axis in sorted(curves.axes.items())
            if k in shown
        },
    }


def _effects(table: pd.DataFrame, fdr: float) -> dict[tuple, dict[int, tuple]]:
    """{(parent, child): {covariate: (q-value, whether it is selected)}}, the surest first."""
    effects: dict[tuple, dict[int, tuple]] = {}
    for row in table.itertuples():
        found = _short(row.q_value), bool(row.q_value <= fdr)
        effects.setdefault((row.parent, row.child), {})[row.covariate] = found
    return effects


def _details(
    fit: Fit,
    edge: Edge,
    cohort: Cohort,
    curves: _Curves,
    effects: dict[int, tuple],
    turned: bool,
    chances: tuple[np.ndarray, np.ndarray],
) -> dict[str, Any]:
    """An edge's curves and its individuals. Every b is stored as (b / span + 1) / 2.

    `turned` says that the edge stands in for its reverse, in whose units the span then is.
    """
    result = fit._result
    own = result.problem.design.covariates(edge.child)
    # A pair of covariates has no axis, and each of its two has a row of its own.
    effects = {k: effect for k, effect in effects.items() if k in own}
    covariates = list(dict.fromkeys([*effects, *own]))
    drivers = sum(chosen for _, chosen in effects.values())
    drawn = covariates[: np.clip(drivers, 1, MOST_CURVES)]
    lines = dict(zip(drawn, curves.of(edge, drawn), strict=True))
    (probability, b), back = summaries.fitted_means(result, edge, cohort), np.zeros(len(cohort))
    if len((other := reverse(result, edge)).rows):
        back = summaries.fitted_means(result, other, cohort)[0]
        b = b * pooled_draws(result) / (pooled_draws(result) - len(other.rows))
    (chains, missed), ends = chances, [edge.parent, edge.child]
    counts = np.rint(np.array([probability, back]) * pooled_draws(result))
    probability = pair_probability(result, counts, chains[ends, ends[::-1], None], missed[*ends])
    span = max(np.abs(values).max() for values in (b, *(line[:3] for line in lines.values()))) or 1.0
    for line in lines.values():
        line[:3] = (line[:3] / span + 1) / 2
    return {
        "span": _short(span * turning_factor(result, edge) if turned else span),
        "held": _packed(probability),
        "b": _packed((b / span + 1) / 2),
        "curves": [[int(k), *effects.get(k, (None, False)), _packed(line)] for k, line in lines.items()],
        "more": drivers > len(lines),
    }

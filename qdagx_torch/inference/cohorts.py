"""How edges differ between two fits of different individuals.

Each fit has parents, directions, scales and shapes of its own, so their strengths are of different
regressions. Both cohorts are therefore refitted together: on the union of their graphs, on one scale, and
with the curves of both.
"""

import dataclasses
import math
from operator import itemgetter

import numpy as np
import pandas as pd

from .._errors import InputError
from ..data.messages import listing, warn
from ..data.profile import Kind
from ..draws import Result
from ..model.options import options_of
from ..model.problem import Problem
from ..model.scales import Link, Scale, fit_link, given_link
from ..posterior.arguments import SAME_LEVEL, labelled_table
from ..stats.censored import drawn_latent
from ..stats.multiple import cauchy_combination
from ..stats.projection import Span
from ..stats.robust import winsorized
from .contrasts import (
    GroupRefit,
    Rows,
    estimates,
    explained,
    of_fitted_curve,
    surest_first,
    tested_table,
    untested,
)
from .evidence import Evidence, Family, Skeleton, one_by_one
from .regression import ChildData


class Pooled:
    """Two fits' responses as one table. `places` says where the first's columns stand in the second."""

    def __init__(self, first: Evidence, second: Evidence, places: np.ndarray) -> None:
        self._fits = (first, np.arange(len(places))), (second, places)
        self.y = np.vstack([fit.result.problem.y[:, places] for fit, places in self._fits])
        self.links = [self._link(k) for k in range(len(places))]

    def _link(self, k: int) -> Link:
        """The given scale if both fits keep it, else the log if one has that, else normal scores."""
        problems, values = [(fit.result.problem, places[k]) for fit, places in self._fits], self.y[:, k]
        given = given_link(values.mean(), values.std() or 1.0)
        if not (moved := [(problem, j) for problem, j in problems if j in problem.shapes.links]):
            return given
        kind = max(problem.profile.kinds[j] for problem, j in moved)
        scale = max(problem.shapes.links[j].scale for problem, j in moved)
        return fit_link(values, kind, scale) or fit_link(values, Kind.CONTINUOUS, Scale.NORMAL) or given

    def _shapes(self, parent: int, child: int) -> tuple[np.ndarray, np.ndarray]:
        """(1 or 2, row): the edge's line and the sum of the fits' curves; and their derivatives."""
        link, y = self.links[parent], self.y[:, parent]
        step = 1e-6 * (y.std() or 1.0)
        points = (y + step * np.array([[-1], [0], [1]])).ravel()
        line = (points - y.mean()) / (y.std() or 1.0) if link.steps else link.forward(points)
        curves = [
            _curve(fit.result.problem, places[parent], places[child], points)
            for fit, places in self._fits
            if (places[parent], places[child]) in fit.result.problem.shapes.curves
        ]
        curve = [sum(shape * np.copysign(1, shape @ curves[0]) for shape in curves)] if curves else []
        below, values, above = np.reshape([line, *curve], (-1, 3, len(y))).swapaxes(0, 1)
        rises = np.where(np.abs(above - values) < np.abs(values - below), above - values, values - below)
        return values, rises / step  # the smaller side, since z jumps at a floor

    def rows(self, family: Family, taus: list[float], mass: float) -> list[Rows]:
        """For each level.

        A curve enters less the line that has its mean slope, as one more parent. The line's slope is then the
        edge's mean slope over the rows of both cohorts, and the curve's says how much it bends.
        """
        child, parents, count = family
        parts = [_cohort_data(fit, places[child], tuple(places[list(parents)])) for fit, places in self._fits]
        if any(part.too_few_rows for part in parts):
            return [untested(count)] * len(taus)
        rows = np.r_[parts[0].rows, len(self._fits[0][0].fitted) + parts[1].rows]
        first, z = np.arange(len(rows)) < len(parts[0].rows), self.links[child].forward(self.y[rows, child])
        rises, curves = self.links[child].back_slope(z), {}
        lines, runs = np.empty((2, len(parents), len(rows)))
        for place, parent in enumerate(parents):
            (line, *curve), (run, *bend) = (part[:, rows] for part in self._shapes(parent, child))
            lines[place], runs[place] = line, run
            if curve and Span(np.array([np.ones(len(rows)), line, *curve])).rank > 2:
                curves[place] = curve[0] - line * (bend[0] @ rises) / (run @ rises or 1.0)
        columns = np.array([*lines, *curves.values()])
        data = _stacked(parts[0], parts[1], z, columns - np.median(columns, axis=1, keepdims=True))
        tails = [  # a shape that differs between the levels lies in the span of any two of them
            _curve(fit.result.problem, places[parent], places[child], self.y[rows, parent], 0.9)
            for parent in parents
            for fit, places in self._fits
            if fit.result.problem.maps.by_level(places[parent], places[child])
        ]
        data = dataclasses.replace(data, spreads=dict(enumerate(tails)))
        if self.links[child].coarse:
            data = _with_latent(data, first, *self.links[child].interval(self.y[rows, child]))
        between, answer = GroupRefit(data, first, ~first), []
        for tau in taus:
            level, units = between.fit.at([tau]), np.ones(len(columns))
            quantiles = between.fit.fitted(level)[0] / between.fit.weights
            units[: len(parents)] = runs @ self.links[child].back_slope(quantiles) / len(rows)
            slopes, change = between.slopes(level, data.parents, np.ones(len(columns), bool))
            found = estimates(slopes * units, change.times(units, 0 * units), mass) | between.tests(tau)
            answer.append(_with_curves(found, list(curves), len(parents)))
        return answer


def _cohort_data(evidence: Evidence, child: int, parents: tuple[int, ...]) -> ChildData:
    """Rows that resemble their neighbours are grouped in about sqrt(n) runs, for the variance by batch means.

    A fit's shifts cannot serve here: they rest on its own graph, and would pull the refit to its own slopes.
    """
    problem, data = evidence.result.problem, evidence.data(Family(child, parents, 0))
    drifts = problem.shapes.dependent and problem.dependence.drifts
    if data.too_few_rows or data.groups is not None or not drifts:
        return data
    places = np.argsort(problem.dependence.order)[data.rows].argsort().argsort()
    return dataclasses.replace(data, groups=places // math.isqrt(len(places)))


def _curve(problem: Problem, parent: int, child: int, y: np.ndarray, tau: float = 0.5) -> np.ndarray:
    return problem.maps.f(parent, child, problem.maps.links[parent].forward(y), y, tau)


def _with_curves(rows: Rows, curved: list[int], count: int) -> Rows:
    """One p-value for each edge: the Cauchy combination of its line's and its curve's.

    The first `count` rows are the lines, and the rest the curves of the parents at the places `curved`.
    """
    rows = {name: values.copy() for name, values in rows.items()}
    p_values, elsewhere, slope_z, reason = itemgetter("p_value", "elsewhere", "slope_z", "reason")(rows)
    p_values[count:] = of_fitted_curve(p_values[count:])
    bent = p_values[count:] < p_values[curved]
    reason[curved] = np.where(bent, "curve", reason[curved])
    elsewhere[curved] = np.where(bent, elsewhere[count:], elsewhere[curved])
    p_values[curved] = cauchy_combination(np.c_[p_values[curved], p_values[count:]], np.full(2, 0.5))
    slope_z[curved] = np.maximum(slope_z[curved], slope_z[count:])
    return rows


def _stacked(first: ChildData, second: ChildData, response: np.ndarray, parents: np.ndarray) -> ChildData:
    """Two cohorts as one, in which the covariates enter only the intercept, separately for each."""
    adjusters = tuple(
        covariate._replace(
            basis=np.pad(covariate.basis, ((0, 0), pad)),
            rank=None if covariate.rank is None else np.pad(covariate.rank, pad),
        )
        for data, pad in ((first, (0, len(second.rows))), (second, (len(first.rows), 0)))
        for covariate in (*data.covariates, *data.adjusters)
    )
    groups, worth = None, min(first.worth, second.worth)
    if first.groups is not None or second.groups is not None:
        one, other = (np.arange(len(d.rows)) if d.groups is None else d.groups for d in (first, second))
        groups = np.r_[one, 1 + one.max() + other]
    return ChildData(np.arange(len(response)), response, parents, {}, (), adjusters, groups, worth)


def _with_latent(data: ChildData, first: np.ndarray, low: np.ndarray, high: np.ndarray) -> ChildData:
    """A coarse child's z drawn within its intervals, with each cohort's own slopes.

    If the intervals keep the share w of the information, a slope fitted to one draw has 2 / w - 1 times the
    variance that the draw suggests (Rubin's rules, for one imputation). The rows' worth is divided by that.
    """
    columns = np.vstack([data.intercept, data.parents, data.parents**2, first, first * data.parents])
    rng = np.random.default_rng(0)
    draws = np.array([drawn_latent(columns, data.response, low, high, rng) for _ in range(2)])
    kept = np.clip(np.prod(winsorized(Span(columns).residuals(draws)), axis=0).mean(), 0.05, 1)
    return dataclasses.replace(data, response=draws[0], worth=data.worth / (2 / kept - 1))


def cohort_table(one: Evidence, other: Evidence, mass: float) -> pd.DataFrame:
    """The comparison of two fits, with labels."""
    first, second = one.result, other.result
    places, taus = _matched(first, second)
    back, theirs = np.argsort(places), (level.pairs for level in other.levels)
    pairs = [table.assign(parent=back[table["parent"]], child=back[table["child"]]) for table in theirs]
    rows, pooled = min(len(one.fitted), len(other.fitted)), Pooled(one, other, places)
    skeleton = Skeleton([*(level.pairs for level in one.levels), *pairs], rows, len(places))
    families = skeleton.families(skeleton.pairs)
    found, tables = list(one_by_one(lambda family: pooled.rows(family, taus, mass), families)), []
    for place, tau in enumerate(taus):
        table = tested_table(families, [rows[place] for rows in found], skeleton.pairs)
        tables.append(surest_first(explained(table, mass)))
        tables[-1].insert(0, "tau", tau)
    return labelled_table(first, pd.concat(tables))


def _matched(first: Result, second: Result) -> tuple[np.ndarray, list[float]]:
    """Where the first fit's responses stand in the second, and the levels of both."""
    names, others = first.problem.data.responses, second.problem.data.responses
    if len(lone := names.symmetric_difference(others, sort=False)):
        raise InputError(f"Only one of the fits has {listing(lone)}. Fit both to the same responses.")
    one, other = (options_of(fit.problem)["transform"] for fit in (first, second))
    if one != other:
        raise InputError(f"The fits have transform={one!r} and {other!r}. Fit both with the same.")
    gaps = np.abs(np.subtract.outer(first.settings.taus, second.settings.taus))
    if not len(levels := np.argwhere(gaps < SAME_LEVEL)):
        raise InputError(
            f"The fits share no level: {list(first.settings.taus)} and {list(second.settings.taus)}. "
            "Fit both with the same taus."
        )
    places, taus = others.get_indexer(names), [first.settings.taus[level] for level in levels[:, 0]]
    ours, theirs = first.problem.data.raw_y, second.problem.data.raw_y[:, places]
    shared = len({row.tobytes() for row in ours} & {row.tobytes() for row in theirs})
    if shared > len(ours) - len(np.unique(ours, axis=0)):  # discrete rows also repeat within a cohort
        warn(
            f"{shared} rows are in both fits. The test is for different individuals: it will find too little."
        )
    return places, taus

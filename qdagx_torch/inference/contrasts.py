"""How edges differ between two groups of individuals, or between two levels.

A row's estimates, interval and test all come from one refit of its child.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from ..data.messages import listing, warn
from ..draws import Result
from ..model.problem import Problem
from ..posterior.strengths import Cohort, Edge, draw_numbers, edge_at, edge_blocks, pooled_draws
from ..stats.multiple import benjamini_hochberg, under_empirical_null
from ..stats.projection import squares
from ..stats.quantile import QuantileFit
from ..stats.robust import winsorized
from . import tuning
from .evidence import Ends, Evidence, Family, ends_of, one_by_one, over_covariates, selection_weights
from .interactions import KINDS, Interactions
from .probes import contrast
from .regression import ChildData, Estimate

QUANTITIES = ("coefficient", "prevalence")
ESTIMATES = ["first", "second", "difference", "lower", "upper", "probability"]

_MOST_CHANGES = 3  # of group along a covariate: one cut, a band, or two bands
_HINT = 0.01  # a q-value

Side = tuple[int, Cohort]  # of a comparison: a level, and some individuals
# Columns with a value for each parent of a family: `ESTIMATES`, `p_value`, `reason`, `Refit.slope_z`, and
# `elsewhere`, which says that the difference is probably at other levels only.
Rows = dict[str, np.ndarray]


def estimates(first: np.ndarray, difference: Estimate, mass: float) -> Rows:
    """The columns `ESTIMATES`. They are NaN where the data cannot tell."""
    means, probability = (first, first - difference.value), 1 - difference.p_values / 2
    values = *means, difference.value, *difference.bounds(mass), probability
    return dict(zip(ESTIMATES, np.where(difference.error > 0, values, np.nan), strict=True))


def of_fitted_curve(p_values: np.ndarray) -> np.ndarray:
    """Scheffe's p-values for a test along a curve that was fitted to the same rows: P(chi^2_df > z^2)."""
    return chdtrc(tuning.CURVE_DF, ndtri(p_values / 2) ** 2)


def untested(count: int) -> Rows:
    """The `Rows` of edges that have too few individuals for a test."""
    tests = {"p_value": 1.0, "elsewhere": False, "slope_z": 0.0, "reason": ""}
    return {name: np.full(count, value) for name, value in (dict.fromkeys(ESTIMATES, np.nan) | tests).items()}


def tested_table(families: Sequence[Family], found: Sequence[Rows], wanted: np.ndarray) -> pd.DataFrame:
    """The `found` rows of the edges in a (parent, child) mask, with q-values. Labels are positions.

    Among many similar responses, each fit picks the parents that chance favours at its level or in its
    cohort. That overdisperses all the statistics, so they are referred to an empirical null.
    """
    ends = np.array([(j, h) for h, parents, count in families for j in parents[:count]], int).reshape(-1, 2)
    parts = [(untested(0), 0), *zip(found, (family.tested for family in families), strict=True)]
    columns = {name: np.concatenate([rows[name][:count] for rows, count in parts]) for name in untested(0)}
    table = pd.DataFrame({"parent": ends[:, 0], "child": ends[:, 1], **columns})[wanted[*ends.T]]
    responses = len(wanted)
    p_values = np.where(table.pop("elsewhere"), 1, under_empirical_null(table.pop("p_value").to_numpy()))
    # One level selects an edge for certain only if it stands well above the largest of all pairs' errors.
    largest = np.sqrt(2 * np.log(max(responses * (responses - 1) / 2, 6)))
    weights = selection_weights(ndtr(table.pop("slope_z").to_numpy() - 1 - largest), responses)
    table.insert(table.shape[1] - 1, "q_value", np.maximum(benjamini_hochberg(p_values / weights), p_values))
    return table


def explained(table: pd.DataFrame, mass: float) -> pd.DataFrame:
    """A `reason` stays only where the test finds a difference that the interval does not show."""
    shown = (table["lower"] > 0) | (table["upper"] < 0)
    return table.assign(reason=table["reason"].where((table["q_value"] <= 1 - mass + 1e-9) & ~shown, ""))


def surest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["q_value", "probability"], ascending=[True, False], ignore_index=True)


class GroupRefit:
    """A child's refit in which its edges may differ between two groups, given as masks of its rows.

    The groups enter as one covariate, the side: 1 in the first, -1 in the second, and 0 in both.
    """

    def __init__(self, data: ChildData, first: np.ndarray, second: np.ndarray) -> None:
        side, adjusters = first * 1.0 - second, (*data.covariates, *data.adjusters)
        data = dataclasses.replace(data, covariates=(contrast(side),), adjusters=adjusters)
        self._tests = Interactions(data, alpha=tuning.GROUP_P)
        self.fit, self._found, self._side = self._tests.fit, self._tests.tests("alone"), side - side.mean()
        self._first, self._second = self._side[first].mean(), self._side[second].mean()

    def tests(self, tau: float) -> Rows:
        kinds, p_values = np.take(KINDS, self._found.kinds[:, 0].argmax(axis=1)), self._found.p_values[:, 0]
        elsewhere = self._found.elsewhere(tau)[:, 0]
        return {"p_value": p_values, "elsewhere": elsewhere, "slope_z": self.fit.slope_z, "reason": kinds}

    def slopes(
        self, level: QuantileFit, parents: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, Estimate]:
        """The first group's b for the columns `parents`, and its difference from the second's.

        The difference is an instrumental-variable estimate, whose instrument is the column that the score
        test uses. So the interval agrees with the test. The groups' common slope is fitted with the `kept`
        parents only, as in a level that has no others.
        """
        fit, common = self.fit, np.zeros(len(parents))
        probes = winsorized(fit.influence(parents, further=False)) * self._side
        left = fit.span.residuals(probes)
        for j, _ in self._tests.active:
            dropped = self._tests.dropped_basis([(j, 0)])
            left[j] += probes[j] @ dropped.T @ dropped
        denominator = np.sum(left * parents * fit.weights * self._side, axis=1)
        identified = (squares(left) > 1e-6 * squares(probes)) & (denominator != 0)
        left /= np.where(identified, denominator, np.inf)[:, None]
        change = fit.estimate(level, left[None])
        common[kept] = fit.estimate(level, fit.influence(parents[kept])[None]).value
        return common + change.value * self._first, change.times(self._first - self._second, np.zeros(1))


def _mask(evidence: Evidence, some: Cohort) -> np.ndarray:
    mask = np.zeros(len(evidence.fitted), dtype=bool)
    mask[some.rows] = True
    return mask


def _shares(result: Result, edge: Edge, cohort: Cohort) -> np.ndarray:
    """(pooled draws,) the share of the cohort that has the edge."""
    values = np.zeros(pooled_draws(result))
    places = draw_numbers(result, result.levels.edges[edge.child], edge.rows)
    for block in edge_blocks(result, edge, cohort):
        values[places] += block.on.sum(axis=0)
    return values / len(cohort)


def _of_prevalence(result: Result, table: pd.DataFrame, sides: Sequence[Side], mass: float) -> pd.DataFrame:
    """A comparison with the posterior's prevalences in the place of the slopes. A refit has no threshold.

    Slopes can differ while everyone has the edge, so the q-value also needs the draws to show a difference.
    Two levels' draws are paired within a chain.
    """
    rows = []
    for ends in ends_of(table):
        first, second = (_shares(result, edge_at(result, level, *ends), who) for level, who in sides)
        change = first - second
        bounds = np.quantile(change, [(1 - mass) / 2, (1 + mass) / 2])
        same_sign = np.mean(change * change.mean() > 0)
        rows.append([first.mean(), second.mean(), change.mean(), *bounds, same_sign])
    table = table.assign(**dict(zip(ESTIMATES, np.reshape(rows, (-1, 6)).T, strict=True)), reason="strength")
    return explained(table.assign(q_value=np.maximum(table["q_value"], 1 - table["probability"])), mass)


def _defining_covariates(problem: Problem, one: np.ndarray, other: np.ndarray) -> dict[int, bool]:
    """The edges' covariates whose values determine the two groups, by a few cuts or by category.

    Each maps to whether it is the grouping itself: it has two values, and everyone is in one group.
    """
    defining, side = {}, one * 1.0 - other
    for k in sorted({k for used in problem.design.covariates_of for k in used}):
        column = problem.data.x.iloc[:, k]
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = (column.cat.codes if categorical else column).to_numpy()
        combinations = np.unique(np.column_stack([values, side])[side != 0], axis=0)
        if np.diff(combinations[:, 0]).all() and (
            categorical or np.count_nonzero(np.diff(combinations[:, 1])) <= _MOST_CHANGES
        ):
            defining[k] = len(np.unique(values)) == 2 and bool(side.all())
    return defining


def _group_rows(
    evidence: Evidence, family: Family, levels: list[int], one: np.ndarray, other: np.ndarray, mass: float
) -> Iterator[Rows]:
    """The comparison of one family's edges between two groups, at each level."""
    data = evidence.data(family, one | other)
    side, taus = (one * 1.0 - other)[data.rows], np.take(evidence.result.settings.taus, levels).tolist()
    if data.too_few_rows or not np.ptp(side):
        yield from [untested(family.tested)] * len(levels)
        return
    between = GroupRefit(data, one[data.rows], other[data.rows])
    for level, tau in zip(levels, taus, strict=True):
        kept = evidence.levels[level].probability[family.parents, family.child] > 0.5
        first, change = between.slopes(between.fit.at([tau]), evidence.columns(family, data, tau), kept)
        units, unit_errors = evidence.units(family, tau)
        rows = estimates(first * units, change.times(units, unit_errors), mass) | between.tests(tau)
        curved = (change.p_values < 1 - mass) & (unit_errors > 0)
        yield rows | {"reason": np.where(curved, "curve", rows["reason"])}


def group_tables(
    evidence: Evidence, levels: list[int], groups: Sequence[Cohort], quantity: str, mass: float
) -> list[pd.DataFrame]:
    """Two groups of fitted individuals compared, for the likely edges of each level.

    In the model groups differ only through covariates. So a q-value is the larger of the direct test's and
    that of the edge's covariates, which also guards against groups that were cut by a response. If the
    grouping is itself a covariate, the q-value is at most the one that `covariate_effects` gives it.
    """
    result, hints, tables = evidence.result, set[Ends](), []
    one, other = (_mask(evidence, group) for group in groups)
    defining = _defining_covariates(result.problem, one, other)
    likely = [evidence.levels[level].probability > 0.5 for level in levels]
    families = evidence.skeleton.families(np.any(likely, axis=0))
    found = [*one_by_one(lambda family: [*_group_rows(evidence, family, levels, one, other, mass)], families)]
    for place, level in enumerate(levels):
        table = tested_table(families, [rows[place] for rows in found], likely[place])
        tests, unadjusted = evidence.effects(level), evidence.effects(level, "alone")
        grouping = tests[tests["covariate"].isin([k for k in defining if defining[k]])]
        least_q = partial(over_covariates, column="q_value", how="min", edges=table, untested=1)
        named, alone, same = map(least_q, (tests, unadjusted, grouping))
        direct, hints = table["q_value"], hints | set(ends_of(table[table["q_value"] < _HINT]))
        q_values = np.minimum(np.maximum(direct, np.minimum(named, tuning.UNNAMED_FACTOR * alone)), same)
        table = explained(table.assign(q_value=q_values), mass)
        table.loc[(direct <= 1 - mass) & (table["q_value"] > 1 - mass), "reason"] = "no covariate"
        if quantity == "prevalence":
            table = _of_prevalence(result, table, [(level, group) for group in groups], mass)
        tables.append(surest_first(table))
    if not defining:
        names = result.problem.data.responses
        seen = listing([f"{names[parent]} -> {names[child]}" for parent, child in sorted(hints)])
        warn(
            "The grouping is not a covariate of this fit's edges, so the fit can miss how the groups differ. "
            "Refit with it as a column of x."
            + (f" The data suggest a difference in {seen}." if hints else "")
        )
    return tables


def _level_rows(
    evidence: Evidence, family: Family, taus: list[float], among: np.ndarray, mass: float
) -> Rows:
    """Wald tests that each parent has one b at two levels or, if its shape differs, no part in the spread.

    A curve, or variation with covariates, would pass for a change of spread, so the refit has those.
    """
    if (data := evidence.data(family, among)).too_few_rows:
        return untested(family.tested)
    fit, tested = evidence.refit(family, data).fit, data.parents.copy()
    for place, spread in data.spreads.items():
        tested[place] = spread
    levels, signs, influence = fit.at(taus), np.array([1, -1])[:, None, None], fit.influence(tested)
    p_values, chosen = fit.estimate(levels, signs * influence).p_values, list(data.spreads)
    p_values[chosen] = of_fitted_curve(p_values[chosen])
    slopes = np.array(
        [fit.influence(evidence.columns(family, data, tau)) if data.spreads else influence for tau in taus]
    )
    units, unit_errors = np.stack([evidence.units(family, tau) for tau in taus], axis=1)[..., None]
    change = fit.estimate(levels, signs * units * slopes)
    unit_error = fit.estimate(levels, signs * unit_errors * slopes).value
    change = change._replace(error=np.hypot(change.error, unit_error))
    first = fit.estimate(levels, (signs > 0) * units * slopes).value
    scale = "scale" if family.child in evidence.result.problem.shapes.links else ""
    reason = np.where(unit_errors[0, :, 0] > 0, "curve", scale)
    rows = untested(len(first)) | estimates(first, change, mass)
    return rows | {"p_value": p_values, "slope_z": fit.slope_z, "reason": reason}


def levels_table(
    evidence: Evidence, levels: list[int], cohort: Cohort, quantity: str, mass: float
) -> pd.DataFrame:
    """Two levels compared among some fitted individuals, for the pairs that are likely at any level."""
    result, skeleton = evidence.result, evidence.skeleton
    taus, among = [result.settings.taus[level] for level in levels], _mask(evidence, cohort)
    families = skeleton.families(skeleton.pairs)
    found = list(one_by_one(lambda family: _level_rows(evidence, family, taus, among, mass), families))
    table = explained(tested_table(families, found, skeleton.pairs), mass)
    # Off the given scale, one b makes unlike slopes at two levels.
    moved = table["child"].isin(list(result.problem.shapes.links)) & (table["probability"] > (1 + mass) / 2)
    table.loc[moved & (table["q_value"] > 1 - mass), "reason"] = "scale"
    if quantity == "prevalence":
        table = _of_prevalence(result, table, [(level, cohort) for level in levels], mass)
    return surest_first(table)

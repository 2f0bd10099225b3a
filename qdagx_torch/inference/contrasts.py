"""How edges differ between two groups of individuals, two levels, or two cohorts."""

import dataclasses
from collections.abc import Callable, Container, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._errors import InputError
from .._threads import in_threads
from ..data.messages import listing, warn
from ..draws import Result
from ..model.options import options_of
from ..model.problem import Problem
from ..model.shapes import Shapes
from ..posterior.arguments import SAME_LEVEL, labelled_table, position_table
from ..posterior.strengths import (
    Cohort,
    Edge,
    carried,
    draw_numbers,
    edge_at,
    edge_blocks,
    edges_at,
    pooled_draws,
    unit,
)
from .bends import bends
from .covariates import effect_table
from .evidence import Ends, Evidence, Family, Skeleton, adjusted, ends_of, support
from .interactions import NOTHING, Finding, Interactions, plainness_of
from .regression import SMOOTHING, ChildData, Regression, child_data, stacked
from .shapes import linear_shapes

QUANTITIES = ("coefficient", "prevalence")

_COLUMNS = ["parent", "child", "first", "second", "difference", "lower", "upper", "probability"]
_RESERVE = 0.5
_MOST_CHANGES = 3  # of group along a covariate: one cut, a band, or two bands
_PLAINLY = 10  # an edge that varies, but with which covariate is unknown, needs a q-value this much smaller
_ORDINARY, _FEW_TESTS, _MOST_INFLATION = 3.0, 10, 1.7  # see `_inflation`
_HINT = 0.01  # a q-value
_BENT = 0.02  # a p-value

Side = tuple[int, Cohort]  # of a comparison: a level, and some individuals
_Tests = dict[Ends, tuple[Finding, float]]  # with how plain the edge is


def _cohort_draws(result: Result, edge: Edge, cohort: Cohort, quantity: str) -> np.ndarray:
    """(pooled draws,) the cohort's mean of b, or the share of it that has the edge."""
    sums = np.zeros(len(edge.rows))
    for block in edge_blocks(result, edge, cohort):
        sums += block.on.sum(axis=0) if quantity == "prevalence" else block.b.sum(axis=0) * unit(result, edge)
    values = np.zeros(pooled_draws(result))
    values[draw_numbers(result, result.levels.edges[edge.child], edge.rows)] = sums / len(cohort)
    return values


def difference_table(
    result: Result, sides: Sequence[Side], quantity: str, mass: float, only: Container[Ends] | None = None
) -> pd.DataFrame:
    """A row for each edge that is ever on, on either of two sides, or `only` some. Labels are positions.

    Two levels' draws are paired within a chain, whose levels share their directions.
    """
    rows = []
    for ends in dict.fromkeys(edge[1:3] for level, _ in sides for edge in edges_at(result, level)):
        if only is not None and ends not in only:
            continue
        first, second = (_cohort_draws(result, edge_at(result, k, *ends), who, quantity) for k, who in sides)
        difference = first - second
        # Two means of one constant differ by rounding, and always the same way.
        difference[np.abs(difference) <= 1e-9 * np.abs(first)] = 0
        bounds = np.quantile(difference, [(1 - mass) / 2, (1 + mass) / 2])
        sure = np.mean(difference * np.sign(difference.mean()) > 0)
        rows.append([*ends, first.mean(), second.mean(), difference.mean(), *bounds, sure])
    table = position_table(rows, _COLUMNS)
    return table.iloc[np.lexsort([-table["difference"].abs(), -table["probability"]])]


def _mask(evidence: Evidence, some: Cohort) -> np.ndarray:
    mask = np.zeros(len(evidence.fitted), dtype=bool)
    mask[some.rows] = True
    return mask


def _tested(families: list[Family], test: Callable[[Family], Sequence[tuple[Finding, float]]]) -> _Tests:
    return {
        (parent, family.child): found
        for family, tests in zip(families, in_threads(test, families), strict=True)
        for parent, found in zip(family.parents, tests, strict=False)
    }


def _inflation(z: np.ndarray) -> float:
    """The factor by which the variance of the ordinary z-scores exceeds 1, as far as they are many.

    Among many alike responses, each fit picks the parents that chance favours at its level or in its cohort,
    which spreads the scores of all. So the scores' bulk sets their null law (Efron's empirical null).
    """
    z = z[z < _ORDINARY]
    if len(z) <= _FEW_TESTS:
        return 1.0
    excess = 1.3 * (np.mean(z * z) / 0.973 - 1)  # both factors make up for the scores beyond 3
    return float(np.clip(1 + excess * (1 - _FEW_TESTS / len(z)), 1, _MOST_INFLATION))


def _q_values(tests: _Tests, tau: float, responses: int) -> dict[Ends, float]:
    rows = [(found.p_value, found.p_value_at(tau), plainness) for found, plainness in tests.values()]
    anywhere, here, plainness = np.reshape(rows, (-1, 3)).T
    p_values = 2 * ndtr(ndtri(here / 2) / np.sqrt(_inflation(-ndtri(anywhere / 2))))
    # One level selects an edge for certain only if it stands well above the largest of all pairs' errors.
    evident = ndtr(plainness - 1 - np.sqrt(2 * np.log(max(responses * (responses - 1) / 2, 6))))
    return dict(zip(tests, adjusted(p_values, evident, responses, _RESERVE).tolist(), strict=True))


def _with_q_values(
    result: Result, levels: list[int], table: pd.DataFrame, q_values: dict[Ends, float], quantity: str
) -> pd.DataFrame:
    """A pair's test goes to the row of the way that the draws carry. Other rows get 1."""
    cells = np.ones(result.arcs.shape[1:])
    for ends, q_value in q_values.items():
        if q_value < 1:
            edge = max((carried(result, level, *ends) for level in levels), key=lambda edge: len(edge.rows))
            cells[edge.parent, edge.child] = min(cells[edge.parent, edge.child], q_value)
    found = cells[table["parent"], table["child"]]
    if quantity == "prevalence":  # the strengths can differ while everyone has the edge
        found = np.maximum(found, 1 - table["probability"])
    return table.assign(q_value=found).sort_values("q_value", kind="stable")


def _between(data: ChildData, side: np.ndarray, count: int) -> list[tuple[Finding, float]]:
    """Whether the mean slopes of the first parents differ with `side`, which is given for each row."""
    if data.scant or not np.ptp(side):
        return [(NOTHING, 0.0)] * count
    adjusters = (*data.covariates, *data.adjusters)
    tests = Interactions(
        dataclasses.replace(data, covariates=(linear_shapes(side[:, None]),), adjusters=adjusters), count
    )
    return [(tests.terms[place, 0], tests.plainness[place]) for place in range(count)]


def _makers(problem: Problem, one: np.ndarray, other: np.ndarray) -> dict[int, bool]:
    """The covariates of edges that two groups are a cut of, and for each whether they are all of it."""
    makers, side = {}, one * 1.0 - other
    for k in sorted({k for own in problem.design.covariates_of for k in own}):
        column = problem.data.x.iloc[:, k]
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = (column.cat.codes if categorical else column).to_numpy()
        cells = np.unique(np.column_stack([values, side])[side != 0], axis=0)
        if np.diff(cells[:, 0]).all() and (
            categorical or np.count_nonzero(np.diff(cells[:, 1])) <= _MOST_CHANGES
        ):
            makers[k] = len(np.unique(values)) == 2 and not np.isin(values[one], values[other]).any()
    return makers


def group_tables(
    evidence: Evidence, edges: dict[int, pd.DataFrame], groups: Sequence[Cohort], quantity: str, mass: float
) -> list[pd.DataFrame]:
    """Two groups of fitted individuals compared, at each level of the selected `edges`.

    In the model groups differ only through covariates. So a difference counts only if the edge's covariates
    show it too, and one that `covariate_effects` finds for the very grouping always counts.
    """
    result, hints, tables = evidence.result, set(), []
    one, other = (_mask(evidence, group) for group in groups)
    side, wanted = one * 1.0 - other, np.zeros_like(evidence.skeleton.tested)
    for table in edges.values():
        wanted[table["parent"], table["child"]] = True

    def test(family: Family) -> list[tuple[Finding, float]]:
        data = evidence.data(family, one | other)
        return _between(data, side[data.rows], family.tested)

    tests, makers = _tested(evidence.skeleton.families(wanted), test), _makers(result.problem, one, other)
    for level, selected in edges.items():
        own = {ends: tests[ends] for ends in ends_of(selected)}
        direct = _q_values(own, result.settings.taus[level], len(wanted))
        named, alone = (effect_table(evidence, level, selected, effect) for effect in ("any", "alone"))
        exact = named[named["covariate"].isin([k for k, whole in makers.items() if whole])]
        varying, same = (
            table.groupby(["parent", "child"])["q_value"].min()
            for table in (pd.concat([named, alone.assign(q_value=_PLAINLY * alone["q_value"])]), exact)
        )
        q_values = {ends: min(max(q, varying.get(ends, 1)), same.get(ends, 1)) for ends, q in direct.items()}
        hints |= {ends for ends, q in direct.items() if q < _HINT}
        table = difference_table(result, [(level, group) for group in groups], quantity, mass)
        tables.append(_with_q_values(result, [level], table, q_values, quantity))
    if not makers:
        names = result.problem.data.responses
        seen = listing([f"{names[parent]} -> {names[child]}" for parent, child in sorted(hints)])
        warn(
            "The grouping is not a covariate of this fit's edges, so the fit can miss how the groups differ. "
            "Refit with it as a column of x."
            + (f" The data suggest a difference in {seen}." if hints else "")
        )
    return tables


def _level_tests(
    data: ChildData, variation: list[np.ndarray], taus: Sequence[float], count: int
) -> list[tuple[Finding, float]]:
    """Whether each of the first parents has one slope at two levels.

    A curve, or the edges' `variation` with covariates, would pass for a change of spread if it were left out.

    Each level is refitted with the slope held at the other's estimate. Between the two estimates both scores
    are about linear in the slope, and the test is of their nearest joint approach to 0. Unlike a difference
    of slopes over its standard error, that needs no estimate of the noise's density, which is unsteady.
    """
    if data.scant:
        return [(NOTHING, 0.0)] * count
    fit, tests = Regression(data, variation), []
    if (bent := bends(fit, _BENT)).size:
        fit = Regression(data, [*variation, bent])
    slopes = [fit.estimates(fit.at(tau, SMOOTHING), fit.influence)[0] for tau in taus]
    for place, plainness in enumerate(plainness_of(fit)[:count]):
        held = [fit.holding(place, other[place]) for other in slopes[::-1]]
        one, other = (own.at(tau, SMOOTHING).score for own, tau in zip(held, taus, strict=True))
        column = held[0].left(data.centred[:, [place]])
        first, second = (data.total(column, score).value for score in (one, other))
        score = one * second + other * first
        z = held[0].z_scores(column, score / max(score.std(), 1e-300), skewed=True)[0] / 2
        tests.append((Finding(2 * ndtr(-abs(z)), 0.0, np.ones(3)), plainness))
    return tests


def levels_table(
    evidence: Evidence, levels: list[int], cohort: Cohort, quantity: str, mass: float, fdr: float = 1
) -> pd.DataFrame:
    """The comparison of two levels among some fitted individuals, for the pairs within `fdr`."""
    result, skeleton, design = evidence.result, evidence.skeleton, evidence.result.problem.design
    taus, among = [result.settings.taus[level] for level in levels], _mask(evidence, cohort)
    families = skeleton.families(skeleton.chosen & (skeleton.tested | skeleton.tested.T))
    evidence.prepare(
        (parent, child) for child, parents, _ in families for parent in parents if design.sources(child)
    )

    def test(family: Family) -> list[tuple[Finding, float]]:
        data = evidence.data(family, among)
        variation = [] if data.scant else evidence.variation(family, data)
        return _level_tests(data, variation, taus, family.tested)

    tests = _tested(families, test)
    q_values = _q_values(tests, 0.5, len(skeleton.chosen))
    within = {way for ends, q in q_values.items() if q <= fdr for way in (ends, ends[::-1])}
    sides = [(level, cohort) for level in levels]
    table = difference_table(result, sides, quantity, mass, within if fdr < 1 else None)
    return _with_q_values(result, levels, table, q_values, quantity)


def cohort_table(first: Result, second: Result) -> pd.DataFrame:
    """The comparison of two fits, with labels.

    Each fit has parents and directions of its own, so their strengths are of different regressions. Both
    cohorts are therefore refitted on the union of their graphs.
    """
    names, others = first.problem.data.responses, second.problem.data.responses
    if len(lone := names.symmetric_difference(others, sort=False)):
        raise InputError(f"Only one of the fits has {listing(lone)}. Fit both to the same responses.")
    one, other = (options_of(fit.problem.data)["transform"] for fit in (first, second))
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
    cells = np.concatenate([support(first), support(second)[:, places][:, :, places]])
    skeleton, slopes = Skeleton(cells, min(len(ours), len(theirs))), {}

    def test(family: Family) -> list[tuple[Finding, float]]:
        child, parents, count = family
        both = (
            child_data(first.problem.with_shapes(Shapes()), child, parents),
            child_data(second.problem.with_shapes(Shapes()), places[child], places[list(parents)]),
        )
        if any(data.scant for data in both):
            slopes.update({(parent, child): np.full((len(taus), 2), np.nan) for parent in parents[:count]})
            return [(NOTHING, 0.0)] * count
        fits = [Regression(data) for data in both]
        found = np.array(
            [[fit.estimates(fit.at(tau), fit.influence[:, :count])[0] for fit in fits] for tau in taus]
        )
        slopes.update({(parents[place], child): found[..., place] for place in range(count)})
        return _between(*stacked(*both), count)

    tests = _tested(skeleton.families(skeleton.chosen & (skeleton.tested | skeleton.tested.T)), test)
    rows = [
        [tau, *ends, *slopes[ends][place], np.subtract(*slopes[ends][place]), q_value]
        for place, tau in enumerate(taus)
        for ends, q_value in _q_values(tests, tau, len(names)).items()
    ]
    table = position_table(rows, ["tau", "parent", "child", "first", "second", "difference", "q_value"])
    return labelled_table(first, table.sort_values(["tau", "q_value"], kind="stable"))

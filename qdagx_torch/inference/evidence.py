"""The graph that the tests take as given, and what they say of each of its edges."""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._threads import in_threads
from ..data.messages import listing, warn
from ..draws import Result
from ..posterior.directions import level_directions
from ..posterior.selection import joined_probability
from ..posterior.strengths import Cohort, carried
from ..posterior.summaries import draw_counts, fitted_means, prevalence
from .interactions import Finding, Interactions
from .regression import ChildData, Regression, child_data, shaped

_PRIOR = 0.25  # that an edge varies, before its test
_LIKELY = 0.5  # a pair that is this probable at some level is tested
_POSSIBLE = 0.2  # and one this probable is allowed for, or its share would be credited to a similar parent
_ROWS_PER_PARENT = 6
_EVIDENT = 3.0  # standard errors
_VARIES = 0.01  # a p-value
# A strength is a mean over draws with other parents than the refit's. Where the two disagree, the interval is
# stretched to reach this share of its width beyond the strength.
_MARGIN = 0.15
_UNTESTED = Finding(1.0, 0.0, np.ones(3))

Ends = tuple[int, int]


class Family(NamedTuple):
    """One regression of a child. The first `tested` parents' edges are tested in it."""

    child: int
    parents: tuple[int, ...]
    tested: int


def ends_of(table: pd.DataFrame) -> list[Ends]:
    return list(zip(table["parent"].tolist(), table["child"].tolist(), strict=True))


def support(result: Result) -> np.ndarray:
    """(level, parent, child): the probability that a pair is joined, in the cell of the way that is shown."""
    answer = np.zeros((len(result.settings.taus), *result.arcs.shape[1:]))
    for level, cells in enumerate(answer):
        joined = joined_probability(result, draw_counts(result, level))
        ways = level_directions(result, level, *np.nonzero(np.triu(joined > _POSSIBLE)))
        # Of pairs that are equally sure, such as all of the paper's model, those that many have come first.
        ends, shares = (ways["parent"], ways["child"]), prevalence(result, level)
        cells[ends] = joined[ends] + 1e-3 * (shares + shares.T)[ends]
    return answer


class Skeleton:
    """Each child's parents over all levels, with every pair one way only.

    Attributes:
        tested: (parent, child) bool: the edges that some level finds likelier than not, as it shows them.
        chosen: (parent, child) bool: the way of each pair that most levels show.
    """

    def __init__(self, cells: np.ndarray, rows: int) -> None:
        """`cells` is as `support` gives it, and may hold the levels of several fits."""
        self._best, total = cells.max(axis=0), cells.sum(axis=0)
        self._most = max(rows // _ROWS_PER_PARENT, 1)
        self.tested = self._best > _LIKELY + 1e-3
        self.chosen = (total > total.T) | np.triu((total == total.T) & (total > 0))

    def parents(self, child: int) -> list[int]:
        """Those that every regression of the child has, the surest first."""
        parents = np.flatnonzero(self.chosen[:, child])
        return parents[np.argsort(-self._best[parents, child], kind="stable")][: self._most].tolist()

    def families(self, wanted: np.ndarray) -> list[Family]:
        """The regressions that test the edges of a (parent, child) mask. An unusual parent gets its own."""
        families = []
        for child in np.flatnonzero(wanted.any(axis=0)).tolist():
            usual = sorted(self.parents(child), key=lambda parent: not wanted[parent, child])
            if count := int(wanted[usual, child].sum()):
                families.append(Family(child, tuple(usual), count))
            others = np.setdiff1d(np.flatnonzero(wanted[:, child]), usual).tolist()
            families += [Family(child, (parent, *usual), 1) for parent in others]
        return families


def adjusted(
    p_values: np.ndarray, evident: np.ndarray, responses: int, reserve: float, each: float = 1
) -> np.ndarray:
    """Benjamini and Hochberg's q-values, for tests of edges that were selected on the same data.

    An edge that is not `evident` by its mean slope may have been selected for the very difference that is
    tested. So it is weighted as one of all the pairs there are, which together get a `reserve` of the rate.
    An edge has `each` tests.
    """
    pairs = max(responses * (responses - 1) / 2 * each, len(evident), 1)
    spare = reserve * max(evident.sum(), 1)
    scaled = p_values * (evident.sum() + spare) / np.maximum(evident, spare / pairs)
    order = np.argsort(scaled, kind="stable")
    q_values = np.empty(len(order))
    q_values[order] = np.minimum.accumulate((scaled[order] / np.arange(1, len(order) + 1))[::-1])[::-1]
    return np.clip(q_values, p_values, 1)


def in_units(
    result: Result, level: int, parents: list[int], child: int, slopes: np.ndarray, halves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A refit's slopes as mean slopes in the user's units, and 90% half-widths with the shapes' own doubt."""
    sds = result.problem.design.scale
    units, doubts = (
        own[parents, child] * sds[parents] / sds[child]
        for own in result.problem.maps.slopes(result.settings.taus[level])
    )
    return slopes * units, np.hypot(halves * units, ndtri(0.95) * slopes * doubts)


def chance(finding: Finding, tau: float, covariates: int) -> float:
    """The probability that an edge varies with one of its covariates at a level, given that it is joined."""
    odds = np.exp(min(finding.log_factor, 100)) * ((1 - _PRIOR) ** (-1 / covariates) - 1)
    return float(odds / (1 + odds) * finding.share_at(tau))


class Evidence:
    """The tests of a fit's edges, each made once and only when it is asked for."""

    def __init__(self, result: Result, fitted: Cohort) -> None:
        self.result, self.fitted = result, fitted
        self.skeleton = Skeleton(support(result), len(fitted))
        self._places = {
            (parent, family.child): (family, place)
            for family in self.skeleton.families(self.skeleton.tested)
            for place, parent in enumerate(family.parents[: family.tested])
        }
        self._table = result.table(0)
        self._tests: dict[Family, Interactions | None] = {}
        self._parts: dict[tuple[Family, str], dict] = {}

    def data(self, family: Family, among: np.ndarray | None = None) -> ChildData:
        return child_data(self.result.problem, family.child, family.parents, among, self._table)

    def warn_of_lost_rows(self) -> None:
        """A test that finds nothing should not be taken at its word if it saw few of the rows."""
        data = self.result.problem.data
        families = {family for family, _ in self._places.values()} if data.incomplete else set()
        natural = data.natural.sum(axis=0)
        if thin := {own.child for own in families if len(self.data(own).rows) < natural[own.child] / 2}:
            warn(
                f"The tests of edges into {listing(data.responses[sorted(thin)])} use under half of the "
                "rows, and may miss differences: a row counts only if the child, its parents and its "
                "covariates were all observed. Leave out the columns with the most missing values."
            )

    def prepare(self, edges: Iterable[Ends]) -> None:
        """Make the tests of some edges side by side."""
        families = {self._places[ends][0] for ends in edges if ends in self._places} - self._tests.keys()
        self._tests.update(zip(families, in_threads(self._test, families), strict=True))

    def _test(self, family: Family) -> Interactions | None:
        data = self.data(family)
        return None if data.scant else Interactions(data, family.tested)

    def findings(self, ends: Ends, effect: str = "any") -> list[Finding]:
        """For each of the child's `Design.sources`. `effect` may also be "alone", as in `Interactions`."""
        design = self.result.problem.design
        sources, found = design.sources(ends[1]), self._findings(ends, effect)
        for source, finding in zip(sources, found.copy(), strict=True):
            # An edge that varies with a pair depends on both of its covariates.
            for place in map(sources.index, design.members(source)):
                found[place] = min(found[place], finding, key=lambda own: own.p_value)
        return found

    def _findings(self, ends: Ends, effect: str) -> list[Finding]:
        covariates = range(len(self.result.problem.design.sources(ends[1])))
        if not covariates or (tests := self._tests_of(ends)) is None:
            return [_UNTESTED for _ in covariates]
        family, place = self._places[ends]
        if effect in ("any", "alone"):
            return [(tests.terms if effect == "any" else tests.alone)[place, k] for k in covariates]
        if (family, effect) not in self._parts:
            self._parts[family, effect] = tests.test(self.data(family), effect)
        return [self._parts[family, effect][place, k] for k in covariates]

    def evident(self, ends: Ends) -> float:
        """From 0 to 1: how surely the edge would have been selected without any variation."""
        tests = self._tests_of(ends)
        return 0.0 if tests is None else float(ndtr(tests.plainness[self._places[ends][1]] - _EVIDENT))

    def varies(self, ends: Ends, tau: float) -> float:
        """The probability that the edge's strength differs between individuals, given that it is joined."""
        both = list(zip(self.findings(ends, "alone"), self.findings(ends), strict=True))
        return 1 - math.prod(1.0 - max(chance(each, tau, len(both)) for each in pair) for pair in both)

    def variation(self, family: Family, data: ChildData) -> list[np.ndarray]:
        """Columns that let the family's edges follow the covariates with which they plainly vary.

        They are centred, so that a parent's own slope is its mean slope.
        """
        columns, room = [], len(data.rows) // _ROWS_PER_PARENT
        for place, parent in enumerate(family.parents):
            for finding, shapes in zip(
                self._findings((parent, family.child), "alone"), data.covariates, strict=True
            ):
                if finding.p_value < _VARIES and (room := room - shapes.smooth.shape[1]) >= 0:
                    columns.append(data.centred[:, [place]] * (shapes.smooth - shapes.smooth.mean(axis=0)))
        return columns

    def _tests_of(self, ends: Ends) -> Interactions | None:
        if ends not in self._places:
            return None
        if self._places[ends][0] not in self._tests:
            self.prepare([ends])
        return self._tests[self._places[ends][0]]

    def detailed(self, tables: dict[int, pd.DataFrame]) -> dict[int, pd.DataFrame]:
        """The levels' edge tables with `lower`, `upper`, `standardized` and `varies`."""
        result = self.result
        edges = {level: ends_of(table) for level, table in tables.items()}
        self.prepare(
            ends for own in edges.values() for ends in own if result.problem.design.covariates(ends[1])
        )
        wanted: dict[int, dict[int, list[int]]] = {}
        for level, own in edges.items():
            for parent, child in own:
                wanted.setdefault(child, {}).setdefault(level, []).append(parent)
        bounds = dict(
            zip(wanted, in_threads(lambda child: self._bounds(child, wanted[child]), wanted), strict=True)
        )
        answer = {}
        for level, table in tables.items():
            lower, upper = np.reshape([bounds[child][level, j] for j, child in edges[level]], (-1, 2)).T
            strength, least = table["strength"].to_numpy(), _MARGIN * (upper - lower)
            answer[level] = table.drop(columns="standardized").assign(
                lower=np.minimum(lower, strength - least),
                upper=np.maximum(upper, strength + least),
                standardized=table["standardized"],
                varies=np.array(
                    [self.varies(ends, result.settings.taus[level]) for ends in edges[level]], float
                ),
            )
        return answer

    def intervals(self, ends: Ends) -> np.ndarray:
        """(level, 2): the 90% interval of an edge's refitted slope, whether or not a level selects it."""
        wanted = {level: [ends[0]] for level in range(len(self.result.settings.taus))}
        return np.array(list(self._bounds(ends[1], wanted).values()))

    def _bounds(self, child: int, wanted: dict[int, list[int]]) -> dict[tuple[int, int], tuple[float, float]]:
        """{(level, parent): the strength's interval}, for the parents `wanted` at each level."""
        usual = tuple(self.skeleton.parents(child))
        data_of = cache(lambda parents: self.data(Family(child, parents, 0)))
        steady, answer = (
            cache(lambda parents: Regression(data_of(parents))),
            dict[tuple[int, int], tuple[float, float]](),
        )
        for level, asked in wanted.items():
            groups: dict[tuple[int, ...], list[int]] = {}
            for parent in asked:
                unusual = parent not in usual and (parent, child) in self._places
                groups.setdefault((parent, *usual) if unusual else usual, []).append(parent)
            for parents, own in groups.items():
                if data_of(parents).scant:
                    answer.update({(level, parent): (np.nan, np.nan) for parent in own})
                    continue
                further = self._courses(level, child, parents, data_of(parents))
                fit = Regression(data_of(parents), further) if further else steady(parents)
                influence = dict(zip(parents, fit.influence.T, strict=True))
                if strays := [parent for parent in own if parent not in parents]:
                    columns = shaped(self.result.problem, child, strays, self._table)[fit.data.rows]
                    influence.update(zip(strays, fit.added(columns).T, strict=True))
                at = fit.at(self.result.settings.taus[level])
                slopes, halves = fit.estimates(at, np.column_stack([influence[parent] for parent in own]))
                slopes, halves = in_units(self.result, level, own, child, slopes, halves)
                answer.update(
                    {(level, j): (b - h, b + h) for j, b, h in zip(own, slopes, halves, strict=True)}
                )
        return answer

    def _courses(self, level: int, child: int, parents: tuple[int, ...], data: ChildData) -> list[np.ndarray]:
        """For each edge that varies at the level: its parent times each row's posterior mean of b.

        That is centred on the individuals who have the edge, so that the parent's own slope is their mean.
        """
        courses = []
        for place, parent in enumerate(parents):
            if self.varies((parent, child), self.result.settings.taus[level]) > 0.5:
                edge = carried(self.result, level, parent, child)
                held, b = fitted_means(self.result, edge, self.fitted)[:, data.rows]
                if held.any() and np.ptp(b) > 1e-6 * np.abs(b).max():
                    courses.append(data.centred[:, place] * (b - np.average(b, weights=held)))
        return courses

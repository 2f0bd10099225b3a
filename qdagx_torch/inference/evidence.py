"""The graph that the tests take as given, and the q-values of its edges' tests against the covariates."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._threads import in_threads
from ..data.messages import listing, warn
from ..posterior.arguments import position_table
from ..posterior.level import Level
from ..stats.multiple import benjamini_hochberg
from . import tuning
from .interactions import Interactions, ScoreTests
from .probes import covariate_of
from .regression import ChildData, child_data, complete_rows, shaped

Ends = tuple[int, int]

# A refit is many small products. Threads would fight for the interpreter's lock, and BLAS's own would spin.
one_by_one = partial(in_threads, most=1)
_THREADED_ROWS = range(1000, 10_000)  # the products are then long enough, and a few designs still small


class Family(NamedTuple):
    """One regression of a child. The first `tested` parents' edges are tested in it."""

    child: int
    parents: tuple[int, ...]
    tested: int


def ends_of(table: pd.DataFrame) -> list[Ends]:
    return list(zip(table["parent"].tolist(), table["child"].tolist(), strict=True))


class Skeleton:
    """Each child's parents over all levels, with every pair one way only.

    Attributes:
        tested: (parent, child) bool: the edges that some level finds likelier than not, as it shows them.
        chosen: (parent, child) bool: the way of each pair that most levels show.
        pairs: The same, of the tested pairs only.
    """

    def __init__(self, tables: Sequence[pd.DataFrame], rows: int, p: int) -> None:
        """`tables` are the `Level.pairs` of one fit, or of several."""
        pairs = pd.concat(tables).loc[lambda table: table["probability"] > tuning.POSSIBLE]
        # Of pairs that are equally sure, such as all of the paper's model, those that many have come first.
        ends, support = (pairs["parent"], pairs["child"]), pairs["probability"] + 1e-3 * pairs["prevalence"]
        self._best, total, self.tested = np.zeros((p, p)), np.zeros((p, p)), np.zeros((p, p), bool)
        np.maximum.at(self._best, ends, support)
        np.add.at(total, ends, support)
        np.logical_or.at(self.tested, ends, pairs["probability"] > 0.5)
        self._most = max(rows // tuning.ROWS_PER_COLUMN, 1)
        self.chosen = (total > total.T) | np.triu((total == total.T) & (total > 0))
        self.pairs = self.chosen & (self.tested | self.tested.T)

    def parents(self, child: int) -> list[int]:
        """Those that every regression of the child has, the surest first."""
        parents = np.flatnonzero(self.chosen[:, child])
        return parents[np.argsort(-self._best[parents, child], kind="stable")][: self._most].tolist()

    def families(self, wanted: np.ndarray) -> list[Family]:
        """The regressions that test the edges of a (parent, child) mask.

        Each child has one on its usual `parents`, and one more for each wanted parent that is not among them.
        """
        families = []
        for child in np.flatnonzero(wanted.any(axis=0)).tolist():
            usual = sorted(self.parents(child), key=lambda parent: not wanted[parent, child])
            if count := int(wanted[usual, child].sum()):
                families.append(Family(child, tuple(usual), count))
            others = np.setdiff1d(np.flatnonzero(wanted[:, child]), usual).tolist()
            families += [Family(child, (parent, *usual), 1) for parent in others]
        return families


def selection_weights(evident: np.ndarray, responses: int, reserve: float = 1, each: float = 1) -> np.ndarray:
    """Weights for Benjamini and Hochberg's rule, for edges that were selected on the same data.

    `evident` is the probability that an edge would have been selected by its mean slope alone. Any other may
    have been selected for the very difference that is tested. So it counts as one of all p (p - 1) / 2 pairs,
    with `each` tests apiece, which together get `reserve` times the evident edges' weight. The mean is at
    most 1.
    """
    pairs = max(responses * (responses - 1) / 2 * each, len(evident), 1)
    spare = reserve * max(evident.sum(), 1)
    return np.maximum(evident, spare / pairs) * len(evident) / (evident.sum() + spare)


class _Tests(NamedTuple):
    """Of a fit's edges against their covariates.

    Attributes:
        terms: `parent, child, covariate`, and `evident` as in `selection_weights`.
        by_effect: The tests of those rows, for two kinds of effect.
        active: The parent, the child and the covariate's place of each product that entered a refit.
    """

    terms: pd.DataFrame
    by_effect: dict[str, ScoreTests]
    active: set[tuple[int, int, int]]


class Evidence:
    """The tests of a fit's edges against their covariates, made once for all `levels`, on demand."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels, self.result, self.fitted = levels, levels[0].result, levels[0].fitted
        self.skeleton = Skeleton([level.pairs for level in levels], *self.result.problem.y.shape)
        self._families = self.skeleton.families(self.skeleton.tested)
        self._covariates = cache(partial(covariate_of, self.result.problem, rows=np.arange(len(self.fitted))))
        self._tables: dict[tuple[int, str], pd.DataFrame] = {}

    def data(self, family: Family, among: np.ndarray | None = None) -> ChildData:
        problem, table = self.result.problem, self.result.first_table
        return child_data(problem, family.child, family.parents, table, among, self._covariates)

    def columns(self, family: Family, data: ChildData, tau: float) -> np.ndarray:
        """(parent, n): the parents' shapes at a level."""
        if not data.spreads:
            return data.parents
        columns = shaped(self.result.problem, family.child, family.parents, self.result.first_table, tau)
        return columns[:, data.rows]

    def units(self, family: Family, tau: float) -> np.ndarray:
        """(2, parent): what takes b to a mean slope in the user's units, and that factor's standard error."""
        return np.array([part[family.parents, family.child] for part in self.result.problem.maps.slopes(tau)])

    def refit(self, family: Family, data: ChildData) -> Interactions:
        """With the variation that the tests of covariates found."""
        (child, parents, _), active = family, self._whole.active
        terms = np.ndindex(len(parents), len(data.covariates))
        return Interactions(data, [(j, k) for j, k in terms if (parents[j], child, k) in active])

    def warn_of_lost_rows(self) -> None:
        """A test that finds nothing should not be taken at its word if it saw few of the rows."""
        problem, natural = self.result.problem, self.result.problem.data.natural.sum(axis=0)
        families = self._families if problem.data.incomplete else []
        if thin := {h for h, used, _ in families if complete_rows(problem, h, used).sum() < natural[h] / 2}:
            warn(
                f"The tests of edges into {listing(problem.data.responses[sorted(thin)])} use under "
                "half of the rows, and may miss differences: a row counts only if the child, its parents "
                "and its covariates were all observed. Leave out the columns with the most missing values."
            )

    @cached_property
    def _whole(self) -> _Tests:
        return self._tested(("any", "alone"), lambda _, data: Interactions(data))

    @cached_property
    def _parts(self) -> _Tests:
        """A part is no likelier than the whole, and lies at the same levels."""
        whole, parts = self._whole.by_effect["any"], self._tested(("linear", "nonlinear"), self.refit)
        for effect, tests in parts.by_effect.items():
            parts.by_effect[effect] = whole._replace(p_values=np.maximum(tests.p_values, whole.p_values))
        return parts._replace(terms=self._whole.terms)

    def _tested(self, effects: tuple[str, str], refit: Callable[[Family, ChildData], Interactions]) -> _Tests:
        design, active = self.result.problem.design, set[tuple[int, int, int]]()
        nothing = np.empty((0, 4)), [ScoreTests.untested(0)] * 2

        def test(family: Family) -> tuple[np.ndarray, list[ScoreTests]]:
            (child, parents, count), sources = family, design.sources(family.child)
            if not sources or (data := self.data(family)).too_few_rows:
                return nothing
            tests = refit(family, data)
            active.update((parents[j], child, k) for j, k in tests.active)
            evident = ndtr(tests.fit.slope_z - tuning.EVIDENT)
            rows = [(parents[j], child, source, evident[j]) for j in range(count) for source in sources]
            members = np.array([[k in (pair, *design.members(pair)) for pair in sources] for k in sources])
            return np.array(rows), [_with_pairs(tests.tests(effect), members, count) for effect in effects]

        threads = 4 if len(self.fitted) in _THREADED_ROWS else 1
        rows, found = zip(nothing, *in_threads(test, self._families, threads), strict=True)
        joined = map(_joined, zip(*found, strict=True))
        terms = position_table(rows, ["parent", "child", "covariate", "evident"])
        return _Tests(terms, dict(zip(effects, joined, strict=True)), active)

    def effects(self, level: int, effect: str = "any") -> pd.DataFrame:
        """`parent, child, covariate, probability, q_value` of the tested edges. `effect` may be "alone".

        The q-values are weighted Benjamini-Hochberg's among the level's likely edges. The probability of an
        effect, given that the pair is joined, comes from the same p-value: its odds are t / p, where t is
        that rule's threshold at the rate 0.1. For a Bayes factor is about proportional to 1 / p (Good, 1958),
        and the threshold adapts to the share of true effects as a learnt prior would (Bogdan and others,
        2011).

        Many sure effects would leave room under the rate for a few that are probably false. So among several
        tests a q-value is at least four times its p-value: above 0.025 that is too weak to make an effect
        likely.
        """
        if (level, effect) in self._tables:
            return self._tables[level, effect]
        terms, by_effect, _ = self._whole if effect in ("any", "alone") else self._parts
        found, joined = by_effect[effect], self.levels[level].probability
        p_values = np.where(found.elsewhere(self.result.settings.taus[level]), 1, found.p_values)
        likely, q_values = joined[terms["parent"], terms["child"]] > 0.5, np.ones(len(terms))
        count, evident = int(likely.sum()), terms["evident"].to_numpy()[likely]
        least = np.minimum(p_values * np.clip(count, 1, tuning.LEAST_Q_OVER_P), 1)
        each = count / max(len(set(ends_of(terms[likely]))), 1)
        p_values[likely] /= selection_weights(evident, len(joined), tuning.COVARIATE_RESERVE, each)
        q_values[likely] = benjamini_hochberg(p_values[likely])
        threshold = tuning.EVEN_RATE * max(int(np.sum(q_values <= tuning.EVEN_RATE)), 1) / max(count, 1)
        probability = 1 / (1 + np.maximum(p_values / threshold, least / tuning.EVEN_RATE))
        table = terms.iloc[:, :3].assign(probability=probability, q_value=np.maximum(q_values, least))
        return self._tables.setdefault((level, effect), table)

    def varies(self, level: int, edges: pd.DataFrame) -> np.ndarray:
        """(edge,) the probability that it varies, given that the pair is joined."""
        tests = pd.concat([self.effects(level), self.effects(level, "alone")])
        prior = [tuning.PRIOR * bool(self.result.problem.design.sources(child)) for child in edges["child"]]
        return over_covariates(tests, "probability", "max", edges, prior)


def over_covariates(
    tests: pd.DataFrame, column: str, how: str, edges: pd.DataFrame, untested: Any
) -> np.ndarray:
    """(edge,) the "min" or the "max" of a column among each edge's `tests`."""
    ends = ["parent", "child"]
    found = edges[ends].join(tests.groupby(ends)[column].agg(how), ends)
    return np.where(found[column].isna(), untested, found[column])


def _joined(parts: Sequence[ScoreTests]) -> ScoreTests:
    return ScoreTests(*map(np.concatenate, zip(*parts, strict=True)))


def _with_pairs(found: ScoreTests, members: np.ndarray, count: int) -> ScoreTests:
    """The first `count` parents' tests, flattened. A covariate takes its pairs' least p-value too."""
    best = np.where(members, found.p_values[:count, None], np.inf).argmin(axis=2)
    return ScoreTests(*(np.concatenate(part[np.arange(count)[:, None], best]) for part in found))

"""The graph that the tests take as given, and the q-values of its edges' tests against the covariates."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._threads import in_threads
from ..data.messages import listing, warn
from ..draws import Result
from ..posterior.arguments import position_table
from ..posterior.directions import joined_probability, level_directions
from ..posterior.strengths import Cohort
from ..posterior.summaries import draw_counts, prevalence
from ..stats.multiple import benjamini_hochberg
from . import tuning
from .interactions import Interactions, ScoreTests
from .probes import covariate_of
from .regression import ChildData, child_data, counted_rows, shaped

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


def support(result: Result) -> np.ndarray:
    """(level, parent, child): the probability that a pair is joined, at the direction shown; else 0."""
    answer = np.zeros((len(result.settings.taus), *result.arcs.shape[1:]))
    for level, supports in enumerate(answer):
        joined = joined_probability(result, draw_counts(result, level))
        ways = level_directions(result, level, *np.nonzero(np.triu(joined > tuning.POSSIBLE)))
        # Of pairs that are equally sure, such as all of the paper's model, those that many have come first.
        ends, shares = (ways["parent"], ways["child"]), prevalence(result, level)
        supports[ends] = joined[ends] + 1e-3 * (shares + shares.T)[ends]
    return answer


class Skeleton:
    """Each child's parents over all levels, with every pair one way only.

    Attributes:
        tested: (parent, child) bool: the edges that some level finds likelier than not, as it shows them.
        chosen: (parent, child) bool: the way of each pair that most levels show.
        pairs: The same, of the tested pairs only.
    """

    def __init__(self, supports: np.ndarray, rows: int) -> None:
        """`supports` is as `support` gives it, and may hold the levels of several fits."""
        self._best, total = supports.max(axis=0), supports.sum(axis=0)
        self._most = max(rows // tuning.ROWS_PER_COLUMN, 1)
        self.tested = self._best > tuning.LIKELY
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


def selection_weights(evident: np.ndarray, responses: int, reserve: float, each: float = 1) -> np.ndarray:
    """Weights for Benjamini and Hochberg's rule, for edges that were selected on the same data.

    `evident` is the probability that an edge would have been selected by its mean slope alone. Any other may
    have been selected for the very difference that is tested. So it counts as one of all p (p - 1) / 2 pairs,
    with `each` tests apiece, which together get `reserve` times the evident edges' weight. The mean is at
    most 1.
    """
    pairs = max(responses * (responses - 1) / 2 * each, len(evident), 1)
    spare = reserve * max(evident.sum(), 1)
    return np.maximum(evident, spare / pairs) * len(evident) / (evident.sum() + spare)


class Evidence:
    """The tests of a fit's edges against their covariates, made once for all levels when they are asked for.

    Attributes:
        support: As the function.
        table: The responses that every refit reads: those of the first chain.
    """

    def __init__(self, result: Result, fitted: Cohort) -> None:
        self.result, self.fitted, self.support = result, fitted, support(result)
        self.skeleton, self.table = Skeleton(self.support, len(fitted)), result.table(0)
        self._families = self.skeleton.families(self.skeleton.tested)
        self._covariates = cache(partial(covariate_of, result.problem, rows=np.arange(len(fitted))))
        self._active = set[tuple[int, int, int]]()  # parent, child, and the place of a covariate
        self._found: dict[str, tuple[pd.DataFrame, ScoreTests]] = {}
        self._tables: dict[tuple[int, str], pd.DataFrame] = {}

    def data(self, family: Family, among: np.ndarray | None = None) -> ChildData:
        return child_data(
            self.result.problem, family.child, family.parents, self.table, among, self._covariates
        )

    def columns(self, family: Family, data: ChildData, tau: float) -> np.ndarray:
        """(parent, n): the parents' shapes at a level."""
        if not data.spreads:
            return data.parents
        return shaped(self.result.problem, family.child, family.parents, self.table, tau)[:, data.rows]

    def units(self, family: Family, tau: float) -> np.ndarray:
        """(2, parent): what takes b to a mean slope in the user's units, and that factor's standard error."""
        return np.array(
            [part[list(family.parents), family.child] for part in self.result.problem.maps.slopes(tau)]
        )

    def refit(self, family: Family, data: ChildData) -> Interactions:
        """With the variation that the tests of covariates found."""
        self._score_tests("any")
        terms = np.ndindex(len(family.parents), len(data.covariates))
        return Interactions(
            data, [(j, k) for j, k in terms if (family.parents[j], family.child, k) in self._active]
        )

    def warn_of_lost_rows(self) -> None:
        """A test that finds nothing should not be taken at its word if it saw few of the rows."""
        problem, natural = self.result.problem, self.result.problem.data.natural.sum(axis=0)
        families = self._families if problem.data.incomplete else []
        if thin := {
            h for h, parents, _ in families if counted_rows(problem, h, parents).sum() < natural[h] / 2
        }:
            warn(
                f"The tests of edges into {listing(problem.data.responses[sorted(thin)])} use under "
                "half of the rows, and may miss differences: a row counts only if the child, its parents "
                "and its covariates were all observed. Leave out the columns with the most missing values."
            )

    def _score_tests(self, effect: str) -> tuple[pd.DataFrame, ScoreTests]:
        """A table of `parent, child, covariate, evident`, and the test of each row. Both are cached."""
        if effect in self._found:
            return self._found[effect]
        design, first = self.result.problem.design, effect in ("any", "alone")
        effects = ("any", "alone") if first else ("linear", "nonlinear")

        def test(family: Family) -> tuple[np.ndarray, list[ScoreTests]]:
            (child, parents, count), data, sources = family, self.data(family), design.sources(family.child)
            if data.too_few_rows:
                return np.empty((0, 4)), [ScoreTests.untested(0)] * 2
            tests = Interactions(data) if first else self.refit(family, data)
            self._active.update((parents[j], child, k) for j, k in tests.active if first)
            evident = ndtr(tests.fit.slope_z - tuning.EVIDENT)
            rows = [(parents[j], child, source, evident[j]) for j in range(count) for source in sources]
            members = np.array(
                [[k == source or k in design.members(source) for source in sources] for k in sources]
            )
            return np.array(rows), [_with_pairs(tests.tests(name), members, count) for name in effects]

        if not first:
            self._score_tests("any")
        families = [family for family in self._families if design.sources(family.child)]
        threads = 4 if len(self.fitted) in _THREADED_ROWS else 1
        parts = [(np.empty((0, 4)), [ScoreTests.untested(0)] * 2), *in_threads(test, families, threads)]
        terms = position_table([rows for rows, _ in parts], ["parent", "child", "covariate", "evident"])
        for place, name in enumerate(effects):
            fields = zip(*(found[place] for _, found in parts), strict=True)
            joined = ScoreTests(*map(np.concatenate, fields))
            if not first:  # a part is no likelier than the whole
                whole = self._found["any"][1]
                joined = whole._replace(p_values=np.maximum(joined.p_values, whole.p_values))
            self._found[name] = terms, joined
        return self._found[effect]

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
        if (level, effect) not in self._tables:
            terms, found = self._score_tests(effect)
            p_values = np.where(found.elsewhere(self.result.settings.taus[level]), 1, found.p_values)
            q_values = np.ones(len(terms))
            likely = self.support[level][terms["parent"], terms["child"]] > tuning.LIKELY
            count, evident = int(likely.sum()), terms["evident"].to_numpy()
            each = count / max(len(terms[likely].drop_duplicates(["parent", "child"])), 1)
            weighted, least = (
                p_values.copy(),
                np.minimum(p_values * np.clip(count, 1, tuning.LEAST_Q_OVER_P), 1),
            )
            weighted[likely] /= selection_weights(
                evident[likely], len(self.skeleton.tested), tuning.COVARIATE_RESERVE, each
            )
            q_values[likely] = benjamini_hochberg(weighted[likely])
            threshold = tuning.EVEN_RATE * max(int(np.sum(q_values <= tuning.EVEN_RATE)), 1) / max(count, 1)
            probability = 1 / (1 + np.maximum(weighted / threshold, least / tuning.EVEN_RATE))
            columns = {"probability": probability, "q_value": np.maximum(q_values, least)}
            self._tables[level, effect] = terms.iloc[:, :3].assign(**columns)
        return self._tables[level, effect]

    def varies(self, level: int) -> np.ndarray:
        """(parent, child): the probability that an edge varies, given that the pair is joined."""
        design, p = self.result.problem.design, len(self.skeleton.tested)
        answer = np.tile([tuning.PRIOR * bool(design.sources(child)) for child in range(p)], (p, 1))
        table = pd.concat([self.effects(level), self.effects(level, "alone")])
        answer[table["parent"], table["child"]] = 0
        np.maximum.at(answer, (table["parent"], table["child"]), table["probability"])
        return answer

    def detailed(self, tables: dict[int, pd.DataFrame]) -> dict[int, pd.DataFrame]:
        """The levels' edge tables with `varies`."""
        return {
            level: table.assign(varies=self.varies(level)[table["parent"], table["child"]])
            for level, table in tables.items()
        }


def _with_pairs(found: ScoreTests, members: np.ndarray, count: int) -> ScoreTests:
    """The first `count` parents' tests, flattened. A covariate takes its pairs' least p-value too."""
    best = np.where(members, found.p_values[:count, None], np.inf).argmin(axis=2)
    return ScoreTests(*(np.concatenate(part[np.arange(count)[:, None], best]) for part in found))

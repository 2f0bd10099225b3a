"""From the stored draws to their `equations`, a few draws of one chain at a time."""

from collections.abc import Iterable, Sequence
from functools import partial
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from ..draws import Records, Result
from ..model.shapes import VARIANTS, Axis, Table, spaced
from ..posterior.arguments import level_of
from ..posterior.level import Level
from ..posterior.sandwich import corrected
from ..posterior.strengths import Cohort, level_rows
from ..stats.projection import unit_columns
from ..stats.selection import best_predictors
from ..stats.splines import polyline
from .equations import Equation, Noise
from .knots import Knots
from .lags import Unrolled

DRAWS = 160  # of the posterior, that are simulated for an interval
_TAIL = 0.05  # of the draws, on each side of an interval
_TEAM = 16  # the most draws whose levels are matched with each other
_MOST_ROWS = 4000  # that give a response's noise
_ROOM = 1 << 23  # numbers that a team works on at a time
_SPREAD_TERMS, _LEAST_SPREAD = 6, 0.25
_TINY = 1e-12


class _Term(NamedTuple):
    """The rows of one edge or intercept. `slots` are the team's draws that have it at some level."""

    records: Records
    rows: np.ndarray
    spread: np.ndarray | None  # their coefficients with the spread corrected, if it is
    slots: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]  # each row's place in (slots, levels)


class Team:
    """A few draws of one chain, each of which is one acyclic model over the given levels.

    They are numbered from `first` among those of all the teams.
    With `shown`, which holds those levels, the likely edges' spread is corrected for the working likelihood.
    """

    def __init__(
        self,
        result: Result,
        levels: list[int],
        chain: int,
        draws: np.ndarray,
        first: int,
        shown: Sequence[Level],
    ) -> None:
        self.result, self.levels, self.chain, self.draws, self._shown = result, levels, chain, draws, shown
        self.first = first
        self.intercept, self.dtype = len(result.levels.edges), np.dtype(result.settings.dtype)
        self._terms: dict[int, dict[int, _Term]] = {}
        self._parents: dict[int, list[list[int]]] = {}

    def __len__(self) -> int:
        return len(self.draws)

    def parents(self, child: int, slot: int) -> list[int]:
        if child not in self._parents:
            self._parents[child] = [[] for _ in self.draws]
            for parent, term in self._terms_of(child).items():
                for own in term.slots if parent != self.intercept else ():
                    self._parents[child][own].append(parent)
        return self._parents[child][slot]

    def order(self, slot: int, nodes: Unrolled, wanted: Iterable[int], held: Iterable[int]) -> list[int]:
        """The wanted nodes and their ancestors in one draw, causes first. The `held` have no parents."""
        graph: dict[int, list[int]] = {}
        pending, held = list(wanted), set(held)
        while pending:
            if (node := pending.pop()) not in graph:
                child, shift = nodes.source(node)
                graph[node] = [] if node in held else [parent + shift for parent in self.parents(child, slot)]
                pending += graph[node]
        return list(TopologicalSorter(graph).static_order())

    def size(self, children: Iterable[int]) -> int:
        """How many numbers the equations of these responses hold for each individual."""
        terms = [term for child in children for term in self._terms_of(child).values()]
        return len(self.levels) * sum(len(term.slots) for term in terms)

    def equations(self, child: int, noise: Noise, cohort: Cohort, who: slice | np.ndarray) -> list[Equation]:
        """One for each draw."""
        spread = self._spread(noise.slopes, self.matrix(cohort, child, True, who))
        equations = [
            Equation({}, spread, noise, slot, partial(self.shapes, child)) for slot in range(len(self))
        ]
        for parent, slots, b in self._strengths(child, cohort, who):
            for slot, own in zip(slots, b, strict=True):
                equations[slot].strengths[parent] = own
        return equations

    def shapes(
        self, child: int, parent: int, z: np.ndarray, y: np.ndarray | None, chain: int | None = None
    ) -> np.ndarray:
        """f at the parent's values, on a new first axis: for each level, or one for all.

        Curves are the team's own variants, or those of another `chain`.
        """
        maps, taus = self.result.problem.maps, self.result.settings.taus
        if (curve := maps.curves.get((parent, child))) is None:
            return maps.f(parent, child, z, y)[None]
        levels = self.levels if maps.by_level(parent, child) else self.levels[:1]
        variant = 1 + (self.chain if chain is None else chain) % VARIANTS
        heights = np.array([maps.heights(parent, child, taus[k])[variant] for k in levels])
        along, dtype = maps.along(curve.axis, parent, z, y), None if curve.axis == Axis.GIVEN else z.dtype
        return polyline(along, curve.knots, heights, dtype).astype(z.dtype, copy=False)

    def matrix(self, cohort: Cohort, child: int, intercept: bool, who: slice | np.ndarray) -> np.ndarray:
        """Some rows of a design, with the chain's own values for missing covariates."""
        matrix = cohort.matrix(child, intercept)
        if own := cohort.imputed_rows(child, intercept):
            matrix = matrix.copy()
            matrix[own.individuals] = own.matrices[self.chain]
        return matrix[who]

    def noise(self, child: int, fitted: Cohort, table: Table) -> Noise:
        """`table` holds the fitted rows as the chain saw them."""
        rows = noise_rows(self.result, child)
        knots = np.zeros((len(self), len(rows), len(self.levels)), self.dtype)
        for parent, slots, b in self._strengths(child, fitted, rows):
            if parent != self.intercept:
                b *= np.transpose(self.shapes(child, parent, table.z[rows, parent], table.y[rows, parent]))
            knots[slots] += b
        y, knots = table.z[rows, child].astype(self.dtype), np.moveaxis(np.sort(knots), 2, 0).copy()
        sizes, matrix = np.abs(y - knots[len(knots) // 2]) + _TINY, self.matrix(fitted, child, True, rows)
        # Several levels hold the spread in their distances. One level does not.
        slopes = _spread_slopes(matrix, sizes.mean(axis=0)) if len(knots) == 1 else None
        typical, spread = sizes.mean(axis=1), self._spread(slopes, matrix)
        own = Knots.of(knots, typical[:, None] * (1 if spread is None else spread.T))
        places, usual = own.carry(y, Knots.of_places(len(knots), self.dtype)), knots.mean(axis=2)
        usual -= usual[len(knots) // 2].copy()
        return Noise(np.sort(places), typical, slopes, rows, places.mean(axis=0), usual.T)

    def _spread(self, slopes: np.ndarray | None, matrix: np.ndarray) -> np.ndarray | None:
        return (
            None if slopes is None else np.maximum(matrix @ slopes, _LEAST_SPREAD).astype(self.dtype)[:, None]
        )

    def _strengths(
        self, child: int, cohort: Cohort, who: slice | np.ndarray
    ) -> Iterable[tuple[int, np.ndarray, np.ndarray]]:
        """For each term: its parent, its slots, and b (slot, individual, level)."""
        matrices = [self.matrix(cohort, child, intercept, who).T for intercept in (False, True)]
        for parent, (records, rows, spread, slots, cells) in self._terms_of(child).items():
            theta = records.coefficients[rows].astype(float) @ matrices[parent == self.intercept]
            b = np.zeros((len(slots), len(self.levels), theta.shape[1]), self.dtype)
            on = np.abs(theta) > records.threshold[rows, None]
            b[cells] = on * (theta if spread is None else spread @ matrices[False])
            yield parent, slots, _matched(b)

    def _terms_of(self, child: int) -> dict[int, _Term]:
        if child not in self._terms:
            terms = {}
            for records in (self.result.levels.intercepts[child], self.result.levels.edges[child]):
                rows = np.concatenate([self._rows(records, level) for level in self.levels])
                taken = np.isin(records.draw[rows], self.draws)
                for parent in np.unique(records.parent[rows[taken]]).tolist():
                    every = records.parent[rows] == parent
                    own, spread = rows[every & taken], self._corrected(child, parent, rows[every])
                    slots, places = np.unique(self.draws.searchsorted(records.draw[own]), return_inverse=True)
                    cells = places, records.level[own] - self.levels[0]
                    spread = None if spread is None else spread[taken[every]]
                    terms[parent] = _Term(records, own, spread, slots, cells)
            self._terms[child] = terms
        return self._terms[child]

    def _corrected(self, child: int, parent: int, rows: np.ndarray) -> np.ndarray | None:
        """(row, width): an edge's coefficients in all the chain's draws."""
        if parent == self.intercept or all(level.probability[parent, child] <= 0.5 for level in self._shown):
            return None
        records = self.result.levels.edges[child]
        values = records.coefficients[rows].astype(float)
        for level in self._shown:
            if level.probability[parent, child] > 0.5 and (own := records.level[rows] == level.number).any():
                factor = level.sandwich(parent, child).factor
                values[own] = corrected(values[own].T, records.chain[rows[own]], factor).T
        return values

    def _rows(self, records: Records, level: int) -> np.ndarray:
        span = level_rows(records, level)
        ends = np.array([self.chain, self.chain + 1], records.chain.dtype)
        return np.arange(*(span.start + records.chain[span].searchsorted(ends)))


def _spread_slopes(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
    """The residuals' relative sizes, regressed on the columns of a design that predict them beyond chance."""
    rows, width = matrix.shape
    table = unit_columns(np.column_stack([matrix[:, 1:], sizes]))
    chosen = best_predictors(table, width - 1, _SPREAD_TERMS, np.sqrt(np.log(rows * width) / rows))
    if not chosen:
        return None
    slopes, columns = np.zeros(width), np.add([-1, *chosen], 1)
    slopes[columns] = np.linalg.lstsq(matrix[:, columns], sizes / sizes.mean())[0]
    return slopes


def _matched(b: np.ndarray) -> np.ndarray:
    """(draw, individual, level) from (draw, level, individual): high strengths dealt to go with high ones.

    The levels are sampled apart but see the same data, so their errors go together. Left independent, they
    would average out along a path, and its interval would narrow with every level added. Ranking by the sum
    over the levels keeps how one edge goes with another.
    """
    draws, levels, individuals = b.shape
    if draws == 1 or levels == 1:
        return b.transpose(0, 2, 1)
    order = b.sum(axis=1).argsort(axis=0, kind="stable")
    for step in range(draws):  # an odd-even sort: on so short an axis, NumPy's is several times slower
        first, second = b[step % 2 : -1 : 2], b[step % 2 + 1 :: 2]
        first[:], second[:] = np.minimum(first, second), np.maximum(first, second)
    matched = np.empty((draws, individuals, levels), b.dtype)
    matched[order, np.arange(individuals)] = b.transpose(0, 2, 1)
    return matched


def share_orders(result: Result) -> bool:
    """Whether all the levels of a chain ran under one order. If not, each level is a model of its own."""
    p = result.arcs.shape[1]
    return bool((result.arcs.sum(axis=(1, 2)) == p * (p - 1) // 2).all())


def joint_levels(result: Result) -> list[int]:
    """Those that make the one model of all the responses together."""
    taus = result.settings.taus
    return list(range(len(taus))) if share_orders(result) else [level_of(taus, None)]


def teams(result: Result, levels: list[int], shown: Sequence[Level] = (), count: int = DRAWS) -> list[Team]:
    """About `count` evenly spaced draws, equally many from each chain. `levels` are consecutive."""
    chains = result.settings.chains
    # Matching the levels by rank takes several draws of a chain, and matters only for an interval.
    draws = spaced(result.settings.draws, max(count // chains, _TEAM // 2 if shown else 1))
    crew, parts = list[Team](), -(-len(draws) // _TEAM)
    for chain, k in np.ndindex(chains, parts):
        crew.append(Team(result, levels, chain, draws[k::parts], sum(map(len, crew)), shown))
    return crew


def bounds_of(draws: np.ndarray) -> np.ndarray:
    """(2, ...): the draws, on the first axis, between which another falls with a probability of 90%."""
    tail = max(int((len(draws) + 1) * _TAIL) - 1, 0)
    return np.sort(draws, axis=0)[[tail, -1 - tail]]


def slices(count: int, numbers: int) -> list[slice]:
    """Runs of individuals, each of whom needs room for so many numbers."""
    parts = min(count, -(-count * numbers // _ROOM))
    ends = np.linspace(0, count, parts + 1).astype(int).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def noise_rows(result: Result, response: int) -> np.ndarray:
    """The fitted rows from which a response's noise is learnt: those where its own equation made it."""
    data, stand_ins = result.problem.data, result.problem.stand_ins
    usable = np.ones(len(data.y), bool) if (counted := data.counted) is None else counted[:, response].copy()
    usable[stand_ins.rows[stand_ins.columns == response]] = False
    if len(usable) <= _MOST_ROWS:
        return np.flatnonzero(usable)
    # Every response prefers the same rows, or too few would be left for the noises' correlations.
    preferred = np.random.default_rng(0).permutation(len(usable))
    return preferred[usable[preferred]][:_MOST_ROWS]

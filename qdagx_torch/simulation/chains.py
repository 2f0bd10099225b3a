"""From the stored draws to their equations, a batch of one chain's draws at a time."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from .._threads import in_threads
from ..draws import Records, Result, are_orders
from ..model.shapes import VARIANTS, Axis, Table, spaced
from ..posterior.arguments import level_of
from ..posterior.level import Level
from ..posterior.quantiles import counted_rows
from ..posterior.sandwich import corrected
from ..posterior.strengths import Cohort, level_rows
from ..stats.dispersion import relative_spread, spread_slopes
from ..stats.sorting import slice_ranks, sort_slices
from ..stats.splines import polyline
from .equations import TINY, Equation, Knots, NoiseLaw

DRAWS = 160  # of the posterior, that are simulated for an interval
_TAIL = 0.05  # of the draws, on each side of an interval
_BATCH = 16  # the most draws whose levels are coupled with each other
_MOST_ROWS = 4000  # that give a response's noise
_ROOM = 1 << 23  # numbers that a batch works on at a time

Who = slice | np.ndarray  # some individuals of a cohort
Strengths = list[tuple[int, np.ndarray, np.ndarray]]  # a term's parent, slots and b (slot, level, individual)
Equations = Callable[[int], list[Equation]]  # a response's, for each draw of a batch


class Noise(NamedTuple):
    """One response's noise in the draws of a batch.

    Attributes:
        places, typical, usual: As in `NoiseLaw`, but (draw, row), (draw, 1) and (level, draw, 1).
        slopes: Of the log spread on the intercept's design, or None if everyone has the same.
        rows: (row,) the fitted rows that have a place.
        means: (3, row) over the draws: the place, the log of the knots' unit over the usual, and its square.
    """

    places: np.ndarray
    typical: np.ndarray
    usual: Knots
    slopes: np.ndarray | None
    rows: np.ndarray
    means: np.ndarray

    def law(self, slot: int) -> NoiseLaw:
        usual = Knots(self.usual.values[:, slot, None], np.take(self.usual.unit, slot))
        return NoiseLaw(self.places[slot], self.typical[slot, 0], usual)


class _Term(NamedTuple):
    """The stored rows of one edge or intercept. `slots` are the batch's draws that have it at some level."""

    records: Records
    rows: np.ndarray
    corrected: np.ndarray | None  # their coefficients with the spread corrected, if it is
    slots: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]  # each row's place in (slots, levels)


class ChainDraws:
    """A batch of one chain's `draws`, each of which is one acyclic model over the consecutive `levels`.

    A *slot* is a draw's position in the batch. Among the draws of all batches they count from `first`. With
    `shown`, which holds those levels, the likely edges' spread is corrected for the working likelihood.
    """

    def __init__(
        self,
        result: Result,
        fitted: Cohort,
        levels: list[int],
        shown: Sequence[Level],
        chain: int,
        draws: np.ndarray,
        first: int,
    ) -> None:
        self.result, self._fitted, self.levels, self._shown = result, fitted, levels, shown
        self.chain, self.draws, self.first = chain, draws, first
        self._intercept, self._dtype = len(result.levels.edges), np.dtype(result.settings.dtype)
        self.clear()

    def __len__(self) -> int:
        return len(self.draws)

    def clear(self) -> None:
        """Free all that is cached."""
        self._terms, self.parents = cache(self._terms_of), cache(self._parents)
        self.noise = cache(self._noise)
        vars(self).pop("table", None)

    @cached_property
    def table(self) -> Table:
        """The fitted rows as the chain saw them."""
        return self.result.table(self.chain)

    def size(self, children: Iterable[int]) -> int:
        """How many numbers the equations of these responses hold for each individual."""
        return len(self.levels) * sum(len(term.slots) for j in children for term in self._terms(j).values())

    def equations(self, cohort: Cohort, who: Who) -> Equations:
        """Each response's are made when they are first asked for."""
        return cache(partial(self._equations, cohort, who))

    def shapes(self, child: int, parent: int, z: np.ndarray, y: np.ndarray | None, chain: int) -> np.ndarray:
        """A chain's f at the parent's values, on a new first axis: for each level, or one for all."""
        maps, taus = self.result.problem.maps, self.result.settings.taus
        if (curve := maps.curves.get((parent, child))) is None:
            return maps.f(parent, child, z, y)[None]
        levels = self.levels if maps.by_level(parent, child) else self.levels[:1]
        heights = np.array([maps.heights(parent, child, taus[k])[1 + chain % VARIANTS] for k in levels])
        along, dtype = maps.along(curve.axis, parent, z, y), None if curve.axis == Axis.GIVEN else z.dtype
        return polyline(along, curve.knots, heights, dtype).astype(z.dtype, copy=False)

    def strengths(self, child: int, cohort: Cohort, who: Who) -> Strengths:
        """Led by the intercept's."""
        found, designs = [], [self._design(cohort, child, intercept, who) for intercept in (False, True)]
        for parent, (records, rows, adjusted, slots, cells) in self._terms(child).items():
            design = designs[parent == self._intercept]
            shape = len(slots), len(self.levels), design.shape[1]
            design = design[:, :1] if len(design) == 1 else design  # without covariates, everyone has one b
            theta = records.coefficients[rows].astype(float) @ design
            on = np.abs(theta) > records.threshold[rows, None]
            b = np.zeros((*shape[:2], design.shape[1]), self._dtype)
            b[cells] = on * (theta if adjusted is None else adjusted @ design)
            found.append((parent, slots, np.broadcast_to(_coupled(b), shape)))
        return found

    def spread(self, slopes: np.ndarray | None, child: int, cohort: Cohort, who: Who) -> np.ndarray | float:
        """(individual,) each one's multiple of the typical residual, by the slopes of a `Noise`; or 1."""
        if slopes is None:
            return 1.0
        return relative_spread(slopes, self._design(cohort, child, True, who)[1:]).astype(self._dtype)

    def knots(self, child: int, cohort: Cohort, who: Who, values: np.ndarray) -> Knots:
        """From the `quantiles` of some individuals."""
        noise = self.noise(child)
        return Knots.of(values, noise.typical * self.spread(noise.slopes, child, cohort, who))

    def _noise(self, child: int) -> Noise:
        rows, fitted, (y, z) = noise_rows(self.result, child), self._fitted, self.table
        values = quantiles(
            self.strengths(child, fitted, rows),
            lambda j, _: self.shapes(child, j, z[None, rows, j], y[None, rows, j], self.chain),
        ).astype(self._dtype)
        observed = z[rows, child].astype(self._dtype)
        sizes, slopes = np.abs(observed - values[len(values) // 2]) + TINY, None
        if len(values) == 1:  # several levels hold the spread in their distances
            found = spread_slopes(self._design(fitted, child, True, rows)[1:], sizes.mean(axis=0))
            slopes = found if found.any() else None
        typical, means = sizes.mean(axis=1, keepdims=True), values.mean(axis=2, keepdims=True)
        knots = Knots.of(values, typical * self.spread(slopes, child, fitted, rows))
        usual = Knots.of(means - means[len(means) // 2], typical)
        places, logs = knots.carry(observed, knots.of_places()), np.log(knots.unit / usual.unit, dtype=float)
        return Noise(np.sort(places), typical, usual, slopes, rows, np.mean([places, logs, logs**2], axis=1))

    def _equations(self, cohort: Cohort, who: Who, child: int) -> list[Equation]:
        noise = self.noise(child)
        spread = self.spread(noise.slopes, child, cohort, who)
        spread = spread[:, None] if isinstance(spread, np.ndarray) else spread
        equations = [Equation({}, spread, noise.law(slot)) for slot in range(len(self))]
        for parent, slots, strengths in self.strengths(child, cohort, who):
            for slot, b in zip(slots, strengths, strict=True):
                equations[slot].strengths[parent] = b
        return equations

    def _design(self, cohort: Cohort, child: int, intercept: bool, who: Who) -> np.ndarray:
        """(column, individual), with the chain's values for missing covariates."""
        matrix = cohort.matrix(child, intercept)
        if imputed := cohort.imputed_rows(child, intercept):
            matrix = matrix.copy()
            matrix[imputed.individuals] = imputed.matrices[self.chain]
        return matrix[who].T

    def _parents(self, child: int) -> list[list[int]]:
        """For each slot."""
        parents: list[list[int]] = [[] for _ in self.draws]
        for parent, term in list(self._terms(child).items())[1:]:
            for slot in term.slots:
                parents[slot].append(parent)
        return parents

    def _terms_of(self, child: int) -> dict[int, _Term]:
        """By parent, led by the intercept."""
        terms, slot_of = {}, np.full(self.result.settings.draws, -1)
        slot_of[self.draws] = range(len(self))
        for records in (self.result.levels.intercepts[child], self.result.levels.edges[child]):
            span = slice(level_rows(records, self.levels[0]).start, level_rows(records, self.levels[-1]).stop)
            rows = span.start + np.flatnonzero(records.chain[span] == self.chain)
            parents, slots = records.parent[rows], slot_of[records.draw[rows]]
            for parent in np.unique(parents[slots >= 0]).tolist():
                every, its_slots = rows[parents == parent], slots[parents == parent]
                taken, adjusted = its_slots >= 0, self._corrected(child, parent, every)
                distinct, places = np.unique(its_slots[taken], return_inverse=True)
                cells = places, records.level[every[taken]] - self.levels[0]
                adjusted = None if adjusted is None else adjusted[taken]
                terms[parent] = _Term(records, every[taken], adjusted, distinct, cells)
        return terms

    def _corrected(self, child: int, parent: int, rows: np.ndarray) -> np.ndarray | None:
        """(row, width): a likely edge's coefficients in all the chain's draws, at their sampling spread."""
        shown = self._shown if parent != self._intercept else ()
        if not (likely := [level for level in shown if level.probability[parent, child] > 0.5]):
            return None
        records = self.result.levels.edges[child]
        values = records.coefficients[rows].astype(float)
        for level in likely:
            if (at := records.level[rows] == level.number).any():
                factor = level.sandwich(parent, child).factor
                values[at] = corrected(values[at].T, records.chain[rows[at]], factor).T
        return values


def quantiles(strengths: Strengths, shapes: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
    """(level, draw, individual): a response's knots in all the draws of a batch at once, sorted.

    For a parent and some slots, `shapes` gives f (level, slot, individual). Its first two axes may be 1.
    """
    (_, every, intercept), *edges = strengths
    total = intercept.swapaxes(0, 1).astype(float, order="C")
    for parent, slots, b in edges:
        at = slice(None) if len(slots) == len(every) else slots
        total[:, at] += b.swapaxes(0, 1) * shapes(parent, slots)
    return sort_slices(total)


def _coupled(b: np.ndarray) -> np.ndarray:
    """Couple the levels' draws of b (draw, level, individual) by rank, that is comonotonically.

    The levels are sampled apart but see the same data, so their errors go together. Left independent, they
    would average out along a path, and its interval would narrow with every level added. The draws keep the
    ranks of their sums over the levels, and so how one edge goes with another.
    """
    draws, levels, individuals = b.shape
    if draws == 1 or levels == 1:
        return b
    places = slice_ranks(b.sum(axis=1)) * b[0].size + np.arange(individuals)
    ordered = sort_slices(b).ravel()
    return np.stack([ordered[level * individuals :].take(places) for level in range(levels)], axis=1)


def joint_levels(result: Result) -> list[int]:
    """Those that make one model of all the responses. Without an order, each level is a model of its own."""
    taus = result.settings.taus
    return list(range(len(taus))) if are_orders(result.arcs) else [level_of(taus, None)]


def batches_of(result: Result, fitted: Cohort, count: int, shown: Sequence[Level] = ()) -> list[ChainDraws]:
    """About `count` evenly spaced draws, equally many from each chain, of the `shown` or the joint levels."""
    chains, levels = result.settings.chains, [level.number for level in shown] or joint_levels(result)
    # Coupling the levels takes several draws of a chain, and matters only for an interval.
    draws = spaced(result.settings.draws, max(count // chains, _BATCH // 2 if shown else 1))
    batches, parts = list[ChainDraws](), -(-len(draws) // _BATCH)
    for chain, k in np.ndindex(chains, parts):
        first = sum(map(len, batches))
        batches.append(ChainDraws(result, fitted, levels, shown, chain, draws[k::parts], first))
    return batches


def fill_samples(
    fill: Callable[[ChainDraws, dict[int, np.ndarray], np.random.Generator], None],
    batches: list[ChainDraws],
    size: int,
    rng: np.random.Generator,
) -> None:
    """Share out `size` samples evenly, and have each batch `fill` those of its slots from its own stream."""
    draws = [(k, slot) for k, batch in enumerate(batches) for slot in range(len(batch))]
    # The batches take turns, so each chain has its share of however few samples.
    turns = np.concatenate([rng.permutation(len(batch)) + rng.random(len(batch)) for batch in batches])
    samples, shares = rng.permutation(size), [dict[int, np.ndarray]() for _ in batches]
    for turn, (k, slot) in enumerate(draws[draw] for draw in turns.argsort()[:size]):
        shares[k][slot] = samples[turn :: len(draws)]
    streams = map(np.random.default_rng, rng.integers(2**63, size=len(batches)).tolist())
    tasks = [task for task in zip(batches, shares, streams, strict=True) if task[1]]
    list(in_threads(lambda task: fill(*task), tasks))


def bounds_of(ordered: np.ndarray) -> np.ndarray:
    """(2, ...) of draws sorted along the first axis: those between which another falls 9 times in 10."""
    tail = max(int((len(ordered) + 1) * _TAIL) - 1, 0)
    return ordered[[tail, -1 - tail]]


def slices(count: int, numbers: int) -> list[slice]:
    """Runs of individuals, each of whom needs room for so many numbers."""
    parts = min(count, -(-count * numbers // _ROOM))
    ends = np.linspace(0, count, parts + 1).astype(int).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def noise_rows(result: Result, response: int) -> np.ndarray:
    """The fitted rows from which a response's noise is learnt: those where its own equation made it."""
    usable, stand_ins = counted_rows(result.problem, response), result.problem.stand_ins
    usable[stand_ins.rows[stand_ins.columns == response]] = False
    if len(usable) <= _MOST_ROWS:
        return np.flatnonzero(usable)
    # Every response prefers the same rows, or too few would be left for the noises' correlations.
    preferred = np.random.default_rng(0).permutation(len(usable))
    return preferred[usable[preferred]][:_MOST_ROWS]

"""What an individual's own responses would have been. docs/individuals.md has the method.

In each posterior draw a response keeps its level: y' = Q(F(y | parents) | parents').
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import product

import networkx as nx
import numpy as np

from .._threads import in_threads
from ..draws import Result
from ..guide.orders import Shape
from ..model.shapes import Table, spaced
from ..posterior.level import Level
from ..stats.censored import truncated_normal
from .chains import DRAWS, ChainDraws, batches_of, bounds_of, joint_levels, quantiles, slices
from .equations import Knots, set_at, to_user, transform_of
from .forward import Unrolled
from .paths import TURNED_BATCHES, Cause, adjusted_slope
from .rows import Rows, stratified

# A smoother trades bias for variance, and the draws show only the variance. The two are taken to be equal.
_BIAS = 2**0.5
_CLEAR = 1.5  # standard errors on each side of two strengths, which then must not overlap
_MOST_NUMBERS = 1 << 15  # that an individual counts for: fewer at a time would spend more on overhead


def counterfactuals(levels: Sequence[Level], rows: Rows, held: Mapping[int, np.ndarray]) -> np.ndarray:
    """(3, individual, response): the median and the bounds, in the user's units. Give all the `levels`."""
    model = _Model([levels[number] for number in joint_levels(levels[0].result)], rows, held)
    answer, batches = np.empty((3, *rows.given.shape)), model.batches
    turning = [batches[k] for k in spaced(len(batches), TURNED_BATCHES)] if model.turnable else []
    for who in slices(len(rows.cohort), min(len(model.shares) * model.p, _MOST_NUMBERS)):
        draws = np.empty((len(model.shares), *rows.given[who].shape))
        for batch, values in zip(
            batches, in_threads(partial(model.simulated, who, False), batches), strict=True
        ):
            draws[batch.first : batch.first + len(batch)] = values
        draws.sort(axis=0)
        answer[0, who], answer[1:, who] = draws[(len(draws) - 1) // 2], bounds_of(draws)
        for j in model.smoothed:
            answer[1:, who, j] = _widened(model.result, j, answer[:, who, j])
        # The interval of an answer that rests on an open arrow spans every way round.
        for draws in in_threads(partial(model.simulated, who, True), turning):
            ends = np.concatenate([answer[1:, who], np.where(model.is_open, draws, answer[0, who])])
            answer[1:, who] = ends.min(axis=0), ends.max(axis=0)
    for response, values in held.items():
        answer[:, :, response] = values
    return answer


def _widened(result: Result, response: int, answer: np.ndarray) -> np.ndarray:
    """The bounds of (3, individual), further from the median on the response's scale."""
    if result.problem.maps.links[response].coarse:  # the doubt about its hidden value outweighs this
        return answer[1:]
    z = result.problem.maps.links[response].forward(transform_of(result, response).forward(answer))
    wider = to_user(result, response, z[0] + _BIAS * (z[1:] - z[0]))
    lower, upper = np.where(z[1:] == z[0], answer[1:], wider)
    return np.array([np.fmin(lower, answer[1]), np.fmax(upper, answer[2])])


def _excess(result: Result, rows: Rows) -> np.ndarray:
    """(individual, response): how far a value lies beyond the ends of a coarse scale or of the ranks.

    The model takes such a value for that end. It keeps this distance, or any change would pull it inside.
    """
    links = result.problem.maps.links[: rows.given.shape[1]]
    limits = np.transpose([transform_of(result, j).back(link.limits) for j, link in enumerate(links)])
    return np.where(rows.telling, rows.given - rows.given.clip(*limits), 0)


def _moves_spread(levels: Sequence[Level], parent: int, child: int) -> bool:
    """By the guide's scores, or because the edge is clearly stronger at some level than at another."""
    if (orders := levels[0].result.orders) is not None and orders.shape[parent, child] & Shape.SPREAD:
        return True
    if len(levels) == 1 or all(level.probability[parent, child] <= 0.5 for level in levels):
        return False
    values, errors = np.transpose([level.mean_coefficient(level.edge(parent, child)) for level in levels])
    return bool((values - _CLEAR * errors).max() > (values + _CLEAR * errors).min())


class _Model:
    """The draws, and how the causes reach each response in the graph.

    Attributes:
        turnable: The responses that are regressed on the causes when the open arrows are turned.
        is_open: (response,) whether an open arrow lies between a cause and it.
        smoothed: The responses that a cause reaches through a curve, or an edge that may follow covariates.
        spreads: For a parent and a child: whether the edge may move the child's spread. Any other shifts all
            the levels alike, and their mean with the `weights` tells that shift better than one level does.
    """

    def __init__(self, levels: Sequence[Level], rows: Rows, held: Mapping[int, np.ndarray]) -> None:
        self.result = result = levels[0].result
        self.level, self.rows, self.held, self.p = levels[0], rows, held, rows.given.shape[1]
        self.batches = batches_of(result, self.level.fitted, DRAWS, levels)
        self.intervals, self.excess = rows.intervals(result), _excess(result, rows)
        self.shares = stratified(sum(map(len, self.batches)), self.p)
        taus = np.take(result.settings.taus, self.batches[0].levels)
        self.weights = taus * (1 - taus) / (taus @ (1 - taus))
        self.spreads = cache(partial(_moves_spread, levels))
        self.causes = {cause: Cause(levels, Unrolled(result), cause) for cause in held}
        self.turnable, self.smoothed, self.is_open = set[int](), set[int](), np.zeros(self.p, bool)
        curves, covariates = result.problem.maps.curves, result.problem.design.covariates
        for cause, j in product(self.causes.values(), set(range(self.p)) - held.keys()):
            paths = cause.paths_to(j)
            self.turnable |= set(paths.turnable) - held.keys()
            self.is_open[j] |= bool(paths.turnable)
            if any(ends in curves or covariates(ends[1]) for ends in paths.shown):
                self.smoothed.add(j)

    def simulated(self, who: slice, turned: bool, batch: ChainDraws) -> np.ndarray:
        """(draw, individual, response), in the user's units."""
        worlds = _Worlds(self, batch, who)
        if turned:
            worlds.regress()
        worlds.propagate()
        return worlds.answer()


class _Worlds:
    """Some individuals' values as they were and as they would be, in all the draws of a batch at once.

    Attributes:
        was, now: (column, draw, individual) each.
        moved: (column, draw) bool: whether a cause reaches it.
    """

    def __init__(self, model: _Model, batch: ChainDraws, who: slice) -> None:
        self.model, self.batch, self.who, self.rows = model, batch, who, model.rows
        tables = [self.rows.table(batch.chain, batch.first + slot) for slot in range(len(batch))]
        values = np.array([[part[who] for part in table] for table in tables]).transpose(1, 3, 0, 2)
        self.was, self.now = Table(*values.copy()), Table(*values.copy())
        self.moved, self.links = np.zeros(values.shape[1:3], bool), model.result.problem.maps.links
        self.offsets = (self.rows.offsets[who] / model.result.problem.design.scale).T
        for j, wanted in model.held.items():
            # Set to its own value, a response stays as it is, with its hidden value if it has one.
            new, self.moved[j] = wanted[who] != self.rows.given[who, j], True
            z, y = set_at(model.result, j, wanted[who], self.offsets[j])
            self.now.z[j][:, new], self.now.y[j][:, new] = z[new], y[new]

    def regress(self) -> None:
        """Each cause gets a random set of its open neighbours for parents. Other causes are held fixed."""
        model, batch, responses = self.model, self.batch, sorted(self.model.turnable)
        changes = np.zeros((len(responses), *self.was.z.shape[1:]))
        for slot in range(len(batch)):
            rng = np.random.default_rng([batch.first, slot])
            for cause, arrows in model.causes.items():
                parents = np.union1d(arrows.some_parents(rng), [*model.held.keys() - {cause}]).astype(int)
                slopes = [
                    adjusted_slope(model.level, batch.table.z, cause, j, parents, rng) for j in responses
                ]
                changes[:, slot] += np.outer(slopes, self.now.z[cause, slot] - self.was.z[cause, slot])
        for j, change in zip(responses, changes, strict=True):
            self._move(j, change, True)

    def propagate(self) -> None:
        """Move all below the moved responses. If the draws differ in direction, in several passes."""
        fixed = np.flatnonzero(self.moved[:, 0]).tolist()
        free = np.setdiff1d(range(self.model.p), fixed).tolist()
        graph = nx.DiGraph([(j, h) for h in free for j in set().union(*self.batch.parents(h))])
        graph.add_nodes_from(fixed)
        order, stale = list(nx.dfs_postorder_nodes(graph))[::-1], {h for j in fixed for h in graph[j]}
        while stale:
            for j in filter(stale.__contains__, order):
                z, moved = self.now.z[j].copy(), self.moved[j].copy()
                self._follow(j)
                stale.remove(j)
                if not np.array_equal(z, self.now.z[j], equal_nan=True) or (moved != self.moved[j]).any():
                    stale.update(graph[j])

    def answer(self) -> np.ndarray:
        """(draw, individual, response): the given values where nothing changed, and no gap is left."""
        given = self.rows.given[self.who]
        answer = np.tile(given, (len(self.batch), 1, 1))
        for j in range(self.model.p):
            if (changed := (self.now.z[j] != self.was.z[j]) | np.isnan(given[:, j])).any():
                values = to_user(self.model.result, j, self.now.z[j] + self.offsets[j])
                np.copyto(answer[..., j], values + self.model.excess[self.who, j], where=changed)
        return answer

    def _follow(self, j: int) -> None:
        """Move a response with its parents. The change is exactly 0 where no edge brings one."""
        model, batch, cohort = self.model, self.batch, self.rows.cohort
        strengths, (reached, spreads) = batch.strengths(j, cohort, self.who), np.zeros((2, len(batch)), bool)
        for parent, slots, _ in strengths[1:]:
            if len(slots := slots[self.moved[parent, slots]]):
                reached[slots], spreads[slots] = True, spreads[slots] | model.spreads(parent, j)
        old, new = (quantiles(strengths, partial(self._shapes, j, table)) for table in (self.was, self.now))
        change, z = np.einsum("k,kdi->di", model.weights, new - old), self.was.z[j]
        if self.links[j].coarse or spreads.any():
            before, after = (batch.knots(j, cohort, self.who, values) for values in (old, new))
            for slot in np.flatnonzero(reached & self.links[j].coarse).tolist():
                z[slot] = self._hidden(j, slot, Knots(old[:, [slot]], np.take(before.unit, [slot], axis=0)))
            change = np.where(spreads[:, None], before.carry(z, after) - before.carry(z, before), change)
        self._move(j, change, reached)

    def _shapes(self, child: int, table: Table, parent: int, slots: np.ndarray) -> np.ndarray:
        """With few chains, the draws take turns at the other chains' variants of each curve."""
        batch, (y, z) = self.batch, (part[parent] for part in table)
        if (parent, child) not in batch.result.problem.maps.curves:
            return batch.shapes(child, parent, z[slots], y[slots], batch.chain)
        first, step = batch.chain, batch.result.settings.chains
        return np.stack([batch.shapes(child, parent, z[k], y[k], first + k * step) for k in slots], axis=1)

    def _hidden(self, j: int, slot: int, knots: Knots) -> np.ndarray:
        """(individual,) a coarse response's z, drawn anywhere within its interval."""
        (low, high), law = self.model.intervals[:, self.who, j], self.batch.noise(j).law(slot)
        least, most = law.scores(knots, np.nan_to_num(low), np.nan_to_num(high))
        share = self.model.shares[[self.batch.first + slot], j]
        drawn = law.at_scores(knots, truncated_normal(np.zeros(1), 1, least, most, share))[0]
        loose = (low < high) & ~self.rows.wild[self.who, j]
        return np.where(loose, drawn.clip(low, high), self.was.z[j, slot])

    def _move(self, j: int, change: np.ndarray, reached: np.ndarray | bool) -> None:
        """A value that an intervention had set follows nothing."""
        change, link, y = change * self.rows.natural[self.who, j], self.links[j], self.was.y[j]
        self.now.z[j], self.moved[j] = self.was.z[j] + change, reached
        self.now.y[j] = np.where(change == 0, y, link.back(self.now.z[j]) + link.excess(y))

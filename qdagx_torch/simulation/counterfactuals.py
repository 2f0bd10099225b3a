"""What an individual's own responses would have been. docs/individuals.md has the method.

In each posterior draw a response keeps its level: y' = Q(F(y | parents) | parents').
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import product

import numpy as np

from .._threads import in_threads
from ..draws import Result
from ..guide.orders import Shape
from ..model.shapes import spaced
from ..posterior.level import Level
from ..stats.censored import truncated_normal
from .chains import DRAWS, ChainDraws, batches_of, bounds_of, joint_levels, slices
from .equations import to_user, transform_of
from .forward import Run, Unrolled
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
        self.nodes, self.batches = Unrolled(result), batches_of(result, self.level.fitted, DRAWS, levels)
        self.intervals, self.excess = rows.intervals(result), _excess(result, rows)
        self.shares = stratified(sum(map(len, self.batches)), self.p)
        taus = np.take(result.settings.taus, self.batches[0].levels)
        self.weights, self.spreads = (
            taus * (1 - taus) / (taus @ (1 - taus)),
            cache(partial(_moves_spread, levels)),
        )
        self.causes = {cause: Cause(levels, self.nodes, cause) for cause in held}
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
        rows, equations = self.rows, batch.equations(self.rows.cohort, who)
        answer, offsets = (
            np.tile(rows.given[who], (len(batch), 1, 1)),
            rows.offsets[who] / self.result.problem.design.scale,
        )
        gaps = np.flatnonzero(np.isnan(rows.given[who]).any(axis=0)).tolist()
        for slot, values in enumerate(answer):
            was, now = (Run(batch, slot, self.nodes, equations) for _ in range(2))
            was.y, was.z = (
                dict(enumerate(part[who].T[..., None]))
                for part in rows.table(batch.chain, batch.first + slot)
            )
            now.y, now.z = was.y.copy(), was.z.copy()
            # With few chains, the draws take turns at the other chains' variants of each curve.
            was.chain = now.chain = batch.chain + slot * self.result.settings.chains
            for j, wanted in self.held.items():
                now.hold(j, wanted[who], offsets[:, j, None])
                # Set to its own value, a response stays as it is, with its hidden value if it has one.
                same = wanted[who, None] == rows.given[who, j, None]
                now.z[j], now.y[j] = np.where(same, was.z[j], now.z[j]), np.where(same, was.y[j], now.y[j])
            if turned:
                self._regress(batch.table.z, np.random.default_rng([batch.first, slot]), who, was, now)
            moved = now.held.copy()
            for j, parents in now.ancestry(range(self.p)).items():
                if causes := moved.intersection(parents):
                    spreads = any(self.spreads(parent, j) for parent in causes)
                    self._follow(j, self.shares[batch.first + slot, j], spreads, who, was, now)
                    moved.add(j)
            for j in moved.union(gaps):
                changed = (now.z[j] != was.z[j])[:, 0] | np.isnan(values[:, j])
                new = to_user(self.result, j, now.z[j][:, 0] + offsets[:, j]) + self.excess[who, j]
                np.copyto(values[:, j], new, where=changed)
        return answer

    def _follow(self, j: int, share: float, spreads: bool, who: slice, was: Run, now: Run) -> None:
        """Move a response with its parents."""
        before, after = was.knots(j), now.knots(j)
        if self.result.problem.maps.links[j].coarse:  # its level is anywhere in its interval
            (low, high), equation = self.intervals[:, who, j, None], was.equation(j)
            least, most = equation.scores(before, np.nan_to_num(low), np.nan_to_num(high))
            drawn = equation.at_scores(before, truncated_normal(np.zeros(1), 1, least, most, np.array(share)))
            was.z[j] = np.where((low < high) & ~self.rows.wild[who, j, None], drawn.clip(low, high), was.z[j])
        # Either change is exactly 0 for an individual whom no edge reaches.
        if spreads:
            change = before.carry(was.z[j], after) - before.carry(was.z[j], before)
        else:
            change = np.einsum("k,kis->is", self.weights, after.values - before.values)
        self._move(j, change, who, was, now)

    def _move(self, j: int, change: np.ndarray, who: slice, was: Run, now: Run) -> None:
        """A value that an intervention had set follows nothing."""
        change = change * self.rows.natural[who, j, None]
        now.z[j], link = was.z[j] + change, self.result.problem.maps.links[j]
        now.y[j] = np.where(change == 0, was.y[j], link.back(now.z[j]) + link.excess(was.y[j]))

    def _regress(self, z: np.ndarray, rng: np.random.Generator, who: slice, was: Run, now: Run) -> None:
        """Each cause gets a random set of its open neighbours for parents. Other causes are held fixed."""
        changes = dict.fromkeys(sorted(self.turnable), np.zeros(1))
        for cause, arrows in self.causes.items():
            parents = np.union1d(arrows.some_parents(rng), [*self.held.keys() - {cause}]).astype(int)
            for j in changes:
                slope = adjusted_slope(self.level, z, cause, j, parents, rng)
                changes[j] = changes[j] + slope * (now.z[cause] - was.z[cause])
        for j, change in changes.items():
            self._move(j, change, who, was, now)
        now.held.update(changes)

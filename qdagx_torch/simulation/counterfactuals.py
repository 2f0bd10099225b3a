"""What an individual's own responses would have been. docs/individuals.md has the method.

In each posterior draw a response keeps its level: y' = Q(F(y | parents) | parents').
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._threads import in_threads
from ..draws import Result
from ..guide.orders import Shape
from ..model.shapes import Table, spaced
from ..posterior.level import Level
from ..stats.censored import truncated_normal
from .equations import Equation, set_at, to_user, transform_of
from .lags import Unrolled
from .paths import TURNED_TEAMS, Arrows, adjusted_slope, some_parents
from .rows import Rows, stratified
from .teams import Team, bounds_of, joint_levels, slices, teams

# A smoother trades bias for variance, and the draws show only the variance. The two are taken to be equal.
_BIAS = 2**0.5
_CLEAR = 1.5  # standard errors on each side of two strengths, which then must not overlap


class _Values(NamedTuple):
    """As a `Table`, but by response, and (individual, 1) each."""

    y: dict[int, np.ndarray]
    z: dict[int, np.ndarray]

    @classmethod
    def of(cls, table: Table, who: slice) -> "_Values":
        return cls(*(dict(enumerate(part[who].T[..., None])) for part in table))


def counterfactuals(levels: Sequence[Level], rows: Rows, held: Mapping[int, np.ndarray]) -> np.ndarray:
    """(3, individual, response): the median and the bounds, in the user's units. Give all the `levels`."""
    model = _Model([levels[number] for number in joint_levels(levels[0].result)], rows, held)
    answer, crew = np.empty((3, *rows.given.shape)), model.crew
    turning = [crew[k] for k in spaced(len(crew), TURNED_TEAMS)] if model.turnable else []
    for who in slices(len(rows.cohort), sum(map(len, crew)) * rows.given.shape[1]):
        draws = np.concatenate(list(in_threads(partial(model.simulated, who, False), crew)))
        answer[0, who], answer[1:, who] = np.quantile(draws, 0.5, axis=0, method="lower"), bounds_of(draws)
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
    lower, upper = np.where(
        z[1:] == z[0], answer[1:], to_user(result, response, z[0] + _BIAS * (z[1:] - z[0]))
    )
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
        self.level, self.result, self.rows, self.held = levels[0], levels[0].result, rows, held
        self.p, self.nodes = rows.given.shape[1], Unrolled(self.result)
        self.crew = teams(self.result, [level.number for level in levels], levels)
        self.intervals, self.shares = (
            rows.intervals(self.result),
            stratified(sum(map(len, self.crew)), self.p),
        )
        self.excess, self.fitted_table = _excess(self.result, rows), cache(self.result.table)
        self.noise = cache(lambda team, j: team.noise(j, self.level.fitted, self.fitted_table(team.chain)))
        taus = np.take(self.result.settings.taus, self.crew[0].levels)
        self.weights = taus * (1 - taus) / (taus @ (1 - taus))
        self.spreads = cache(partial(_moves_spread, levels))
        arrows, others = Arrows(levels, self.nodes), [j for j in range(self.p) if j not in held]
        paths = {(cause, j): arrows.paths(cause, j) for cause in held for j in others}
        self.causes = {cause: own for (cause, _), own in paths.items()}
        self.turnable = sorted({j for own in paths.values() for j in own.turnable} - held.keys())
        problem = self.result.problem
        self.smoothed = {
            j
            for (_, j), own in paths.items()
            if any(ends in problem.maps.curves or problem.design.covariates(ends[1]) for ends in own.shown)
        }
        self.is_open = np.isin(range(self.p), [j for (_, j), own in paths.items() if own.turnable])

    def simulated(self, who: slice, turned: bool, team: Team) -> np.ndarray:
        """(draw, individual, response), in the user's units."""
        first, rows = team.first, self.rows
        equations = cache(lambda j: team.equations(j, self.noise(team, j), rows.cohort, who))
        answer, scale = np.empty((len(team), *rows.given[who].shape)), self.result.problem.design.scale
        for slot, own in enumerate(answer):
            table = rows.table(team.chain, first + slot)
            was, now = _Values.of(table, who), _Values.of(table, who)
            # With few chains, the draws take turns at the other chains' variants of each curve.
            moved, chain = self._set(who, was, now), team.chain + slot * self.result.settings.chains
            if turned:
                moved |= self._regress(team, np.random.default_rng([first, slot]), who, was, now)
            for j in team.order(slot, self.nodes, range(self.p), moved):
                if j not in moved and (causes := list(moved.intersection(team.parents(j, slot)))):
                    spreads = any(self.spreads(parent, j) for parent in causes)
                    equation = equations(j)[slot]._replace(shapes=partial(team.shapes, j, chain=chain))
                    self._follow(equation, j, self.shares[first + slot, j], spreads, who, was, now)
                    moved.add(j)
            own[:] = rows.given[who]
            for j in moved.union(np.flatnonzero(np.isnan(own).any(axis=0)).tolist()):
                changed = (now.z[j] != was.z[j])[:, 0] | np.isnan(own[:, j])
                z = now.z[j][changed, 0] + rows.shared[who, j][changed] / scale[j]
                own[changed, j] = to_user(self.result, j, z) + self.excess[who, j][changed]
        return answer

    def _set(self, who: slice, was: _Values, now: _Values) -> set[int]:
        """A response that is set to its own value stays as it is, with its hidden value if it has one."""
        rows = self.rows
        for j, values in self.held.items():
            shared = rows.shared[who, j, None] / self.result.problem.design.scale[j]
            z, y = set_at(self.result, j, values[who, None], shared)
            same = (values == rows.given[:, j])[who, None]
            now.z[j], now.y[j] = np.where(same, was.z[j], z), np.where(same, was.y[j], y)
        return set(self.held)

    def _follow(
        self, equation: Equation, j: int, share: float, spreads: bool, who: slice, was: _Values, now: _Values
    ) -> None:
        before, after = equation.knots(was.z, was.y), equation.knots(now.z, now.y)
        if self.result.problem.maps.links[j].coarse:  # its level is anywhere in its interval
            low, high = self.intervals[:, who, j, None]
            least, most = equation.scores(before, np.nan_to_num(low), np.nan_to_num(high))
            drawn = equation.at_scores(before, truncated_normal(np.zeros(1), 1, least, most, np.array(share)))
            was.z[j] = np.where((low < high) & ~self.rows.wild[who, j, None], drawn.clip(low, high), was.z[j])
        # Either change is exactly 0 for an individual whom no edge reaches.
        if spreads:
            change = before.carry(was.z[j], after) - before.carry(was.z[j], before)
        else:
            change = np.tensordot(self.weights, after.values - before.values, 1)
        self._move(j, change, who, was, now)

    def _move(self, j: int, change: np.ndarray, who: slice, was: _Values, now: _Values) -> None:
        """A value that an intervention had set follows nothing."""
        change = change * self.rows.natural[who, j, None]
        now.z[j], link = was.z[j] + change, self.result.problem.maps.links[j]
        now.y[j] = np.where(change == 0, was.y[j], link.back(now.z[j]) + link.excess(was.y[j]))

    def _regress(
        self, team: Team, rng: np.random.Generator, who: slice, was: _Values, now: _Values
    ) -> set[int]:
        """Each cause gets a random set of its open neighbours for parents. Other causes are held fixed."""
        z, changes = self.fitted_table(team.chain).z, dict.fromkeys(self.turnable, np.zeros(1))
        for cause, paths in self.causes.items():
            parents = np.union1d(some_parents(paths, rng), [*self.held.keys() - {cause}]).astype(int)
            for j in changes:
                slope = adjusted_slope(self.level, z, cause, j, parents, rng)
                changes[j] = changes[j] + slope * (now.z[cause] - was.z[cause])
        for j, change in changes.items():
            self._move(j, change, who, was, now)
        return set(changes)

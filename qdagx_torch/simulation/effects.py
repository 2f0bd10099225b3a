"""What setting one response does to another's quantiles. docs/what-if.md describes the method."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._threads import in_threads
from ..model.shapes import spaced
from ..posterior.level import Level
from ..posterior.strengths import Cohort
from ..posterior.summaries import zeros
from .equations import set_at, to_user
from .lags import Unrolled
from .paths import TURNED_TEAMS, Arrows, adjusted_slope, some_parents
from .teams import Team, bounds_of, noise_rows, share_orders, slices, teams
from .unshared import background_of

_DRAWS = 128  # of the posterior
_POINTS, _IN_TAIL, _MOST_POINTS = 96, 9, 2000  # simulated in a draw; of them, beyond the outermost level
_BATCH, _LEAST_BATCH = 512, 128  # individuals whose draws are held at a time: for one outcome, and for many


class _Plan(NamedTuple):
    """What one draw simulates: the responses that are regressed on the cause, then the others in order.

    `moved` are the places of the outcomes that it reaches.
    """

    turned: list[int]
    order: list[int]
    moved: list[int]


class _Draws(NamedTuple):
    """Of an effect, (draw, level, individual) each.

    Attributes:
        shown: With the arrows as shown.
        filled: The same, but a draw without a path has an effect of the size that could have been missed.
        turned: With the open arrows turned at random.
    """

    shown: np.ndarray
    filled: np.ndarray
    turned: np.ndarray


def effects(
    levels: Sequence[Level],
    wanted: list[int],
    cohort: Cohort,
    cause: int,
    outcomes: Sequence[int],
    settings: np.ndarray,
    average: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and bounds (3, level, individual, outcome), and whether each rests on an open arrow.

    `levels` are all the fit's, of which some are `wanted`. `settings` is (2, individual), in the user's units
    like the answer. An `average` counts as one individual.
    """
    distinct, copies = _distinct(cohort, settings)
    answer = zeros((3, len(wanted), 1 if average else len(distinct), len(outcomes)), "tau= and individuals=")
    is_open, shares = np.zeros((len(wanted), 1, len(outcomes)), bool), np.bincount(copies) / len(copies)
    step = min(max(_BATCH // len(outcomes), _LEAST_BATCH), _BATCH)
    models = [(levels, slice(None), wanted)]
    if not share_orders(levels[0].result):
        models = [([levels[number]], slice(place, place + 1), [0]) for place, number in enumerate(wanted)]
    for own, places, taken in models:
        model = _Model(own, cohort, cause, settings)
        questions, sums = [_Question(model, outcome) for outcome in outcomes], dict[int, _Draws]()
        is_open[places] = [bool(question.paths.turnable) for question in questions]
        for rows in (slice(start, start + step) for start in range(0, len(distinct), step)):
            shown = model.draws(distinct[rows], tuple(outcomes), model.crew)
            for k, question in enumerate(questions):
                draws = _Draws(*(part[:, taken] for part in question.draws(distinct[rows], shown[..., k])))
                if average:
                    parts = zip(draws, sums.get(k, (0, 0, 0)), strict=True)
                    sums[k] = _Draws(*(part @ shares[rows, None] + total for part, total in parts))
                else:
                    answer[:, places, rows, k] = question.summary(draws)
        for k, draws in sums.items():
            answer[:, places, :, k] = questions[k].summary(draws)
    answer = answer if average else answer[:, :, copies]
    return answer, np.broadcast_to(is_open, answer.shape[1:]).copy()


def _distinct(cohort: Cohort, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each kind of individual, and everyone's kind. Without covariates all are of one."""
    codes, alone = [pd.factorize(column)[0] for _, column in cohort.x.items()], np.full(len(cohort), -1)
    alone[cohort.unsure] = cohort.unsure
    _, first, kinds = np.unique(
        np.c_[alone, *codes, *settings], axis=0, return_index=True, return_inverse=True
    )
    return first, kinds.ravel()


class _Model:
    """The model that some levels make together, with one cause set. All outcomes share it."""

    def __init__(self, levels: Sequence[Level], cohort: Cohort, cause: int, settings: np.ndarray) -> None:
        result, fitted, numbers = levels[0].result, levels[0].fitted, [level.number for level in levels]
        self.levels, self.result, self.fitted, self.cohort = levels, result, fitted, cohort
        self.cause, self.settings, self.nodes = cause, settings, Unrolled(result, [cause])
        self.crew, self.windows = (
            teams(result, numbers, levels, _DRAWS),
            _windows(result.settings.taus)[:, numbers],
        )
        self.points = (np.arange(len(self.windows)) + 0.5) / len(self.windows)
        self.background, self.arrows = background_of(result, fitted, cohort), Arrows(levels, self.nodes)
        self.plans, self.table = cache(self._plans), lru_cache(TURNED_TEAMS)(result.table)
        self._noise = cache(lambda team, j: team.noise(j, fitted, result.table(team.chain)))

    def draws(
        self,
        rows: np.ndarray,
        outcomes: tuple[int, ...],
        crew: list[Team],
        turning: "_Question | None" = None,
    ) -> np.ndarray:
        """(draw, level, row, outcome). With `turning`, only the draws that its open arrows could change."""
        parts = in_threads(partial(self._simulated, rows, outcomes, turning), crew)
        return np.concatenate([np.empty((0, len(self.levels), len(rows), len(outcomes))), *parts])

    def _plans(self, team: Team, outcomes: tuple[int, ...], turned: tuple[int, ...]) -> dict[int, _Plan]:
        """For the draws in which the cause reaches an outcome. With `turned`, one of those must."""
        plans, held = {}, {self.cause, *turned}
        for slot in range(len(team)):
            reached = set(turned or held)
            for node in team.order(slot, self.nodes, outcomes, held):
                column, shift = self.nodes.source(node)
                if node not in held and any(
                    parent + shift in reached for parent in team.parents(column, slot)
                ):
                    reached.add(node)
            if moved := [k for k, outcome in enumerate(outcomes) if outcome in reached]:
                order = team.order(slot, self.nodes, reached.intersection(outcomes), held)
                plans[slot] = _Plan(
                    [j for j in turned if j in order], [j for j in order if j not in held], moved
                )
        return plans

    def _simulated(
        self, rows: np.ndarray, outcomes: tuple[int, ...], turning: "_Question | None", team: Team
    ) -> np.ndarray:
        """Both settings and all individuals have the same noise, so what the cause does not reach cancels.

        The noise is a Latin hypercube that depends on the draw alone.
        """
        result, cause, nodes, points = self.result, self.cause, self.nodes, self.points
        plans = self.plans(team, outcomes, tuple(turning.paths.turnable) if turning else ())
        effect = np.zeros((len(team), len(team.levels), len(rows), len(outcomes)))
        needed = {node for plan in plans.values() for node in plan.order}
        noises = {j: self._noise(team, j) for j in {nodes.source(node)[0] for node in needed}}
        for who in slices(len(rows), team.size(noises) + 2 * len(points) * (len(needed) + 2)):
            equations = {j: team.equations(j, noises[j], self.cohort, rows[who]) for j in noises}
            for slot, (turned, order, moved) in plans.items():
                rng = np.random.default_rng([team.chain, team.draws[slot]])
                shared = self.background.draw(rows[who], points.shape, rng)
                shares = rng.permuted(np.tile(points, (nodes.count, 1)), axis=1)
                settings, given = set_at(result, cause, self.settings[:, rows[who], None], shared(cause))
                values = {
                    cause: settings,
                    **(turning.regressed(turned, team, settings, rng) if turning else {}),
                }
                for node in order:
                    j = nodes.source(node)[0]
                    inputs = nodes.inputs(
                        node, team.parents(j, slot), values, {cause: given}, [cause, *turned]
                    )
                    values[node] = equations[j][slot].solve(shares[node], *inputs)
                for k in moved:
                    low, high = np.sort(values[outcomes[k]] + shared(outcomes[k]))
                    windows = self.windows.astype(low.dtype)
                    quantiles = np.cumsum([low @ windows, (high - low) @ windows], axis=0, dtype=float)
                    low, high = to_user(result, outcomes[k], quantiles, rounded=False)
                    effect[slot, :, who, k] = (high - low).T
        return effect[list(plans)] if turning else effect


class _Question:
    """One outcome of a `_Model`."""

    def __init__(self, model: _Model, outcome: int) -> None:
        self.model, self.outcome = model, outcome
        self.paths = model.arrows.paths(model.cause, outcome)
        # A mean over both ways of an arrow would be right under neither. Under one order no draw turns any.
        turns = np.array([self._turns(team, slot) for team in model.crew for slot in range(len(team))])
        self._as_shown = turns == turns.min()
        turnable = tuple(self.paths.turnable)
        crew = [team for team in model.crew if turnable and model.plans(team, (outcome,), turnable)]
        self._turning = [crew[k] for k in spaced(len(crew), TURNED_TEAMS)]

    def draws(self, rows: np.ndarray, simulated: np.ndarray) -> _Draws:
        """From those that the model has `simulated` for this outcome."""
        shown = simulated[self._as_shown]
        filled = shown if shown.all() else np.where(shown, shown, self._missed(rows, len(shown)))
        return _Draws(shown, filled, self.model.draws(rows, (self.outcome,), self._turning, self)[..., 0])

    def summary(self, draws: _Draws) -> np.ndarray:
        """(3, level, row): the mean and the bounds, which span every way round of the open arrows."""
        mean, ends = draws.shown.mean(axis=0), [*bounds_of(draws.filled), *draws.turned]
        # A coarse outcome moves in steps, and a rare step moves the mean but no bound.
        ends += [mean, mean * (self.paths.sure or not self.paths.turnable)]
        return np.array([mean, np.min(ends, axis=0), np.max(ends, axis=0)])

    def _turns(self, team: Team, slot: int) -> int:
        """How many of the shown arrows on the way a draw has the other way round."""
        sources = ((*self.model.nodes.source(parent), child) for parent, child in self.paths.shown)
        return sum(child - shift in team.parents(column, slot) for column, shift, child in sources)

    def _missed(self, rows: np.ndarray, count: int) -> np.ndarray:
        """(draw, level, row): effects of a direct edge, of a size that `Fit.coefficient_interval` allows."""
        model, outcome = self.model, self.outcome
        result, constraints = model.result, model.result.problem.constraints
        effects, maps = np.zeros((count, len(model.levels), len(rows))), result.problem.maps
        if (
            self.paths.backwards
            or constraints.arcs[outcome, model.cause]
            or not constraints.allowed[:, outcome].any()
        ):
            return effects
        scores = np.random.default_rng(0).permutation(ndtri((np.arange(count) + 0.5) / count))
        z, y = set_at(result, model.cause, model.settings[:, rows], 0.0)
        for place, level in enumerate(model.levels):
            tau, edge = result.settings.taus[level.number], level.edge(model.cause, outcome)
            size = np.hypot(*level.coefficient(edge, model.cohort.matrix(outcome)[rows])[0])
            low, high = maps.f(model.cause, outcome, z, y, tau)
            usual, change = (
                np.quantile(maps.table.z[:, outcome], [tau]),
                np.outer(scores, size * (high - low)),
            )
            moved, usual = (to_user(result, outcome, own, rounded=False) for own in (usual + change, usual))
            effects[:, place] = moved - usual
            if maps.links[outcome].steps:  # where no step is passed, the move towards one
                effects[:, place] += (moved == usual) * change * result.problem.design.scale[outcome]
        return effects

    def regressed(
        self, responses: list[int], team: Team, settings: np.ndarray, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        """Their values if a random set of the cause's open neighbours were its parents."""
        model, values, parents = self.model, {}, some_parents(self.paths, rng)
        z, parents = model.table(team.chain).z, parents[parents != self.outcome]
        for response in responses:
            slope = adjusted_slope(model.levels[0], z, model.cause, response, parents, rng)
            rows = z[noise_rows(model.result, response)]
            rest = np.sort(rows[:, response] - slope * rows[:, model.cause])
            rest = rest[(model.points * len(rest)).astype(np.intp)]
            values[response] = slope * settings + rng.permutation(rest.astype(settings.dtype))
        return values


def _windows(taus: tuple[float, ...]) -> np.ndarray:
    """(point, level): weights that take sorted values to quantiles. One order statistic would be noisy."""
    levels = np.array(taus)
    count = int(np.clip(_IN_TAIL / np.minimum(levels, 1 - levels).min(), _POINTS, _MOST_POINTS))
    centres = (levels * count - 0.5).clip(0, count - 1)
    widths = np.maximum(1.5 * np.sqrt(levels * (1 - levels) * count), 1)
    weights = np.maximum(1 - np.abs(np.arange(count)[:, None] - centres) / widths, 0)
    return weights / weights.sum(axis=0)

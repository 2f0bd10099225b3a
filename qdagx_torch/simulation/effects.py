"""What setting one response does to another's quantiles. docs/what-if.md describes the method."""

from functools import partial
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from .._threads import in_threads
from ..draws import Result
from ..model.shapes import spaced
from ..posterior.directions import level_directions
from ..posterior.strengths import Cohort, pooled_draws
from ..posterior.summaries import draw_counts
from .equations import Team, noise_rows, set_at, share_orders, slices, teams, to_user
from .unshared import background_of

_TAIL = 0.05  # of the draws, on each side of an interval
_POINTS, _IN_TAIL, _MOST_POINTS = 128, 10, 2000  # simulated in a draw; of them, beyond the outermost level
_BATCH = 2048  # individuals whose draws of an effect are held at a time
_TURNED_TEAMS = 4


class _Plan(NamedTuple):
    """What one draw simulates: the responses that are regressed on the cause, then the others in order."""

    turned: list[int]
    order: list[int]


def effects(
    result: Result, fitted: Cohort, cohort: Cohort, ends: tuple[int, int], settings: np.ndarray,
    levels: list[int],
) -> np.ndarray:  # fmt: skip
    """(3, level, individual): the mean and bounds. `settings` is (2, individual). All in the user's units."""
    distinct, copies = _distinct(cohort, settings)
    answer = np.empty((3, len(result.settings.taus), len(distinct)))
    for own in [list(range(answer.shape[1]))] if share_orders(result) else [[level] for level in levels]:
        question = _Question(result, fitted, cohort, *ends, settings, own)
        for start in range(0, len(distinct), _BATCH):
            answer[:, own, start : start + _BATCH] = question.answer(distinct[start : start + _BATCH])
    return answer[:, levels][:, :, copies]


def _distinct(cohort: Cohort, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each kind of individual, and everyone's kind. Without covariates all are of one."""
    codes, alone = [pd.factorize(column)[0] for _, column in cohort.x.items()], np.full(len(cohort), -1)
    alone[cohort.unsure] = cohort.unsure
    _, first, kinds = np.unique(
        np.c_[alone, *codes, *settings], axis=0, return_index=True, return_inverse=True
    )
    return first, kinds.ravel()


class _Question:
    """One cause and outcome, under the model that some levels make together."""

    def __init__(
        self, result: Result, fitted: Cohort, cohort: Cohort, cause: int, outcome: int, settings: np.ndarray,
        levels: list[int],
    ) -> None:  # fmt: skip
        self.result, self.fitted, self.cohort = result, fitted, cohort
        self.cause, self.outcome, self.settings = cause, outcome, settings
        self.crew, self.windows = teams(result, levels), _windows(result.settings.taus)[:, levels]
        self.points = (np.arange(len(self.windows)) + 0.5) / len(self.windows)
        self.background = background_of(result, fitted, cohort)
        self.settled, shown = _arrows(result, levels)
        self.as_shown, joined = _chains_as_shown(result, shown, cause, outcome), shown | shown.T
        sure, unsure = self.settled & joined, joined & ~self.settled & ~self.settled.T
        above = list(nx.ancestors(nx.DiGraph(sure), cause))
        unsure[above] = unsure[:, above] = False
        self.parents, self.neighbours = np.flatnonzero(sure[:, cause]), np.flatnonzero(unsure[cause])
        self.turnable = sorted(nx.descendants(nx.Graph(unsure), cause))

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """(3, level, row).

        The estimate is for the arrows as shown, since a mean over both ways would be right under neither.
        A few chains cannot try every way round of the open arrows. So the interval is widened: to 0 if the
        effect rests on open arrows, and to what it is with those at the cause turned in other ways.
        """
        draws, unsure = self._draws(rows, self.crew, turn=False)
        chains = np.repeat([team.chain for team in self.crew], list(map(len, self.crew)))
        mean, own = draws[self.as_shown[chains]].mean(axis=0), _bounds(draws)
        bounds = [own, np.where(_bounds(unsure)[1], 0, own), np.array([mean, mean])]
        if crew := [team for team in self.crew if self._plans(team, turn=True)]:
            crew = [crew[k] for k in spaced(len(crew), _TURNED_TEAMS)]
            bounds.append(np.quantile(self._draws(rows, crew, turn=True)[0], [0, 1], axis=0))
        return np.array([mean, np.min(bounds, axis=(0, 1)), np.max(bounds, axis=(0, 1))])

    def _draws(self, rows: np.ndarray, crew: list[Team], turn: bool) -> list[np.ndarray]:
        parts = in_threads(partial(self._simulated, rows, turn), crew)
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def _plans(self, team: Team, turn: bool) -> dict[int, _Plan]:
        """For the draws in which the cause reaches the outcome, or with `turn`, a turned response does."""
        plans, turned = {}, self.turnable if turn else []
        held = {self.cause, *turned}
        for slot in range(len(team)):
            order = team.order(slot, [self.outcome], held)
            plan = _Plan([j for j in turned if j in order], [j for j in order if j not in held])
            if plan.turned if turn else self.cause in order:
                plans[slot] = plan
        return plans

    def _simulated(self, rows: np.ndarray, turn: bool, team: Team) -> tuple[np.ndarray, np.ndarray]:
        """The effect (draw, level, row), and whether no settled arrows carry it (draw, row).

        Both settings and all individuals have the same noise, so whatever the cause does not reach cancels
        exactly. The noise is a Latin hypercube that depends on the draw alone.
        """
        effect = np.zeros((len(team), len(team.levels), len(rows)))
        unsure, plans = np.ones((len(team), len(rows)), bool), self._plans(team, turn)
        table, needed = self.result.table(team.chain), {j for plan in plans.values() for j in plan.order}
        noises = {j: team.noise(j, self.fitted, table) for j in needed}
        for who in slices(len(rows), team.size(noises) + 2 * len(self.points) * (len(noises) + 2)):
            equations = {j: team.equations(j, noises[j], self.cohort, rows[who]) for j in noises}
            for slot, (turned, order) in plans.items():
                rng = np.random.default_rng([team.chain, team.draws[slot]])
                shared = self.background.draw(rows[who], self.points.shape, rng)
                settings, given = set_at(
                    self.result, self.cause, self.settings[:, rows[who], None], shared(self.cause)
                )
                values, reached = {self.cause: settings}, {self.cause: np.ones(len(rows[who]), bool)}
                if turned:
                    values |= self._regressed(turned, table.z.astype(team.dtype), settings, rng)
                for j in order:
                    values[j] = equations[j][slot].solve(
                        rng.permutation(self.points), values, {self.cause: given}
                    )
                    strengths = equations[j][slot].strengths
                    if ways := [k for k in strengths if k in reached and self.settled[k, j]]:
                        reached[j] = np.any([reached[k] & strengths[k].any(axis=1) for k in ways], axis=0)
                low, high = np.sort(values[self.outcome] + shared(self.outcome))
                quantiles = np.cumsum([low @ self.windows, (high - low) @ self.windows], axis=0)
                low, high = to_user(self.result, self.outcome, quantiles, rounded=False)
                effect[slot, :, who] = (high - low).T
                unsure[slot, who] = np.logical_not(reached.get(self.outcome, False))
        return effect[list(plans)] if turn else effect, unsure

    def _regressed(
        self, responses: list[int], table: np.ndarray, settings: np.ndarray, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        """Their values if a random set of the cause's open neighbours were its parents.

        Whatever the rest of the graph, a linear effect is the slope on the cause given the cause's parents.
        It is taken by least squares over the fitted rows, with lines in the cause's covariates.
        """
        result, values = self.result, {}
        chosen = self.neighbours[
            (rng.random(len(self.neighbours)) < rng.random()) & (self.neighbours != self.outcome)
        ]
        terms = result.problem.design.terms(self.cause, intercept=True)
        lines = [0, *(term.start for term in terms if not term.nonlinear)]
        for response in responses:
            rows = noise_rows(result, response)
            y = table[rows[:, None], [self.cause, response, *self.parents, *chosen]]
            given = np.c_[self.fitted.matrix(self.cause, intercept=True)[rows[:, None], lines], y[:, 2:]]
            cause, own = (y[:, :2] - given @ np.linalg.lstsq(given, y[:, :2])[0]).T
            weights = cause / max(cause @ cause, 1e-12)
            slope = float(weights @ own)
            slope = rng.normal(slope, np.linalg.norm(weights * (own - slope * cause)))
            rest = np.quantile(y[:, 1] - slope * y[:, 0], self.points).astype(y.dtype)
            values[response] = slope * settings + rng.permutation(rest)
        return values


def _bounds(draws: np.ndarray) -> np.ndarray:
    """(2, ...): order statistics, so that no bound falls in the gap between 0 and the other draws."""
    tail = max(int((len(draws) + 1) * _TAIL) - 1, 0)
    return np.sort(draws, axis=0)[[tail, -1 - tail]]


def _arrows(result: Result, levels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """(parent, child) twice: whether the arrow is settled, and whether some level joins and shows it."""
    settled, shown = np.zeros((2, *result.arcs.shape[1:]), bool)
    for level in levels:
        counts = draw_counts(result, level)
        ways = level_directions(result, level, *np.nonzero(np.triu(counts + counts.T)))
        settled[ways["parent"], ways["child"]] |= ways["reason"] == ""
        ends = ways["parent"], ways["child"]
        shown[ends] |= (counts + counts.T)[ends] > pooled_draws(result) / 2
    return settled, shown


def _chains_as_shown(result: Result, shown: np.ndarray, cause: int, outcome: int) -> np.ndarray:
    """(chain,) bool: those whose orders turn the fewest shown arrows on the way to the outcome."""
    graph = nx.DiGraph(shown)
    between = sorted((nx.descendants(graph, cause) | {cause}) & (nx.ancestors(graph, outcome) | {outcome}))
    turned = (result.arcs[:, between][:, :, between].mT & shown[np.ix_(between, between)]).sum(axis=(1, 2))
    return turned == turned.min()


def _windows(taus: tuple[float, ...]) -> np.ndarray:
    """(point, level): weights that take sorted values to quantiles. One order statistic would be noisy."""
    levels = np.array(taus)
    count = int(np.clip(_IN_TAIL / np.minimum(levels, 1 - levels).min(), _POINTS, _MOST_POINTS))
    centres = (levels * count - 0.5).clip(0, count - 1)
    widths = np.maximum(1.5 * np.sqrt(levels * (1 - levels) * count), 1)
    weights = np.maximum(1 - np.abs(np.arange(count)[:, None] - centres) / widths, 0)
    return weights / weights.sum(axis=0)

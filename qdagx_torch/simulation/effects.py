"""What setting one response does to another's quantiles. docs/what-if.md describes the method."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._threads import in_threads
from ..draws import are_orders
from ..model.shapes import spaced
from ..posterior.directions import one_order
from ..posterior.level import Level
from ..posterior.strengths import Cohort
from ..posterior.summaries import zeros
from .chains import ChainDraws, batches_of, bounds_of, noise_rows, slices
from .equations import set_at, to_user
from .forward import Run, Unrolled
from .offsets import Offsets
from .paths import TURNED_BATCHES, Cause, adjusted_slope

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
    if not are_orders(levels[0].result.arcs):
        models = [([levels[number]], slice(place, place + 1), [0]) for place, number in enumerate(wanted)]
    for joint, places, taken in models:
        model = _Model(joint, cohort, cause, settings)
        questions = [_Outcome(model, outcome) for outcome in outcomes]
        means = [[np.zeros(1)] * 3] * len(outcomes)
        is_open[places] = [bool(question.paths.turnable) for question in questions]
        for rows in (slice(start, start + step) for start in range(0, len(distinct), step)):
            shown = model.draws(distinct[rows], tuple(outcomes), model.batches)
            for k, question in enumerate(questions):
                draws = [part[:, taken] for part in question.draws(distinct[rows], shown[..., k])]
                if average:
                    draws = means[k] = [means[k][i] + draws[i] @ shares[rows, None] for i in range(3)]
                answer[:, places, slice(None) if average else rows, k] = question.summary(*draws)
    answer = answer if average else answer[:, :, copies]
    return answer, np.broadcast_to(is_open, answer.shape[1:]).copy()


def _distinct(cohort: Cohort, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each kind of individual, and everyone's kind. Without covariates all are of one."""
    codes, alone = [pd.factorize(column)[0] for _, column in cohort.x.items()], np.full(len(cohort), -1)
    alone[cohort.incomplete] = cohort.incomplete
    keys = np.c_[alone, *codes, *settings]
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return first, kinds.ravel()


class _Model:
    """The model that some levels make together, with one cause set. All outcomes share it."""

    def __init__(self, levels: Sequence[Level], cohort: Cohort, cause: int, settings: np.ndarray) -> None:
        self.result = result = levels[0].result
        self.levels, self.cohort, self.cause, self.settings = levels, cohort, cause, settings
        self.nodes, self.offsets = Unrolled(result, [cause]), Offsets.of(result, levels[0].fitted, cohort)
        self.batches = batches_of(result, levels[0].fitted, _DRAWS, levels)
        self.windows = _windows(result.settings.taus)[:, self.batches[0].levels].astype(result.settings.dtype)
        self.points = (np.arange(len(self.windows)) + 0.5) / len(self.windows)
        self.arrows = Cause(levels, self.nodes, cause)
        self.plans, self.one_order = cache(self._plans), one_order(result)

    def draws(
        self,
        rows: np.ndarray,
        outcomes: tuple[int, ...],
        batches: list[ChainDraws],
        turned: tuple[int, ...] = (),
    ) -> np.ndarray:
        """(draw, level, row, outcome). With `turned` responses, only the draws that those could change."""
        parts = in_threads(partial(self._simulated, rows, outcomes, turned), batches)
        return np.concatenate([np.empty((0, len(self.levels), len(rows), len(outcomes))), *parts])

    def _plans(
        self, batch: ChainDraws, outcomes: tuple[int, ...], turned: tuple[int, ...]
    ) -> dict[int, _Plan]:
        """For the draws in which the cause reaches an outcome. With `turned`, one of those must."""
        plans, held = {}, {self.cause, *turned}
        for slot in range(len(batch)):
            reached = set(turned or held)
            for node, parents in self.nodes.ancestry(batch, slot, outcomes, held).items():
                if not reached.isdisjoint(parents):
                    reached.add(node)
            if moved := [k for k, outcome in enumerate(outcomes) if outcome in reached]:
                order = self.nodes.ancestry(batch, slot, reached.intersection(outcomes), held)
                needed = set(outcomes).union(*order.values())
                plans[slot] = _Plan([j for j in turned if j in needed], list(order), moved)
        return plans

    def _simulated(
        self, rows: np.ndarray, outcomes: tuple[int, ...], turned: tuple[int, ...], batch: ChainDraws
    ) -> np.ndarray:
        """Both settings and all individuals have the same noise, so what the cause does not reach cancels.

        The noise is a Latin hypercube that depends on the draw alone.
        """
        cause, points, plans = self.cause, self.points, self.plans(batch, outcomes, turned)
        effect = np.zeros((len(batch), len(batch.levels), len(rows), len(outcomes)))
        needed = {node for plan in plans.values() for node in plan.order}
        size = batch.size({self.nodes.source(node)[0] for node in needed})
        for who in slices(len(rows), size + 2 * len(points) * (len(needed) + 2)):
            equations = batch.equations(self.cohort, rows[who])
            for slot, plan in plans.items():
                rng = np.random.default_rng([batch.chain, batch.draws[slot]])
                run = Run(batch, slot, self.nodes, equations)
                offset = self.offsets.draw(rows[who], points.shape, rng)
                shares = rng.permuted(np.tile(points, (self.nodes.count, 1)), axis=1)
                run.hold(cause, self.settings[:, rows[who]], offset(cause))
                if turned:
                    self._regress(run, plan.turned, outcomes[0], batch.table.z, rng)
                for node in plan.order:
                    run.solve(node, shares[node])
                for k in plan.moved:
                    effect[slot, :, who, k] = self._difference(j := outcomes[k], run.z[j], offset(j))
        return effect[list(plans)] if turned else effect

    def _difference(self, outcome: int, z: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        """(level, row) between the quantiles of z (setting, row, point), which is used up."""
        if np.ndim(offset):
            z += offset
        z.sort()
        low, change = z[0] @ self.windows, np.subtract(z[1], z[0], out=z[1]) @ self.windows
        low, high = to_user(self.result, outcome, np.cumsum([low, change], 0, float), rounded=False)
        return (high - low).T

    def _regress(
        self, run: Run, responses: list[int], outcome: int, z: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Hold them at their values if a random set of the cause's open neighbours were its parents."""
        parents, settings = self.arrows.some_parents(rng), run.z[self.cause]
        for response in responses:
            slope = adjusted_slope(self.levels[0], z, self.cause, response, parents[parents != outcome], rng)
            rows = noise_rows(self.result, response)
            rest = np.sort(z[rows, response] - slope * z[rows, self.cause]).astype(settings.dtype)
            run.z[response] = slope * settings + rng.permutation(rest[(self.points * len(rows)).astype(int)])
            run.held.add(response)


class _Outcome:
    """One outcome of a `_Model`."""

    def __init__(self, model: _Model, outcome: int) -> None:
        self.model, self.outcome, self.paths = model, outcome, model.arrows.paths_to(outcome)
        # A mean over both ways of an arrow would be right under neither. Under one order no draw turns any.
        turns = np.concatenate([self._turns(batch) for batch in model.batches])
        self._as_shown, turnable = turns == turns.min(), self.paths.turnable
        batches = [batch for batch in model.batches if turnable and model.plans(batch, (outcome,), turnable)]
        self._turning = [batches[k] for k in spaced(len(batches), TURNED_BATCHES)]

    def draws(self, rows: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(draw, level, row) each, from those that the model has `simulated` for this outcome.

        The first have the arrows as shown. In the second a draw without a path has an effect of the size that
        could have been missed. The third have the open arrows turned at random.
        """
        shown = simulated[self._as_shown]
        filled = shown if shown.all() else np.where(shown, shown, self._missed(rows, len(shown)))
        turned = self.model.draws(rows, (self.outcome,), self._turning, self.paths.turnable)
        return shown, filled, turned[..., 0]

    def summary(self, shown: np.ndarray, filled: np.ndarray, turned: np.ndarray) -> np.ndarray:
        """(3, level, row): the mean and the bounds, which span every way round of the open arrows."""
        mean, ends = shown.mean(axis=0), [*bounds_of(np.sort(filled, axis=0)), *turned]
        # A coarse outcome moves in steps, and a rare step moves the mean but no bound.
        ends += [mean, mean * (self.paths.sure or not self.paths.turnable)]
        return np.array([mean, np.min(ends, axis=0), np.max(ends, axis=0)])

    def _turns(self, batch: ChainDraws) -> np.ndarray:
        """(slot,) how many of the shown arrows on the way a draw has the other way round."""
        turns = np.zeros(len(batch), int)
        for parent, child in () if self.model.one_order else self.paths.shown:
            column, shift = self.model.nodes.source(parent)
            turns += [child - shift in parents for parents in batch.parents(column)]
        return turns

    def _missed(self, rows: np.ndarray, count: int) -> np.ndarray:
        """(draw, level, row): effects of a direct edge, of a size that `Fit.coefficient_interval` allows."""
        model, outcome = self.model, self.outcome
        result, constraints = model.result, model.result.problem.constraints
        effects, maps = np.zeros((count, len(model.levels), len(rows))), result.problem.maps
        barred = constraints.arcs[outcome, model.cause] or not constraints.allowed[:, outcome].any()
        if self.paths.backwards or barred:
            return effects
        scores = np.random.default_rng(0).permutation(ndtri((np.arange(count) + 0.5) / count))
        z, y = set_at(result, model.cause, model.settings[:, rows], 0.0)
        for place, level in enumerate(model.levels):
            tau, edge = result.settings.taus[level.number], level.edge(model.cause, outcome)
            size = np.hypot(*level.coefficient(edge, model.cohort.matrix(outcome)[rows])[0])
            low, high = maps.f(model.cause, outcome, z, y, tau)
            z_usual = np.quantile(maps.table.z[:, outcome], [tau])
            change = np.outer(scores, size * (high - low))
            moved, usual = (to_user(result, outcome, z_usual + step, rounded=False) for step in (change, 0))
            effects[:, place] = moved - usual
            if maps.links[outcome].steps:  # where no step is passed, the move towards one
                effects[:, place] += (moved == usual) * change * result.problem.design.scale[outcome]
        return effects


def _windows(taus: tuple[float, ...]) -> np.ndarray:
    """(point, level): weights that take sorted values to quantiles. One order statistic would be noisy."""
    levels = np.array(taus)
    count = int(np.clip(_IN_TAIL / np.minimum(levels, 1 - levels).min(), _POINTS, _MOST_POINTS))
    centres = (levels * count - 0.5).clip(0, count - 1)
    widths = np.maximum(1.5 * np.sqrt(levels * (1 - levels) * count), 1)
    weights = np.maximum(1 - np.abs(np.arange(count)[:, None] - centres) / widths, 0)
    return weights / weights.sum(axis=0)

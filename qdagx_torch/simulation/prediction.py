"""Conditional quantiles, under one order of the responses."""

import numpy as np

from ..draws import Result
from ..model.shapes import Table, spaced
from ..posterior.arguments import level_of
from ..posterior.graphs import consensus_order
from ..posterior.strengths import (
    Cohort,
    Edge,
    blocks,
    draw_numbers,
    edge_blocks,
    edges_into,
    level_rows,
    parent_values,
    pooled_draws,
)
from .noise_forecast import Volatility, ridge_on_earlier, tame
from .unshared import by_covariates

_MOST_ROWS = 3000  # from which the forecast of the noise is learnt
_FEWEST = 0.05  # the least share of the draws that a prediction rests on


def _agreeing_draws(result: Result, level: int, rank: np.ndarray) -> np.ndarray:
    """(child, pooled draws) bool: the draws whose edges at the child, in and out, follow the order.

    A draw that turns an edge has the child either regress on a descendant or miss a parent. Where too few
    draws are free of that, those in which the fewest individuals hold such edges are taken.
    """
    against = np.zeros((len(rank), pooled_draws(result)))
    for child, records in enumerate(result.levels.edges):
        span = level_rows(records, level)
        rows = span.start + np.flatnonzero(rank[records.parent[span]] > rank[child])
        for end in (np.full(len(rows), child), records.parent[rows]):
            np.add.at(against, (end, draw_numbers(result, records, rows)), records.share[rows])
    return against <= np.quantile(against, _FEWEST, axis=1, keepdims=True)


class Predictor:
    """The model's quantiles, and what `noise_forecast` adds to them. That is learnt on the fitted rows."""

    def __init__(self, result: Result) -> None:
        problem, self._result, self._order = result.problem, result, consensus_order(result)
        data, self._p, removed = problem.data, len(problem.data.given_responses), problem.data.shaping.removed
        self._slopes, self._widening = np.zeros((len(self._order), self._p)), np.zeros((1, 1, 1))
        self._volatility: Volatility | None = None
        self._unshared: tuple[Cohort, np.ndarray] | None = None
        shifted = removed is not None or bool(problem.shapes.shifts)
        dense = problem.hidden_factors or data.shaping.factors or problem.shapes.shifts
        dense = dense or (data.shaping.lags if data.shaping.groups else 0)  # the past tells a group's level
        volatile = data.shaping.lags and problem.shapes.dependent and problem.dependence.sizes
        if not (shifted or dense or volatile):
            return
        # Groups need all their rows, and a series needs them unbroken.
        rows = spaced(len(data.y), len(data.y) if removed is not None or volatile else _MOST_ROWS)
        fitted, y = Cohort(problem.design, data.x, rows), problem.y[rows]
        whole = y if removed is None else y + removed
        table, quantiles = problem.maps.table_of(whole), self._quantiles(whole, fitted)
        errors = (table.z if removed is not None else result.table(0).z[rows])[:, : self._p] - quantiles
        if removed is not None:  # the part of an error that is no noise of the child's own
            own = (errors - problem.maps.table.z[:, : self._p] + self._quantiles(y, fitted)).mean(axis=0)
            self._unshared = fitted, own - own.mean(axis=0)
            errors -= by_covariates(result, self._unshared[1], fitted)[0]
        if dense:
            middle = errors.mean(axis=0) - errors.mean(axis=(0, 1))
            self._slopes, left = ridge_on_earlier(table.z, middle, self._order)
            errors += left - middle
        if volatile and len(errors) > 1:
            middle, width = _middle_and_width(result, table.z[:, : self._p] - errors)
            self._volatility = Volatility.of((table.z[:, : self._p] - middle) / width)
            errors = table.z[:, : self._p] - self._in_spells(table.z[:, : self._p] - errors, table)
        if shifted or self._volatility:
            levels = zip(errors, result.settings.taus, strict=True)
            self._widening = np.array([np.quantile(own, tau, axis=0) for own, tau in levels])[:, None]

    def quantiles(self, y: np.ndarray, cohort: Cohort, *, rearrange: bool) -> np.ndarray:
        """(level, individual, child) in the user's units, from rows `y` like those of `Dataset.whole_y`."""
        problem = self._result.problem
        table = problem.maps.table_of(y)
        answer = self._quantiles(y, cohort) + tame(table.z) @ self._slopes
        if self._unshared:
            answer += by_covariates(self._result, self._unshared[1], self._unshared[0], cohort)[1]
        answer = self._in_spells(answer, table) + self._widening
        if rearrange:
            answer.sort(axis=0)
        answer = problem.data.shaping.to_user(problem.maps.back(answer))
        return np.stack([problem.supports[k].hold(answer[..., k]) for k in range(self._p)], axis=-1)

    def _quantiles(self, y: np.ndarray, cohort: Cohort) -> np.ndarray:
        return _model_quantiles(self._result, np.argsort(self._order), y, cohort)[..., : self._p]

    def _in_spells(self, quantiles: np.ndarray, table: Table) -> np.ndarray:
        if self._volatility is None:
            return quantiles
        middle, width = _middle_and_width(self._result, quantiles)
        return middle + (quantiles - middle) * self._volatility.sizes(
            (table.z[:, : self._p] - middle) / width
        )


def _middle_and_width(result: Result, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (level, row, child): the level nearest the median, and how far the outer ones lie apart."""
    width = np.ptp(quantiles, axis=0)
    return quantiles[level_of(result.settings.taus, None)], np.maximum(width, width.mean(axis=0) / 4 + 1e-30)


def _model_quantiles(result: Result, rank: np.ndarray, y: np.ndarray, cohort: Cohort) -> np.ndarray:
    """(level, individual, child), in z."""
    maps, draws = result.problem.maps, result.levels
    tables = [maps.table_of(y)]
    answer = np.zeros((len(result.settings.taus), *y.shape))
    for level, total in enumerate(answer):
        for child, used in enumerate(_agreeing_draws(result, level, rank)):
            records = draws.intercepts[child]
            span = level_rows(records, level)
            rows = span.start + np.flatnonzero(used[draw_numbers(result, records, span)])
            for block in blocks(
                records, rows, cohort.matrix(child, True), imputed=cohort.imputed_rows(child, True)
            ):
                total[block.individuals, child] = block.b.sum(axis=1)
            records = draws.edges[child]
            for edge in edges_into(result, level, child):
                rows = edge.rows[used[draw_numbers(result, records, edge.rows)]]
                if len(rows) and rank[edge.parent] < rank[child]:
                    total[:, child] += _sum_of_parts(result, edge._replace(rows=rows), tables, cohort)
            total[:, child] /= used.sum()
    return answer


def _sum_of_parts(result: Result, edge: Edge, tables: list[Table], cohort: Cohort) -> np.ndarray:
    """(individual,) f(parent) b, summed over the edge's draws. A chain's draws share one f."""
    total, chains = np.zeros(len(cohort)), result.levels.edges[edge.child].chain[edge.rows]
    curved = (edge.parent, edge.child) in result.problem.maps.curves
    for rows in np.split(edge.rows, np.flatnonzero(np.diff(chains) * curved) + 1):
        values = parent_values(result, edge._replace(rows=rows[:1]), tables)[:, 0]
        for block in edge_blocks(result, edge._replace(rows=rows), cohort):
            total[block.individuals] += block.b.sum(axis=1) * values[block.individuals]
    return total


def check_loss(taus: tuple[float, ...], y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """(level, child): the mean over the individuals whose `y` is no NaN."""
    residual = np.ma.masked_invalid(y - predicted)
    return (residual * (np.reshape(taus, (-1, 1, 1)) - (residual < 0))).mean(axis=1).filled(np.nan)

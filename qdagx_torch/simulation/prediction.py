"""Conditional quantiles, under one order of the responses."""

from functools import partial

import numpy as np

from ..draws import Result
from ..model.shapes import Table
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
from .unshared import corrections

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


def quantiles(result: Result, y: np.ndarray, cohort: Cohort, *, rearrange: bool) -> np.ndarray:
    """(level, individual, child) in the user's units, from rows `y` like those of `Dataset.whole_y`."""
    data, order = result.problem.data, consensus_order(result)
    under_order = partial(_model_quantiles, result, np.argsort(order))
    answer = under_order(y, cohort)[..., : len(data.given_responses)]
    if data.shaping.removed is not None:
        answer += corrections(result, order, under_order, y, cohort)
    if rearrange:
        answer.sort(axis=0)
    answer, supports = data.shaping.to_user(answer), result.problem.supports
    return np.stack([supports[k].hold(answer[..., k]) for k in range(answer.shape[-1])], axis=-1)


def _model_quantiles(result: Result, rank: np.ndarray, y: np.ndarray, cohort: Cohort) -> np.ndarray:
    """The same in the units of `Dataset.y`."""
    maps, draws = result.problem.maps, result.levels
    tables = [maps.table_of(y)]
    answer = np.zeros((len(result.settings.taus), *y.shape))
    for level, total in enumerate(answer):
        for child, used in enumerate(_agreeing_draws(result, level, rank)):
            records = draws.intercepts[child]
            span = level_rows(records, level)
            rows = span.start + np.flatnonzero(used[draw_numbers(result, records, span)])
            for block in blocks(records, rows, cohort.matrix(child, True), own=cohort.own(child, True)):
                total[block.individuals, child] = block.b.sum(axis=1)
            records = draws.edges[child]
            for edge in edges_into(result, level, child):
                rows = edge.rows[used[draw_numbers(result, records, edge.rows)]]
                if len(rows) and rank[edge.parent] < rank[child]:
                    total[:, child] += _sum_of_parts(result, edge._replace(rows=rows), tables, cohort)
            total[:, child] /= used.sum()
    return maps.back(answer)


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

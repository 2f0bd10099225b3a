"""Conditional quantiles, under one order of the responses. All values are z until they reach the user.

A sparse graph leaves hidden factors and weak edges in the noise, which the earlier responses then reveal.
What cannot be foreseen, such as a new row's batch, widens the quantiles.
"""

import numpy as np
from scipy.linalg import solve_triangular

from ..draws import Result
from ..model.shapes import Table, spaced
from ..posterior.arguments import level_of
from ..posterior.quantiles import agreeing_draws, mean_quantile
from ..posterior.strengths import Cohort
from .offsets import by_covariates
from .volatility import Volatility

_MOST_ROWS = 3000  # from which the forecast of the noise is learnt
_RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # as shares of the number of rows
_FARTHEST = 4.0  # in sds: a value further out tells no more


class Predictor:
    """The model's quantiles, and what the row and its past tell of the noise, as the fitted rows show."""

    def __init__(self, result: Result, order: np.ndarray) -> None:
        problem, self._result, self._order = result.problem, result, order
        data, self._p, removed = problem.data, len(problem.data.given_responses), problem.data.shaping.removed
        self._slopes, self._widening = np.zeros((len(self._order), self._p)), np.zeros((1, 1, 1))
        self._volatility: Volatility | None = None
        self._offsets: tuple[Cohort, np.ndarray] | None = None
        shifted = removed is not None or bool(problem.shapes.shifts)
        dense = problem.hidden_factors or data.shaping.factors or problem.shapes.shifts
        dense = dense or (data.shaping.lags if data.shaping.groups else 0)  # the past tells a group's level
        volatile = data.shaping.lags and problem.shapes.dependent and problem.dependence.sizes
        if not (shifted or dense or volatile):
            return
        # Groups need all their rows, and a series needs them unbroken.
        rows = spaced(len(data.y), len(data.y) if removed is not None or volatile else _MOST_ROWS)
        fitted, y = Cohort(problem.design, data.x, rows), problem.y[rows]
        table = problem.maps.table_of(y if removed is None else y + removed)
        quantiles = self._quantiles(table, fitted)
        errors = (table.z if removed is not None else result.first_table.z[rows])[:, : self._p] - quantiles
        if removed is not None:  # the part of an error that is no noise of the child's own
            noise = problem.maps.table.z[:, : self._p] - self._quantiles(problem.maps.table, fitted)
            self._offsets = fitted, (errors - noise).mean(axis=0) - (errors - noise).mean(axis=(0, 1))
            errors -= by_covariates(result, self._offsets[1], fitted)[0]
        if dense:
            middle = errors.mean(axis=0) - errors.mean(axis=(0, 1))
            self._slopes, left = _ridge_on_earlier(table.z, middle, self._order)
            errors += left - middle
        if volatile and len(errors) > 1:
            middle, width = _middle_and_width(result, table.z[:, : self._p] - errors)
            self._volatility = Volatility.of((table.z[:, : self._p] - middle) / width)
            errors = table.z[:, : self._p] - self._in_spells(table.z[:, : self._p] - errors, table)
        if shifted or self._volatility:
            levels = zip(errors, result.settings.taus, strict=True)
            self._widening = np.array([np.quantile(part, tau, axis=0) for part, tau in levels])[:, None]

    def quantiles(self, y: np.ndarray, cohort: Cohort, *, rearrange: bool) -> np.ndarray:
        """(level, individual, child) in the user's units, from rows `y` like those of `Dataset.whole_y`."""
        problem = self._result.problem
        table = problem.maps.table_of(y)
        answer = self._quantiles(table, cohort) + tame(table.z) @ self._slopes
        if self._offsets:
            answer += by_covariates(self._result, self._offsets[1], self._offsets[0], cohort)[1]
        answer = self._in_spells(answer, table) + self._widening
        if rearrange:
            answer.sort(axis=0)
        answer = problem.data.shaping.to_user(problem.maps.back(answer))
        return np.stack([problem.supports[k].hold(answer[..., k]) for k in range(self._p)], axis=-1)

    def _quantiles(self, table: Table, cohort: Cohort) -> np.ndarray:
        """(level, individual, child): the posterior means, from the draws that follow the order."""
        result, rank = self._result, np.argsort(self._order)
        answer = np.empty((len(result.settings.taus), len(cohort), self._p))
        later = rank[:, None] > rank
        for level, means in enumerate(answer):
            for child, taken in enumerate(agreeing_draws(result, level, later)[: self._p]):
                means[:, child] = mean_quantile(result, level, child, taken, cohort, table, later[:, child])
        return answer

    def _in_spells(self, quantiles: np.ndarray, table: Table) -> np.ndarray:
        if self._volatility is None:
            return quantiles
        middle, width = _middle_and_width(self._result, quantiles)
        sizes = self._volatility.sizes((table.z[:, : self._p] - middle) / width)
        return middle + (quantiles - middle) * sizes


def _middle_and_width(result: Result, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (level, row, child): the level nearest the median, and how far the outer ones lie apart."""
    width = np.ptp(quantiles, axis=0)
    return quantiles[level_of(result.settings.taus, None)], np.maximum(width, width.mean(axis=0) / 4 + 1e-30)


def _ridge_on_earlier(z: np.ndarray, errors: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column of the centred `errors`, regressed on the columns of `z` that come before it in `order`.

    One penalty serves all, by generalised cross-validation. With the Cholesky factor of the penalised Gram
    matrix, the first k whitened columns span the first k responses, so one factor serves every child.

    Returns:
        The slopes (response, child), for `tame` values; and the errors that cross-validation leaves.
    """
    (n, count), columns = errors.shape, tame(z)[:, order]
    gram, sds = columns.T @ columns, errors.std(axis=0) + 1e-30
    before = np.arange(len(order))[:, None] < np.argsort(order)[:count]
    best = np.zeros(before.shape), errors
    for ridge in _RIDGES:
        root = np.linalg.cholesky(gram + ridge * n * np.eye(len(order)))
        white = solve_triangular(root, columns.T, lower=True)
        slopes = white @ (errors / sds).clip(-_FARTHEST, _FARTHEST) * sds * before
        left = (errors - white.T @ slopes) / (1 - np.square(white).sum(axis=1) @ before / n)
        if np.square(left / sds).sum() < np.square(best[1] / sds).sum():
            best = solve_triangular(root.T, slopes)[np.argsort(order)], left
    return best


def tame(z: np.ndarray) -> np.ndarray:
    return z.clip(-_FARTHEST, _FARTHEST)


def check_loss(taus: tuple[float, ...], y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """(level, child): the mean over the individuals whose `y` is no NaN."""
    residual = np.ma.masked_invalid(y - predicted)
    return (residual * (np.reshape(taus, (-1, 1, 1)) - (residual < 0))).mean(axis=1).filled(np.nan)

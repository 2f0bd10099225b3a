"""Columns that were computed from others: a copy in other units or rounded, and a total.

Such a column stands in for its sources, so a true edge is split between them and neither half is selected. It
is therefore joined to its sources alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..data.dataset import masked
from ..data.messages import quoted
from ..data.profile import Cell
from ..stats.projection import unit_columns
from ..stats.ranks import ranks
from ..stats.robust import robust_scores
from . import tuning
from .problem import Problem
from .regress import rounded
from .shapes import spaced

_ROUNDED_COPY = 0.7  # the least rank correlation at which a pair is looked at
_ROWS_PER_SLIP = 40  # a copy may differ in one of so many rows


class Derived(NamedTuple):
    """Columns are numbered through the responses, then the covariates. Unless `sure`, it is only likely."""

    column: int
    sources: list[int]
    sure: bool


def derived_columns(problem: Problem) -> list[Derived]:
    """Judged on the rows without interventions, and with the groups' effects put back."""
    data, p = problem.data, len(problem.data.given_responses)
    rows = np.flatnonzero(data.natural.all(axis=1))
    if len(rows := rows[spaced(len(rows), tuning.CHECKED_ROWS)]) < tuning.FEWEST_ROWS:
        return []
    y = (problem.y if data.shaping.removed is None else problem.y + data.shaping.removed)[rows, :p]
    unseen = np.isin(problem.profile.cells[rows, :p], (Cell.WILD, Cell.MISSING))
    numbers = np.where(data.x.dtypes == "category", np.nan, masked(data.x_numbers, data.missing_x)[rows])
    found: dict[int, Derived] = {}
    for copy in _copies(np.hstack([np.where(unseen, np.nan, rounded(y)), numbers]), p):
        response, other = sorted([copy.column, *copy.sources])
        if other < p or other - p in data.covariates_of[response] + data.adjust_for:
            found.setdefault(copy.column, copy)
    kept = [k for k in range(p) if k not in found]
    return [*found.values(), *_sums(y[~unseen.any(axis=1)], kept)]


def with_derived_apart(problem: Problem) -> Problem:
    """Allow a derived response only its sources as neighbours. A copy of its own covariate is refused."""
    data, constraints, p = problem.data, problem.constraints, len(problem.data.given_responses)
    allowed, responses = constraints.allowed.copy(), np.arange(len(constraints.allowed)) % p
    for column, sources, _ in (derived for derived in derived_columns(problem) if derived.sure):
        if (other := max(column, *sources)) >= p:
            raise InputError(
                f"The response {quoted(data.responses[min(column, *sources)])} and its covariate "
                f"{quoted(data.x.columns[other - p])} are copies, but for their scale or rounding. The "
                "covariate would take all of its edges. Remove one of the two."
            )
        others = ~np.isin(np.arange(len(allowed)), sources)
        allowed[responses == column], allowed[others, column] = False, False
        allowed[column, sources] = constraints.allowed[column, sources] & (len(sources) == 1)
    allowed |= constraints.always_on
    return replace(problem, constraints=replace(constraints, allowed=allowed)) if allowed.any() else problem


def _copies(values: np.ndarray, responses: int) -> Iterator[Derived]:
    """Pairs that put the rows in one order. The coarser is the copy, or else the later."""
    ranked = unit_columns(ranks(values))
    correlations = np.triu(ranked[:, :responses].T @ ranked, 1)
    for one, other in np.argwhere(np.abs(correlations) > _ROUNDED_COPY).tolist():
        pair = values[:, [one, other]] * [1, np.sign(correlations[one, other])]
        if len(pair := pair[~np.isnan(pair).any(axis=1)]) < tuning.FEWEST_ROWS:
            continue
        first, second = pair[np.lexsort(pair.T[::-1])].T
        # Rounding makes ties, but never turns two rows round. Few values could agree so by chance.
        steps = np.count_nonzero(np.diff(first)), np.count_nonzero(np.diff(second))
        sure = bool((np.diff(second) >= 0).all() and max(steps) >= 4 and min(steps) >= 2)
        if (
            sure
            or _agreement(pair) > tuning.COPY
            or _agreement(_without_slips(pair)) > tuning.COPY_WITH_SLIPS
        ):
            yield Derived(one, [other], sure) if steps[0] < steps[1] else Derived(other, [one], sure)


def _agreement(pair: np.ndarray) -> float:
    """Spearman's correlation."""
    return unit_columns(ranks(pair)).prod(axis=1).sum()


def _without_slips(pair: np.ndarray) -> np.ndarray:
    """Less the few rows in which two columns differ most. A copy may have a cell mistyped, or filled in."""
    gaps = np.abs(np.diff(ranks(pair), axis=1))[:, 0]
    return pair[np.argsort(gaps)[: -1 - len(pair) // _ROWS_PER_SLIP]]


def _sums(y: np.ndarray, columns: list[int]) -> Iterator[Derived]:
    """Columns that the others explain but for rounding: 1 - R^2 = 1 / precision_kk is below `tuning.SUM`.

    One whose slopes are all positive is a total. Among the parts of a fixed whole, none is.
    """
    if len(y) < (fewest := max(tuning.FEWEST_ROWS, 2 * len(columns))):
        return
    scores = robust_scores(y[:, columns])
    if len(scores := scores[(np.abs(scores) < tuning.CHECK_CLIP).all(axis=1)]) < fewest:
        return
    scores, left = unit_columns(scores), np.array(columns)
    while True:
        precision = np.linalg.inv(scores.T @ scores + 1e-9 * np.eye(len(left)))
        if not (exact := (np.diag(precision) > 1 / tuning.SUM) & scores.any(axis=0)).any():
            return
        # Row k holds k's weights on the others. A total's are all positive.
        weights = -precision / np.diag(precision)[:, None] * exact
        parts = (np.abs(weights) > tuning.SUM**0.5) & ~np.eye(len(left), dtype=bool)
        totals = exact & ((weights > 0) | ~parts).all(axis=1) & (parts.sum(axis=1) > 1)
        k = np.flatnonzero(totals if totals.any() else exact)[-1]
        yield Derived(int(left[k]), left[parts[k]].tolist(), bool(totals.any()))
        scores, left = np.delete(scores, k, axis=1), np.delete(left, k)

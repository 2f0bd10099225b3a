"""Columns that were computed from others: a copy in other units or rounded, and a total.

Such a column stands in for its sources, so a true edge is split between them and neither half is selected. It
is therefore joined to its sources alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..data.messages import quoted
from ..data.profile import Cell
from ..data.wild import robust_scores
from ..stats.projection import unit_columns
from ..stats.ranks import ranks
from . import tuning
from .problem import Problem
from .regress import rounded
from .shapes import spaced

_ROUNDED_COPY = 0.7
_ROWS_PER_SLIP = 40


class Derived(NamedTuple):
    """Columns count the responses, and then the covariates. Unless `sure`, it may as well be the source."""

    column: int
    sources: list[int]
    sure: bool


def derived_columns(problem: Problem) -> list[Derived]:
    """Among the rows in which nothing was set. Taking groups out would disguise them, so it is put back."""
    data, p = problem.data, len(problem.data.given_responses)
    rows = np.flatnonzero(data.natural.all(axis=1))
    if len(rows := rows[spaced(len(rows), tuning.CHECKED_ROWS)]) < tuning.FEWEST_ROWS:
        return []
    y = (problem.y if data.shaping.removed is None else problem.y + data.shaping.removed)[rows, :p]
    unseen = np.isin(problem.profile.cells[rows, :p], (Cell.WILD, Cell.MISSING))
    numbers = np.where(data.x.dtypes == "category", np.nan, data.x_numbers[rows])
    numbers = numbers if data.missing_x is None else np.where(data.missing_x[rows], np.nan, numbers)
    found: dict[int, Derived] = {}
    for copy in _copies(np.hstack([np.where(unseen, np.nan, rounded(y)), numbers]), p):
        response, other = sorted([copy.column, *copy.sources])
        if other < p or other - p in data.covariates_of[response] + data.adjust_for:
            found.setdefault(copy.column, copy)
    kept = [k for k in range(p) if k not in found]
    return [*found.values(), *_sums(y[~unseen.any(axis=1)], kept)]


def with_derived_apart(problem: Problem) -> Problem:
    """A response that surely repeats one of its covariates is refused: either may be the one to keep."""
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
    return unit_columns(ranks(pair)).prod(axis=1).sum()


def _without_slips(pair: np.ndarray) -> np.ndarray:
    """Less the few rows in which two columns differ most. A copy may have a cell mistyped, or filled in."""
    gaps = np.abs(np.diff(ranks(pair), axis=1))[:, 0]
    return pair[np.argsort(gaps)[: -1 - len(pair) // _ROWS_PER_SLIP]]


def _sums(y: np.ndarray, columns: list[int]) -> Iterator[Derived]:
    """Weighted sums, but for rounding. One with positive weights is a total; parts of a whole have none."""
    scores = robust_scores(y[:, columns]) if len(y) else y[:, columns]
    if (clipped := (np.abs(scores) < tuning.CHECK_CLIP).all(axis=1)).sum() < max(
        tuning.FEWEST_ROWS, 2 * len(columns)
    ):
        return
    scores, left = unit_columns(scores[clipped]), np.array(columns)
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

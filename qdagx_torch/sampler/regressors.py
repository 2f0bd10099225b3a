"""The rows that the edges multiply and that the children fit. See `State.responses`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..draws import Imputations
from ..model.problem import Problem, Settings
from ..model.regress import rounded
from ..model.shapes import Table


class Regressors(NamedTuple):
    """`starts` is (chain,): where each one's table begins among `rows`. The rest are as in `State`."""

    rows: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    gram: np.ndarray


def is_masked(problem: Problem) -> bool:
    """As in `State`."""
    return problem.data.incomplete or problem.data.counted is not None


def lay_out(
    problem: Problem, settings: Settings, chains: Sequence[int], padded: int, imputations: Imputations | None
) -> Regressors:
    """`imputations` are those of these chains."""
    maps, (n, p) = problem.maps, problem.data.y.shape
    taus = settings.taus if any(maps.by_level(*ends) for ends in maps.curves) else settings.taus[:1]
    sources = np.tile(np.arange(p + 1), (len(taus), p, 1))
    # The further rows, as (parent, child, tau). A child that is its parent stands for its target.
    further = [(k, k, 0.5) for k, link in enumerate(maps.links) if link.steps or k in maps.shapes.shifts]
    for row, (child, *_) in enumerate(further, p + 1):
        sources[:, child, child] = row
    for parent, child in maps.curves:
        levels = taus if maps.by_level(parent, child) else taus[:1]
        sources[:, child, parent] = p + 1 + len(further) + np.arange(len(levels))
        further += [(parent, child, tau) for tau in levels]

    def fill(rows: np.ndarray, table: Table, chain: Any) -> None:
        """`rows` is (..., row, n), with a first axis if `chain` is an array of them."""
        rows[..., : p + 1, :] = [*(maps.column(j, None, table) for j in range(p)), np.ones(n)]
        for row, (j, h, tau) in enumerate(further, p + 1):
            values = maps.target(h, table, chain) if j == h else maps.column(j, h, table, tau, chain)
            rows[..., row, :] = values

    size, masks = p + 1 + len(further), p * is_masked(problem)
    fill(shared := np.empty((size, n)), maps.table, None)
    varied = bool(maps.curves or maps.shapes.shifts)  # each chain has a variant of them
    imputed = bool(imputations and (imputations.y.size or imputations.z.size))
    starts = (masks + size * np.arange(1, len(chains) + 1)) * (varied or imputed)
    rows = np.zeros((size + max(masks, starts[-1]), padded), settings.dtype)
    rows[:size, :n] = shared
    rows[size : size + masks, :n] = 1 if problem.data.counted is None else problem.data.counted.T
    tables = rows[size + masks :].reshape(-1, size, padded)[..., :n]
    if imputations and imputed:
        for place, chain in enumerate(chains):
            fill(tables[place], imputations.table(problem, place), chain)
    elif varied:
        fill(tables, maps.table, np.array(chains))
    # The last digits of a matrix product depend on its shape, which here depends on the batch's levels.
    gram = shared @ shared.T
    return Regressors(rows, starts, sources, rounded(gram) if varied else gram)

"""The rows that the edges multiply and that the children fit. See `State.responses`."""

from collections.abc import Sequence
from typing import NamedTuple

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
    further = [(k, k, 0.5) for k, link in enumerate(maps.links) if link.steps or k in maps.shapes.shifts]
    for row, (child, *_) in enumerate(further, p + 1):
        sources[:, child, child] = row
    for parent, child in maps.curves:
        own = taus if maps.by_level(parent, child) else taus[:1]
        sources[:, child, parent] = p + 1 + len(further) + np.arange(len(own))
        further += [(parent, child, tau) for tau in own]

    def rows_of(table: Table, chain: int | None) -> np.ndarray:
        others = (
            maps.target(h, table, chain) if j == h else maps.column(j, h, table, tau, chain)
            for j, h, tau in further
        )
        return np.array([*(maps.column(j, None, table) for j in range(p)), np.ones(n), *others])

    shared, masks = rows_of(maps.table, None), p * is_masked(problem)
    apart = bool(
        maps.curves or maps.shapes.shifts or (imputations and (imputations.y.size or imputations.z.size))
    )
    starts = (masks + len(shared) * np.arange(1, len(chains) + 1)) * apart
    rows = np.zeros((len(shared) + max(masks, starts[-1]), padded), settings.dtype)
    rows[: len(shared), :n] = shared
    if masks:
        rows[len(shared) :][:p, :n] = 1 if problem.data.counted is None else problem.data.counted.T
    for place, (chain, start) in enumerate(zip(chains, starts, strict=True) if apart else ()):
        table = imputations.table(problem, place) if imputations else maps.table
        rows[start : start + len(shared), :n] = rows_of(table, chain)
    # The last digits of a matrix product depend on its shape, which here depends on the batch's levels.
    gram = shared @ shared.T
    return Regressors(rows, starts, sources, rounded(gram) if maps.curves or maps.shapes.shifts else gram)

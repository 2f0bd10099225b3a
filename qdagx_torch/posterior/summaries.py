"""Posterior means and intervals of edges, as plain arrays."""

import numpy as np

from .._errors import InputError
from ..draws import Draws, Result
from .blocks import Edge, edge_blocks, edges_at, level_rows, pooled_draws, unit
from .cohort import Cohort

_MOST_KEPT = 1 << 22  # numbers


def zeros(shape: tuple[int, ...], remedy: str) -> np.ndarray:
    """Room for an answer, or an error that says how to ask for a smaller one."""
    try:
        return np.zeros(shape)
    except MemoryError:
        size = 8 * np.prod(shape, dtype=float) / 1e9
        raise InputError(f"An answer of shape {shape} needs {size:,.0f} GB. Select with {remedy}.") from None


def edge_means(result: Result, edge: Edge, cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """(individuals,) twice: the probability of the edge, and the mean of b in the user's units."""
    held, total = np.empty((2, len(cohort)))
    for block in edge_blocks(result, edge, cohort):
        held[block.individuals] = np.bitwise_count(np.packbits(block.on, axis=1)).sum(axis=1)  # the quickest
        total[block.individuals] = block.b.sum(axis=1)
    return held / pooled_draws(result), total * unit(result, edge) / pooled_draws(result)


def fitted_means(result: Result, edge: Edge, cohort: Cohort) -> np.ndarray:
    """(2, individuals): `edge_means` for a cohort of fitted individuals, which keeps it while it has room.

    In most draws everyone has the edge. Those are added up before they meet the design.
    """
    key = edge.level, edge.parent, edge.child
    if (means := cohort.means.get(key)) is None:
        records = result.levels.edges[edge.child]
        everyone = records.share[edge.rows] == 1
        means = np.array(edge_means(result, edge._replace(rows=edge.rows[~everyone]), cohort))
        total = records.coefficients.take(edge.rows[everyone], axis=0).sum(axis=0, dtype=float)
        draws = pooled_draws(result)
        means[0] = (np.rint(means[0] * draws) + np.count_nonzero(everyone)) / draws
        means[1] += cohort.matrix(edge.child) @ total * unit(result, edge) / draws
        if (len(cohort.means) + 1) * means.size <= _MOST_KEPT:
            cohort.means[key] = means
    return means


def individual_means(result: Result, levels: list[int], cohort: Cohort, *, of_b: bool) -> np.ndarray:
    """(level, individual, parent, child): each edge's probability, or the mean of its b."""
    p = len(result.levels.edges)
    means = zeros((len(levels), len(cohort), p, p), "tau= and individuals=")
    for place, level in enumerate(levels):
        for edge in edges_at(result, level):
            probability, b = edge_means(result, edge, cohort)
            means[place, :, edge.parent, edge.child] = b if of_b else probability
    return means


def cohort_prevalence(result: Result, level: int, cohort: Cohort) -> np.ndarray:
    """(parent, child): the mean share of the cohort who have each edge."""
    p = len(result.levels.edges)
    shares = np.zeros((p, p))
    for edge in edges_at(result, level):
        shares[edge.parent, edge.child] = edge_means(result, edge, cohort)[0].mean()
    return shares


def chain_means(draws: Draws, level: int, *, of_share: bool) -> np.ndarray:
    """(chain, parent, child): the mean share of the fitted individuals who have an edge, or else the
    probability that anyone has it."""
    _, chains, kept, p = draws.loss.shape
    totals = np.zeros((chains, p, p))
    for child, records in enumerate(draws.edges):
        rows = level_rows(records, level)
        cells = records.chain[rows].astype(np.intp) * p + records.parent[rows]
        weights = records.share[rows] if of_share else None
        totals[:, :, child] = np.bincount(cells, weights, chains * p).reshape(chains, p)
    return totals / max(kept, 1)


def prevalence(result: Result, level: int) -> np.ndarray:
    """(parent, child), over the fitted individuals."""
    return chain_means(result.levels, level, of_share=True).mean(axis=0)


def edge_interval(result: Result, edge: Edge, cohort: Cohort, mass: float) -> np.ndarray:
    """(2, individuals): the equal-tailed interval of b in the user's units. Off draws count as 0."""
    total = pooled_draws(result)
    # Order statistics, not interpolation: no bound falls in the gap between 0 and the threshold.
    lowest = min(int(total * (1 - mass) / 2 + 1e-9), (total - 1) // 2)
    ranks = np.array([lowest, total - 1 - lowest])
    bounds = np.zeros((len(cohort), 2))
    if len(edge.rows):
        for block in edge_blocks(result, edge, cohort):
            # The off draws are never laid out: they stand between the negative values and the others.
            values = np.sort(block.b, axis=1)
            shifted = ranks - (total - len(edge.rows))
            negative = np.minimum(values[:, np.minimum(ranks, len(edge.rows) - 1)], 0) * (
                ranks < len(edge.rows)
            )
            positive = np.maximum(values[:, np.maximum(shifted, 0)], 0) * (shifted >= 0)
            bounds[block.individuals] = negative + positive
    return bounds.T * unit(result, edge)

"""Posterior means of edges, as plain arrays."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..draws import Draws, Result
from .strengths import Cohort, Edge, blocks, edge_blocks, level_rows, pooled_draws, unit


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
    draws = pooled_draws(result)
    return held * edge.weight / draws, total * edge.weight * unit(result, edge) / draws


def _for_everyone(result: Result, edge: Edge, fitted: Cohort) -> np.ndarray:
    """(edge's row,) bool: the draws in which everyone has the edge. Their sums need no pass over the rows."""
    return (result.levels.edges[edge.child].share[edge.rows] == 1) & (not len(fitted.incomplete))


def fitted_means(result: Result, edge: Edge, cohort: Cohort) -> np.ndarray:
    """(2, individuals): `edge_means` for a cohort of fitted individuals."""
    everyone = _for_everyone(result, edge, cohort)
    total = result.levels.edges[edge.child].coefficients.take(edge.rows[everyone], axis=0).sum(0, dtype=float)
    means = np.array(edge_means(result, edge._replace(rows=edge.rows[~everyone]), cohort))
    means[0] += np.count_nonzero(everyone) * edge.weight / pooled_draws(result)
    means[1] += cohort.matrix(edge.child) @ total * edge.weight * unit(result, edge) / pooled_draws(result)
    return means


def draw_sums(result: Result, edge: Edge, fitted: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """(edge's row,) twice: how many of the fitted individuals have the edge, and the sum of their b."""
    records, everyone = result.levels.edges[edge.child], _for_everyone(result, edge, fitted)
    matrix, rest = fitted.matrix(edge.child), edge.rows[~everyone]
    totals, sums = np.empty(len(edge.rows)), np.zeros(len(rest))
    totals[everyone] = records.coefficients.take(edge.rows[everyone], 0) @ (np.ones(len(matrix)) @ matrix)
    matrix = matrix.astype(result.settings.dtype)  # as precise as the draws
    for block in blocks(records, rest, matrix, fitted.imputed_rows(edge.child)) if len(rest) else ():
        sums += np.ones(len(block.b), matrix.dtype) @ block.b
    totals[~everyone] = sums
    return np.rint(records.share[edge.rows].astype(float) * len(fitted)), totals


def individual_means(
    result: Result, levels: Sequence[Iterable[Edge]], cohort: Cohort, *, of_b: bool
) -> np.ndarray:
    """(level, individual, parent, child): the probability of each level's edges, or the mean of their b."""
    p = len(result.levels.edges)
    means = zeros((len(levels), len(cohort), p, p), "tau= and individuals=")
    for level_means, edges in zip(means, levels, strict=True):
        for edge in edges:
            level_means[:, edge.parent, edge.child] = edge_means(result, edge, cohort)[of_b]
    return means


class PairCounts(NamedTuple):
    """The pairs that some draw of a level joins. Way 0 leads from the lower position, and way 1 back.

    Attributes:
        ways: (way, pair) the parents. `ways[::-1]` are the children.
        draws: (chain, way, pair) the number of draws in which the edge is on for anyone.
        shares: The same, with each draw counted by the share of the fitted individuals who have the edge.
    """

    ways: np.ndarray
    draws: np.ndarray
    shares: np.ndarray

    def matrix(self, values: np.ndarray, p: int) -> np.ndarray:
        """(parent, child) from (way, pair)."""
        matrix = np.zeros((p, p))
        matrix[self.ways, self.ways[::-1]] = values
        return matrix


def pair_counts(draws: Draws, level: int) -> PairCounts:
    _, chains, _, p = draws.loss.shape
    edges, sums = [], []
    for child, records in enumerate(draws.edges):
        rows = level_rows(records, level)
        cells = records.chain[rows] * np.intp(p) + records.parent[rows]
        totals = [np.bincount(cells, weights, chains * p) for weights in (None, records.share[rows])]
        parents = np.flatnonzero(np.bincount(records.parent[rows]))
        edges.append(parents * p + child)
        sums.append(np.reshape(totals, (2, chains, p))[..., parents])
    ends = np.array(np.divmod(np.concatenate(edges), p))
    pairs, places = np.unique(ends.min(axis=0) * p + ends.max(axis=0), return_inverse=True)
    counts = np.zeros((2, chains, 2, len(pairs)))
    counts[..., ends.argmin(axis=0), places] = np.concatenate(sums, axis=2)
    return PairCounts(np.array(np.divmod(pairs, p)), *counts)


def on_probability(draws: Draws, level: int) -> np.ndarray:
    """(parent, child): the share of draws in which anyone has the edge."""
    counts = pair_counts(draws, level)
    return counts.matrix(counts.draws.mean(axis=0) / max(draws.loss.shape[2], 1), len(draws.edges))


def prevalence(result: Result, level: int) -> np.ndarray:
    """(parent, child): the mean share of the fitted individuals who have each edge, each way apart."""
    counts = pair_counts(result.levels, level)
    return counts.matrix(counts.shares.sum(axis=0) / pooled_draws(result), len(result.levels.edges))


def parameter_means(result: Result, level: int, child: int, field: str) -> np.ndarray:
    """(parent, columns): the mean over all draws of the "coefficients" or "scores" of the child's records.

    Where the sampler integrates an off edge's parameters out, they count as 0.
    """
    rows, p = level_rows(records := result.levels.edges[child], level), len(result.levels.edges)
    parents, columns = records.parent[rows], getattr(records, field)[rows].T
    sums = np.array([np.bincount(parents, values, p) for values in columns], float).reshape(-1, p).T
    if (off := getattr(result.levels, f"off_{field}")).shape[-1]:
        sums += off[level, :, :, child, : len(columns)].sum(axis=0, dtype=float)
    sums[child] = 0
    return sums / pooled_draws(result)

"""Posterior means and intervals of edges, as plain arrays."""

import numpy as np
from scipy.special import ndtri

from .._errors import InputError
from ..draws import Draws, Result
from .strengths import Cohort, Edge, Own, blocks, edge_blocks, edges_at, level_rows, pooled_draws, unit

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
        everyone = (records.share[edge.rows] == 1) & (not len(cohort.unsure))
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


def on_probability(draws: Draws, level: int) -> np.ndarray:
    """(parent, child): the share of draws in which anyone has the edge."""
    return chain_means(draws, level, of_share=False).mean(axis=0)


def draw_counts(result: Result, level: int) -> np.ndarray:
    """(parent, child): the same as whole counts, so that pairs that tie do so exactly."""
    return np.rint(on_probability(result.levels, level) * pooled_draws(result))


def prevalence(result: Result, level: int, cohort: Cohort | None = None) -> np.ndarray:
    """(parent, child): the mean share of the cohort, by default the fitted one, who have each edge."""
    if cohort is None:
        return chain_means(result.levels, level, of_share=True).mean(axis=0)
    shares = np.zeros(result.arcs.shape[1:])
    for edge in edges_at(result, level):
        shares[edge.parent, edge.child] = edge_means(result, edge, cohort)[0].mean()
    return shares


def band(
    result: Result,
    edge: Edge,
    matrix: np.ndarray,
    mass: float,
    draws: int | None = None,
    own: Own | None = None,
) -> np.ndarray:
    """(4, rows of a design): b's mean and equal-tailed bounds in the user's units, and its chance to be on.

    Of the `draws` that count, by default all, those in which the edge is off count as 0. A curve's
    bounds also hold the doubt of its mean slope, which the draws of b do not see.
    """
    draws, answer = draws or pooled_draws(result), np.empty((4, len(matrix)))
    # Order statistics, not interpolation: no bound falls in the gap between 0 and the threshold.
    tail = min(int(draws * (1 - mass) / 2 + 1e-9), (draws - 1) // 2)
    for block in blocks(result.levels.edges[edge.child], edge.rows, matrix, draws, own):
        b = np.pad(block.b, ((0, 0), (0, draws - len(edge.rows))))
        b.sort(axis=1)
        answer[:, block.individuals] = (
            b.mean(axis=1),
            b[:, tail],
            b[:, -1 - tail],
            block.on.sum(axis=1) / draws,
        )
    doubt = result.problem.maps.slopes(result.settings.taus[edge.level])[1][edge.parent, edge.child]
    further = ndtri(1 - (tail + 0.5) / draws) * doubt * answer[0]
    answer[:3] *= unit(result, edge)
    answer[1:3].sort(axis=0)  # a curve's unit may be negative
    if doubt:
        answer[1:3] = answer[0] + [[-1], [1]] * np.hypot(answer[1:3] - answer[0], further)
    return answer


def _sums(result: Result, level: int, child: int, values: np.ndarray) -> np.ndarray:
    """(parent, columns): the sums of a (rows, columns) field of the child's records."""
    records = result.levels.edges[child]
    rows, p = level_rows(records, level), len(result.levels.edges)
    sums = np.zeros((p, values.shape[1]))
    for place, column in enumerate(values[rows].T):
        sums[:, place] = np.bincount(records.parent[rows], column, p)
    return sums


def parameter_means(result: Result, level: int, child: int, field: str) -> np.ndarray:
    """(parent, columns): the mean over all draws of the "coefficients" or "scores" of the child's records.

    Where the sampler integrates an off edge's parameters out, they count as 0.
    """
    sums = _sums(result, level, child, getattr(result.levels.edges[child], field))
    if (off := getattr(result.levels, f"off_{field}")).shape[-1]:
        sums += off[level, :, :, child, : sums.shape[1]].sum(axis=0, dtype=float)
    sums[child] = 0
    return sums / pooled_draws(result)


def child_thresholds(result: Result, level: int, child: int) -> np.ndarray:
    """(parent,) in the sampler's units: the mean over the draws in which the edge is on, else NaN."""
    threshold = result.levels.edges[child].threshold
    total, draws = _sums(result, level, child, np.column_stack([threshold, np.ones_like(threshold)])).T
    return np.divide(total, draws, out=np.full(len(total), np.nan), where=draws > 0)

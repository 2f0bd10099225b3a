"""A child's fitted quantile in some rows: its mean over the draws, and each draw's likelihood.

On the child's scale a draw's quantile is b_0(x) + sum_j f_j(y_j) b_j(x), with its own chain's shapes f.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import psutil
import xarray as xr

from .._errors import InputError
from ..draws import Result
from ..model.problem import Problem
from ..model.shapes import Table
from .arguments import labelled_array
from .strengths import Cohort, blocks, draw_numbers, level_rows, pooled_draws

_FEWEST = 0.05  # the least share of the draws that a mean quantile rests on
_WORKING_COPIES = 4  # of one level's pointwise values


def agreeing_draws(result: Result, level: int, backwards: np.ndarray) -> np.ndarray:
    """(child, pooled draw) bool: those with no `backwards` (parent, child) edge into or out of the child.

    A draw that turns an edge has the child either regress on a descendant or miss a parent. Where too few
    draws are free of that, those in which the fewest individuals hold such edges are taken.
    """
    against = np.zeros((len(backwards), pooled_draws(result)))
    for child, records in enumerate(result.levels.edges):
        span = level_rows(records, level)
        rows = span.start + np.flatnonzero(backwards[records.parent[span], child])
        for end in (np.full(len(rows), child), records.parent[rows]):
            np.add.at(against, (end, draw_numbers(result, records, rows)), records.share[rows])
    return against <= np.quantile(against, _FEWEST, axis=1, keepdims=True) if against.any() else against == 0


def _terms(
    result: Result,
    level: int,
    child: int,
    taken: np.ndarray,
    cohort: Cohort,
    tables: Sequence[Table],
    variants: bool = True,
) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray, np.ndarray]]:
    """The terms f b of the `taken` draws, in blocks. `tables` has the cohort's rows, or each chain's.

    Without `variants`, every chain takes the estimate of each curve, which is quicker.

    Yields:
        The parent, which is p for the intercept; some individuals; some pooled draws; f (individual,); and b
        (individual, draw), which has a single row if there are no covariates.
    """
    maps, tau = result.problem.maps, result.settings.taus[level]
    for intercept, records in ((True, result.levels.intercepts[child]), (False, result.levels.edges[child])):
        matrix, imputed = cohort.matrix(child, intercept), cohort.imputed_rows(child, intercept)
        span, alike = level_rows(records, level), matrix.shape[1] == 1
        rows = span.start + np.flatnonzero(taken[draw_numbers(result, records, span)])
        parents, chains = records.parent[rows], records.chain[rows]
        draws = draw_numbers(result, records, rows)
        for parent in np.flatnonzero(np.bincount(parents)).tolist():
            held, apart = parents == parent, len(tables) > 1 or (variants and (parent, child) in maps.curves)
            for chain in np.unique(chains[held]).tolist() if apart else [None]:
                run, table = held & (chains == chain) if apart else held, tables[(chain or 0) % len(tables)]
                f = np.ones(len(cohort)) if intercept else maps.column(parent, child, table, tau, chain)
                for block in blocks(records, rows[run], matrix[:1] if alike else matrix, imputed):
                    who = slice(None) if alike else block.individuals
                    yield parent, who, draws[run], f[who], block.b


def mean_quantile(
    result: Result,
    level: int,
    child: int,
    taken: np.ndarray,
    cohort: Cohort,
    table: Table,
    without: np.ndarray | None = None,
    variants: bool = True,
) -> np.ndarray:
    """(individual,) the mean over the `taken` draws, `without` some parents. Both are masks."""
    total = np.zeros(len(cohort))
    for parent, who, _, f, b in _terms(result, level, child, taken, cohort, [table], variants):
        if without is None or parent == len(without) or not without[parent]:
            total[who] += f * (b @ np.ones(b.shape[1]))
    return total / np.count_nonzero(taken)


def pointwise_log_likelihood(result: Result, levels: list[int], fitted: Cohort) -> xr.Dataset:
    """`y` (chain, draw, tau, individual), with each level's `power` as an attribute.

    A term sums over the responses. One response's own would mean something else under each chain's order,
    whereas their product is a joint density under any acyclic graph.
    """
    settings = result.settings
    needed = 8 * (len(levels) + _WORKING_COPIES) * pooled_draws(result) * len(fitted)
    if needed > psutil.virtual_memory().available:
        raise InputError(
            f"The pointwise log likelihood needs {needed / 1e9:.1f} GB, more than is free. "
            "Ask for fewer levels with tau=, or fit with fewer draws."
        )
    powers = [result.problem.power(settings.taus[level]) for level in levels]
    chains_differ = result.imputations or result.problem.shapes.shifts
    tables = [result.table(chain) for chain in range(settings.chains if chains_differ else 1)]
    values = np.zeros((len(levels), len(fitted), pooled_draws(result)))
    for total, level, power in zip(values, levels, powers, strict=True):
        for child in range(len(result.problem.data.given_responses)):
            total += _log_densities(result, level, child, fitted, tables)
        total *= power
    by_chain = values.reshape(len(levels), len(fitted), settings.chains, settings.draws)
    labels = labelled_array(result, "y", values[..., 0], levels, ("individual",)).coords
    coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws), **labels}
    terms = ("chain", "draw", "tau", "individual"), by_chain.transpose(2, 3, 0, 1)
    return xr.Dataset({"y": terms}, coords, {"power": powers})


def _log_densities(result: Result, level: int, child: int, fitted: Cohort, tables: list[Table]) -> np.ndarray:
    """(individual, pooled draw): asymmetric Laplace, in the units of `Dataset.y`.

    A value that does not count has 0, and a coarse one has the density of the chain's own z.
    """
    maps, tau, every = result.problem.maps, result.settings.taus[level], np.ones(pooled_draws(result), bool)
    targets = [maps.target(child, table, chain) for chain, table in enumerate(tables)]
    residuals = np.repeat(targets, len(every) // len(tables), axis=0).T
    for _, who, draws, f, b in _terms(result, level, child, every, fitted, tables):
        residuals[who, draws] -= f[:, None] * b
    scale = result.levels.scale[level, ..., child].ravel().astype(float)
    residuals *= (tau - (residuals < 0)) / scale
    densities, rows = np.log(tau * (1 - tau) / scale) - residuals, counted_rows(result.problem, child)
    densities[rows] += maps.links[child].log_slope(maps.table.y[rows, child, None])
    densities[~rows] = 0
    return densities


def counted_rows(problem: Problem, child: int) -> np.ndarray:
    """(n,) bool: the child's column of `Dataset.counted`, without making the others."""
    data = problem.data
    rows = np.ones(len(data.y), bool) if data.intervened is None else data.natural[:, child].copy()
    return rows if data.missing_y is None else rows & ~data.missing_y[:, child]

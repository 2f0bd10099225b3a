"""Each individual's term of the likelihood that the levels sampled, draw by draw."""

import numpy as np
import psutil
import xarray as xr

from .._errors import InputError
from ..draws import Result
from .arguments import labelled_array
from .strengths import (
    Cohort,
    blocks,
    draw_numbers,
    edge_blocks,
    edges_into,
    level_rows,
    parent_values,
    pooled_draws,
)

_WORKING_COPIES = 4  # of one level's values


def pointwise_log_likelihood(result: Result, levels: list[int], cohort: Cohort) -> xr.Dataset:
    """`y` (chain, draw, tau, individual), with each level's `power` as an attribute, for the fitted cohort.

    A term sums over the responses. One response's own would mean something else under each chain's order,
    whereas their product is a joint density under any acyclic graph.
    """
    settings = result.settings
    needed = 8 * (len(levels) + _WORKING_COPIES) * pooled_draws(result) * len(cohort)
    if needed > psutil.virtual_memory().available:
        raise InputError(
            f"The pointwise log likelihood needs {needed / 1e9:.1f} GB, more than is free. "
            "Ask for fewer levels with tau=, or fit with fewer draws."
        )
    powers = [result.problem.power(settings.taus[level]) for level in levels]
    values = np.zeros((len(levels), len(cohort), pooled_draws(result)))
    for total, level, power in zip(values, levels, powers, strict=True):
        _add_log_densities(total, result, level, cohort)
        total *= power
    by_chain = values.reshape(len(levels), len(cohort), settings.chains, settings.draws)
    labels = labelled_array(result, "y", values[..., 0], levels, ("individual",)).coords
    coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws), **labels}
    terms = ("chain", "draw", "tau", "individual"), by_chain.transpose(2, 3, 0, 1)
    return xr.Dataset({"y": terms}, coords, {"power": powers})


def _add_log_densities(total: np.ndarray, result: Result, level: int, cohort: Cohort) -> None:
    """To (individual, pooled draw): the asymmetric Laplace log densities, in the units of `Dataset.y`.

    A coarse response has those of the chain's own z.
    """
    problem, tau = result.problem, result.settings.taus[level]
    counted, apart = problem.data.counted, result.imputations or problem.shapes.shifts
    chains = result.settings.chains if apart else 1
    tables = [result.table(chain) for chain in range(chains)]
    for child, intercepts in enumerate(result.levels.intercepts[: len(problem.data.given_responses)]):
        targets = [problem.maps.target(child, table, chain) for chain, table in enumerate(tables)]
        residuals = np.repeat(targets, pooled_draws(result) // chains, axis=0).T
        span = level_rows(intercepts, level)  # a row for each draw, in order
        for block in blocks(
            intercepts, np.r_[span], cohort.matrix(child, True), imputed=cohort.imputed_rows(child, True)
        ):
            residuals[block.individuals] -= block.b
        for edge in edges_into(result, level, child):
            draws = draw_numbers(result, result.levels.edges[child], edge.rows)
            values = parent_values(result, edge, tables)
            for block in edge_blocks(result, edge, cohort):
                residuals[block.individuals, draws] -= block.b * values[block.individuals]
        scale = result.levels.scale[level, ..., child].ravel().astype(float)
        residuals *= (tau - (residuals < 0)) / scale
        densities = np.log(tau * (1 - tau) / scale) - residuals
        rows = slice(None) if counted is None else counted[:, child]  # a value that was set may have no log
        densities[rows] += problem.maps.links[child].log_slope(problem.maps.table.y[rows, child, None])
        total += densities if counted is None else densities * counted[:, child, None]

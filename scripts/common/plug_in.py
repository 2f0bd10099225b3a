"""The paper's point estimates: each function evaluated at the posterior summaries of its parameters."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from qdagx_torch._answers import Fit
from qdagx_torch.posterior.strengths import edges_at, level_rows
from qdagx_torch.posterior.summaries import individual_means, parameter_means, prevalence


class PlugIn(NamedTuple):
    """`theta` and `beta` are (individual, parent, child), `quantiles` (individual, child); user's units."""

    theta: np.ndarray
    beta: np.ndarray
    quantiles: np.ndarray


def plug_in(fit: Fit, level: int) -> PlugIn:
    """The estimates at the level in this place among the fit's."""
    result = fit._result
    data, design = result.problem.data, result.problem.design
    n, p = data.y.shape
    theta, threshold, intercept = np.empty((n, p, p)), np.full((p, p), np.nan), np.empty((n, p))
    for edge in edges_at(result, level):
        threshold[edge.parent, edge.child] = (
            result.levels.edges[edge.child].threshold[edge.rows].mean(dtype=float)
        )
    for child, records in enumerate(result.levels.intercepts):
        theta[:, :, child] = (
            design.matrix(data.x, child) @ parameter_means(result, level, child, "coefficients").T
        )
        rows = level_rows(records, level)
        value = design.matrix(data.x, child, True) @ records.coefficients[rows].mean(axis=0, dtype=float)
        intercept[:, child] = value * (np.abs(value) > records.threshold[rows].mean())
    beta = theta * (np.abs(theta) > threshold)  # an edge that is never on has a NaN threshold, and stays off
    standardized = intercept + np.einsum("ij,ijh->ih", design.standardized(data.y), beta)
    unit = design.scale / design.scale[:, None]
    return PlugIn(theta * unit, beta * unit, design.centre + design.scale * standardized)


def each_way(fit: Fit) -> xr.DataArray:
    """`fit.prevalence()` as the paper has it: a draw counts only for the way in which it has a pair."""
    shown = fit.prevalence()
    return shown.copy(data=[prevalence(fit._result, level) for level in range(len(shown))])


def edge_probability(fit: Fit, level: int) -> np.ndarray:
    """(individual, parent, child), likewise."""
    return individual_means(fit._result, [edges_at(fit._result, level)], fit._fitted, of_b=False)[0]

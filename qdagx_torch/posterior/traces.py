"""The series by which chains are judged, and their export to ArviZ.

Edges are given by their flat positions in (parent, child), rising.
"""

from typing import Any

import numpy as np
import xarray as xr

from ..draws import MOVES, Draws, GuideTrace, Result
from .strengths import Cohort, level_rows
from .summaries import on_probability

RARE = 0.1  # an edge that is on less often has a trace of zeros with a few spikes, which says little
_TREE_VALUES = 1 << 23  # rare edges join a variable of the tree only up to this size


def edge_count(draws: Draws, level: int) -> np.ndarray:
    """(chain, draw): the number of edges that are on for anyone."""
    _, chains, kept, _ = draws.loss.shape
    counts = np.zeros(chains * kept, dtype=int)
    for records in draws.edges:
        rows = level_rows(records, level)
        counts += np.bincount(records.chain[rows] * np.intp(kept) + records.draw[rows], minlength=len(counts))
    return counts.reshape(chains, kept)


def rare_edges(probability: np.ndarray) -> np.ndarray:
    """Of a (parent, child) matrix: the edges that are on, but seldom, the commonest first."""
    rare = np.flatnonzero((probability > 0) & (probability < RARE))
    return rare[np.argsort(-probability.flat[rare], kind="stable")]


def edge_traces(draws: Draws, level: int, edges: np.ndarray, sds_in: Cohort | None = None) -> np.ndarray:
    """(edge, chain, draw): theta's mean over the fitted individuals, or its sd among them; 0 when off."""
    traces, p = np.zeros((len(edges), *draws.loss.shape[1:3])), len(draws.edges)
    covariances: dict[tuple[int, ...], np.ndarray] = {}
    for child in np.unique(edges % p).tolist():
        records, wanted = draws.edges[child], np.zeros(p, bool)
        span, wanted[edges[edges % p == child] // p] = level_rows(records, level), True
        rows = span.start + np.flatnonzero(wanted[records.parent[span]])
        values = records.coefficients[rows, 0]  # the other columns are centred
        if sds_in is not None:
            if (key := sds_in.design.covariates(child)) not in covariances:
                covariances[key] = np.atleast_2d(np.cov(sds_in.matrix(child).T, bias=True))
            coefficients = records.coefficients.take(rows, axis=0).astype(float)
            values = np.sqrt(np.einsum("rc,rc->r", coefficients @ covariances[key], coefficients).clip(0))
        places = edges.searchsorted(records.parent[rows] * np.intp(p) + child)
        traces[places, records.chain[rows], records.draw[rows]] = values
    return traces


def _theta(
    result: Result, draws: Draws, level: int, tau: float, edges: np.ndarray, fitted: Cohort
) -> np.ndarray:
    """(2, edge, chain, draw): theta's mean and sd, in the user's units."""
    units = result.problem.maps.slopes(tau)[0].flat[edges][:, None, None]
    means, sds = edge_traces(draws, level, edges), edge_traces(draws, level, edges, fitted)
    return np.array([means * units, sds * abs(units)])


def _exported_edges(result: Result, probability: np.ndarray, values: int) -> tuple[np.ndarray, list[str]]:
    """A (parent, child) mask of the edges to export, if each has so many values; and their labels."""
    wanted = probability >= RARE
    wanted.flat[rare_edges(probability)[: max(0, _TREE_VALUES // values - wanted.sum())]] = True
    labels = result.problem.data.responses.to_numpy()
    # One text label: ArviZ's summary fails on further coordinates along a dimension.
    return wanted, [f"{labels[parent]} -> {labels[child]}" for parent, child in np.argwhere(wanted)]


def _dataset(result: Result, series: dict[str, Any], edges: list[str]) -> xr.Dataset:
    dataset = xr.Dataset(series, attrs={"inference_library": "qdagx_torch"})
    data = result.problem.data
    coords = {name: np.arange(dataset.sizes[name]) for name in ("chain", "draw")}
    dataset = dataset.assign_coords(coords | {"child": data.responses.to_numpy(copy=True)})
    # ArviZ cannot summarise an empty variable.
    dataset = dataset.assign_coords(edge=edges) if edges else dataset.drop_dims("edge")
    # A lagged response is no child.
    return dataset.isel(child=slice(len(data.given_responses))).transpose("chain", "draw", ...)


def _posterior_group(result: Result, cohort: Cohort) -> xr.Dataset:
    """In the user's units."""
    draws, taus, problem = result.levels, result.settings.taus, result.problem
    probability = np.max([on_probability(draws, level) for level in range(len(taus))], axis=0)
    wanted, labels = _exported_edges(result, probability, draws.loss[..., 0].size)
    theta = np.empty((len(taus), 2, len(labels), *draws.loss.shape[1:3]))
    for level, tau in enumerate(taus):
        theta[level] = _theta(result, draws, level, tau, np.flatnonzero(wanted), cohort)
    by_child, by_edge = ("tau", "chain", "draw", "child"), ("tau", "edge", "chain", "draw")
    series = {
        "loss": (by_child, draws.loss.astype(float) * problem.design.scale),
        "edge_count": (by_child[:3], np.array([edge_count(draws, level) for level in range(len(taus))])),
        "theta_mean": (by_edge, theta[:, 0]),
        "theta_sd": (by_edge, theta[:, 1]),
    }
    if problem.model.fit_scale:
        series["scale"] = by_child, draws.scale * problem.design.scale
    return _dataset(result, series, labels).assign_coords(tau=list(taus))


def _guide_group(result: Result, guide: GuideTrace, cohort: Cohort) -> xr.Dataset:
    wanted, labels = _exported_edges(result, guide.edge_probability(), guide.loss[..., 0].size)
    by_edge = ("edge", "chain", "draw")
    series = {
        "loss": (("chain", "draw", "child"), guide.loss.astype(float)),
        "edge_count": (("chain", "draw"), guide.edge_count()),
        "edge_on": (by_edge, guide.edge_on(wanted)),
    }
    if guide.draws:
        mean, sd = _theta(result, guide.draws, 0, 0.5, np.flatnonzero(wanted), cohort)
        series |= {"theta_mean": (by_edge, mean), "theta_sd": (by_edge, sd)}
    return _dataset(result, series, labels)


def datatree(result: Result, cohort: Cohort) -> xr.DataTree:
    data, posterior = result.problem.data, _posterior_group(result, cohort)
    counts = {
        name: (("tau", "chain", "move"), getattr(result.levels, name).copy())
        for name in ("proposed", "accepted")
    }
    observed = {"individual": data.individuals.to_numpy(copy=True), "child": posterior["child"]}
    groups = {
        "posterior": posterior,
        "moves": xr.Dataset(counts, {"tau": posterior["tau"], "chain": posterior["chain"], "move": [*MOVES]}),
        "observed_data": xr.Dataset({"y": (("individual", "child"), data.observed_y.copy())}, observed),
    }
    if result.guide is not None:
        groups["guide"] = _guide_group(result, result.guide, cohort)
    return xr.DataTree.from_dict(groups)

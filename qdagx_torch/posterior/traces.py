"""The scalar series by which chains are judged, and their export to ArviZ."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..draws import MOVES, Draws, Result
from .blocks import level_rows
from .cohort import Cohort
from .summaries import chain_means

RARE = 0.1  # an edge that is on less often has a trace of zeros with a few spikes, which says little
_MOST_VALUES = 1 << 23  # rare edges join a variable of the tree only up to this size


class EdgeTraces(NamedTuple):
    """Theta's mean and sd over the individuals, (edge, chain, draw), in the user's units; 0 when off."""

    mean: np.ndarray
    sd: np.ndarray


def edge_count(draws: Draws, level: int) -> np.ndarray:
    """(chain, draw): the number of edges that are on for anyone."""
    _, chains, kept, _ = draws.loss.shape
    counts = np.zeros(chains * kept, dtype=int)
    for records in draws.edges:
        rows = level_rows(records, level)
        counts += np.bincount(records.chain[rows] * np.intp(kept) + records.draw[rows], minlength=len(counts))
    return counts.reshape(chains, kept)


def on_probability(draws: Draws, level: int) -> np.ndarray:
    """(parent, child): the share of draws in which anyone has the edge."""
    return chain_means(draws, level, of_share=False).mean(axis=0)


def rare_edges(probability: np.ndarray) -> np.ndarray:
    """Flat positions in (parent, child) of the edges that are on, but seldom. The commonest come first."""
    rare = np.flatnonzero((probability > 0) & (probability < RARE))
    return rare[np.argsort(-probability.flat[rare], kind="stable")]


def edge_traces(draws: Draws, level: int, wanted: np.ndarray, cohort: Cohort) -> EdgeTraces:
    """For the edges of a (parent, child) mask, in the order of `np.nonzero`. `cohort` is the fitted one."""
    traces = EdgeTraces(*np.zeros((2, wanted.sum(), *draws.loss.shape[1:3])))
    place = wanted.cumsum().reshape(wanted.shape) - 1
    for child in np.flatnonzero(wanted.any(axis=0)).tolist():
        records = draws.edges[child]
        span = level_rows(records, level)
        rows = span.start + np.flatnonzero(wanted[records.parent[span], child])
        parents = records.parent[rows]
        unit = cohort.design.scale[child] / cohort.design.scale[parents]
        cells = place[parents, child], records.chain[rows], records.draw[rows]
        coefficients = records.coefficients.take(rows, axis=0).astype(float)
        traces.mean[cells] = coefficients[:, 0] * unit  # the other columns are centred
        traces.sd[cells] = cohort.spread(child, coefficients, range(1, coefficients.shape[1])) * unit
    return traces


def _stage(result: Result, draws: Draws, cohort: Cohort) -> xr.Dataset:
    """The series of the levels or of the order chains, in the sampler's units but for the edges'."""
    levels, chains, kept, _ = draws.loss.shape
    labels = result.problem.data.responses.to_numpy(copy=True)
    probability = np.max([on_probability(draws, level) for level in range(levels)], axis=0)
    wanted = probability >= RARE
    room = max(0, _MOST_VALUES // (levels * chains * kept) - wanted.sum())
    wanted.flat[rare_edges(probability)[:room]] = True
    parents, children = (labels[ends] for ends in np.nonzero(wanted))
    series = {
        "loss": (("tau", "chain", "draw", "child"), draws.loss.astype(float)),
        "edge_count": (("tau", "chain", "draw"), np.array([edge_count(draws, k) for k in range(levels)])),
    }
    coords: dict = {"chain": np.arange(chains), "draw": np.arange(kept), "child": labels}
    if wanted.any():  # ArviZ cannot summarise an empty variable
        traces = np.empty((levels, 2, len(parents), chains, kept))
        for level in range(levels):
            traces[level] = edge_traces(draws, level, wanted, cohort)
        series["theta_mean"] = ("tau", "edge", "chain", "draw"), traces[:, 0]
        series["theta_sd"] = ("tau", "edge", "chain", "draw"), traces[:, 1]
        # One text label: ArviZ's summary fails on further coordinates along a dimension.
        coords["edge"] = [f"{parent} -> {child}" for parent, child in zip(parents, children, strict=True)]
    return xr.Dataset(series, coords, {"inference_library": "qdagx_torch"}).transpose("chain", "draw", ...)


def datatree(result: Result, cohort: Cohort) -> xr.DataTree:
    data, taus = result.problem.data, list(result.settings.taus)
    posterior = _stage(result, result.levels, cohort).assign_coords(tau=taus)
    units = result.problem.design.scale
    posterior["loss"] = posterior["loss"] * units
    if result.problem.model.fit_scale:
        posterior["scale"] = posterior["loss"].dims, result.levels.scale.transpose(1, 2, 0, 3) * units
    counts = {
        name: (("tau", "chain", "move"), getattr(result.levels, name).copy())
        for name in ("proposed", "accepted")
    }
    observed = {"individual": data.individuals.to_numpy(copy=True), "child": posterior["child"]}
    groups = {
        "posterior": posterior,
        "moves": xr.Dataset(counts, {"tau": taus, "chain": posterior["chain"], "move": list(MOVES)}),
        "observed_data": xr.Dataset({"y": (("individual", "child"), data.y.copy())}, observed),
    }
    if result.guide is not None:
        groups["guide"] = _stage(result, result.guide, cohort).squeeze("tau")
    return xr.DataTree.from_dict(groups)

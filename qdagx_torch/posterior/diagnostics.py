"""The series by which chains are judged, their export to ArviZ, and when a fit cannot be relied on."""

import html
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._threads import in_threads
from ..draws import MOVES, Draws, Result
from ..guide.orders import MOST_ROWS
from ..model.shapes import spaced
from .convergence import Mixing, across_chains, agreement, descent, within_chains
from .strengths import Cohort, level_rows
from .summaries import chain_means, on_probability

RARE = 0.1  # an edge that is on less often has a trace of zeros with a few spikes, which says little
_TREE_VALUES = 1 << 23  # rare edges join a variable of the tree only up to this size
# Children, and edges, examined at each level: fewer if their series are long, since the time grows.
_FEWEST_SERIES, _MOST_SERIES = 20, 200
_MOST_VALUES = 2_000_000
_HELD_VALUES = 1 << 18  # of the edges' series, at one time

# The rule reads medians, and the selected edges' worst R-hat only against a wide limit, because
# the worst of hundreds of noisy statistics is bad in a sound fit too.
_FEWEST_DRAWS = 10
_FEWEST_CHAINS = 2
_GUIDE_DRIFT = 1.3
_RHAT, _SELECTED_RHAT = 1.2, 2.0
_ESS = 50
_PAIR_AGREEMENT = 0.9

# An order chain that has settled still gains and loses a marginal parent, worth about this log likelihood.
_MARGINAL_PARENT = 10

_MINOR = re.compile(r"(accept|guide)_.*|(rhat|ess)_median|ess_(bulk|tail)_min|(chain|pair)_agreement|problem")

_Stage = tuple[
    Draws, int, np.ndarray
]  # with the level, and for each child whether its chains' targets differ
_Batch = tuple[np.ndarray, np.ndarray]  # (series, chain, draw), and the same for each series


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


def rare_edges(probability: np.ndarray) -> np.ndarray:
    """Flat positions in (parent, child) of the edges that are on, but seldom. The commonest come first."""
    rare = np.flatnonzero((probability > 0) & (probability < RARE))
    return rare[np.argsort(-probability.flat[rare], kind="stable")]


def edge_traces(
    draws: Draws, level: int, wanted: np.ndarray, cohort: Cohort, units: np.ndarray | None = None
) -> EdgeTraces:
    """For the edges of a (parent, child) mask, in the order of `np.nonzero`. `cohort` is the fitted one.

    `units` is (parent, child). By default the traces are in the sampler's.
    """
    traces = EdgeTraces(*np.zeros((2, wanted.sum(), *draws.loss.shape[1:3])))
    place = wanted.cumsum().reshape(wanted.shape) - 1
    for child in np.flatnonzero(wanted.any(axis=0)).tolist():
        records = draws.edges[child]
        span = level_rows(records, level)
        rows = span.start + np.flatnonzero(wanted[records.parent[span], child])
        parents = records.parent[rows]
        unit = 1.0 if units is None else units[parents, child]
        cells = place[parents, child], records.chain[rows], records.draw[rows]
        coefficients = records.coefficients.take(rows, axis=0).astype(float)
        traces.mean[cells] = coefficients[:, 0] * unit  # the other columns are centred
        traces.sd[cells] = cohort.spread(child, coefficients, range(1, coefficients.shape[1])) * np.abs(unit)
    return traces


def _stage_dataset(result: Result, draws: Draws, cohort: Cohort) -> xr.Dataset:
    """The series of the levels or of the order chains, in the sampler's units but for the edges'."""
    levels, chains, kept, _ = draws.loss.shape
    labels = result.problem.data.responses.to_numpy(copy=True)
    probability = np.max([on_probability(draws, level) for level in range(levels)], axis=0)
    wanted = probability >= RARE
    room = max(0, _TREE_VALUES // (levels * chains * kept) - wanted.sum())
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
            tau = result.settings.taus[level] if draws is result.levels else 0.5
            traces[level] = edge_traces(draws, level, wanted, cohort, result.problem.maps.slopes(tau)[0])
        series["theta_mean"] = ("tau", "edge", "chain", "draw"), traces[:, 0]
        series["theta_sd"] = ("tau", "edge", "chain", "draw"), traces[:, 1]
        # One text label: ArviZ's summary fails on further coordinates along a dimension.
        coords["edge"] = [f"{parent} -> {child}" for parent, child in zip(parents, children, strict=True)]
    return xr.Dataset(series, coords, {"inference_library": "qdagx_torch"}).transpose("chain", "draw", ...)


def datatree(result: Result, cohort: Cohort) -> xr.DataTree:
    data, taus = result.problem.data, list(result.settings.taus)
    posterior = _stage_dataset(result, result.levels, cohort).assign_coords(tau=taus)
    units = result.problem.design.scale
    posterior["loss"] = posterior["loss"] * units
    if result.problem.model.fit_scale:
        posterior["scale"] = posterior["loss"].dims, result.levels.scale.transpose(1, 2, 0, 3) * units
    counts = {
        name: (("tau", "chain", "move"), getattr(result.levels, name).copy())
        for name in ("proposed", "accepted")
    }
    own = {"child": slice(len(data.given_responses))}  # an earlier row is no child
    posterior = posterior.isel(own)
    observed = {"individual": data.individuals.to_numpy(copy=True), "child": posterior["child"]}
    groups = {
        "posterior": posterior,
        "moves": xr.Dataset(counts, {"tau": taus, "chain": posterior["chain"], "move": list(MOVES)}),
        "observed_data": xr.Dataset({"y": (("individual", "child"), data.observed_y.copy())}, observed),
    }
    if result.guide is not None:
        groups["guide"] = _stage_dataset(result, result.guide, cohort).squeeze("tau").isel(own)
    return xr.DataTree.from_dict(groups)


class ConvergenceWarning(UserWarning):
    """The chains are too few, too short or too far apart for the fit to be relied on."""


def _room(draws: Draws) -> int:
    return int(np.clip(_MOST_VALUES // draws.loss[0, ..., 0].size, _FEWEST_SERIES, _MOST_SERIES))


def _spaced(draws: Draws, positions: np.ndarray) -> np.ndarray:
    """All the positions, or as many as are examined, evenly spaced."""
    return positions[spaced(len(positions), _room(draws))]


def _edge_series(stage: _Stage, edges: np.ndarray, cohort: Cohort) -> Iterator[_Batch]:
    """Two series for each of `edges`, which are flat positions in (parent, child)."""
    draws, level, apart = stage
    step = max(1, _HELD_VALUES // draws.loss[0, ..., 0].size)
    for start in range(0, len(edges), step):
        wanted = np.zeros((len(draws.edges),) * 2, dtype=bool)
        wanted.flat[edges[start : start + step]] = True
        for series in edge_traces(draws, level, wanted, cohort):
            yield series, apart[np.nonzero(wanted)[1]]


def _mixing(batches: Iterable[_Batch]) -> pd.DataFrame:
    parts = [
        statistics(series[own])
        for series, apart in batches
        for statistics, own in ((within_chains, apart), (across_chains, ~apart))
        if own.any()
    ]
    mixing = pd.DataFrame(np.hstack([np.empty((3, 0)), *parts]).T, columns=Mixing._fields)
    return mixing.assign(ess=np.fmin(mixing["ess_bulk"], mixing["ess_tail"]))


def _stages(result: Result) -> list[_Stage]:
    """The guide, if there is one, and then each level.

    A chain has a target of its own where it has its own imputed values, shifts, variant of a curve or order.
    """
    orders_differ, shifted = (result.arcs != result.arcs[0]).any(), bool(result.problem.shapes.shifts)
    apart = np.full(len(result.levels.edges), orders_differ or shifted or result.imputations is not None)
    apart[[child for _, child in result.problem.shapes.curves]] = True
    levels = [(result.levels, level, apart) for level in range(len(result.settings.taus))]
    return levels if result.guide is None else [(result.guide, 0, np.zeros_like(apart)), *levels]


def _statistics(cohort: Cohort, stage: _Stage) -> dict[str, float]:
    draws, level, apart = stage
    often = _spaced(draws, np.flatnonzero(on_probability(draws, level) >= RARE))
    children = _spaced(draws, np.arange(len(draws.edges)))
    count = edge_count(draws, level)[None], np.array([apart.any()])
    losses = draws.loss[level].transpose(2, 0, 1)[children], apart[children]
    mixing = _mixing(chain([count, losses], _edge_series(stage, often, cohort)))
    chains, pool, pair = agreement(chain_means(draws, level, of_share=True))
    return {
        "rhat_max": mixing["rhat"].max(),
        "ess_min": mixing["ess"].min(),
        "chain_agreement": chains,
        "pool_agreement": pool,
        "pair_agreement": pair,
        "rhat_median": mixing["rhat"].dropna().median(),  # or pandas 2 warns if all are NaN
        "ess_median": mixing["ess"].dropna().median(),
        "ess_bulk_min": mixing["ess_bulk"].min(),
        "ess_tail_min": mixing["ess_tail"].min(),
    }


def _selected_rhat(cohort: Cohort, stage: _Stage) -> float:
    """The worst over the mean strengths of all edges that are likelier than not, as any selected one is."""
    likely = np.flatnonzero(on_probability(*stage[:2]) > 0.5)
    return _mixing(islice(_edge_series(stage, likely, cohort), 0, None, 2))["rhat"].max()


def _acceptance(draws: Draws, level: int) -> dict[str, float]:
    proposed, accepted = draws.proposed[level].sum(axis=0), draws.accepted[level].sum(axis=0)
    rates = np.divide(accepted, proposed, out=np.full(len(MOVES), np.nan), where=proposed > 0)
    return {f"accept_{move}": rate for move, rate in zip(MOVES, rates, strict=True)}


def _drift(result: Result, guide: Draws) -> float:
    # Turning an edge whose direction is open changes two children's losses, but not their sum.
    loss = guide.loss[0].sum(axis=-1, dtype=float)
    return descent(loss, _MARGINAL_PARENT / min(len(result.problem.data.y), MOST_ROWS))


def diagnostics_table(result: Result, cohort: Cohort) -> pd.DataFrame:
    """A row for each level, without the rare edges. `cohort` is the fitted one."""
    found, guide = list(in_threads(partial(_statistics, cohort), _stages(result))), {}
    if result.guide is not None:
        guide = found.pop(0) | {"drift": _drift(result, result.guide)}
    rows = [
        {"tau": tau, **found[level], **_acceptance(result.levels, level)}
        for level, tau in enumerate(result.settings.taus)
    ]
    table = pd.DataFrame(rows).assign(**{f"guide_{name}": value for name, value in guide.items()})
    levels = _stages(result)[-len(table) :]
    table.insert(5, "rhat_selected", list(in_threads(partial(_selected_rhat, cohort), levels)))
    problems = [_problem(result, row) for row in table.to_dict("records")]
    table.insert(6, "reliable", [not problem for problem in problems])
    return table.assign(problem=problems)


def with_rare_edges(table: pd.DataFrame, result: Result, cohort: Cohort) -> pd.DataFrame:
    """The table with its worst figures taken over the rarely held edges too, the commonest of them first.

    They stay out of the medians, which their many all but constant series would flatter. So the verdict does
    not need them, and `fit` does not wait for them.
    """

    def rare_mixing(stage: _Stage) -> pd.DataFrame:
        draws, level, _ = stage
        rare = rare_edges(on_probability(draws, level))[: _room(draws)]
        return _mixing(_edge_series(stage, rare, cohort))

    table, found = table.copy(), list(in_threads(rare_mixing, _stages(result)))
    parts = {"": found} if result.guide is None else {"": found[1:], "guide_": found[:1]}
    for prefix, levels in parts.items():
        name = f"{prefix}rhat_max"
        table[name] = np.fmax(table[name].to_numpy(), [mixing["rhat"].max() for mixing in levels])
        for kind in ("ess", "ess_bulk", "ess_tail"):
            name = f"{prefix}{kind}_min"
            table[name] = np.fmin(table[name].to_numpy(), [mixing[kind].min() for mixing in levels])
    return table


def _problem(result: Result, row: dict[str, float]) -> str:
    """What is wrong with a level and what to change, or nothing."""
    if result.settings.draws < _FEWEST_DRAWS:
        return f"the chains are too short to be checked. Raise draws to {_FEWEST_DRAWS} at the very least."
    if result.settings.chains < _FEWEST_CHAINS:
        votes = " or that a direction is open" if result.orders is None else ""
        return f"a single chain cannot show that it is stuck{votes}. Raise chains."
    # A guide with too few draws for the figure has hardly run.
    if result.guide is not None and not row["guide_drift"] <= _GUIDE_DRIFT:
        return (
            "the guide's search of orders, which sets the directions, has not settled (see guide_drift). "
            "Raise warmup."
        )
    if row["rhat_median"] > _RHAT:
        return f"the chains have not settled (median R-hat above {_RHAT}). Raise warmup, and thin or draws."
    if row["rhat_selected"] > _SELECTED_RHAT:
        return (
            f"a selected edge has not mixed (rhat_selected above {_SELECTED_RHAT:g}). Raise warmup and thin."
        )
    if row["ess_median"] < _ESS:
        return f"the draws hold too little information (median ESS below {_ESS}). Raise draws or thin."
    if row["pair_agreement"] < _PAIR_AGREEMENT:
        return (
            f"two halves of the chains find different edges (pair_agreement below {_PAIR_AGREEMENT}). "
            "Raise chains and warmup, or give order or tiers."
        )
    return ""


class Diagnostics(pd.DataFrame):
    """A DataFrame that prints its main columns. Whatever is made from it is a plain one, and prints all."""

    def __repr__(self) -> str:
        main, notes = self._brief()
        return "\n".join([repr(main), *notes])

    def _repr_html_(self) -> str | None:
        main, notes = self._brief()
        table = main._repr_html_()
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)

    def _brief(self) -> tuple[pd.DataFrame, list[str]]:
        if not {"tau", "reliable", "problem"} <= set(self.columns):  # it was changed in place
            return pd.DataFrame(self), []
        minor = [name for name in self.columns if _MINOR.fullmatch(str(name))]
        rest = f"[{len(minor)} more columns: .T shows them all]"
        return self.drop(columns=minor).round(3), [*problem_lines(self), rest]


def problem_lines(table: pd.DataFrame) -> list[str]:
    return [
        f"At tau={', '.join(f'{tau:g}' for tau in rows['tau'])}: {problem}"
        for problem, rows in table[~table["reliable"]].groupby("problem", sort=False)
    ]


def warn_if_unreliable(table: pd.DataFrame) -> None:
    """One warning about a `diagnostics_table`, which points at the caller of the function that calls this."""
    if lines := problem_lines(table):
        message = " ".join(["This fit cannot be relied on.", *lines, "See fit.diagnostics()."])
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

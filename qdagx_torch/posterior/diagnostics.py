"""The series by which chains are judged, their export to ArviZ, and when a fit cannot be relied on."""

import html
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._threads import in_threads
from ..draws import MOVES, Draws, GuideTrace, Result
from ..guide.tuning import MOST_ROWS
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

# The table begins with the verdict, and then the statistics that its rules read.
MAIN_COLUMNS = (
    *("tau", "reliable", "problem"),
    *("guide_drift", "rhat_median", "rhat_selected", "ess_median", "pair_agreement"),
)

_Batch = tuple[np.ndarray, np.ndarray]  # (series, chain, draw), and for each series `_targets_differ`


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
        at = place[parents, child], records.chain[rows], records.draw[rows]
        coefficients = records.coefficients.take(rows, axis=0).astype(float)
        traces.mean[at] = coefficients[:, 0] * unit  # the other columns are centred
        traces.sd[at] = cohort.spread(child, coefficients, range(1, coefficients.shape[1])) * np.abs(unit)
    return traces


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
        theta[level] = edge_traces(draws, level, wanted, cohort, problem.maps.slopes(tau)[0])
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
        theta = edge_traces(guide.draws, 0, wanted, cohort, result.problem.maps.slopes(0.5)[0])
        series |= {"theta_mean": (by_edge, theta.mean), "theta_sd": (by_edge, theta.sd)}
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


class ConvergenceWarning(UserWarning):
    """The chains are too few, too short or too far apart for the fit to be relied on."""


def _most_series(draws: Draws) -> int:
    return int(np.clip(_MOST_VALUES // draws.loss[0, ..., 0].size, _FEWEST_SERIES, _MOST_SERIES))


def _examined(draws: Draws, positions: np.ndarray) -> np.ndarray:
    """All the positions, or as many as are examined, evenly spaced."""
    return positions[spaced(len(positions), _most_series(draws))]


def _targets_differ(result: Result) -> np.ndarray:
    """(child,) bool: whether the chains sample different posteriors, and so must not be compared.

    They do where each has its own imputed values, shifts, variant of a curve or order.
    """
    orders_differ, shifted = (result.arcs != result.arcs[0]).any(), bool(result.problem.shapes.shifts)
    differ = np.full(len(result.levels.edges), orders_differ or shifted or result.imputations is not None)
    differ[[child for _, child in result.problem.shapes.curves]] = True
    return differ


def _edge_series(result: Result, cohort: Cohort, level: int, edges: np.ndarray) -> Iterator[_Batch]:
    """Theta's means and its sds by turns, for `edges`, which are flat positions in (parent, child)."""
    draws, differ = result.levels, _targets_differ(result)
    step = max(1, _HELD_VALUES // draws.loss[0, ..., 0].size)
    for start in range(0, len(edges), step):
        wanted = np.zeros((len(draws.edges),) * 2, dtype=bool)
        wanted.flat[edges[start : start + step]] = True
        for series in edge_traces(draws, level, wanted, cohort):
            yield series, differ[np.nonzero(wanted)[1]]


def _mixing(batches: Iterable[_Batch]) -> pd.DataFrame:
    """A row for each series, with its R-hat and its effective sample sizes."""
    parts = [
        statistics(series[chosen])
        for series, differ in batches
        for statistics, chosen in ((within_chains, differ), (across_chains, ~differ))
        if chosen.any()
    ]
    mixing = pd.DataFrame(np.hstack([np.empty((3, 0)), *parts]).T, columns=Mixing._fields)
    return mixing.assign(ess=np.fmin(mixing["ess_bulk"], mixing["ess_tail"]))


def _statistics(result: Result, cohort: Cohort, level: int) -> dict[str, float]:
    draws, differ = result.levels, _targets_differ(result)
    probability = on_probability(draws, level)
    often = _examined(draws, np.flatnonzero(probability >= RARE))
    children = _examined(draws, np.arange(len(draws.edges)))
    count = edge_count(draws, level)[None], np.array([differ.any()])
    losses = draws.loss[level].transpose(2, 0, 1)[children], differ[children]
    mixing = _mixing(chain([count, losses], _edge_series(result, cohort, level, often)))
    # Any selected edge is likelier than not. Only the series of the mean strengths count.
    likely = _edge_series(result, cohort, level, np.flatnonzero(probability > 0.5))
    chains, pool, pair = agreement(chain_means(draws, level, of_share=True))
    return {
        "rhat_median": mixing["rhat"].dropna().median(),  # or pandas 2 warns if all are NaN
        # The worst, but for one in each hundred: so few edges in doubt lie far within any error rate.
        "rhat_selected": _mixing(islice(likely, 0, None, 2))["rhat"].dropna().quantile(0.99, "higher"),
        "ess_median": mixing["ess"].dropna().median(),
        "pair_agreement": pair,
        "rhat_max": mixing["rhat"].max(),
        "ess_min": mixing["ess"].min(),
        "chain_agreement": chains,
        "pool_agreement": pool,
        "ess_bulk_min": mixing["ess_bulk"].min(),
        "ess_tail_min": mixing["ess_tail"].min(),
        **_acceptance(draws, level),
    }


def _acceptance(draws: Draws, level: int) -> dict[str, float]:
    proposed, accepted = draws.proposed[level].sum(axis=0), draws.accepted[level].sum(axis=0)
    rates = np.divide(accepted, proposed, out=np.full(len(MOVES), np.nan), where=proposed > 0)
    return {f"accept_{move}": rate for move, rate in zip(MOVES, rates, strict=True)}


def _drift(result: Result, guide: GuideTrace) -> float:
    # Turning an edge whose direction is open changes two children's losses, but not their sum.
    loss = guide.loss.sum(axis=-1, dtype=float)
    return descent(loss, _MARGINAL_PARENT / min(len(result.problem.data.y), MOST_ROWS))


def diagnostics_table(result: Result, cohort: Cohort) -> pd.DataFrame:
    """A row for each level, without the rare edges. `cohort` is the fitted one."""
    taus, rows = result.settings.taus, []
    drift = {"guide_drift": _drift(result, result.guide)} if result.guide else {}
    statistics = in_threads(partial(_statistics, result, cohort), range(len(taus)))
    for tau, found in zip(taus, statistics, strict=True):
        problem = _problem(result, drift | found)
        rows.append({"tau": tau, "reliable": not problem, "problem": problem, **drift, **found})
    return pd.DataFrame(rows)


def with_rare_edges(table: pd.DataFrame, result: Result, cohort: Cohort) -> pd.DataFrame:
    """The table with its worst figures taken over the rarely held edges too, the commonest of them first.

    They stay out of the medians, which their many all but constant series would flatter. So the verdict does
    not need them, and `fit` does not wait for them.
    """

    def rare_mixing(level: int) -> pd.DataFrame:
        rare = rare_edges(on_probability(result.levels, level))[: _most_series(result.levels)]
        return _mixing(_edge_series(result, cohort, level, rare))

    table, levels = table.copy(), list(in_threads(rare_mixing, range(len(table))))
    table["rhat_max"] = np.fmax(table["rhat_max"].to_numpy(), [mixing["rhat"].max() for mixing in levels])
    for kind in ("ess", "ess_bulk", "ess_tail"):
        name = f"{kind}_min"
        table[name] = np.fmin(table[name].to_numpy(), [mixing[kind].min() for mixing in levels])
    return table


def _problem(result: Result, row: dict[str, float]) -> str:
    """What is wrong with a level and what to change, or nothing."""
    if result.settings.draws < _FEWEST_DRAWS:
        return f"the chains are too short to be checked. Raise draws to {_FEWEST_DRAWS} at the very least."
    if result.settings.chains < _FEWEST_CHAINS:
        votes = " or that a direction is open" if result.orders is None else ""
        return f"a single chain cannot show that it is stuck{votes}. Raise chains."
    # The drift is NaN if the guide has too few draws, and it has then hardly run.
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
        return "\n".join([main.to_string(), *notes])

    def _repr_html_(self) -> str | None:
        main, notes = self._brief()
        table = main._repr_html_()
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)

    def _brief(self) -> tuple[pd.DataFrame, list[str]]:
        if not {"tau", "reliable", "problem"} <= set(self.columns):  # it was changed in place
            return pd.DataFrame(self), []
        main = main_columns(self)
        rest = f"[{self.shape[1] - main.shape[1]} more columns: .T shows them all]"
        return main.round(3), [*problem_lines(self), rest]


def main_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Without `problem`, which is too long for a column: `problem_lines` gives it."""
    return table.filter(MAIN_COLUMNS).drop(columns="problem")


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

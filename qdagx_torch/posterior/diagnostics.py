"""When a fit's chains cannot be relied on, and the table that shows it. docs/checking.md has the rules."""

import html
import warnings
from functools import partial

import numpy as np
import pandas as pd

from .._threads import in_threads
from ..draws import MOVES, Draws, GuideTrace, Result
from ..guide.tuning import MOST_ROWS
from ..model.shapes import spaced
from .convergence import Mixing, across_chains, agreement, descent, within_chains
from .strengths import Cohort, pooled_draws
from .summaries import on_probability, pair_counts
from .traces import RARE, edge_count, edge_traces, rare_edges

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


def _mixing(series: np.ndarray, differ: np.ndarray) -> pd.DataFrame:
    """A row for each of (series, chain, draw), with its R-hat and effective sample sizes."""
    found = np.empty((3, len(series)))
    found[:, differ], found[:, ~differ] = within_chains(series[differ]), across_chains(series[~differ])
    return pd.DataFrame(found.T, columns=Mixing._fields).assign(ess=np.fmin(*found[1:]))


def _edge_mixing(result: Result, level: int, edges: np.ndarray, sds_in: Cohort | None = None) -> pd.DataFrame:
    """`_mixing` of the `edge_traces`, by edge."""
    differ, tables = _targets_differ(result), []
    for part in np.array_split(edges, 1 + len(edges) * pooled_draws(result) // _HELD_VALUES):
        tables.append(_mixing(edge_traces(result.levels, level, part, sds_in), differ[part % len(differ)]))
    return pd.concat(tables).set_axis(edges)


def _statistics(result: Result, fitted: Cohort, level: int) -> dict[str, float]:
    draws, differ, counts = result.levels, _targets_differ(result), pair_counts(result.levels, level)
    probability = counts.matrix(counts.draws.sum(axis=0) / pooled_draws(result), len(differ))
    # Any selected edge is likelier than not. Of those, only the series of the mean strengths count.
    often, likely = _examined(draws, np.flatnonzero(probability >= RARE)), np.flatnonzero(probability > 0.5)
    means = _edge_mixing(result, level, np.union1d(often, likely))
    children = _examined(draws, np.arange(len(differ)))
    totals = np.array([edge_count(draws, level), *draws.loss[level].transpose(2, 0, 1)[children]])
    parts = [_mixing(totals, np.r_[differ.any(), differ[children]]), means.loc[often]]
    mixing = pd.concat([*parts, _edge_mixing(result, level, often, fitted)])
    chains, pool, pair = agreement(counts.shares / result.settings.draws, len(differ))
    return {
        "rhat_median": mixing["rhat"].dropna().median(),  # or pandas 2 warns if all are NaN
        # The worst, but for one in each hundred: so few edges in doubt lie far within any error rate.
        "rhat_selected": means.loc[likely, "rhat"].dropna().quantile(0.99, "higher"),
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
        rare = np.sort(rare_edges(on_probability(result.levels, level))[: _most_series(result.levels)])
        return pd.concat([_edge_mixing(result, level, rare, sds_in) for sds_in in (None, cohort)])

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

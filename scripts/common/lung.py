"""The paper's tables for a lung cohort (its section 5), and what the paper reports in them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from qdagx_torch._answers import Fit, compare
from qdagx_torch.posterior.summaries import on_probability
from qdagx_torch.study.metrics import jaccard

# (parent, child): the edges that half the patients have at five levels. The paper prints child <- parent.
_BOTH = [
    ("BID", "BAK1"),
    ("COL6A1", "CAV1"),
    ("ERBB2", "EGFR"),
    ("MAP2K1", "MAPK1, MAPK3"),
    ("COL6A1", "MYH11"),
    ("PGR", "RPS6KB1"),
]
PAPER_EDGES = {
    "LUAD": [
        *_BOTH,
        ("AKT1S1", "BAD"),
        ("ERBB3", "BID"),
        ("CDH2", "GAPDH"),
        ("ERBB3", "JUN"),
        ("CHEK1", "PCNA"),
    ],
    "LUSC": [
        *_BOTH,
        ("AKT1S1", "AKT1, AKT2, AKT3"),
        ("PGR", "CAV1"),
        ("COL6A1", "CCNB1"),
        ("PGR", "MTOR"),
        ("FOXM1", "MYH11"),
        ("PGR", "RAD51"),
    ],
}
PAPER_HUBS = {
    "LUAD": {"in": ["CAV1", "GAPDH", "SHC1"], "out": ["ERBB3", "CHEK1", "MRE11A"]},
    "LUSC": {"in": ["GAPDH", "CAV1", "SHC1"], "out": ["ERBB3", "RAB11A, RAB11B", "PGR"]},
}
CLASSES = ["neither", "only mRNA", "only methylation", "both"]
_HALF = 0.5


def cohort_name(folder: Path) -> str:
    """The paper's name for the cohort if the folder's holds it, else the folder's."""
    own = folder.resolve().name
    return next((name for name in PAPER_EDGES if name in own.upper()), own)


def edge_verdicts(prevalence: xr.DataArray, edges: Sequence[tuple[str, str]]) -> pd.DataFrame:
    """Each edge under the paper's rule: half the patients have it, at most of the levels.

    The verdict is "found", "reversed", "undirected" if the pair passes only with both directions added up,
    or "absent". `forward` and `backward` are the mean prevalences over the levels.
    """
    rows = []
    for parent, child in edges:
        forward = prevalence.sel(parent=parent, child=child).to_numpy()
        backward = prevalence.sel(parent=child, child=parent).to_numpy()
        shares = {
            "found": forward * (forward > backward),  # chains that split evenly settle neither direction
            "reversed": backward * (backward > forward),
            "undirected": forward + backward,
        }
        verdict = next((name for name, share in shares.items() if np.mean(share >= _HALF) > 0.5), "absent")
        rows.append((parent, child, verdict, forward.mean(), backward.mean()))
    return pd.DataFrame(rows, columns=["parent", "child", "verdict", "forward", "backward"])


def hubs(prevalence: xr.DataArray) -> pd.DataFrame:
    """The top three by degree in the mean of the patients' graphs, at four or more levels in nine."""
    tables = []
    for degree, summed in (("in", "parent"), ("out", "child")):
        degrees = pd.DataFrame(prevalence.sum(summed).to_numpy(), columns=prevalence["child"].to_numpy())
        levels = ((degrees.rank(axis=1, ascending=False, method="min") <= 3) & (degrees > 0)).sum()
        table = pd.DataFrame({"degree": degree, "levels": levels, "mean_degree": degrees.mean()})
        tables.append(
            table[9 * levels >= 4 * len(degrees)].sort_values(["levels", "mean_degree"], ascending=False)
        )
    return pd.concat(tables).rename_axis("protein").reset_index()


def covariate_shares(fit: Fit, kinds: pd.Series, measure: str) -> pd.DataFrame:
    """(level, 4): the percentage of the patients' selected edges that each kind of covariate influences.

    A kind counts if, given that the edge is on, the `measure` of one of its columns is above a half.
    """
    # Where off edges keep no parameters, their draws count as 0 in the paper's score too.
    zero_when_off = measure != "paper" or not fit._result.levels.off_scores.shape[-1]
    rows = {}
    for level, tau in enumerate(fit.settings["taus"]):
        edges = fit.edges(tau=tau)
        ends = {
            end: xr.DataArray(edges[end].to_numpy(dtype=object), dims="edge") for end in ("parent", "child")
        }
        scores = fit.covariate_probability(tau=tau, measure=measure).isel(tau=0).sel(ends)
        places = (fit._result.problem.data.responses.get_indexer(edges[end]) for end in ends)
        on = on_probability(fit._result.levels, level)[tuple(places)][:, None]
        acts = scores.to_numpy() > _HALF * (on if zero_when_off else 1)
        kind = kinds[scores["covariate"].to_numpy()].to_numpy()
        weights = np.bincount(_classes(acts, kind), edges["prevalence"], minlength=4)
        rows[tau] = 100 * weights / (weights.sum() or np.nan)
    return pd.DataFrame.from_dict(rows, orient="index", columns=CLASSES).rename_axis("tau")


def shares_by_draw(fit: Fit, kinds: pd.Series) -> pd.Series:
    """As `covariate_shares` by the paper's score, over all levels, but read from one draw at a time.

    The paper gives each patient the graph of one draw, and does not say whether it averages the score.
    """
    result, weights = fit._result, np.zeros(len(CLASSES))
    kind = kinds[result.problem.data.x.columns].to_numpy()
    for child, records in enumerate(result.levels.edges):
        own = kind[[term.covariate for term in result.problem.design.terms(child)]]
        weights += np.bincount(_classes(records.scores > _HALF, own), records.share, minlength=4)
    return pd.Series(100 * weights / (weights.sum() or np.nan), CLASSES)


def _classes(acts: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Places in CLASSES, from (edge, column) flags and each column's kind."""
    return np.add(acts[:, kind == "mRNA"].any(axis=1), 2 * acts[:, kind == "methylation"].any(axis=1))


def agreement(first: Fit, second: Fit) -> dict[str, float]:
    """How alike two fits of the same data and levels are: the least and the mean over the levels."""
    rows = []
    for tau in first.settings["taus"]:
        one, other = (
            set(zip(edges["parent"], edges["child"], strict=True))
            for edges in (first.edges(tau=tau), second.edges(tau=tau))
        )
        shares = [fit.prevalence(tau=tau).to_numpy().ravel() for fit in (first, second)]
        pairs = jaccard(set(map(frozenset, one)), set(map(frozenset, other)))
        rows.append((np.corrcoef(shares)[0, 1], jaccard(one, other), pairs))
    table = pd.DataFrame(rows, columns=["correlation", "jaccard", "jaccard_pairs"])
    return {f"{name}_{how}": table[name].agg(how) for name in table for how in ("min", "mean")}


def cohorts_side_by_side(fits: Mapping[str, Fit], fdr: float) -> pd.DataFrame:
    """A row for each pair that `compare` tests in two fits, those that differ most surely first.

    Under a cohort's name stands "forwards", "backwards" or "open", if the pair is among its shared
    edges. The slopes and `q_value` are from the level that
    differs most surely, and `levels_differing` counts the levels with a q-value of at most `fdr`.
    """
    tests = compare(*fits.values()).sort_values("q_value", kind="stable")
    pairs = pd.Series(list(map(frozenset, zip(tests.parent, tests.child, strict=True))), tests.index)
    differing = (tests.q_value <= fdr).groupby(pairs, sort=False).transform("sum")
    table = tests.assign(levels_differing=differing)[~pairs.duplicated()].drop(columns="difference")
    for name, fit in fits.items():
        marks = {}
        for edge in fit.shared_edges().itertuples():
            marks[edge.parent, edge.child], marks[edge.child, edge.parent] = (
                ("open", "open") if edge.direction_open else ("forwards", "backwards")
            )
        table[name] = [marks.get(ends, "") for ends in zip(table.parent, table.child, strict=True)]
    slopes = {side: f"{name} slope" for side, name in zip(("first", "second"), fits, strict=True)}
    return table.rename(columns=slopes).reset_index(drop=True)

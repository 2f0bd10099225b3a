"""The paper's lung cancer study (its section 5), on a cohort in the authors' layout. See docs/studies.md.

The main fit is saved and the stability rows are written as they come; the same command again resumes.
Tables give the parent first, where the paper writes child <- parent. Beside fit.nc and the figures:

  shared-edges.csv      Edges that half the patients have, at five or more of the nine levels. The share is
                        the posterior mean; the paper counts one draw for each patient.
  covariate-shares.csv  The percentage of selected edges that mRNA, methylation, both or neither influence:
                        by the paper's score above 0.5, which needs no evidence, and by measure="variation".
  hubs.csv              Proteins among the top three by in-degree or out-degree, at four or more levels.
  paper-edges.csv       Each of the paper's edges: found, reversed, undirected (it passes only with both
                        directions added up) or absent.
  stability.csv         Each refit against the main fit: the correlation of prevalences, and Jaccard indices.
  diagnostics.csv       Fit.diagnostics().

Each refit has its own seed, and one of VARIANTS: the threshold's prior mean halved or doubled, or an edge's
prior odds divided or multiplied by five. --prior-chains makes them cheaper, but adds Monte Carlo error.
"""

import argparse
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from common import console, lung
from common.cohort import Cohort, kept_fit, read_cohort
from common.ledger import Ledger, Row, Trial, run_trials
from common.plug_in import each_way

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch._errors import require
from qdagx_torch._export import write_csv
from qdagx_torch.model.settings import as_model, threshold_mean

Edges = list[tuple[str, str]]

# Each gives the changes to the main fit's model, from that model, n and p.
VARIANTS: dict[str, Callable[[qd.Model, int, int], dict[str, Any]]] = {
    "seed": lambda model, n, p: {},
    "low-threshold": lambda model, n, p: {"threshold_mean": threshold_mean(model, n) / 2},
    "high-threshold": lambda model, n, p: {"threshold_mean": threshold_mean(model, n) * 2},
    "sparser": lambda model, n, p: {"edge_odds": 0.4 / p},
    "denser": lambda model, n, p: {"edge_odds": 10 / p},
}


def main_fit(cohort: Cohort, arguments: argparse.Namespace) -> qd.Fit:
    given = {
        "taus": arguments.taus,
        "seed": arguments.seed,
        "moves": arguments.moves,
        "model": arguments.model and as_model(arguments.model),
    }
    options = {name: value for name, value in given.items() if value is not None}
    options |= console.sampler_options(arguments)
    return kept_fit(cohort, arguments.fit or arguments.out / "fit.nc", options, arguments.cluster)


def stability(fit: qd.Fit, cohort: Cohort, edges: Edges, arguments: argparse.Namespace) -> pd.DataFrame:
    """A row for each variant: its agreement with the main fit, and its verdict on each of `edges`."""

    def score(other: qd.Fit) -> Iterator[Row]:
        verdicts = lung.edge_verdicts(each_way(other), edges).verdict
        size = {"edges_per_level": len(other.edges()) / len(fit.settings["taus"])}
        yield size | lung.agreement(fit, other) | dict(zip(map(arrow, edges), verdicts, strict=True))

    settings = {name: fit.settings[name] for name in ("taus", "chains", "warmup", "draws", "thin", "moves")}
    model, trials = fit.settings["model"], []
    main = console.describe(
        settings | {"seed": fit.seed, "model": "paper" if model == qd.Model.paper() else "default"}
    )
    for number, (name, changes) in enumerate(VARIANTS.items(), start=1):
        if name not in arguments.variants:
            continue
        job = {"y": cohort.y, "x": cohort.x, "covariates_of": cohort.covariates_of, **settings}
        job |= {
            "model": dataclasses.replace(model, **changes(model, *cohort.y.shape)),
            "seed": fit.seed + number,
        }
        job["device"] = arguments.device or "auto"
        if name != "seed" and arguments.prior_chains:
            job["chains"] = arguments.prior_chains
        key = {
            "cohort": arguments.folder.resolve().name,
            "main": main,
            "variant": name,
            "chains": job["chains"],
        }
        trials.append(Trial(key, [job], score))
    ledger = Ledger(arguments.out / "stability.csv")
    return run_trials(trials, ledger, partial(qd.fit_many, cluster=arguments.cluster))


def arrow(edge: tuple[str, str]) -> str:
    return " -> ".join(edge)


def figures(fit: qd.Fit, edges: Edges, patient: int, folder: Path) -> None:
    label = fit._result.problem.data.individuals[patient]
    pairs = [ends for edge in edges if edge[0] == "COL6A1" for ends in (edge, edge[::-1])]
    drawings: dict[str, Callable[[], Any]] = {
        "patient": lambda: plots.graphs(fit, individual=label, size="out")[0],
        "aggregate": lambda: plots.graphs(fit, size="in")[0],
        "aggregate-out-degree": lambda: plots.graph(fit, size="out"),
        "prevalence": lambda: plots.prevalence(fit, pairs or None),
    }
    pyplot = require("matplotlib.pyplot", "study")
    for name, draw in drawings.items():
        figure = draw().figure
        figure.savefig(folder / f"{name}.png", dpi=100)
        pyplot.close(figure)


def main() -> None:
    parser = console.study_parser(__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="laid out like the authors' LUAD_Data")
    add("--out", type=Path, default=Path("lung-study"), help="the folder for tables and figures")
    add("--fit", type=Path, help="the main fit: read if it exists, else written; default: OUT/fit.nc")
    add("--model", choices=("default", "paper"))
    add("--moves", choices=("default", "paper"))
    add("--taus", type=console.levels)
    add("--seed", type=int, help="default: 0")
    add("--variants", nargs="*", choices=list(VARIANTS), default=list(VARIANTS), help="refits; default: all")
    add(
        "--prior-chains",
        type=console.count,
        help="chains of the refits under other priors; default: as the main",
    )
    add("--patient", type=console.count, default=1, help="the row whose graphs are drawn, from 1")
    add(
        "--paper",
        choices=list(lung.PAPER_EDGES),
        help="whose edges to compare; default: from the folder's name",
    )
    add("--cluster", help="a Ray address")
    arguments = parser.parse_args()
    require("matplotlib", "study")
    cohort = read_cohort(arguments.folder)
    if arguments.patient > len(cohort.y):
        parser.error(f"--patient: the cohort has {len(cohort.y)} rows")
    name = arguments.paper or lung.cohort_name(arguments.folder)
    published = [edge for edge in lung.PAPER_EDGES.get(name, []) if set(edge) <= set(cohort.y)]
    fit = main_fit(cohort, arguments)
    arguments.out.mkdir(parents=True, exist_ok=True)

    def report(file: str, title: str, table: pd.DataFrame) -> None:
        write_csv(table, arguments.out / f"{file}.csv")
        console.show(title, table)

    report("diagnostics", "Diagnostics", fit.diagnostics())
    report("shared-edges", "Edges in at least half the patients, at most levels", fit.shared_edges())
    shares = {
        measure: lung.covariate_shares(fit, cohort.kinds, measure).agg(["mean", "std"])
        for measure in ("paper", "variation")
    }
    shares = pd.concat(shares, names=["measure", "over levels"]).reset_index()
    report("covariate-shares", "Percentage of edges that each kind of covariate influences", shares)
    report("hubs", "Hubs", lung.hubs(each_way(fit)))
    figures(fit, published, arguments.patient - 1, arguments.out)
    verdicts = lung.edge_verdicts(each_way(fit), published)
    if arguments.variants:
        rows = stability(fit, cohort, published, arguments).set_index("variant")
        arrows = list(map(arrow, published))
        console.show(
            "Refits beside the main fit", rows.drop(columns=["cohort", "main", *arrows]).reset_index()
        )
        verdicts = verdicts.join(rows[arrows].T.reset_index(drop=True))
    if published:
        report("paper-edges", f"The paper's {name} edges, here and in each refit", verdicts)


if __name__ == "__main__":
    console.run(main)

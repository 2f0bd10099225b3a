"""Why the lung study agrees with the paper or does not: one change at a time. See docs/studies.md.

Every fit has the nine levels. Those of the paper's model have one chain, as the paper's do.

  paper                 the paper's model at the paper's length: 5,000 sweeps
  paper-moves           the same with the paper's own moves
  short                 the paper's model with another seed and 750 sweeps: the control for the next five
  shuffled-covariates   the patients' covariates are dealt out at random, so that no edge depends on them
  shuffled-proteins     each protein is dealt out apart, so that there is no edge
  centred               each protein has a mean of 0
  standardised          and an sd of 1
  fitted-scale          the likelihood's scale is fitted, where the paper holds it at 1
  default               the default model
  default-shuffled      the default model with shuffled covariates
  default-threshold     the default model with the paper's threshold, in the proteins' own units; four chains

experiments.csv has a row for each cohort and experiment:

  shared                edges that half the patients have, at five or more levels
  upwards               the share of those whose child has the larger sd
  found, ..., absent    the verdicts on the paper's edges, as in lung_study.py
  in_hubs, out_hubs     as in lung_study.py; `paper_hubs` counts those that are among the paper's six
  in_by_sd, out_by_sd   the rank correlation of the proteins' mean degree with their sd
  mean: ...             the percentages of covariate-shares.csv, by the paper's score
  draw: ...             the same from one draw at a time, among edges that some covariate influences
  varying               the percentage of selected edges with a covariate in covariate_effects()

With two cohorts, cohorts.csv has what their default fits share and where qd.compare tells them apart.

The fits are kept in OUT/fits, where lung_study.py --fit can read them; they take up to 0.5 GB each. The same
command again runs only what is missing.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import console, lung
from common.cohort import Cohort, kept_fit, read_cohort
from common.ledger import Ledger, Row
from common.plug_in import each_way

import qdagx_torch as qd
from qdagx_torch._export import write_csv

VERDICTS = ("found", "reversed", "undirected", "absent")
FDR = 0.1


def shuffled_covariates(cohort: Cohort) -> Cohort:
    return dataclasses.replace(cohort, x=cohort.x.sample(frac=1, random_state=0).set_axis(cohort.x.index))


def shuffled_proteins(cohort: Cohort) -> Cohort:
    values = np.random.default_rng(0).permuted(cohort.y.to_numpy(), axis=0)
    return dataclasses.replace(cohort, y=pd.DataFrame(values, cohort.y.index, cohort.y.columns))


def centred(cohort: Cohort) -> Cohort:
    return dataclasses.replace(cohort, y=cohort.y - cohort.y.mean())


def standardised(cohort: Cohort) -> Cohort:
    return dataclasses.replace(cohort, y=centred(cohort).y / cohort.y.std())


class Experiment(NamedTuple):
    options: dict[str, Any]
    change: Callable[[Cohort], Cohort] = lambda cohort: cohort


PAPER = {"model": qd.Model.paper(), "chains": 1, "warmup": 2500, "draws": 250, "thin": 10}
SHORT = {"model": qd.Model.paper(), "chains": 1, "seed": 1}
EXPERIMENTS = {
    "paper": Experiment(PAPER),
    "paper-moves": Experiment(PAPER | {"moves": "paper"}),
    "short": Experiment(SHORT),
    "shuffled-covariates": Experiment(SHORT, shuffled_covariates),
    "shuffled-proteins": Experiment(SHORT, shuffled_proteins),
    "centred": Experiment(SHORT, centred),
    "standardised": Experiment(SHORT, standardised),
    "fitted-scale": Experiment(SHORT | {"model": dataclasses.replace(qd.Model.paper(), fit_scale=True)}),
    "default": Experiment({}),
    "default-shuffled": Experiment({}, shuffled_covariates),
    "default-threshold": Experiment({"model": qd.Model(standardize=False, threshold_mean=1), "chains": 4}),
}


def measure(fit: qd.Fit, cohort: Cohort, name: str) -> Row:
    """`cohort` is as published, so that the sds are the proteins' own in every experiment."""
    prevalence, shared, sd = each_way(fit), fit.shared_edges(), cohort.y.std()
    published = [edge for edge in lung.PAPER_EDGES.get(name, []) if set(edge) <= set(cohort.y)]
    verdicts = lung.edge_verdicts(prevalence, published).verdict
    upwards = pd.Series(sd[shared.child].to_numpy() > sd[shared.parent].to_numpy())
    row: dict[str, Any] = {"shared": len(shared), "upwards": upwards.mean()}
    row |= {verdict: (verdicts == verdict).sum() for verdict in VERDICTS} | {"paper_hubs": 0}
    hubs = lung.hubs(prevalence)
    for degree, summed in (("in", "parent"), ("out", "child")):
        own = hubs.protein[hubs.degree == degree]
        row[f"{degree}_hubs"] = "; ".join(own)
        row["paper_hubs"] += own.isin(lung.PAPER_HUBS.get(name, {}).get(degree, [])).sum()
        row[f"{degree}_by_sd"] = prevalence.sum(summed).mean("tau").to_series().corr(sd, method="spearman")
    by_draw = lung.shares_by_draw(fit, cohort.kinds).drop("neither")
    row |= lung.covariate_shares(fit, cohort.kinds, "paper").mean().add_prefix("mean: ").to_dict()
    row |= (100 * by_draw / by_draw.sum()).add_prefix("draw: ").to_dict()
    varying = fit.covariate_effects(FDR).drop_duplicates(["tau", "parent", "child"])
    return row | {"varying": 100 * len(varying) / (len(fit.edges(FDR)) or np.nan)}


def main() -> None:
    parser = console.study_parser(__doc__)
    add = parser.add_argument
    add("folders", nargs="+", type=Path, help="laid out like the authors' LUAD_Data")
    add("--experiments", nargs="+", choices=list(EXPERIMENTS), default=list(EXPERIMENTS), metavar="NAME")
    add("--taus", type=console.levels)
    add("--out", type=Path, default=Path("lung-experiments"), help="the folder for fits and tables")
    arguments = parser.parse_args()
    cohorts = {lung.cohort_name(folder): read_cohort(folder) for folder in arguments.folders}
    if len(cohorts) < len(arguments.folders):
        parser.error("two folders name the same cohort: rename one")
    given = console.sampler_options(arguments) | ({"taus": arguments.taus} if arguments.taus else {})

    def fit_of(name: str, experiment: str) -> qd.Fit:
        options, change = EXPERIMENTS[experiment]
        path = arguments.out / "fits" / f"{name}-{experiment}.nc"
        return kept_fit(change(cohorts[name]), path, options | given)

    ledger = Ledger(arguments.out / "experiments.csv")
    keys = [
        {"cohort": name, "experiment": experiment, "settings": console.describe(given)}
        for experiment in dict.fromkeys(arguments.experiments)
        for name in cohorts
    ]
    for key in keys:
        if key not in ledger:
            name = key["cohort"]
            ledger.add(key, [measure(fit_of(name, key["experiment"]), cohorts[name], name)])
    console.show("Experiments", ledger.select(keys).drop(columns="settings"))
    if len(cohorts) == 2 and "default" in arguments.experiments:
        table = lung.cohorts_side_by_side({name: fit_of(name, "default") for name in cohorts}, FDR)
        write_csv(table, arguments.out / "cohorts.csv")
        console.show("Pairs that differ between the cohorts", table[table.levels_differing > 0])


if __name__ == "__main__":
    console.run(main)

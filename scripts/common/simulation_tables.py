"""The simulation study's tables and figures, from its rows."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qdagx_torch._errors import require

from .console import Target
from .paper_metrics import METRICS

ERRORS = ["beta_norm", "theta_norm", "mse"]  # they span orders of magnitude, so means of them are geometric
TITLES = {
    **{
        f"{rate}_{axis}": f"{rate.upper()}, {name}"
        for rate in ("tpr", "fpr", "auc")
        for axis, name in (("y", "edges"), ("x", "covariates"))
    },
    "beta_norm": "error in beta",
    "theta_norm": "error in theta",
    "mse": "adjusted MSE",
}
CLOSE_RATE, CLOSE_RATIO = 0.05, 2.0  # how the paper's "matches" and "competitive" are read here


def summary(rows: pd.DataFrame, by: Sequence[str], measures: Sequence[str]) -> pd.DataFrame:
    """A row for each group: each measure's mean and, as `*_se`, its standard error.

    The levels of a replicate share their data, so they are averaged first. Means of ERRORS are geometric,
    and their standard errors are relative.
    """
    values = rows.reindex(columns=measures)
    errors = values.columns.intersection(ERRORS)
    values[errors] = np.log(values[errors])
    replicates = values.groupby([rows[name] for name in (*by, "replicate")], sort=False).mean()
    groups = replicates.groupby(list(by), sort=False)
    means = groups.mean()
    means[errors] = np.exp(means[errors])
    table = means.join(groups.sem().add_suffix("_se")).assign(replicates=groups.size())
    return table[["replicates", *(name + end for name in measures for end in ("", "_se"))]]


def claims(means: pd.DataFrame) -> Iterator[Target]:
    """The paper's claims as ranges, for one setting and model."""
    ours, oracle = means.loc["qDAGx"], means.loc["oracle"]
    wrong = means[means.index.str.startswith("misspecified")]
    for metric in ("tpr_y", "auc_y", "auc_x"):
        yield Target(
            f"{TITLES[metric]} matches the oracle's: difference", ours[metric] - oracle[metric], -CLOSE_RATE
        )
    yield Target(
        "TPR, covariates is far above the misspecified: difference",
        ours.tpr_x - wrong.tpr_x.max(),
        CLOSE_RATE,
    )
    for metric in ("beta_norm", "theta_norm"):
        best = min(oracle[metric], wrong[metric].min())
        yield Target(f"{TITLES[metric]} is the lowest: ratio to the next", ours[metric] / best, most=1)
    yield Target(
        "adjusted MSE is competitive with the oracle's: ratio", ours.mse / oracle.mse, most=CLOSE_RATIO
    )

    def worse(one: pd.Series, other: pd.Series, metric: str) -> bool:
        return one[metric] < other[metric] if metric[:3] in ("tpr", "auc") else one[metric] > other[metric]

    for name, row in wrong.iterrows():
        worst = sum(worse(row, ours, metric) and worse(row, oracle, metric) for metric in METRICS)
        yield Target(f"{name} is the worst in all nine metrics: count", worst, len(METRICS))
    if "lasso" in means.index:
        poorer = ("fpr_y", "auc_y", "auc_x", "mse")
        count = sum(worse(means.loc["lasso"], oracle, metric) for metric in poorer)
        yield Target("lasso trails the oracle in edge FPR, both AUCs and MSE: count", count, len(poorer))


def nine_panels(rows: pd.DataFrame, title: str, path: Path) -> None:
    """Each metric by level: the mean over replicates, and one sd either side."""
    figure = require("matplotlib.figure", "study").Figure(figsize=(11, 9), layout="constrained")
    panels = figure.subplots(3, 3, sharex=True).ravel()
    for place, (method, own) in enumerate(rows.groupby("method", sort=False)):
        for axes, metric in zip(panels, METRICS, strict=True):
            values = (np.log10(own[metric]) if metric in ERRORS else own[metric]).groupby(own.tau)
            mean, style = values.mean(), {"marker": "osD^vP"[place % 6], "markersize": 4, "linewidth": 1}
            axes.errorbar(mean.index + 0.008 * (place - 2), mean, values.std(), label=method, **style)
            axes.set_title(TITLES[metric] + (" (log10)" if metric in ERRORS else ""))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.supxlabel("quantile level")
    figure.suptitle(title)
    figure.savefig(path, dpi=100)

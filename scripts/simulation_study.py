"""The paper's simulation study (its section 4). See docs/studies.md.

Without options it runs the paper's twelve settings with 25 replicates, under both models, in float64. Each
replicate draws a new graph, where the paper keeps one for each setting. The misspecified order is a uniform
draw among those at Kendall's tau 0.25 (q=2) or 0.5 (q=5) from the truth.

simulation.csv has a row for each fit and level, with the metrics of common/paper_metrics.py, and
order_agreement: the share of true edges that run forwards in the method's order. The printed tables are means
over replicates and levels, geometric for the errors. The paper gives its claims no tolerance: here a rate
"matches" within 0.05, and an error is "competitive" within a factor of 2.

Rows go to the file as they come; the same command again runs only what is missing. After a change to the
code, delete the --out folder.
"""

import argparse
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import console
from common.console import Target
from common.lasso import fit_lasso
from common.ledger import Ledger, Row, Trial, run_trials
from common.orders import misspecified_order, order_agreement, variance_order
from common.paper_metrics import METRICS, adjusted_mse, estimation_norm, selection_rates
from common.plug_in import plug_in

import qdagx_torch as qd
from qdagx_torch._errors import require
from qdagx_torch.study.simulate import true_covariates, true_quantiles, true_theta

SETTINGS = list(itertools.product((100, 250), (25, 50, 100), (2, 5)))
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


def positions(data: qd.Simulation) -> list[int]:
    return data.y.columns.get_indexer(data.order).tolist()


def by_covariate(values: np.ndarray) -> np.ndarray:
    return np.moveaxis(values, -1, 0)


def common_metrics(
    data: qd.Simulation,
    tau: float,
    order: Sequence[int],
    edges: Sequence[np.ndarray],
    covariates: Sequence[np.ndarray],
    quantiles: np.ndarray,
) -> dict[str, float]:
    """`edges` and `covariates` each hold the scores, then the selection if the method makes its own."""
    truth = data.coefficients(tau).values[0]
    rates = selection_rates(truth, *(np.broadcast_to(values, truth.shape) for values in edges))
    rates += selection_rates(*map(by_covariate, (true_covariates(data), *covariates)))
    return {
        "tau": tau,
        **dict(zip(METRICS, rates, strict=False)),
        "mse": adjusted_mse(true_quantiles(data, tau)[0], quantiles, positions(data)),
        "order_agreement": order_agreement(order, truth.any(axis=0)),
    }


def score_fit(data: qd.Simulation, fit: qd.Fit, *, order: list[int] | None) -> Iterator[Row]:
    norm = partial(estimation_norm, order_known=order is not None)
    order = order or data.y.columns.get_indexer(fit.order()).tolist()
    for level, tau in enumerate(fit.settings["taus"]):
        estimate = plug_in(fit, level)
        edges = fit.edge_probability(tau=tau).values[0]
        covariates = fit.covariate_probability(tau=tau, measure="paper").values[0]
        yield common_metrics(data, tau, order, [edges], [covariates], estimate.quantiles) | {
            "beta_norm": norm(data.coefficients(tau).values[0], estimate.beta),
            "theta_norm": norm(true_theta(data, tau)[0], estimate.theta),
        }


def score_lasso(data: qd.Simulation, order: list[int], taus: Sequence[float]) -> Iterator[Row]:
    y, x = data.y.to_numpy(), np.asarray(data.x)
    lasso = fit_lasso(y, x, order, taus)
    for tau, entry, kept, quantiles in zip(
        taus, lasso.entry, lasso.weights != 0, lasso.predict(y, x), strict=True
    ):
        edges, covariates = (entry.max(axis=-1), kept.any(axis=-1)), (entry[..., 1:], kept[..., 1:])
        yield common_metrics(data, tau, order, edges, covariates, quantiles)


def trials(size: tuple[int, int, int], replicate: int, arguments: argparse.Namespace) -> Iterator[Trial]:
    data, taus = qd.simulate(*size, arguments.design, seed=replicate), arguments.taus
    options = console.sampler_options(arguments)
    key = {"design": arguments.design, **dict(zip("npq", size, strict=True)), "replicate": replicate}
    key["taus"] = " ".join(map(str, taus))
    orders: dict[str, list[int] | None] = {"qDAGx": None, "oracle": positions(data)}
    for kendall in arguments.kendall or [0.25 if size[2] <= 2 else 0.5]:
        orders[f"misspecified {kendall}"] = misspecified_order(positions(data), kendall, replicate)
    for model, (method, order) in itertools.product(dict.fromkeys(arguments.models), orders.items()):
        job = {"y": data.y, "x": data.x, "taus": taus, "model": model, "dtype": "float64", "seed": replicate}
        job |= options | {"order": order and list(data.y.columns[order])}
        own = {"model": model, "method": method, "settings": console.describe(options)}
        yield Trial(key | own, [job], partial(score_fit, data, order=order))
    for method, order in (
        ("lasso", positions(data)),
        ("sort by variance", variance_order(data.y.to_numpy())),
    ):
        own = {"model": "baseline", "method": method, "settings": "default"}
        yield Trial(key | own, [], partial(score_lasso, data, order, taus))


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each method: means over replicates and levels."""
    means = rows.groupby("method", sort=False)[[*METRICS, "order_agreement"]].mean()
    means[ERRORS] = np.exp(np.log(rows[ERRORS]).groupby(rows.method).mean())
    return means


def claims(means: pd.DataFrame) -> Iterator[Target]:
    """The paper's claims as ranges, for one setting and model."""
    ours, oracle, lasso = (means.loc[method] for method in ("qDAGx", "oracle", "lasso"))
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
    poorer = ("fpr_y", "auc_y", "auc_x", "mse")
    count = sum(worse(lasso, oracle, metric) for metric in poorer)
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


def setting(text: str) -> tuple[int, int, int]:
    n, p, q = map(console.count, text.split(","))
    return n, p, q


def main() -> None:
    parser = console.study_parser(__doc__)
    add = parser.add_argument
    add(
        "--settings",
        nargs="+",
        type=setting,
        default=SETTINGS,
        metavar="N,P,Q",
        help="default: the paper's 12",
    )
    add("--replicates", type=console.count, default=25)
    add("--models", nargs="+", choices=("paper", "default"), default=["paper", "default"])
    add("--kendall", nargs="+", type=float, help="of the wrong orders; default: 0.25 up to q=2, else 0.5")
    add("--taus", type=console.levels, default=console.LEVELS)
    add("--design", choices=("paper", "bounded"), default="paper")
    add("--cluster", help="a Ray address")
    add("--out", type=Path, default=Path("simulation-study"), help="the folder for results and figures")
    arguments = parser.parse_args()
    require("highspy", "study")
    require("matplotlib", "study")
    cases = itertools.product(dict.fromkeys(arguments.settings), range(arguments.replicates))
    rows = run_trials(
        [trial for size, replicate in cases for trial in trials(size, replicate, arguments)],
        Ledger(arguments.out / "simulation.csv"),
        partial(qd.fit_many, cluster=arguments.cluster),
    )
    for ((n, p, q), own), model in itertools.product(rows.groupby(list("npq")), arguments.models):
        own = own[own.model.isin([model, "baseline"])]
        title = f"n={n}, p={p}, q={q}, model={model}, {arguments.replicates} replicate(s)"
        console.show(title, summary(own).reset_index())
        console.show("The paper's claims", console.target_table(claims(summary(own))))
        nine_panels(
            own, title, arguments.out / f"simulation-{arguments.design}-{n}-{p}-{q}-{model}-model.png"
        )


if __name__ == "__main__":
    console.run(main)

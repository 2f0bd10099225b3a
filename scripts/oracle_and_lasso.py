"""Why the oracle does not beat the lasso on edges in the paper's design. See docs/studies.md.

Every method is told the true order, at the one setting where the paper compares the two, and at the median.
Each experiment removes one suspect:

  the oracle    a run of the paper's length, 20,000 sweeps; or the default model
  the lasso     the paper's formula, with a penalty on the features as given, whose path must go lower
  the measure   the true graph given to everyone, which is the best that one graph for all can do; and the AUC
                of faint and of clear edges apart. An edge is faint if the median size of its term is under a
                quarter of the median interquartile range of its child, given the parents.
  the design    the same graph and curves, with each response scaled to an sd of 1 before it acts;
                without the long run

rows.csv gains rows as they come, and the same command again runs only what is missing. summary.csv has their
means and standard errors.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import console
from common.lasso import fit_lasso
from common.ledger import Ledger, Row, Trial, run_trials
from common.paper_metrics import METRICS, selection_rates
from common.simulation_rows import by_covariate, positions
from common.simulation_tables import summary

import qdagx_torch as qd
from qdagx_torch._export import write_csv
from qdagx_torch.study.simulate import true_covariates, true_edges

ORACLES: dict[str, dict[str, Any]] = {
    "oracle": {"model": "paper"},
    "oracle, 20,000 sweeps": {"model": "paper", "warmup": 10_000, "draws": 1000, "thin": 10},
    "oracle, default model": {"model": "default"},
}
MEASURES = [*METRICS[:6], "auc_clear", "auc_faint", "faint", "reliable"]
FAINT = 0.25


def rescaled(data: qd.Simulation, seed: int) -> qd.Simulation:
    """New responses from the same edges, each with an sd of 1. `coefficients` leaves that scaling out."""
    rng, y = np.random.default_rng(seed), data.y.to_numpy(copy=True)
    for child in positions(data)[1:]:
        own, tau = [edge for edge in true_edges(data) if edge.child == child], rng.uniform(size=len(y))
        y[:, child] = 2 * tau + sum(edge.coefficient(tau) * y[:, edge.parent] for edge in own)
        y[:, child] /= y[:, child].std()
    return dataclasses.replace(data, y=pd.DataFrame(y, columns=data.y.columns))


def faint_edges(data: qd.Simulation) -> np.ndarray:
    """(parent, child). Both sizes are taken before any rescaling of the child, which cancels."""
    lower, middle, upper = data.coefficients([0.25, 0.5, 0.75]).values * data.y.to_numpy()[:, :, None]
    noise = np.median(np.abs(1 + (upper - lower).sum(axis=1)), axis=0)  # the intercept's range is 1
    sizes = np.ma.median(np.ma.masked_equal(np.abs(middle), 0), axis=0)
    return (sizes < FAINT * noise).filled(False)


def rates(data: qd.Simulation, edges: list[np.ndarray], covariates: list[np.ndarray]) -> Row:
    """`edges` and `covariates` each hold the scores, then the selection if the method makes its own."""
    truth, faint = data.coefficients(0.5).values[0] != 0, faint_edges(data)
    score, *selection = (np.broadcast_to(values, truth.shape) for values in edges)
    values = selection_rates(truth, score, *selection)
    values += selection_rates(*map(by_covariate, (true_covariates(data), *covariates)))
    return dict(zip(METRICS, values, strict=False)) | {
        "auc_clear": selection_rates(truth, score, ignored=truth & faint)[2],
        "auc_faint": selection_rates(truth, score, ignored=truth & ~faint)[2],
        "faint": faint.sum() / truth.any(axis=0).sum(),
    }


def score_oracle(data: qd.Simulation, fit: qd.Fit) -> list[Row]:
    edges, covariates = fit.edge_probability(), fit.covariate_probability(measure="paper")
    reliable = int(fit.diagnostics().reliable.all())
    return [{**rates(data, [edges.values[0]], [covariates.values[0]]), "reliable": reliable}]


def score_lasso(data: qd.Simulation, **options: Any) -> list[Row]:
    lasso = fit_lasso(data.y.to_numpy(), np.asarray(data.x), positions(data), [0.5], **options)
    entry, kept = lasso.entry[0], lasso.weights[0] != 0
    return [rates(data, [entry.max(axis=-1), kept.any(axis=-1)], [entry[..., 1:], kept[..., 1:]])]


def score_truth(data: qd.Simulation) -> list[Row]:
    union = data.coefficients(0.5).values[0].any(axis=0)
    return [rates(data, [union, union], [true_covariates(data)])]


def trials(size: list[int], replicate: int, options: dict[str, Any]) -> Iterator[Trial]:
    given = qd.simulate(*size, "paper", seed=replicate)
    for design, data in (("paper", given), ("rescaled", rescaled(given, replicate))):
        key = {"design": design, **dict(zip("npq", size, strict=True)), "replicate": replicate}
        key["settings"] = console.describe(options)
        job = {"y": data.y, "x": data.x, "order": data.order, "taus": 0.5, "chains": 2, "dtype": "float64"}
        for method, own in ORACLES.items():
            if design == "paper" or "warmup" not in own:
                jobs = [job | own | options | {"seed": replicate}]
                yield Trial(key | {"method": method}, jobs, partial(score_oracle, data))
        for method, score in (
            ("lasso", score_lasso),
            ("lasso, the paper's formula", partial(score_lasso, raw=True, penalties=25)),
            ("the true graph, for everyone", score_truth),
        ):
            yield Trial(key | {"method": method}, [], partial(score, data))


def main() -> None:
    parser = console.study_parser(__doc__)
    add = parser.add_argument
    add("--size", nargs=3, type=console.count, default=[250, 25, 5], metavar=("N", "P", "Q"))
    add("--replicates", type=console.count, default=8)
    add("--out", type=Path, default=Path("oracle-and-lasso"), help="the folder for the results")
    arguments = parser.parse_args()
    options = console.sampler_options(arguments)
    planned = [trial for k in range(arguments.replicates) for trial in trials(arguments.size, k, options)]
    rows = run_trials(planned, Ledger(arguments.out / "rows.csv"), qd.fit_many)
    table = summary(rows, ["design", "method"], MEASURES).reset_index()
    write_csv(table, arguments.out / "summary.csv")
    console.show("Means over the replicates", table[["design", "method", *MEASURES]])


if __name__ == "__main__":
    console.run(main)

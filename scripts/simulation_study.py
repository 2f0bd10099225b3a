"""The paper's simulation study (its section 4). See docs/studies.md.

Without options it runs the paper's twelve settings with 25 replicates, under both models, in float64, with
two chains for the paper's model and four for the default. Each replicate draws a new graph, where the paper
keeps one for each setting. The misspecified order is a uniform draw among those at Kendall's tau 0.25 (q=2)
or 0.5 (q=5) from the truth.

  designs.csv     The paper's design at each setting, over 25 data sets: the median of the largest value, the
                  share of data sets that overflow, and the share of true edges that sorting by variance puts
                  forwards. A data set overflows if float64 rounds a value by more than the intercept's noise.
                  Where most do, the bounded design takes its place.
  simulation.csv  A row for each method and level: the metrics of common/paper_metrics.py, and the share of
                  true edges that run forwards in the method's order. A fit adds its diagnostics, and counts
                  of the arrows in edges(). The baselines are the lasso, in the true order or by variance.
  summary.csv     Means over replicates and levels, geometric for the errors, with standard errors.

The paper gives its claims no tolerance: here a rate "matches" within 0.05, and an error is "competitive"
within a factor of 2.

Rows go to the file as they come; the same command again runs only what is missing. After a change to the
code, delete the --out folder.
"""

import argparse
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import console
from common.ledger import Ledger, Row, Trial, run_trials
from common.orders import misspecified_order, order_agreement, variance_order
from common.paper_metrics import METRICS
from common.simulation_rows import positions, score_fit, score_lasso
from common.simulation_tables import claims, nine_panels, summary

import qdagx_torch as qd
from qdagx_torch._errors import require
from qdagx_torch._export import write_csv

Size = tuple[int, int, int]

SETTINGS = list(itertools.product((100, 250), (25, 50, 100), (2, 5)))
CHAINS = {"paper": 2, "default": 4}
MEASURES = [*METRICS, "order_agreement", "reliable"]
PAPER_REPLICATES = 25


def paper_design(size: Size) -> Row:
    """A row of designs.csv."""
    largest, forwards = [], []
    for seed in range(PAPER_REPLICATES):
        data = qd.simulate(*size, "paper", seed=seed)
        y, graph = data.y.to_numpy(), np.zeros((size[1], size[1]), dtype=bool)
        graph[tuple(data.y.columns.get_indexer(ends) for _, ends in data.edges().items())] = True
        largest.append(np.abs(y).max())
        forwards.append(order_agreement(variance_order(y), graph))
    overflows = np.mean(np.spacing(largest) >= 2)  # the intercepts are uniform on (0, 2)
    row = {"largest": np.median(largest), "overflows": overflows, "sorted_forwards": np.mean(forwards)}
    return dict(zip("npq", size, strict=True)) | row


def trials(size: Size, design: str, replicate: int, arguments: argparse.Namespace) -> Iterator[Trial]:
    data, taus = qd.simulate(*size, design, seed=replicate), arguments.taus
    key = {"design": design, **dict(zip("npq", size, strict=True)), "replicate": replicate}
    key["taus"] = " ".join(map(str, taus))
    orders: dict[str, list[int] | None] = {"qDAGx": None, "oracle": positions(data)}
    for kendall in arguments.kendall or [0.25 if size[2] <= 2 else 0.5]:
        orders[f"misspecified {kendall}"] = misspecified_order(positions(data), kendall, replicate)
    for model, (method, order) in itertools.product(dict.fromkeys(arguments.models), orders.items()):
        if order and model not in arguments.told:
            continue
        options = {"chains": CHAINS[model]} | console.sampler_options(arguments)
        job = {"y": data.y, "x": data.x, "taus": taus, "model": model, "dtype": "float64", "seed": replicate}
        job |= options | {"order": order and list(data.y.columns[order])}
        own = {"model": model, "method": method, "settings": console.describe(options)}
        yield Trial(key | own, [job], partial(score_fit, data, order=order))
    if arguments.lasso is None or size in arguments.lasso:
        baselines = {"lasso": positions(data), "sort by variance": variance_order(data.y.to_numpy())}
        for method, order in baselines.items():
            own = {"model": "baseline", "method": method, "settings": "default"}
            yield Trial(key | own, [], partial(score_lasso, data, order, taus))


def setting(text: str) -> Size:
    n, p, q = map(console.count, text.split(","))
    return n, p, q


def parse() -> argparse.Namespace:
    parser = console.study_parser(__doc__)
    add, sizes = parser.add_argument, {"type": setting, "metavar": "N,P,Q"}
    add("--settings", nargs="+", **sizes, default=SETTINGS, help="default: the paper's 12")
    add(
        "--replicates",
        nargs="+",
        type=console.count,
        default=[PAPER_REPLICATES],
        help="one number, or one for each p from the smallest",
    )
    add("--models", nargs="+", choices=list(CHAINS), default=list(CHAINS))
    add("--told", nargs="*", choices=list(CHAINS), default=list(CHAINS), help="models also given orders")
    add("--lasso", nargs="*", **sizes, help="the settings at which the lasso runs; default: all")
    add("--kendall", nargs="+", type=float, help="of the wrong orders; default: 0.25 up to q=2, else 0.5")
    add("--taus", type=console.levels, default=console.LEVELS)
    add("--design", choices=("paper", "bounded"), help="default: the paper's, unless it overflows")
    add("--cluster", help="a Ray address")
    add("--out", type=Path, default=Path("simulation-study"), help="the folder for results and figures")
    arguments = parser.parse_args()
    widths = sorted({p for _, p, _ in arguments.settings})
    if len(arguments.replicates) not in (1, len(widths)):
        parser.error(f"--replicates: give one number, or one for each p of {widths}")
    arguments.replicates = dict(zip(widths, itertools.cycle(arguments.replicates)))
    return arguments


def main() -> None:
    arguments = parse()
    require("highspy", "study")
    require("matplotlib", "study")
    arguments.out.mkdir(parents=True, exist_ok=True)
    designs = dict.fromkeys(arguments.settings, arguments.design)
    if arguments.design != "bounded":
        table = pd.DataFrame(map(paper_design, designs))
        write_csv(table, arguments.out / "designs.csv")
        console.show("The paper's design", table)
        if arguments.design is None:
            designs = dict(
                zip(designs, np.where(table.overflows > 0.5, "bounded", "paper").tolist(), strict=True)
            )
    planned = [
        trial
        for replicate in range(max(arguments.replicates.values()))
        for size, design in designs.items()
        if replicate < arguments.replicates[size[1]]
        for trial in trials(size, design, replicate, arguments)
    ]
    ledger = Ledger(arguments.out / "simulation.csv")
    rows = run_trials(planned, ledger, partial(qd.fit_many, cluster=arguments.cluster))
    overview = summary(rows, ["design", *"npq", "model", "method"], MEASURES)
    write_csv(overview.reset_index(), arguments.out / "summary.csv")
    for ((n, p, q), own), model in itertools.product(rows.groupby(list("npq")), arguments.models):
        own, design = own[own.model.isin([model, "baseline"])], designs[n, p, q]
        title = f"n={n}, p={p}, q={q}, {design} design, model={model}, {arguments.replicates[p]} replicate(s)"
        means = summary(own, ["method"], MEASURES)[MEASURES]
        console.show(title, means.reset_index())
        if model in arguments.told:
            console.show("The paper's claims", console.target_table(claims(means)))
        nine_panels(own, title, arguments.out / f"simulation-{design}-{n}-{p}-{q}-{model}-model.png")


if __name__ == "__main__":
    console.run(main)

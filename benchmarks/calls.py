"""Every public call's seconds and peak memory, as rows and responses grow. See docs/performance.md.

A case runs in a fresh process, and asks its questions in turn as a user would: so what several calls share,
such as the tests behind `edges`, counts for the first. Rows go to a CSV file as they come, and the same
command again runs only the cases that are missing. Run it on an idle machine.
"""

import contextlib
import copy
import io
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import pandas as pd
import psutil
import torch
from common import console
from common.console import Target
from common.ledger import Ledger, Row
from matplotlib import pyplot

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch._cli import main as command
from qdagx_torch._cli.timing import peak_memory

Calls = dict[str, Callable[[], Any]]
FEW = 10  # individuals, for the answers that hold a matrix for each
START = (
    "import qdagx_torch as qd; d = qd.simulate(200, 6, 2, seed=0); qd.fit(d.y, d.x, progress=False).edges()"
)


class Case(NamedTuple):
    """`only` names the calls after `fit`, by default all. `ways` adds `other_ways`."""

    rows: int
    responses: int
    taus: tuple[float, ...] = (0.1, 0.5, 0.9)
    only: tuple[str, ...] = ()
    ways: bool = False
    gigabytes: float = float("inf")


SPARSE = ("edges", "directions", "diagnostics", "assumptions", "predict", "sample", "save", "load")
CASES = {
    "small": Case(200, 6, ways=True),
    "large": Case(1000, 20, ways=True),
    "rows": Case(10_000, 20),
    "responses": Case(1000, 200),
    "1000": Case(300, 1000, (0.5,), SPARSE, gigabytes=4),
    "2000": Case(300, 2000, (0.5,), SPARSE, gigabytes=16),
}


def questions(fit: qd.Fit, folder: Path) -> Calls:
    """The methods of a `Fit`, the figures and the report, for everyone unless the name says otherwise."""
    y, x, order, taus = fit.y, fit.x, fit.order(), fit.settings["taus"]
    assert x is not None
    few, upper = y.index[:FEW], x.iloc[:, 0] > x.iloc[:, 0].median()
    pairs = copy.copy(fit).directions()  # a copy has a cache of its own
    parent, child = pairs.iloc[0, :2]
    first = min(pairs["parent"], key=order.index)
    last, do = order[-1], {first: y[first].median()}
    graph = nx.from_pandas_edgelist(pairs, "parent", "child", create_using=nx.DiGraph)
    below = max(nx.descendants(graph, first), key=order.index)
    plain = ("edges", "directions", "diagnostics", "assumptions", "order", "hubs", "shared_edges", "graph")
    plain += ("prevalence", "covariate_effects", "covariate_probability", "subtypes", "individual_edges")
    plain += ("predict", "check_loss", "root_causes", "to_datatree")
    calls: Calls = {name: getattr(fit, name) for name in plain}
    return calls | {
        "repr": lambda: repr(fit),
        "graph of one": lambda: fit.graph(individual=few[0]),
        "edge_probability of few": lambda: fit.edge_probability(individuals=few),
        "coefficients of few": lambda: fit.coefficients(individuals=few),
        "coefficient_interval": lambda: fit.coefficient_interval(parent, child),
        "compare_groups": lambda: fit.compare_groups(upper, ~upper),
        "compare_levels": lambda: fit.compare_levels(taus[0], taus[-1]),
        "compare": lambda: qd.compare(fit, fit),
        "predict new": lambda: fit.predict(y, x),
        "sample": lambda: fit.sample(10, seed=0),
        "sample given, of few": lambda: fit.sample(100, given={last: y[last].median()}, individuals=few),
        "effect": lambda: fit.effect(first, below),
        "effect on all, of few": lambda: fit.effect(first, individuals=few),
        "counterfactual": lambda: fit.counterfactual(do),
        "export": lambda: fit.export(folder / "graph.graphml"),
        "save": lambda: fit.save(folder / "fit.nc"),
        "load": lambda: qd.load(folder / "fit.nc"),
        "extend": lambda: fit.extend(10, progress=False),
        "plots.graph": lambda: plots.graph(fit),
        "plots.graphs": lambda: plots.graphs(fit),
        "plots.difference": lambda: plots.difference(fit, fit.compare_levels(taus[0], taus[-1])),
        "plots.heatmap": lambda: plots.heatmap(fit),
        "plots.prevalence": lambda: plots.prevalence(fit),
        "plots.forest": lambda: plots.forest(fit),
        "plots.traces": lambda: plots.traces(fit),
        "plots.subtypes": lambda: plots.subtypes(fit),
        "plots.curve": lambda: plots.curve(fit, parent, child, x.columns[0]),
        "plots.shape": lambda: plots.shape(fit, parent, child),
        "plots.across_levels": lambda: plots.across_levels(fit, parent, child),
        "plots.individual": lambda: plots.individual(fit, few[0]),
        "plots.report": lambda: plots.report(fit, folder / "report.html"),
    }


def other_ways(data: qd.Simulation, options: dict[str, Any], folder: Path) -> Calls:
    """The estimator and the command on the same data, and a forecast from its first responses."""
    assert data.x is not None
    table, model = data.y.join(data.x), qd.QuantileDAG(covariates=list(data.x), **options)
    series = qd.fit(data.y.iloc[:, :6], lags=1, **options)
    data.y.to_csv(responses := folder / "y.csv", index=False)
    data.x.to_csv(covariates := folder / "x.csv", index=False)
    flags = ["--chains", options["chains"], "--taus", ",".join(map(str, options["taus"])), "--quiet"]

    def qdagx(*words: Any) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            if command([*map(str, words)]):
                raise RuntimeError(f"qdagx {words[0]} failed.")

    return {
        "forecast": lambda: series.forecast(10, seed=0),
        "estimator fit": lambda: model.fit(table),
        "estimator predict": lambda: model.predict(table),
        "estimator score": lambda: model.score(table),
        "qdagx fit": lambda: qdagx(
            "fit", responses, "--covariates", covariates, "--out", folder / "out", *flags
        ),
        "qdagx ask": lambda: qdagx(
            "ask", folder / "out" / "fit.nc", "root-causes", "--out", folder / "ask.csv"
        ),
    }


def measured(name: str, call: Callable[[], Any]) -> tuple[Any, Row]:
    """`peak_gb` is the whole process's, and `added_gb` what the call needed beyond what was held before."""
    before, start, cpu = psutil.Process().memory_info().rss, time.perf_counter(), time.process_time()
    with peak_memory(torch.device("cpu")) as peak:
        answer = call()
    times = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu}
    pyplot.close("all")
    return answer, {"call": name, **times, "peak_gb": peak[0] / 1e9, "added_gb": (peak[0] - before) / 1e9}


def run_case(case: Case, options: dict[str, Any]) -> list[Row]:
    warnings.simplefilter("ignore")
    pyplot.switch_backend("agg")
    options = options | {"taus": case.taus, "seed": 0, "progress": False}
    tiny, data = qd.simulate(60, 4, 2, seed=1), qd.simulate(case.rows, case.responses, 2, seed=0)
    qd.fit(tiny.y, tiny.x, **options)  # loads the compiled code, which `starts` times
    fit, row = measured("fit", lambda: qd.fit(data.y, data.x, **options))
    with tempfile.TemporaryDirectory() as folder:
        calls = questions(fit, Path(folder)) | (other_ways(data, options, Path(folder)) if case.ways else {})
        return [row, *(measured(name, calls[name])[1] for name in case.only or calls)]


def starts() -> Iterator[Row]:
    """A new Python's default fit of a small table: with an empty cache of compiled code, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold start", "warm start"):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", START], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            yield {"call": name, "seconds": time.perf_counter() - start}


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.set_defaults(chains=4)
    parser.add_argument("--cases", nargs="+", choices=["starts", *CASES], default=["starts", *CASES])
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "calls.csv")
    arguments = parser.parse_args()
    options, ledger = console.sampler_options(arguments), Ledger(arguments.csv)
    keys = [{"case": name, "settings": console.describe(options)} for name in arguments.cases]
    for key in (key for key in keys if key not in ledger):
        if key["case"] == "starts":
            ledger.add(key, starts())
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            ledger.add(key, pool.submit(run_case, CASES[key["case"]], options).result())
    rows = ledger.select(keys).astype({"case": str})
    for measure in rows.columns.intersection(["seconds", "added_gb"]):
        table = pd.pivot_table(rows, measure, "call", "case", sort=False)
        console.show(f"{measure}, by case", table.round(2).reset_index())
    limited = [name for name in arguments.cases if name in CASES and CASES[name].only]
    peaks = (
        Target(
            f"{name} responses: peak GB",
            rows[rows["case"] == name]["peak_gb"].max(),
            most=CASES[name].gigabytes,
        )
        for name in limited
    )
    console.show("Targets", console.target_table(peaks))


if __name__ == "__main__":
    console.run(main)

"""qDAGx beside other methods: the same data, accuracy and wall time. See docs/accuracy.md.

Rows go to a CSV file as they come; the same command again runs only what is missing.

Give the peers an environment of their own, with requirements-peers.txt and the extra "study". NOTMAD's
package brings in torchvision, which it does not use: uninstall that if it fails to import.

--data holds sachs/ and tunnel/, each with responses.csv (a header, no IDs) and truth.csv (parent,child), and
LUAD_Data/. For directions.py it holds pairs/, whose truth.csv has file,cause,weight.

The peers get standardised responses. qDAGx's graph is edges(fdr=0.1), each pair in its likelier direction. F1
is against the union of the true graphs, and an undirected edge counts as half an edge each way. The "linear"
case has n=1,000, p=10 and no normal noise; the other worlds of qdagx_torch.simulate have n=400 and p=10.
`sure` counts the true pairs to which a method gives an arrow without saying that it is in doubt, and
`backwards` those of them that point the wrong way. Times leave out imports and compilation.
"""

import importlib
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import console
from common.cohort import read_cohort
from common.console import Target
from common.lasso import check_loss, fit_lasso
from common.ledger import Ledger, Row
from peer_methods import METHODS, MODULES, ORACLE, OURS, Task
from tqdm import tqdm

import qdagx_torch as qd
from qdagx_torch._errors import require
from qdagx_torch.study.metrics import average_precision, f1_score, skeleton_f1_score
from qdagx_torch.study.worlds import WORLDS

BREAKING = tuple(world for world in WORLDS if world != "linear")
SIMULATED = ("bounded", "linear", *BREAKING)
MEASURED = ("sachs", "sachs-log", "tunnel")
CASES = (*SIMULATED, *MEASURED, "malus", "luad")
FIRST_WORLD_SEED = 7000  # clear of the seeds that directions.py and the tests use
FOLDS = 5
HELD_OUT_LEVELS = (0.1, 0.5, 0.9)
PLAIN = "qDAGx, no covariates"
FEW = "qDAGx, colours and ir_3 only"


def adjacency(y: pd.DataFrame, edges: pd.DataFrame) -> np.ndarray:
    graph = np.zeros((y.shape[1], y.shape[1]), dtype=bool)
    for parent, child in zip(edges.parent, edges.child, strict=True):
        graph[y.columns.get_loc(parent), y.columns.get_loc(child)] = True
    return graph


def simulated_task(case: str, seed: int, options: dict[str, Any]) -> Task:
    if case in BREAKING:
        data = qd.simulate(400, 10, int(case == "spread-by-covariate"), case, seed=FIRST_WORLD_SEED + seed)
        return Task(data.y, data.x, adjacency(data.y, data.edges()), seed, options)
    data = qd.simulate(250, 20, 2, seed=seed) if case == "bounded" else qd.simulate(1000, 10, 0, seed=seed)
    y, truth = data.y, data.coefficients(0.5).values[0]
    if case == "linear":
        # The bounded design's graph and weights, with none of its normal noise.
        rng, (n, p), truth = np.random.default_rng(seed), y.shape, truth[0]
        laws = (rng.uniform, rng.laplace, rng.exponential)
        noise = np.column_stack([laws[k](size=n) for k in rng.integers(len(laws), size=p)])
        noise = 0.7 * (noise - noise.mean(axis=0)) / noise.std(axis=0)
        y = pd.DataFrame(noise @ np.linalg.inv(np.eye(p) - truth), columns=y.columns)
    return Task(y, data.x, truth != 0, seed, options, y.columns.get_indexer(data.order).tolist())


def measured_task(case: str, folder: Path, options: dict[str, Any]) -> Task:
    folder = folder / case.removesuffix("-log")
    y, edges = pd.read_csv(folder / "responses.csv"), pd.read_csv(folder / "truth.csv")
    return Task(np.log(y) if case.endswith("-log") else y, None, adjacency(y, edges), 0, options)


def recover(method: str, task: Task) -> list[Row]:
    start = time.perf_counter()
    graph, score, doubted = METHODS[method](task)
    seconds = time.perf_counter() - start
    union = task.truth.reshape(-1, *graph.shape).any(axis=0)
    sure = (graph > 0) & ~np.asarray(doubted)
    row = {
        "ap": average_precision(task.truth, np.broadcast_to(score, task.truth.shape)),
        "f1": f1_score(union, graph),
        "skeleton_f1": skeleton_f1_score(union, graph),
        "edges": graph.sum(),
        "sure": (sure & (union | union.T)).sum(),
        "backwards": (sure & union.T & ~union).sum(),
        "seconds": seconds,
    }
    return [row]


def malus(task: Task, figure: Path) -> list[Row]:
    """Light through two polarisers falls with the squared cosine of the angle between them.

    The other sensors are proxies for the colours, so a second fit leaves them out. Neither is told an order.
    """
    x = (task.y.pol_1 - task.y.pol_2).to_frame("pol_1 - pol_2")
    rising = np.argsort(x.to_numpy()[:, 0])
    angle, rows = x.to_numpy()[rising, 0], []
    canvas = require("matplotlib.figure", "study").Figure(figsize=(9, 3.5), layout="constrained")
    responses = {OURS: task.y, FEW: task.y[["red", "green", "blue", "ir_3"]]}
    for axes, (method, y) in zip(canvas.subplots(1, 2, sharey=True), responses.items(), strict=True):
        start = time.perf_counter()
        fit = qd.fit(y, x, taus=0.5, seed=0, progress=False, **task.options)
        seconds = time.perf_counter() - start
        band = fit.coefficient_interval("red", "ir_3").isel(tau=0, individual=rising)
        b, law = band.coefficient.values, np.cos(np.radians(angle)) ** 2
        law *= (law @ b) / (law @ law)
        explained = 1 - np.mean((b - law) ** 2) / b.var() if np.ptp(b) else 0.0
        held = band.probability.values.mean()
        rows.append({"method": method, "r_squared": explained, "prevalence": held, "seconds": seconds})
        axes.fill_between(angle, band.lower, band.upper, alpha=0.3, label="90% interval")
        axes.plot(angle, b, label="posterior mean")
        axes.plot(angle, law, "k--", label="Malus's law, scaled")
        axes.set(title=method, xlabel="pol_1 - pol_2 (degrees)")
    canvas.supylabel("effect of red on ir_3")
    canvas.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(figure, dpi=120)
    return rows


def held_out(folder: Path, fold: int, options: dict[str, Any]) -> Iterator[Row]:
    """Check loss on one fold of LUAD, in units of each protein's sd in training."""
    cohort, taus = read_cohort(folder / "LUAD_Data"), HELD_OUT_LEVELS
    test = np.random.default_rng(0).permutation(len(cohort.y)) % FOLDS == fold
    y = (cohort.y - cohort.y[~test].mean()) / cohort.y[~test].std()
    fit = partial(qd.fit, y[~test], seed=fold, progress=False, **options)
    order = fit(taus=0.5).order()
    # The lasso gets the covariates as qDAGx uses them: as ranks among the training patients.
    ranks = cohort.x.apply(lambda column: np.searchsorted(np.sort(column[~test]), column) / sum(~test) - 0.5)

    def lasso(x: np.ndarray, covariates_of: list[np.ndarray] | None) -> np.ndarray:
        place = y.columns.get_indexer(order)
        model = fit_lasso(y[~test].to_numpy(), x[~test], place, taus, covariates_of=covariates_of)
        return np.sort(model.predict(y[test].to_numpy(), x[test]), axis=0)  # uncrossed, as qDAGx's are

    predictors: dict[str, Callable[[], Any]] = {
        OURS: lambda: fit(
            cohort.x[~test], covariates_of=cohort.covariates_of, taus=taus, order=order
        ).predict(y[test], cohort.x[test]),
        PLAIN: lambda: fit(taus=taus, order=order).predict(y[test]),
        "lasso": lambda: lasso(
            ranks.to_numpy(), [ranks.columns.get_indexer(cohort.covariates_of[name]) for name in y.columns]
        ),
        "lasso, no covariates": lambda: lasso(np.empty((len(y), 0)), None),
        "empty": lambda: np.quantile(y[~test], taus, axis=0)[:, None],
    }
    for method, predict in predictors.items():
        start = time.perf_counter()
        residual = y[test].to_numpy() - np.asarray(predict())
        loss = check_loss(residual, np.array(taus)[:, None, None]).mean()
        yield {"method": method, "check_loss": loss, "seconds": time.perf_counter() - start}


def targets(case: str, means: pd.DataFrame) -> Iterator[Target]:
    """`means` has a row for each method; a method that was not run gives NaN."""
    ours, peers = means.loc[OURS], means.drop(index=[OURS, ORACLE], errors="ignore")
    others = means.reindex([*METHODS, PLAIN, "lasso, no covariates"])
    if case == "bounded":
        yield Target(f"{case}: AP above the best peer's", ours.ap - peers.ap.max(), 0.2)
        yield Target(f"{case}: time over NOTMAD's", ours.seconds / others.seconds["NOTMAD"], most=1)
    elif case == "linear":
        yield Target(f"{case}: F1 above DirectLiNGAM's", ours.f1 - others.f1["DirectLiNGAM"], -0.05)
    elif case in MEASURED:
        yield Target(f"{case}: F1 above the best peer's", ours.f1 - peers.f1.max(), 0)
    elif case == "malus":
        for method in (OURS, FEW):
            yield Target(f"{case}: variance that the law explains, {method}", means.r_squared[method], 0.9)
    elif case == "luad":
        for rival in ("lasso", "lasso, no covariates", PLAIN):
            ratio = ours.check_loss / others.check_loss[rival]
            yield Target(f"{case}: check loss over that of {rival}", ratio, below=1)


def plan(case: str, arguments: Any) -> Iterator[tuple[Row, Callable[[], Any]]]:
    """The case's trials: each one's key, and the call that gives its rows."""
    options = console.sampler_options(arguments)
    key = {"case": case, "seed": 0, "method": OURS, "settings": console.describe(options)}
    if case in ("luad", "malus"):
        del key["method"]  # one trial holds all the methods, since they share an order or a figure
    if case == "luad":
        for fold in range(FOLDS) if OURS in arguments.methods else ():
            yield key | {"seed": fold}, partial(held_out, arguments.data, fold, options)
    elif case == "malus":
        if OURS in arguments.methods:
            task = measured_task("tunnel", arguments.data, options)
            yield key, partial(malus, task, arguments.csv.with_name("malus.png"))
    else:
        tasks = (
            [simulated_task(case, seed, options) for seed in range(arguments.seeds)]
            if case in SIMULATED
            else [measured_task(case, arguments.data, options)]
        )
        for task in tasks:
            for method in arguments.methods:
                if (method == "NOTMAD" and not task.individual) or (method == ORACLE and task.order is None):
                    continue
                own = {"seed": task.seed, "method": method} | (
                    {} if method == OURS else {"settings": "default"}
                )
                yield key | own, partial(recover, method, task)


def warm_up(methods: list[str], options: dict[str, Any]) -> None:
    """Import and compile before any clock starts."""
    for module in (module for method in methods for module in MODULES.get(method, ())):
        try:
            importlib.import_module(module)
        except ImportError as error:
            sys.exit(f'{error}. Run: pip install ".[study]" -r benchmarks/requirements-peers.txt')
    if OURS in methods:
        data = qd.simulate(50, 3, 1, seed=0)
        qd.fit(data.y, data.x, taus=0.5, seed=0, progress=False, **options)


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, help="default: all, or without --data the simulated"
    )
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--data", type=Path, help="a folder that holds sachs/, tunnel/ and LUAD_Data/")
    parser.add_argument("--seeds", type=console.count, default=5, help="data sets in each simulated case")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "peers.csv")
    arguments = parser.parse_args()
    cases = dict.fromkeys(arguments.cases or (CASES if arguments.data else SIMULATED))
    if arguments.data is None and set(cases) - set(SIMULATED):
        parser.error("the cases that are not simulated need --data")
    ledger, trials = Ledger(arguments.csv), [trial for case in cases for trial in plan(case, arguments)]
    if not trials:
        parser.error("none of these methods takes part in these cases")
    if pending := [(key, run) for key, run in trials if key not in ledger]:
        warm_up(arguments.methods, console.sampler_options(arguments))
    for key, run in tqdm(pending, unit="trial"):
        ledger.add(key, run())
    verdicts: list[Target] = []
    for case, rows in ledger.select(key for key, _ in trials).groupby("case", sort=False):
        means = rows.drop(columns="seed").groupby("method", sort=False).mean(numeric_only=True)
        console.show(f"{case}: means over {rows.seed.nunique()} run(s)", means.dropna(axis=1).reset_index())
        verdicts += targets(case, means) if OURS in means.index else ()
    console.show("Targets", console.target_table(verdicts))


if __name__ == "__main__":
    console.run(main)

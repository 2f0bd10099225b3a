"""qDAGx beside other methods on simulated data: accuracy and wall time. See docs/accuracy.md.

Rows go to a CSV file as they come; the same command again runs only what is missing.

Give the peers an environment of their own, with requirements-peers.txt and the extra "study". NOTMAD's
package brings in torchvision, which it does not use: uninstall that if it fails to import.

The peers get standardised responses. qDAGx's graph is edges(fdr=0.1), each pair in its likelier direction. F1
is against the union of the true graphs, and an undirected edge counts as half an edge each way. The "linear"
case has n=1,000, p=10 and no normal noise; the other worlds of qdagx_torch.simulate have n=400 and p=10.
`sure` counts the true pairs to which a method gives an arrow without saying that it is in doubt, and
`backwards` those of them that point the wrong way. Times leave out imports and compilation.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import console
from common.console import Target
from common.ledger import Ledger, Row
from peer_methods import METHODS, ORACLE, OURS, Task, adjacency, warm_up
from tqdm import tqdm

import qdagx_torch as qd
from qdagx_torch.study.metrics import average_precision, f1_score, skeleton_f1_score
from qdagx_torch.study.worlds import WORLDS

BREAKING = tuple(world for world in WORLDS if world != "linear")
CASES = ("bounded", "linear", *BREAKING)
FIRST_WORLD_SEED = 7000  # clear of the seeds that directions.py and the tests use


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


def recover(method: str, task: Task) -> list[Row]:
    warm_up(method)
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


def targets(case: str, means: pd.DataFrame) -> Iterator[Target]:
    """`means` has a row for each method; a method that was not run gives NaN."""
    ours, peers = means.loc[OURS], means.drop(index=[OURS, ORACLE], errors="ignore")
    others = means.reindex(list(METHODS))
    if case == "bounded":
        yield Target(f"{case}: AP above the best peer's", ours.ap - peers.ap.max(), 0.2)
        yield Target(f"{case}: time over NOTMAD's", ours.seconds / others.seconds["NOTMAD"], most=1)
    elif case == "linear":
        yield Target(f"{case}: F1 above DirectLiNGAM's", ours.f1 - others.f1["DirectLiNGAM"], -0.05)


def plan(case: str, arguments: Any) -> Iterator[tuple[Row, Callable[[], Any]]]:
    """The case's trials: each one's key, and the call that gives its rows."""
    options = console.sampler_options(arguments)
    for seed in range(arguments.seeds):
        task = simulated_task(case, seed, options)
        for method in arguments.methods:
            if (method == "NOTMAD" and not task.individual) or (method == ORACLE and task.order is None):
                continue
            settings = console.describe(options if method == OURS else {})
            key = {"case": case, "seed": seed, "method": method, "settings": settings}
            yield key, partial(recover, method, task)


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", type=console.count, default=5, help="data sets in each case")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "peers.csv")
    arguments = parser.parse_args()
    cases = dict.fromkeys(arguments.cases)
    ledger, trials = Ledger(arguments.csv), [trial for case in cases for trial in plan(case, arguments)]
    if not trials:
        parser.error("none of these methods takes part in these cases")
    for key, run in tqdm([trial for trial in trials if trial[0] not in ledger], unit="trial"):
        ledger.add(key, run())
    verdicts: list[Target] = []
    for case, rows in ledger.select(key for key, _ in trials).groupby("case", sort=False):
        means = rows.drop(columns="seed").groupby("method", sort=False).mean(numeric_only=True)
        console.show(f"{case}: means over {rows.seed.nunique()} run(s)", means.dropna(axis=1).reset_index())
        verdicts += targets(case, means) if OURS in means.index else ()
    console.show("Targets", console.target_table(verdicts))


if __name__ == "__main__":
    console.run(main)

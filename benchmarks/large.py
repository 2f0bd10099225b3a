"""Large problems at one level and four chains: time, peak memory and accuracy. See docs/accuracy.md.

Each case fits in one fresh process, then loads, summarises and reports in another. Rows go to a CSV file
as they come; the same command again runs only what is missing.
"""

import math
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import console
from common.console import Target
from common.ledger import Ledger, Row

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.study.metrics import streamed_average_precision
from qdagx_torch.study.simulate import true_edges

TAU = 0.5
BLOCK = 10_000_000  # (individual, edge) pairs held at once


class Case(NamedTuple):
    size: tuple[int, int, int]
    minutes: float = math.inf
    gigabytes: float = math.inf
    ap: float = -math.inf


CASES = {
    "many-covariates": Case((500, 30, 30), minutes=5, ap=0.85),
    "many-individuals": Case((20_000, 20, 2), minutes=15, gigabytes=2, ap=0.97),
    "many-responses": Case((500, 500, 2), minutes=30, gigabytes=4, ap=0.9),
    "tiny": Case((100, 5, 2)),  # to try the script
}


def peak_gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def blockwise_ap(fit: qd.Fit, data: qd.Simulation) -> float:
    """Average precision over all (individual, edge) pairs, which are never in memory together."""
    (n, p), edges = data.y.shape, true_edges(data)
    parents, children = np.array([(edge.parent, edge.child) for edge in edges]).T
    held = np.column_stack([edge.coefficient(TAU) != 0 for edge in edges])
    blocks = np.array_split(np.arange(n), min(n, math.ceil(n * p * p / BLOCK)))

    def scores(rows: np.ndarray) -> np.ndarray:
        return fit.edge_probability(individuals=data.y.index[rows]).values[0]

    true_scores = np.concatenate([scores(rows)[:, parents, children][held[rows]] for rows in blocks])
    return streamed_average_precision(true_scores, map(scores, blocks))


def fit_stage(size: tuple[int, int, int], seed: int, options: dict[str, Any], path: Path) -> Row:
    data = qd.simulate(*size, seed=seed)
    fit, seconds = timed(lambda: qd.fit(data.y, data.x, taus=TAU, seed=seed, **options))
    row = {"fit_seconds": seconds, "fit_peak_gb": peak_gigabytes()}
    row["save_seconds"] = timed(lambda: fit.save(path))[1]
    row |= {"save_peak_gb": peak_gigabytes(), "file_mb": path.stat().st_size / 1e6}
    return row | {"ap": blockwise_ap(fit, data)}


def answer_stage(path: Path) -> Row:
    fit, seconds = timed(lambda: qd.load(path))
    summaries = (fit.edges, fit.prevalence, fit.covariate_probability, fit.graph, fit.diagnostics)
    row = {"load_seconds": seconds, "summaries_seconds": sum(timed(summary)[1] for summary in summaries)}
    page, row["report_seconds"] = timed(lambda: plots.report(fit, path.with_suffix(".html")))
    return row | {"report_mb": page.stat().st_size / 1e6, "answers_peak_gb": peak_gigabytes()}


def in_fresh_process(function: Callable[..., Row], *arguments: Any) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def targets(name: str, row: pd.Series) -> Iterator[Target]:
    case = CASES[name]
    yield Target(f"{name}: minutes to fit", row.fit_seconds / 60, most=case.minutes)
    yield Target(f"{name}: peak GB to fit and save", row.save_peak_gb, most=case.gigabytes)
    yield Target(f"{name}: peak GB to summarise and report", row.answers_peak_gb, most=case.gigabytes)
    yield Target(f"{name}: AP", row.ap, case.ap)


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.set_defaults(chains=4)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=[c for c in CASES if c != "tiny"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fits", type=Path, help="keep fits and reports here; default: a temporary folder")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "large.csv")
    arguments = parser.parse_args()
    options, ledger, rows = console.sampler_options(arguments), Ledger(arguments.csv), {}
    with tempfile.TemporaryDirectory() as temporary:
        folder, compiled = arguments.fits or Path(temporary), False
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.cases:
            key = {"case": name, "seed": arguments.seed, "settings": console.describe(options)}
            fitted, answered = key | {"stage": "fit"}, key | {"stage": "answers"}
            path = folder / f"{name} {arguments.seed} {key['settings']}.nc".replace(" ", "_").replace(":", "")
            if fitted not in ledger or (answered not in ledger and not path.exists()):
                if not compiled:  # fill the kernel cache, so that no case is timed with the compiler
                    in_fresh_process(fit_stage, CASES["tiny"].size, 0, options, Path(temporary) / "first.nc")
                    compiled = True
                ledger.add(
                    fitted, [in_fresh_process(fit_stage, CASES[name].size, arguments.seed, options, path)]
                )
            if answered not in ledger:
                ledger.add(answered, [in_fresh_process(answer_stage, path)])
            rows[name] = ledger.select([key]).drop(columns=[*key, "stage"]).ffill().iloc[-1]
    console.show(f"Settings: {console.describe(options)}", pd.DataFrame(rows).reset_index(names="measure"))
    console.show("Targets", console.target_table(t for name, row in rows.items() for t in targets(name, row)))


if __name__ == "__main__":
    console.run(main)

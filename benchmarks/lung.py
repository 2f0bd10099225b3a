"""The full lung fit through `qdagx fit`, with two seeds: time, memory and agreement. See docs/performance.md.

The fits stay in --out, and the same command again reuses those that are finished.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import qdagx_torch as qd
from qdagx_torch.study import console
from qdagx_torch.study.console import LEVELS, Target
from qdagx_torch.study.ledger import Ledger, Row
from qdagx_torch.study.metrics import jaccard

SEEDS = (1, 2)


def run_command(data: Path, out: Path, seed: int) -> Row:
    """From the start of Python to the written report."""
    command = [
        sys.executable,
        "-m",
        "qdagx_torch",
        "fit",
        data / "responses.csv",
        "--out",
        out,
        "--overwrite",
    ]
    command += ["--covariates", data / "covariates.csv", "--covariates-of", data / "covariates_of.csv"]
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([*command, "--seed", str(seed)]).pid, 0)
    if status:
        sys.exit("qdagx fit failed")
    return {
        "seconds": time.perf_counter() - started,
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "report_mb": (out / "report.html").stat().st_size / 1e6,
        "fit_mb": (out / "fit.nc").stat().st_size / 1e6,
    }


def agreement(fits: list[qd.Fit]) -> pd.DataFrame:
    rows = []
    for tau in LEVELS:
        edges = [{*zip(e.parent, e.child, strict=True)} for e in (fit.edges(tau=tau) for fit in fits)]
        prevalences = [fit.prevalence().sel(tau=tau).values.ravel() for fit in fits]
        rows.append(
            {
                "tau": tau,
                "correlation": np.corrcoef(prevalences)[0, 1],
                "jaccard": jaccard(*edges),
                "jaccard_pairs": jaccard(*({*map(frozenset, own)} for own in edges)),
                "edges": np.mean([len(own) for own in edges]),
            }
        )
    checks = pd.concat(fit.diagnostics() for fit in fits).groupby("tau")
    columns = ["reliable", "chain_agreement", "guide_chain_agreement", "ess_median"]
    return pd.DataFrame(rows).join(checks[columns].min(), on="tau")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the tidy lung data")
    parser.add_argument("--out", type=Path, default=Path("lung-fits"))
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "lung.csv")
    arguments = parser.parse_args()
    ledger, keys = Ledger(arguments.out / "runs.csv"), [{"seed": seed} for seed in SEEDS]
    for key in keys:
        if key not in ledger:
            ledger.add(key, [run_command(arguments.data, arguments.out / f"seed{key['seed']}", **key)])
    runs = ledger.select(keys)
    levels = agreement([qd.load(arguments.out / f"seed{seed}" / "fit.nc") for seed in SEEDS])
    levels.assign(**runs.drop(columns="seed").max()).to_csv(arguments.csv, index=False, float_format="%.4g")
    console.show("Runs", runs)
    console.show("Two seeds", levels)
    targets = [
        Target("minutes", runs.seconds.max() / 60, most=5),
        Target("peak GB", runs.peak_gb.max(), most=2),
        Target("report MB", runs.report_mb.max(), most=10),
        Target("correlation of prevalences, worst level", levels.correlation.min(), 0.95),
        Target("Jaccard of selected edges, worst level", levels.jaccard.min(), 0.8),
        Target("the guide's chain agreement", levels.guide_chain_agreement.min(), 0.75),
    ]
    console.show("Targets", console.target_table(targets))


if __name__ == "__main__":
    console.run(main)

"""`qd.fit(...).edges()` at its defaults, beside another checkout. See docs/performance.md.

Each fit runs in a fresh process, after a small one has loaded the compiled code. Run it on an idle machine.
The same command again runs only what is missing.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from common import console
from common.console import Target
from common.ledger import Ledger
from lung_data import read_case

import qdagx_torch as qd
from qdagx_torch import _phases
from qdagx_torch._threads import thread_count
from qdagx_torch.study.metrics import jaccard

HERE = Path(__file__).parent
SPEED_UPS = {"luad": 3, "lusc": 3, "tunnel": 3, "gynae": 8}
LUNGS = ("luad", "lusc")  # fitted at nine levels and with two seeds; the others at the median


def measure(folder: Path, seed: int) -> dict[str, Any]:
    """It uses only what every release since the second has."""
    small = qd.simulate(200, 8, 2, seed=0)
    call = read_case(folder) | ({} if folder.name in LUNGS else {"taus": 0.5})
    qd.fit(small.y, small.x, taus=0.5, device="cpu", progress=False).edges()
    with _phases.timed() as spent:
        fit = qd.fit(**call, seed=seed, device="cpu", progress=False)
        edges = fit.edges()
    peak, table, threads = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        fit.diagnostics(),
        thread_count(),
    )
    # By Amdahl's law, s serial seconds on t threads leave (t - 1) s idle.
    idle = sum(threads * wall - cpu for name, (wall, cpu) in spent.items() if name != "sampling")
    return {
        "seconds": sum(wall for wall, _ in spent.values()),
        "guide_seconds": spent["orders"].wall,
        "sweep_seconds": spent["sampling"].wall,
        "serial_seconds": idle / max(threads - 1, 1),
        "peak_gb": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "ess_median": table["ess_median"].mean(),
        "ess_min": table["ess_min"].min(),
        "reliable": table["reliable"].mean(),
        "pairs": [
            [tau, *sorted(ends)] for tau, *ends in edges[["tau", "parent", "child"]].to_numpy().tolist()
        ],
    }


def in_checkout(checkout: Path, folder: Path, seed: int) -> dict[str, Any]:
    command = [sys.executable, __file__, folder, checkout, "--one-seed", str(seed)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)}))


def least_jaccard(first: list[list], second: list[list]) -> float:
    """Over the levels, of two lists of (level, end, end)."""
    return min(
        jaccard(*({tuple(pair) for pair in pairs if pair[0] == tau} for pairs in (first, second)))
        for tau in {pair[0] for pair in first + second}
    )


def compared(folder: Path, other: Path) -> list[dict[str, Any]]:
    this, that = (in_checkout(checkout, folder, 1) for checkout in (HERE.parent, other))
    if folder.name in LUNGS:
        this["jaccard"] = least_jaccard(this["pairs"], in_checkout(HERE.parent, folder, 2)["pairs"])
    return [
        row | {"version": name, "pairs": len(row["pairs"])} for name, row in (("this", this), ("other", that))
    ]


def targets(rows: pd.DataFrame) -> list[Target]:
    this, other = (rows[rows.version == name].set_index("case") for name in ("this", "other"))
    found = []
    for case, now in this.iterrows():
        then = other.loc[case]
        found += [
            Target(f"{case}: times as fast", then.seconds / now.seconds, least=SPEED_UPS[str(case)]),
            Target(f"{case}: the guide, times as fast", then.guide_seconds / now.guide_seconds),
            Target(f"{case}: share of the peak memory", now.peak_gb / then.peak_gb, most=1),
        ]
        if case in LUNGS:
            found += [
                Target(f"{case}: Jaccard between seeds, worst level", now.jaccard, least=0.92),
                Target(f"{case}: times the least ESS", now.ess_min / then.ess_min, least=3),
                Target(
                    f"{case}: share of the serial time", now.serial_seconds / then.serial_seconds, most=1 / 3
                ),
            ]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder of tidy tables for each case")
    parser.add_argument("other", type=Path, help="a checkout of another release")
    parser.add_argument("--cases", nargs="+", choices=SPEED_UPS, default=list(SPEED_UPS))
    parser.add_argument("--csv", type=Path, default=HERE / "results" / "speed.csv")
    parser.add_argument("--one-seed", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one_seed is not None:
        warnings.simplefilter("ignore")
        return print(json.dumps(measure(arguments.data, arguments.one_seed)))
    ledger, keys = Ledger(arguments.csv), [{"case": case} for case in arguments.cases]
    for key in keys:
        if key not in ledger:
            ledger.add(key, compared(arguments.data / key["case"], arguments.other))
    console.show("Beside the other release", rows := ledger.select(keys))
    console.show("Targets", console.target_table(targets(rows)))


if __name__ == "__main__":
    console.run(main)

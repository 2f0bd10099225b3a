"""The guide's time beside that of another checkout, or else how far its search is from converged.

Each timing runs in a fresh process, after a small problem has loaded the compiled code. Convergence is the
share of the settled arrows that a longer search opens or reverses, beside the share that another seed does.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import console
from lung_data import read_lung

import qdagx_torch as qd
from qdagx_torch._cli import timing
from qdagx_torch.model.problem import Problem, Settings
from qdagx_torch.runtime.machine import orders_on

HERE, CPU = Path(__file__).parent, torch.device("cpu")
SPEED_UPS = {"luad": 4, "lusc": 4, "tunnel": 10, "gynae": 10}
SETTINGS = Settings((0.5,), 16, 250, 100, 5, seed=2000, moves="default", backend="numba", dtype="float32")
EFFORT = 4


def problem_of(folder: Path) -> Problem:
    if (folder / "covariates_of.csv").exists():
        return timing.default_problem(**read_lung(folder))
    x = qd.read_table(path) if (path := folder / "covariates.csv").exists() else None
    return timing.default_problem(qd.read_table(folder / "responses.csv"), x)


def seconds(folder: Path) -> float:
    """It uses only what every version has."""
    orders_on(CPU, timing.simulated_problem(200, 5, 1), SETTINGS)
    problem = problem_of(folder)
    started = time.perf_counter()
    orders_on(CPU, problem, SETTINGS)
    return time.perf_counter() - started


def speed(folder: Path, other: Path, repeats: int) -> dict[str, Any]:
    def timed(checkout: Path) -> float:
        command = [sys.executable, __file__, folder, "--time-one"]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)}))

    this, that = np.array([[timed(HERE.parent), timed(other)] for _ in range(repeats)]).T
    return {"this_s": np.median(this), "other_s": np.median(that), "speed_up": np.median(that / this)}


def arrows(problem: Problem, seed: int, effort: int) -> tuple[np.ndarray, np.ndarray]:
    """(parent, child) each: all the arrows, and the settled ones."""
    from qdagx_torch.guide.orders import Doubt, larger  # the other checkout may lack these
    from qdagx_torch.guide.stage import find_orders

    options = {"chains": 1, "warmup": SETTINGS.warmup, "draws": 1, "device": CPU}
    orders = find_orders(problem, seed=seed, effort=effort, **options)
    found = (orders.edge + orders.edge.T > 0.5) & larger(orders.direction)
    return found, found & (orders.doubt == Doubt.NONE)


def convergence(folder: Path) -> dict[str, Any]:
    problem = problem_of(folder)
    settled = arrows(problem, SETTINGS.seed, 1)[1]
    row = {"settled": settled.sum()}
    for name, options in {"longer": (SETTINGS.seed, EFFORT), "reseeded": (SETTINGS.seed + 1, 1)}.items():
        found, still = arrows(problem, *options)
        row |= {f"{name}_lost": 1 - still[settled].mean(), f"{name}_reversed": found.T[settled].mean()}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder of tidy tables for each case")
    parser.add_argument("other", type=Path, nargs="?", help="a checkout to time; without one, convergence")
    parser.add_argument("--cases", nargs="+", choices=SPEED_UPS, default=list(SPEED_UPS))
    parser.add_argument("--repeats", type=console.count, default=1)
    parser.add_argument("--out", type=Path, default=HERE / "results")
    parser.add_argument("--time-one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.time_one:
        return print(seconds(arguments.data))
    rows, targets = [], []
    path = arguments.out / ("guide-speed.csv" if arguments.other else "guide-convergence.csv")
    for case in arguments.cases:
        if arguments.other:
            row = {"case": case} | speed(arguments.data / case, arguments.other, arguments.repeats)
            targets.append(console.Target(f"{case}: times as fast", row["speed_up"], least=SPEED_UPS[case]))
        else:
            row = {"case": case} | convergence(arguments.data / case)
            targets.append(console.Target(f"{case}: settled arrows lost", row["longer_lost"], most=0.05))
        rows.append(row)
        table = pd.DataFrame(rows)
        table.assign(**timing.environment(CPU)).to_csv(path, index=False, float_format="%.4g")
    console.show("The guide", table)
    console.show("Targets", console.target_table(targets))


if __name__ == "__main__":
    console.run(main)

"""How far the guide's search is from converged: the share of settled arrows that a longer one opens or turns.

See docs/performance.md.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import console
from lung_data import read_case

from qdagx_torch._cli import timing
from qdagx_torch.guide.orders import Doubt, larger
from qdagx_torch.guide.stage import find_orders
from qdagx_torch.model.problem import Problem

HERE, CPU = Path(__file__).parent, torch.device("cpu")
_WARMUP = 240  # that of a default fit's order chains
EFFORT = 4


def arrows(problem: Problem, effort: int) -> tuple[np.ndarray, np.ndarray]:
    """(parent, child) each: all the arrows, and the settled ones."""
    orders = find_orders(problem, seed=0, chains=1, warmup=_WARMUP, draws=1, device=CPU, effort=effort)
    found = (orders.edge + orders.edge.T > 0.5) & larger(orders.direction)
    return found, found & (orders.doubt == Doubt.NONE)


def convergence(folder: Path) -> dict[str, Any]:
    problem = replace(timing.default_problem(**read_case(folder)), hidden_factors="auto")
    settled, (found, still) = arrows(problem, 1)[1], arrows(problem, EFFORT)
    return {"settled": settled.sum(), "lost": 1 - still[settled].mean(), "reversed": found.T[settled].mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder of tidy tables for each case")
    parser.add_argument("--cases", nargs="+", default=["luad", "lusc", "tunnel"])
    parser.add_argument("--csv", type=Path, default=HERE / "results" / "guide.csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    table = pd.DataFrame({"case": case} | convergence(arguments.data / case) for case in arguments.cases)
    table.assign(**timing.environment(CPU)).to_csv(arguments.csv, index=False, float_format="%.4g")
    console.show("The guide", table)
    lost = [
        console.Target(f"{row.case}: settled arrows lost", row.lost, most=0.05) for row in table.itertuples()
    ]
    console.show("Targets", console.target_table(lost))


if __name__ == "__main__":
    console.run(main)

"""Sweeps of this version beside those of another checkout, by turns. See docs/performance.md.

Each version runs in a process of its own, which answers one request at a time.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import console
from lung_data import read_lung
from torch.utils._python_dispatch import TorchDispatchMode

import qdagx_torch as qd
from qdagx_torch._cli import timing

HERE, CPU = Path(__file__).parent, torch.device("cpu")
CHAINS = 4
MEASURES = {
    "default": "the default model's sweep under an order, ms per chain on one core",
    "paper": "the paper's model, ms per chain on one core",
    "paper_moves": "the paper's model with the paper's moves, ms per chain on one core",
    "operations": "tensor operations in a sweep of the torch backend, under an order at p=20",
    "torch_paper": "the paper's model on the torch backend, ms per chain on one core",
}


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return function(*args, **(kwargs or {}))


def warmed(problem: Any, ordered: bool, dtype: str, chains: int = CHAINS, moves: str = "default") -> Any:
    """It uses only what every version has."""
    p = len(problem.data.responses)
    settings = timing.Settings((0.5,), chains, 0, 1, 1, seed=0, moves=moves, backend="numba", dtype=dtype)
    engine = timing.Warm(problem, settings, np.triu(np.full((chains, p, p), ordered), 1), None).engine(
        "numba", CPU
    )
    engine.advance(0, [1.0] * 100, measure=False)
    return engine


def on_torch(engine: Any) -> Any:
    arrays = {name: value.numpy() for name, value in engine.state._asdict().items() if torch.is_tensor(value)}
    return timing.engine_class("torch")(engine.state._replace(**arrays), CPU)


def serve(data: Path) -> None:
    torch.set_num_threads(1)
    lung = timing.default_problem(**read_lung(data))
    paper = timing.make_problem(lung.data, qd.Model.paper(), lung.constraints)
    makers = {
        "default": lambda: (warmed(lung, True, "float32"), 40),
        "paper": lambda: (warmed(paper, False, "float64"), 4),
        "paper_moves": lambda: (warmed(paper, False, "float64", moves="paper"), 4),
        "operations": lambda: (
            on_torch(warmed(timing.simulated_problem(250, 20, 2), True, "float32", 16)),
            1,
        ),
        "torch_paper": lambda: (on_torch(warmed(paper, False, "float64")), 1),
    }
    engines, sweep = {}, 100
    for line in sys.stdin:
        if (name := line.strip()) not in engines:
            engines[name] = makers[name]()
        engine, sweeps = engines[name]
        if name == "operations":
            with Counter() as counter:
                engine.advance(sweep, [1.0], measure=False)
            answer = counter.count
        else:
            answer = 1e3 * timing.timed(engine, sweep, sweeps) / sweeps / engine.batch
        sweep += sweeps
        print(json.dumps(answer), flush=True)


def ask(worker: subprocess.Popen, name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of tidy lung data")
    parser.add_argument("other", type=Path, nargs="?", help="a checkout of another version")
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--repeats", type=console.count, default=15)
    parser.add_argument("--csv", type=Path, default=HERE / "results" / "beside.csv")
    arguments = parser.parse_args()
    if arguments.other is None:
        warnings.simplefilter("ignore")
        return serve(arguments.data)
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, arguments.data],
            env=os.environ | {"PYTHONPATH": str(checkout), "NUMBA_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in (HERE.parent, arguments.other)
    ]
    rows = []
    for name in arguments.measures:
        repeats = 3 if name in ("operations", "torch_paper") else arguments.repeats  # they are slow
        this, other = np.array([[ask(worker, name) for worker in workers] for _ in range(repeats)]).T
        row = {"measure": MEASURES[name], "this": np.median(this), "other": np.median(other)}
        rows.append(row | timing.spread("other_over_this", other / this))
    for worker in workers:
        worker.communicate()
    table = pd.DataFrame(rows)
    console.show("Beside the other version", table)
    table.assign(**timing.environment(CPU)).to_csv(arguments.csv, index=False, float_format="%.4g")


if __name__ == "__main__":
    console.run(main)

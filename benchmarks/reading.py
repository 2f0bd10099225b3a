"""How long `read_table` takes on clean CSV files of 20 MB, and how much memory, beside `pandas.read_csv`.

See docs/data.md. Times are the least CPU time of several readings, after the imports.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import console
from common.console import Target

import qdagx_torch as qd
from qdagx_torch._cli.timing import environment

MOST = 3  # times as long as pandas


def measurements(n: int, p: int, digits: int = 4) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(size=(n, p)).round(digits)
    return pd.DataFrame(values, pd.Index([f"P{k}" for k in range(n)], name="id")).add_prefix("g")


def cases() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each table, with the options under which pandas writes and reads it."""
    cohort = measurements(27_000, 100)
    yield "27,000 x 100", cohort, {}
    yield "10,000 x 100, all digits", measurements(10_000, 100, digits=17), {}
    yield "140 x 20,000", measurements(140, 20_000), {}
    yield "130,000 x 20", measurements(130_000, 20), {}
    yield "380,000 x 6", measurements(380_000, 6), {}
    yield "with gaps and text", cohort.mask(cohort > 2).assign(sex=["female", "male"] * 13_500), {}
    yield "decimal commas", cohort, {"sep": ";", "decimal": ","}
    yield "quoted as by R", cohort, {"quoting": 2}


def seconds(read: Callable[[], object]) -> float:
    start = time.process_time()
    read()
    return time.process_time() - start


def megabytes(read: Callable[[], object]) -> float:
    """The peak of what Python and numpy allocate."""
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def targets(path: Path, repeats: int) -> Iterator[Target]:
    for name, table, dialect in cases():
        table.to_csv(path, **dialect)
        ours, theirs = partial(qd.read_table, path), partial(pd.read_csv, path, index_col=0, **dialect)
        pd.testing.assert_frame_equal(ours(), table, check_exact=True)
        own, other = np.min([(seconds(ours), seconds(theirs)) for _ in range(repeats)], axis=0)
        yield Target(f"{name}: seconds", own)
        yield Target(f"{name}: times pandas", own / other, most=MOST)
        yield Target(f"{name}: peak MB", megabytes(ours))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=console.count, default=7)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "reading.csv")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        table = console.target_table(targets(Path(folder) / "table.csv", arguments.repeats))
    console.show("Reading", table)
    table.assign(**environment(torch.device("cpu"))).to_csv(arguments.csv, index=False, float_format="%.4g")


if __name__ == "__main__":
    console.run(main)

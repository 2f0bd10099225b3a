"""The full lung fit through `qdagx fit`: time, memory, and agreement between seeds, halves and cohorts.

See docs/performance.md. The fits stay in --out, and the same command again reuses those that are finished.
"""

import argparse
import itertools
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import console
from common.console import LEVELS, Target
from common.ledger import Ledger, Row
from lung_data import read_lung

import qdagx_torch as qd
from qdagx_torch.study.metrics import jaccard

SEEDS = (1, 2)
HERE = Path(__file__).parents[1]


def effective_samples(path: Path) -> list[float]:
    return qd.load(path).diagnostics()[["ess_median", "ess_min"]].mean().tolist()


def run_command(checkout: Path, data: Path, out: Path, seed: int) -> Row:
    """From the start of Python to the written report."""
    data, out = data.resolve(), out.resolve()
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
    tiny = (
        "import qdagx_torch as q; d = q.simulate(50, 3, 1, seed=0); q.fit(d.y, d.x, taus=0.5, progress=False)"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", tiny], cwd=checkout, check=True)  # it may compile
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([*command, "--seed", str(seed)], cwd=checkout).pid, 0)
    ended = time.perf_counter()
    if status:
        sys.exit("qdagx fit failed")
    # On Linux a child's peak starts from its parent's, so this process must not hold a fit.
    with ProcessPoolExecutor(1) as pool:
        seconds, (ess, least) = ended - started, pool.submit(effective_samples, out / "fit.nc").result()
    return {
        "ess_median": ess,
        "ess_min": least,
        "seconds": seconds,
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "report_mb": (out / "report.html").stat().st_size / 1e6,
        "fit_mb": (out / "fit.nc").stat().st_size / 1e6,
    }


def arrows(table: pd.DataFrame) -> set[tuple[str, str]]:
    return set(zip(table.parent, table.child, strict=True))


def settled(table: pd.DataFrame) -> set[tuple[str, str]]:
    return arrows(table[~table.direction_open])


def between_seeds(fits: list[qd.Fit]) -> Iterator[Row]:
    reliable = pd.concat(fit.diagnostics() for fit in fits).groupby("tau").reliable.all()
    for tau in LEVELS:
        tables = [fit.edges(tau=tau) for fit in fits]
        prevalences = [fit.prevalence().sel(tau=tau).values.ravel() for fit in fits]
        yield {
            "tau": tau,
            "correlation": np.corrcoef(prevalences)[0, 1],
            "jaccard": jaccard(*map(arrows, tables)),
            "jaccard_pairs": jaccard(*({*map(frozenset, arrows(table))} for table in tables)),
            "jaccard_settled": jaccard(*map(settled, tables)),
            "edges": np.mean([len(table) for table in tables]),
            "settled": np.mean([len(settled(table)) for table in tables]),
            "reliable": reliable[tau],
        }


def between_patients(first: qd.Fit, second: qd.Fit) -> Row:
    one, other = settled(first.directions()), settled(second.directions())
    opposed = len(one & {ends[::-1] for ends in other})
    return {"settled": (len(one) + len(other)) / 2, "both": len(one & other) + opposed, "opposed": opposed}


def halves(data: Path) -> Iterator[qd.Fit]:
    """Directions depend neither on the levels nor on the number of chains."""
    lung = read_lung(data)
    for rows in np.array_split(np.random.default_rng(0).permutation(len(lung["y"])), 2):
        half = lung | {name: lung[name].iloc[rows] for name in ("y", "x")}
        with warnings.catch_warnings(action="ignore"):
            fit = qd.fit(**half, taus=0.5, chains=4, seed=0, progress=False)
        yield fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="a folder of tidy lung data for each cohort")
    parser.add_argument("--beside", type=Path, help="a checkout of another version, to time by turns")
    parser.add_argument("--out", type=Path, default=Path("lung-fits"))
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "lung.csv")
    arguments = parser.parse_args()
    ledger, keys, firsts = Ledger(arguments.out / "runs.csv"), [], {}
    turns = [("this", HERE, seed) for seed in SEEDS]
    turns[1:1] = [("other", arguments.beside, SEEDS[0])] if arguments.beside else []
    for data in arguments.data:
        for version, checkout, seed in turns:
            keys.append({"measure": "run", "cohort": data.name, "version": version, "seed": seed})
            if keys[-1] not in ledger:
                out = arguments.out / f"{data.name}-{version}-{seed}"
                ledger.add(keys[-1], [run_command(checkout, data, out, seed)])
    for data in arguments.data:
        fits = [qd.load(arguments.out / f"{data.name}-this-{seed}" / "fit.nc") for seed in SEEDS]
        firsts[data.name] = fits[0]
        keys += [{"measure": measure, "cohort": data.name} for measure in ("seeds", "halves")]
        if keys[-1] not in ledger:
            if keys[-2] not in ledger:
                ledger.add(keys[-2], between_seeds(fits))
            ledger.add(keys[-1], [between_patients(*halves(data))])
    for names in itertools.combinations(firsts, 2):
        keys.append({"measure": "cohorts", "cohort": " and ".join(names)})
        if keys[-1] not in ledger:
            ledger.add(keys[-1], [between_patients(*(firsts[name] for name in names))])
    rows = ledger.select(keys)
    rows.to_csv(arguments.csv, index=False, float_format="%.4g")
    for measure, own in rows.groupby("measure", sort=False):
        console.show(measure, own.drop(columns="measure").dropna(axis=1))
    runs, seeds = rows[rows.version == "this"], rows[rows.measure == "seeds"]
    other = rows[rows.version == "other"].set_index("cohort").seconds
    targets = [
        Target("times as fast as the other version", (runs.cohort.map(other) / runs.seconds).min(), 2.5),
        Target("peak GB", runs.peak_gb.max(), most=1),
        Target("fit.nc MB", runs.fit_mb.max(), most=100),
        Target("report MB", runs.report_mb.max(), most=10),
        Target("correlation of prevalences, worst level", seeds.correlation.min(), 0.95),
        Target("Jaccard of selected pairs, worst level", seeds.jaccard_pairs.min(), 0.92),
        Target("Jaccard of settled arrows, worst level", seeds.jaccard_settled.min(), 0.9),
        Target(
            "arrows settled in both sets of patients that are opposed",
            (rows.opposed / rows.both).max(),
            most=0.1,
        ),
    ]
    console.show("Targets", console.target_table(targets))


if __name__ == "__main__":
    console.run(main)

"""How often the checks have a finding: on clean data, and on data with one fault. See docs/checking.md.

Only the scales and the hidden factors come from a fit, so most trials skip the sampler.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import console
from scipy.signal import lfilter

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.inference.assumptions import findings_table
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.problem import make_problem

Rng = np.random.Generator
Tables = tuple[pd.DataFrame, pd.DataFrame | None]
Fault = Callable[[np.ndarray, Rng], np.ndarray]

NOISES: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "Laplace": lambda rng, n: rng.laplace(size=n),
    "t(5)": lambda rng, n: rng.standard_t(5, n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
}
CLEAN = ("bounded", "linear", *NOISES)
ROWS, RESPONSES = (40, 100, 300, 800, 2000), (2, 4, 8, 15, 30, 60)


def clean(kind: str, n: int, p: int, q: int, rng: Rng) -> Tables:
    """A design of `simulate`, or a linear graph of up to three parents each, with one of `NOISES`."""
    if kind not in NOISES:
        data = qd.simulate(n, p, q, kind, seed=int(rng.integers(2**32)))
        return data.y, data.x
    x, y = rng.normal(size=(n, q)), np.zeros((n, p))
    for child in range(p):
        parents = rng.choice(child, min(child, rng.integers(4)), replace=False)
        y[:, child] = y[:, parents] @ (
            rng.uniform(0.4, 0.9, len(parents)) * rng.choice((-1, 1), len(parents))
        )
        y[:, child] += NOISES[kind](rng, n) + x @ (rng.normal(size=q) * (rng.random(q) < 0.3))
    return pd.DataFrame(y[:, rng.permutation(p)]), pd.DataFrame(x) if q else None


def put(values: tuple[float, ...], most: int, columns: int | None = 1, offset: float = 0) -> Fault:
    """One of the values, in up to `most` rows of some columns, whose other values lie about `offset`."""

    def fault(y: np.ndarray, rng: Rng) -> np.ndarray:
        y, rows = y + offset, rng.choice(len(y), rng.integers(1, most + 1), replace=False)
        y[rows, :columns] = rng.choice(values)
        return y.round(rng.choice((2, 12)))

    return fault


def extreme(sds: float, columns: int) -> Fault:
    def fault(y: np.ndarray, rng: Rng) -> np.ndarray:
        y[rng.integers(len(y)), :columns] = sds * rng.uniform(0.9, 1.1, columns)
        return y

    return fault


def clustered(
    share: float, sizes: tuple[int, ...], arrange: Callable[[np.ndarray, Rng], np.ndarray]
) -> Fault:
    def fault(y: np.ndarray, rng: Rng) -> np.ndarray:
        cluster = arrange(np.arange(len(y)) // rng.choice(sizes), rng)
        return (1 - share) ** 0.5 * y + share**0.5 * rng.normal(size=y.shape)[cluster]

    return fault


def factor(loading: float) -> Fault:
    return lambda y, rng: y + loading * rng.normal(size=(len(y), 1)) * rng.uniform(0.6, 1.2, y.shape[1])


# The check that should fire, and the fault, which meets responses of sd 1.
FAULTS: dict[str, tuple[str, Fault]] = {
    "-999 or 9999 in 1 to 10 rows": ("wild values", put((-999, 9999), 10)),
    "-9 in 1 to 5 rows": ("wild values", put((-9,), 5)),
    "0 in 1 to 5 rows, among values near 10": ("wild values", put((0,), 5, offset=10)),
    "1 to 5 rows of zeros": ("wild values", put((0,), 5, None, offset=10)),
    "a cell at 30 sd": ("wild values", extreme(30, 1)),
    "a cell at 15 sd": ("wild values", extreme(15, 1)),
    "a row at 15 sd in two columns": ("wild values", extreme(15, 2)),
    "a row at 8 sd in two columns": ("wild values", extreme(8, 2)),
    "a copy, rounded": ("copy", lambda y, rng: np.c_[y, (2.54 * y[:, 0] + 30).round(rng.integers(3))]),
    "a total": ("sum", lambda y, rng: np.c_[y, y[:, :3].sum(axis=1)].round(3)),
    "AR(0.9)": ("dependent rows", lambda y, rng: lfilter([1], [1, -0.9], y, axis=0)),
    "AR(0.4)": ("dependent rows", lambda y, rng: lfilter([1], [1, -0.4], y, axis=0)),
    "trends of about 3 sd": (
        "dependent rows",
        lambda y, rng: y + np.linspace(0, 3, len(y))[:, None] * rng.uniform(0.5, 1.5, y.shape[1]),
    ),
    "clusters of 2 to 20, ICC 0.5": ("dependent rows", clustered(0.5, (2, 5, 20), lambda ids, rng: ids)),
    "the same, interleaved": (
        "dependent rows",
        clustered(0.5, (2, 5, 20), lambda ids, rng: np.arange(len(ids)) % (ids[-1] + 1)),
    ),
    "replicates, shuffled, ICC 0.95": (
        "dependent rows",
        clustered(0.95, (2, 3), lambda ids, rng: rng.permutation(ids)),
    ),
    "a factor with loadings near 1": ("common factor", factor(1.0)),
    "a factor with loadings near 0.5": ("common factor", factor(0.5)),
}
FOLLOWED = ("curved", "saturating", "exponentiated", "counts", "ratings", "binary", "floors")  # no faults


def checks_of_data(y: pd.DataFrame, x: pd.DataFrame | None) -> set[str]:
    data = prepare(y, x)
    return set(findings_table(make_problem(data, qd.Model(), make_constraints(data.responses)))["check"])


def checks_of_fit(y: pd.DataFrame, x: pd.DataFrame | None) -> set[str]:
    """The guide chooses the scales, so the levels need hardly run."""
    fit = qd.fit(y, x, taus=0.5, chains=1, warmup=20, draws=1, thin=1, seed=0, progress=False)
    return set(fit.assumptions()["check"])


def trials(arguments: argparse.Namespace) -> Iterator[tuple[str, str, int, int, bool]]:
    """The part, the case, n, p, and whether it had a finding."""
    rng = np.random.default_rng(arguments.seed)
    for kind in CLEAN * arguments.trials:
        n, p, q = rng.choice(ROWS), rng.choice(RESPONSES), rng.choice((0, 2, 5))
        yield "clean data", kind, n, p, bool(checks_of_data(*clean(kind, n, p, q, rng)))
    for name, (check, fault) in list(FAULTS.items()) * (arguments.trials // 4):
        n, p = rng.choice(ROWS[1:4]), rng.choice(RESPONSES[2:5])
        y, x = clean(rng.choice(("bounded", "normal", "Laplace")), n, p, rng.choice((0, 2)), rng)
        y = pd.DataFrame(fault((y / y.std()).to_numpy(copy=True), rng))
        checks = checks_of_fit if check == "common factor" else checks_of_data
        yield "faults", name, n, p, check in checks(y, x)
    for kind in (*CLEAN, *FOLLOWED) * arguments.fits:
        n, p = rng.choice(ROWS[:4] if kind in CLEAN else ROWS[1:4]), rng.choice(RESPONSES[:3])
        found = checks_of_fit(*clean(kind, n, p, rng.choice((0, 2)), rng))
        yield "clean fits" if kind in CLEAN else "followed", kind, n, p, bool(found)
    for _ in range(arguments.trials // 4):
        n, p = rng.choice((100, 250)), rng.choice((25, 50))
        found = checks_of_fit(*clean("paper", n, p, rng.choice((2, 5)), rng))
        yield "faults", "the paper's design", n, p, "long tail" in found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, default=200, help="for each clean kind; a quarter for each fault"
    )
    parser.add_argument("--fits", type=int, default=20, help="for each kind that is fitted")
    parser.add_argument("--seed", type=int, default=2000)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "assumptions.csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    rows = pd.DataFrame(trials(arguments), columns=["part", "case", "n", "p", "found"])
    table = rows.groupby(["part", "case"], sort=False)["found"].agg(found="sum", trials="size").reset_index()
    console.show("Trials with a finding", table)
    for size in ("n", "p"):
        console.show(
            f"Share with a finding, by {size}", rows.pivot_table("found", "part", size).reset_index()
        )
    table.to_csv(arguments.csv, index=False)


if __name__ == "__main__":
    console.run(main)

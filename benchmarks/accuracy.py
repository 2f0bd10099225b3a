"""Accuracy on data with a known graph. See docs/accuracy.md.

Rows go to a CSV file as they come; the same command again runs only what is missing.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import console
from common.console import LEVELS, Target
from common.ledger import Ledger, Row, Trial, run_trials

import qdagx_torch as qd
from qdagx_torch.study.metrics import average_precision, jaccard

Plan = tuple[list[dict[str, Any]], Callable[..., Iterator[Row]]]  # the fits, and how to score them

THREE_LEVELS = (0.1, 0.5, 0.9)
NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "uniform": lambda rng, n: rng.uniform(size=n),
    "laplace": lambda rng, n: rng.laplace(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "right-skewed": lambda rng, n: rng.exponential(size=n),
    "left-skewed": lambda rng, n: -rng.exponential(size=n),
    "bimodal": lambda rng, n: rng.choice((-2.0, 2.0), n) + rng.normal(size=n),
    "normal": lambda rng, n: rng.normal(size=n),
}


def noise(law: str, rng: np.random.Generator, n: int) -> np.ndarray:
    values = NOISES[law](rng, n)
    return (values - values.mean()) / values.std()


def selected(fit: qd.Fit, tau: float) -> set[tuple[str, str]]:
    edges = fit.edges(fdr=0.1, tau=tau)
    return set(zip(edges.parent, edges.child, strict=True))


def bounded(seed: int, *, p: int, q: int, taus: tuple[float, ...], with_oracle: bool) -> Plan:
    data = qd.simulate(250, p, q, seed=seed)

    def score(fit: qd.Fit, oracle: qd.Fit | None = None) -> Iterator[Row]:
        for tau in taus:
            truth = data.coefficients(tau)
            edges = {tuple(data.y.columns[ends]) for ends in np.argwhere(truth.values[0].any(axis=0))}
            found = selected(fit, tau)
            b = np.array([truth.sel(parent=parent, child=child)[0] for parent, child in sorted(edges)])
            bands = [fit.coefficient_interval(*ends, mass=0.9, tau=tau) for ends in sorted(edges)]
            covered = (np.vstack([x.lower for x in bands]) <= b) & (b <= np.vstack([x.upper for x in bands]))
            yield {
                "tau": tau,
                "ap": average_precision(truth, fit.edge_probability(tau=tau)),
                "ap_known_order": average_precision(truth, oracle.edge_probability(tau=tau))
                if oracle
                else math.nan,
                "fdr": len(found - edges - {ends[::-1] for ends in edges}) / max(len(found), 1),
                "fdr_directed": len(found - edges) / max(len(found), 1),
                "coverage": covered[b != 0].mean(),
            }

    job = {"y": data.y, "x": data.x, "taus": taus}
    return [job, job | {"order": data.order}] if with_oracle else [job], score


def pair(seed: int, *, law: str) -> Plan:
    rng = np.random.default_rng(seed)
    cause = noise(law, rng, 500)
    y = pd.DataFrame({"cause": cause, "effect": 0.8 * cause + 0.7 * noise(law, rng, 500)})

    def score(fit: qd.Fit) -> Iterator[Row]:
        edges = fit.edges(fdr=0.1)
        yield {"levels_right": (edges.parent == "cause").sum(), "levels_open": edges.direction_open.sum()}

    return [{"y": y.iloc[:, ::-1] if seed % 2 else y, "taus": LEVELS}], score


def independent(seed: int) -> Plan:
    rng = np.random.default_rng(seed)
    y = np.column_stack([noise(law, rng, 250) for law in rng.choice(list(NOISES), 20)])

    def score(fit: qd.Fit) -> Iterator[Row]:
        return ({"tau": tau, "selected": len(selected(fit, tau))} for tau in LEVELS)

    return [{"y": y, "x": rng.normal(size=(250, 2)), "taus": LEVELS}], score


def tail(seed: int) -> Plan:
    """The effect's quantile is z + max(z, 0) * cause at the normal quantile z: no slope up to the median."""
    rng = np.random.default_rng(seed)
    y = pd.DataFrame(rng.normal(size=(500, 4)), columns=["effect", "cause", "other 1", "other 2"])
    y["cause"] = rng.uniform(0, 3, len(y))
    y["effect"] += y.effect.clip(lower=0) * y.cause

    def score(fit: qd.Fit) -> Iterator[Row]:
        for tau in (0.1, 0.9):
            found = selected(fit, tau)
            right, wrong = ("cause", "effect") in found, ("effect", "cause") in found
            yield {"tau": tau, "joined": int(right or wrong), "right": int(right)}

    return [{"y": y, "taus": (0.1, 0.9)}], score


def invariance(seed: int) -> Plan:
    """A fit of disguised columns should differ from the first fit no more than another seed's does."""
    data, rng = qd.simulate(250, 10, 2, seed=seed), np.random.default_rng(seed)
    names = list(data.y.columns)

    def disguised(table: pd.DataFrame) -> pd.DataFrame:
        shift, scale = rng.uniform(-100, 100, table.shape[1]), 10 ** rng.uniform(-3, 3, table.shape[1])
        return ((table + shift) * scale).iloc[:, rng.permutation(table.shape[1])]

    def score(first: qd.Fit, *others: qd.Fit) -> Iterator[Row]:
        row = {}
        for name, fit in zip(("reseeded", "disguised"), others, strict=True):
            gap = fit.prevalence().sel(parent=names, child=names).values - first.prevalence().values
            row[f"distance_{name}"] = np.abs(gap).sum() / len(THREE_LEVELS)
            row[f"jaccard_{name}"] = np.mean(
                [jaccard(selected(first, tau), selected(fit, tau)) for tau in THREE_LEVELS]
            )
        yield row

    job = {"y": data.y, "x": data.x, "taus": THREE_LEVELS}
    return [job, job, job | {"y": disguised(data.y), "x": disguised(data.x)}], score


CASES: dict[str, Callable[[int], Plan]] = {
    "bounded-20": partial(bounded, p=20, q=2, taus=THREE_LEVELS, with_oracle=True),
    "bounded-50": partial(bounded, p=50, q=5, taus=(0.5,), with_oracle=False),
    **{f"pair-{law}": partial(pair, law=law) for law in NOISES},
    "independent": independent,
    "tail": tail,
    "invariance": invariance,
}


def bounded_targets(case: str, rows: pd.DataFrame) -> Iterator[Target]:
    for tau, level in rows.groupby("tau"):
        mean, name, median = level.mean(numeric_only=True), f"{case}, tau={tau}:", tau == 0.5
        yield Target(f"{name} AP", mean.ap, 0.96 if case == "bounded-50" else 0.98 if median else 0.95)
        if case == "bounded-20":
            first = level[level.seed < 5].ap.mean()
            yield Target(f"{name} AP, first five seeds", first, 0.95 if median else 0.9)
            gap = mean.ap_known_order - mean.ap
            yield Target(f"{name} AP lost to the unknown order", gap, most=0.02 if median else math.inf)
        yield Target(f"{name} realised FDR of pairs", mean.fdr, most=0.15)
        yield Target(f"{name} the same, a reversed edge being false", mean.fdr_directed)
        yield Target(f"{name} coverage of 90% intervals", mean.coverage, *((0.8, 0.97) if median else ()))


def targets(case: str, rows: pd.DataFrame) -> Iterator[Target]:
    if case.startswith("bounded"):
        yield from bounded_targets(case, rows)
    elif case == "pair-normal":
        yield Target(f"{case}: reported, open at every level", (rows.levels_open == len(LEVELS)).mean(), 0.95)
    elif case.startswith("pair"):
        yield Target(f"{case}: right at every level", (rows.levels_right == len(LEVELS)).mean(), 0.95)
    elif case == "independent":
        yield Target(f"{case}: selected edges per level", rows.selected.mean(), below=1)
        yield Target(f"{case}: the same at the worst level", rows.groupby("tau").selected.mean().max())
    elif case == "tail":
        yield Target(f"{case}: found at 0.9", rows[rows.tau == 0.9].joined.mean(), 1)
        yield Target(f"{case}: found at 0.9, in the right direction", rows[rows.tau == 0.9].right.mean())
        yield Target(f"{case}: absent at 0.1", 1 - rows[rows.tau == 0.1].joined.mean(), 1)
    else:
        mean = rows.mean(numeric_only=True)
        excess = rows.distance_disguised - rows.distance_reseeded
        yield Target(f"{case}: prevalence distance, another seed", mean.distance_reseeded)
        yield Target(f"{case}: prevalence distance, disguised columns", mean.distance_disguised)
        yield Target(f"{case}: the excess, in standard errors", excess.mean() / excess.sem(), most=2)
        yield Target(f"{case}: Jaccard of edges, another seed", mean.jaccard_reseeded)
        yield Target(f"{case}: Jaccard of edges, disguised columns", mean.jaccard_disguised)


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.add_argument(
        "--cases", nargs="+", choices=list(CASES), default=list(CASES), metavar="CASE", help=", ".join(CASES)
    )
    parser.add_argument("--seeds", type=console.count, default=10, help="pairs take twice as many")
    parser.add_argument("--cluster", help="a Ray address")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "accuracy.csv")
    arguments = parser.parse_args()
    options, trials = console.sampler_options(arguments), []
    for case in dict.fromkeys(arguments.cases):
        for seed in range(arguments.seeds * (2 if case.startswith("pair") else 1)):
            jobs, score = CASES[case](seed)
            jobs = [job | options | {"seed": 10 * seed + k} for k, job in enumerate(jobs)]
            trials.append(
                Trial({"case": case, "seed": seed, "settings": console.describe(options)}, jobs, score)
            )
    rows = run_trials(trials, Ledger(arguments.csv), partial(qd.fit_many, cluster=arguments.cluster))
    table = console.target_table(
        target for case, own in rows.groupby("case", sort=False) for target in targets(case, own)
    )
    console.show(f"Means over {arguments.seeds} seeds; settings: {console.describe(options)}", table)


if __name__ == "__main__":
    console.run(main)

"""Missing cells and interventions, against a known truth. See docs/options.md.

Rows go to a CSV file as they come; the same command again runs only what is missing.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import console
from common.ledger import Ledger, Row

import qdagx_torch as qd
from qdagx_torch.study.metrics import average_precision

TAUS = (0.1, 0.5, 0.9)
Arrows = set[tuple[str, str]]


def arrows(table: pd.DataFrame) -> Arrows:
    return set(zip(table["parent"], table["child"], strict=True))


def turned(found: Arrows) -> Arrows:
    return {ends[::-1] for ends in found}


def tally(fit: qd.Fit, true: Arrows) -> Row:
    related = fit.directions().query("probability > 0.5")
    settled, edges = arrows(related[~related["direction_open"]]), fit.edges()
    return {
        "true": len(true),
        "selected": len(edges),
        "selected_false": sum(
            ends not in true | turned(true) for ends in zip(edges.parent, edges.child, strict=True)
        ),
        "related_false": len(arrows(related) - true - turned(true)),
        "settled_right": len(settled & true),
        "settled_backwards": len(settled & turned(true)),
    }


def gaps(seed: int) -> Iterator[Row]:
    """A tenth of all cells is missing: by chance, or more often where a complete response is high."""
    data, rng = qd.simulate(250, 15, 2, seed=seed), np.random.default_rng(seed)
    rates = {
        "none": 0.0,
        "by chance": 0.1,
        "by another value": 0.2 * data.y.iloc[:, [0]].rank(pct=True).to_numpy(),
    }
    for how, rate in rates.items():
        y, x = (table.mask(rng.random(table.shape) < rate) for table in (data.y, data.x))
        if how == "by another value":
            y.iloc[:, 0] = data.y.iloc[:, 0]
        fit = qd.fit(y, x, taus=TAUS, chains=8, draws=40, missing="impute", seed=seed, progress=False)
        precisions = [
            average_precision(data.coefficients(tau), fit.edge_probability(tau=tau)) for tau in TAUS
        ]
        yield {"how": how, "ap": np.mean(precisions), **tally(fit, arrows(data.edges()))}


def weak(seed: int) -> Iterator[Row]:
    """A weak edge a -> b beside a strong one c -> b, into a skewed child. One of the three is 40% missing."""
    rng = np.random.default_rng(seed)
    a, c, noise = rng.normal(size=(3, 1000))
    y, gone = (
        pd.DataFrame({"a": a, "b": np.exp(0.12 * a + 0.7 * c + 0.6 * noise), "c": c}),
        rng.random(1000) < 0.4,
    )
    for column in y:
        for missing in ("drop", "impute"):
            table = y.assign(**{column: y[column].mask(gone)})
            fit = qd.fit(table, taus=0.5, chains=8, draws=40, missing=missing, seed=seed, progress=False)
            yield {"how": f"{column} missing, {missing}", **tally(fit, {("a", "b"), ("c", "b")})}


def screen(seed: int) -> Iterator[Row]:
    """Ten responses with normal noise: 200 controls, and 60 rows for each of five targets."""
    rng, p, names = np.random.default_rng(seed), 10, [f"y{k}" for k in range(10)]
    slopes, order = np.zeros((p, p)), rng.permutation(p)
    for place in range(1, p):
        parents = rng.choice(order[:place], min(place, rng.integers(1, 3)), replace=False)
        slopes[parents, order[place]] = rng.choice((-1, 1), len(parents)) * rng.uniform(0.5, 1, len(parents))
    targets = rng.choice(p, 5, replace=False)
    was_set = np.r_[np.full(200, -1), np.repeat(targets, 60)][:, None] == np.arange(p)
    true = {(names[j], names[h]) for j, h in np.argwhere(slopes)}
    identified = {(names[j], names[h]) for j, h in np.argwhere(slopes) if j in targets or h in targets}
    noise = rng.normal(size=was_set.shape) * rng.uniform(0.7, 1.3, p)
    laws = {"shifted": (2, 1), "knocked out": (-2, 0), "same law": (0, 1.3), "shifted, in batches": (2, 1)}
    for how, (mean, sd) in laws.items():
        y = np.zeros(was_set.shape)
        for h in order:
            y[:, h] = np.where(was_set[:, h], rng.normal(mean, sd, len(y)), y @ slopes[:, h] + noise[:, h])
        if "batches" in how:
            y += was_set @ rng.normal(size=(p, p))
        fit = qd.fit(
            pd.DataFrame(y, columns=names),
            interventions=was_set,
            taus=0.5,
            chains=4,
            draws=40,
            seed=seed,
            progress=False,
        )
        right = len(arrows(fit.directions()) & identified)
        strays = int((fit.assumptions()["check"] == "stray shifts").sum())
        counts = {"identified": len(identified), "identified_right": right, "stray_shifts": strays}
        yield {"how": how, **counts, **tally(fit, true)}


CASES = {"gaps": gaps, "weak": weak, "screen": screen}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "experiments.csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ledger, seeds = Ledger(arguments.csv), range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    plans = {case: {seed: CASES[case](seed) for seed in seeds} for case in arguments.cases}
    for case, trials in plans.items():
        keys = [{"case": case, "seed": seed} for seed in trials]
        for key, rows in zip(keys, trials.values(), strict=True):
            if key not in ledger:
                ledger.add(key, rows)
        table = ledger.select(keys).drop(columns=["case", "seed"])
        totals = {name: "mean" if name == "ap" else "sum" for name in table.columns.drop("how")}
        console.show(case, table.groupby("how", sort=False).agg(totals).reset_index())


if __name__ == "__main__":
    console.run(main)

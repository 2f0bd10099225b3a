"""Fits with and without `hidden_factors`, `dependent_rows`, `lags`, `groups` and `interactions`. It resumes.

Every fit has the levels 0.1, 0.5 and 0.9, and 4 short chains. Pairs are those of `edges(0.1)`, per level.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import option_worlds as worlds
import pandas as pd
from common.ledger import Ledger, Row

import qdagx_torch as qd

SETTINGS = {"taus": (0.1, 0.5, 0.9), "chains": 4, "warmup": 100, "draws": 50, "progress": False}
N, COLOURS, POLARISERS = 400, ["red", "green", "blue"], ("pol_1", "pol_2")

# Each case: its number of data sets, and the maker of a world, with the groups' labels if it has any.
FACTORS = {
    "one factor, eight unrelated responses": (10, partial(worlds.with_factors, N, 8, 1, "empty")),
    "one factor, a graph on 12": (10, partial(worlds.with_factors, N, 12, 1, "random")),
    "two factors": (4, partial(worlds.with_factors, N, 40, 2, "random")),
    "two factors, bounded design": (3, partial(worlds.bounded, N, 40, 2)),
}
NO_FACTOR = {
    **{shape: partial(worlds.with_factors, N, 40, 0, shape) for shape in ("random", "hub", "chain")},
    "bounded design": partial(worlds.bounded, N, 40, 0),
}
DEPENDENT = {
    f"{kind}, {shape}": (5, partial(worlds.dependent, N, 8, kind, shape))
    for kind in worlds.NOISES
    for shape in ("empty", "random")
}
SERIES = {
    "unrelated AR(0.9)": (10, partial(worlds.series, N, 10, "empty")),
    "series with a graph": (5, partial(worlds.series, N, 6, "random")),
    "panel of four visits, no own lags": (10, partial(worlds.panel, 150, 4, 0.0)),
    "panel of four visits, own lags": (10, partial(worlds.panel, 150, 4, 0.5)),
}
GROUPS = {
    "unrelated, groups of 4": (10, partial(worlds.clustered, N, 8, [4], "empty")),
    "unrelated, groups of 40": (10, partial(worlds.clustered, N, 8, [40], "empty")),
    "one cause of whole groups": (5, partial(worlds.clustered, N, 8, [2, 5, 20], "empty", shared=True)),
    "graph, groups of 2 to 20": (5, partial(worlds.clustered, N, 8, [2, 5, 20], "random")),
    "graph, replicates": (5, partial(worlds.replicated, 150, 8, 3, 0.2)),
}

Trials = Iterator[tuple[Row, Callable[[], Row]]]


def pairs_of(table: pd.DataFrame) -> list[frozenset[str]]:
    return list(map(frozenset, zip(table["parent"], table["child"], strict=True)))


def selection(make: Callable[[int], Any], seed: int, **options: Any) -> Row:
    """`groups=True` stands for the world's labels, which `lags` gets too."""
    made = make(seed)
    world, labels = (made, None) if isinstance(made, worlds.World) else made
    options |= {"groups": labels} if options.get("groups") or options.get("lags") else {}
    options |= {"model": qd.Model(dependent_rows=options.pop("dependent_rows", "auto"))}
    fit, true = qd.fit(world.y, world.x, seed=seed, **SETTINGS, **options), world.pairs()
    selected, levels = pairs_of(fit.edges()), len(SETTINGS["taus"])
    found = sum(pair in true for pair in selected)
    return {
        "true": len(true),
        "found": found / levels,
        "false": (len(selected) - found) / levels,
        "false_directions": len(set(pairs_of(fit.directions())) - true),
        "factors": fit.settings["hidden_factors"],
        "warned": int(fit.assumptions()["remedy"].any()),
    }


def factors_found(make: Callable[[int], worlds.World], seed: int) -> Row:
    """The guide decides that, so hardly any draws are needed."""
    world, brief = make(seed), SETTINGS | {"chains": 1, "warmup": 0, "draws": 1, "taus": 0.5}
    fit = qd.fit(world.y, world.x, seed=seed, **brief)
    return {"factors": fit.settings["hidden_factors"]}


def dependence(fit: qd.Fit, parent: str, child: str, law: np.ndarray, x: Any = None) -> Row:
    """At the median: how the edge's strength follows the law, and how many edges name the pair."""
    strength = fit.coefficients(tau=0.5, x=x).sel(parent=parent, child=child)[0]
    effects = fit.covariate_effects(tau=0.5)
    named = pairs_of(effects[effects["covariate"].str.contains(":")])
    own = int(frozenset((parent, child)) in named)
    correlation = np.corrcoef(strength, law)[0, 1] if np.ptp(strength.to_numpy()) else 0.0
    return {"correlation": correlation, "named": own, "others_named": len(named) - own}


def interacting(kinds: str, seed: int, paired: bool) -> Row:
    (y, x, _), (_, new, law) = worlds.interacting(N, kinds, seed), worlds.interacting(500, kinds, 0)
    fit = qd.fit(y, x, interactions=[("u", "v")] * paired, seed=seed, **SETTINGS)
    return dependence(fit, "a", "b", law, new)


def tunnel(folder: Path, whole: bool, seed: int, paired: bool) -> Row:
    table = pd.read_csv(folder / "tunnel" / "responses.csv")
    x = table[list(POLARISERS)]
    y = table.drop(columns=x.columns) if whole else table[[*COLOURS, "ir_3"]]
    fit = qd.fit(y, x, interactions=[POLARISERS] * paired, seed=seed, **SETTINGS)
    return dependence(fit, "red", "ir_3", np.cos(np.radians(x["pol_1"] - x["pol_2"])) ** 2)


def trials(part: str, first: int, data: Path | None) -> Trials:
    def some(case: str, option: str, count: int, run: Callable[..., Row], **options: Any) -> Trials:
        for seed in range(first, first + count):
            yield {"part": part, "case": case, "option": option, "seed": seed}, partial(run, seed, **options)

    cases, values = {
        "hidden_factors": (FACTORS, ("auto", 0)),
        "dependent_rows": (DEPENDENT, ("auto", False)),
        "lags": (SERIES, (1,)),
        "groups": (GROUPS, (True, None)),
    }.get(part, ({}, ()))
    for case, (count, make) in cases.items():
        for value in values:
            yield from some(case, f"{part}={value}", count, partial(selection, make), **{part: value})
    for case, make in NO_FACTOR.items() if part == "hidden_factors" else ():
        yield from some(f"no factor, {case}", "hidden_factors=auto", 10, partial(factors_found, make))
    for paired, option in {True: "interactions", False: "none"}.items() if part == "interactions" else ():
        for kinds in ("numbers", "mixed", "categories", "additive"):
            yield from some(kinds, option, 10, partial(interacting, kinds), paired=paired)
        for case, whole in {"tunnel, 4 responses": False, "tunnel, 18 responses": True}.items():
            yield from some(case, option, bool(data), partial(tunnel, data, whole), paired=paired)


def main() -> None:
    parts = ["hidden_factors", "dependent_rows", "lags", "groups", "interactions"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="a folder that holds tunnel/; without it that is left out")
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "options.csv")
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # of short runs, and of the assumptions that these worlds break
    ledger = Ledger(given.csv)
    for part in given.parts:
        wanted = list(trials(part, given.first_seed, given.data))
        for key, run in wanted:
            if key not in ledger:
                ledger.add(key, [run()])
        rows = ledger.select(key for key, _ in wanted).drop(columns="part")
        cases = rows.drop(columns="seed").groupby(["case", "option"], sort=False)
        print(cases.mean().assign(data_sets=cases.size()).round(2).to_string(na_rep=""), end="\n\n")


if __name__ == "__main__":
    main()

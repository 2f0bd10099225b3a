"""Do tumour types have different graphs? Adapt it to groups of your own.

    python scripts/tumour_types.py GYNAE --out OUT

The folder has `responses.csv` and `covariates.csv`, whose one column is each row's type. The script asks
which edges differ by type, whether those replicate between two random halves, and whether a graph for each
type predicts held-out rows better than one shared graph. Its five fits are kept in OUT and read from there
the next time, so name another folder when the data or the options change.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import qdagx_torch as qd

FDR = 0.1
EDGE = ["parent", "child"]


def pairs(table: pd.DataFrame) -> set[frozenset]:
    """A table's edges without their directions, which two fits need not agree on."""
    return set(map(frozenset, table[EDGE].to_numpy()))


def slopes_by_type(fit: qd.Fit, types: pd.Series) -> pd.DataFrame:
    """A row for each selected edge, and its slope in each type. One individual stands for each."""
    examples = types[fit.y.index].drop_duplicates().sort_values()
    slopes = fit.coefficients(individuals=examples.index).squeeze("tau").to_series().unstack("individual")
    return slopes.rename(columns=examples).loc[pd.MultiIndex.from_frame(fit.edges(FDR)[EDGE])]


def show_differences(fit: qd.Fit, types: pd.Series) -> None:
    varying = fit.covariate_effects(FDR).sort_values("q_value")[[*EDGE, "q_value"]]
    table = varying.merge(fit.edges(FDR)[[*EDGE, "direction_open"]]).join(slopes_by_type(fit, types), on=EDGE)
    print(f"{len(table)} of {len(fit.edges(FDR))} edges differ by type. The surest, with each type's slope:")
    print(table.head(15).to_string(index=False, float_format="{:.2g}".format))


def show_replication(first: qd.Fit, second: qd.Fit, null: qd.Fit, types: pd.Series) -> None:
    """Only a pair that both halves select is tested in both, so chance is reckoned among those."""
    for name, fit in (("first half", first), ("second half", second), ("first, types shuffled", null)):
        print(f"{name}: {len(fit.covariate_effects(FDR))} of {len(fit.edges(FDR))} edges differ")
    common = pairs(first.edges(FDR)) & pairs(second.edges(FDR))
    ours, theirs = (pairs(fit.covariate_effects(FDR)) & common for fit in (first, second))
    print(f"Of {len(common)} pairs that both halves select, {len(ours)} and {len(theirs)} differ.")
    if not (ours and theirs):
        return
    both, chance = len(ours & theirs), len(ours) * len(theirs) / len(common)
    p_value = stats.hypergeom.sf(both - 1, len(common), len(ours), len(theirs))
    print(f"{both} differ in both, where chance gives {chance:.1f} (p = {p_value:.2g}).")

    found, again = (slopes_by_type(fit, types) for fit in (first, second))
    edges = pd.MultiIndex.from_frame(first.covariate_effects(FDR)[EDGE]).intersection(again.index)
    agreement = found.loc[edges].corrwith(again.loc[edges], axis=1)
    print(
        f"Of the first half's that the second shows the same way round, {(agreement > 0).sum()} of "
        f"{len(edges)} have slopes that correlate positively over the types. Chance gives half."
    )


def show_prediction(fits: dict[str, qd.Fit], y: pd.DataFrame, x: pd.DataFrame, types: pd.Series) -> None:
    """At the median, the check loss is half the absolute error. Each response counts in its own sds."""
    errors = pd.DataFrame()
    for name, fit in fits.items():
        predicted = fit.predict(y, x[fit.x.columns]).squeeze("tau").to_pandas()
        errors[name] = ((y - predicted).abs() / fit.y.std()).mean(axis=1)
    print("Mean absolute error on the second half, of fits to the first:")
    table = pd.concat([errors.groupby(types).mean(), errors.mean().to_frame("all").T])
    print(table.round(4).to_string())
    gain = 100 * (errors["shared"] - errors["by type"]) / errors["shared"].mean()
    print(f"Graphs by type remove {gain.mean():.2f}% of the shared error (standard error {gain.sem():.2f}).")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--responses", type=int, help="take only so many, chosen at random")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(arguments.seed)
    y = qd.read_table(arguments.folder / "responses.csv")
    y = y if arguments.responses is None else y.sample(arguments.responses, axis=1, random_state=rng)
    types = qd.read_table(arguments.folder / "covariates.csv").iloc[:, 0].loc[y.index].astype(str)
    x = pd.DataFrame({"type": types, "shuffled": rng.permutation(types)})
    half = y.index.isin(types.groupby(types).sample(frac=0.5, random_state=rng).index)

    def fitted(name: str, rows: Any, covariates: list[str], **options: Any) -> qd.Fit:
        if not (path := arguments.out / f"{name}.nc").exists():
            qd.fit(y.loc[rows], x.loc[rows, covariates], taus=0.5, seed=arguments.seed, **options).save(path)
        return qd.load(path)

    show_differences(fitted("all", y.index, ["type"]), types)
    first, second = fitted("first", half, ["type"]), fitted("second", ~half, ["type"])
    # Both rivals keep each type's own intercepts. Predictions can be compared only under one order.
    alike = {"adjust_for": ["type"], "order": first.order()}
    null, shared = (
        fitted("null", half, ["type", "shuffled"], **alike),
        fitted("shared", half, ["type"], **alike),
    )
    print()
    show_replication(first, second, null, types)
    print()
    show_prediction({"by type": first, "shared": shared, "shuffled": null}, y[~half], x[~half], types)


if __name__ == "__main__":
    main()

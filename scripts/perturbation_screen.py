"""A perturbation screen: which arrows do the interventions settle? Adapt it to a screen of your own.

    python scripts/perturbation_screen.py SACHS_ALL

The folder has `responses.csv`, a row for each cell, and `interventions.csv`, with a 1 where a reagent set
that protein in that cell. The example is the nine conditions of Sachs et al. (2005).
"""

import argparse
from pathlib import Path

import qdagx_torch as qd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    levels, targets = (
        qd.read_table(arguments.folder / f"{name}.csv") for name in ("responses", "interventions")
    )
    # Intensities are skewed, and a reagent multiplies them.
    settings = {"taus": (0.25, 0.5, 0.75), "chains": arguments.chains, "seed": arguments.seed}
    fit = qd.fit(levels, interventions=targets, transform="log", **settings)
    arrows = fit.directions().query("probability > 0.5")
    perturbed = targets.columns[targets.any()]
    arrows = arrows.assign(tested=arrows["parent"].isin(perturbed) | arrows["child"].isin(perturbed))
    print("Related pairs. `tested` marks those with a perturbed end:")
    print(arrows[["parent", "child", "direction_probability", "tested", "reason"]].to_string(index=False))

    settled = arrows[arrows["tested"] & ~arrows["direction_open"]]
    print("\nWhat lowering a parent from its upper quartile to its lower one does to its child's quantiles:")
    for parent, child in zip(settled["parent"][:5], settled["child"], strict=False):
        effect = -fit.effect(parent, child, individuals=fit.y.index[:1])["effect"].squeeze("individual")
        print(f"  {parent} -> {child}: {effect.to_series().round(1).to_dict()}")


if __name__ == "__main__":
    main()

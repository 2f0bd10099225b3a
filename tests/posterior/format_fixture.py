"""Makes formatN.nc, a tiny real fit in the newest format, and formatN.json, its answers when it was saved.

    python -m tests.posterior.format_fixture

Once a format is released its files must stay as they are: a new format gets a new pair.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import qdagx_torch as qd
from qdagx_torch.storage.fits import VERSION

FOLDER = Path(__file__).parent


def answers(fit):
    """The draws in the user's units and labels. They rest on no summary that a release might improve."""
    people = fit.coefficients()["individual"].values[:2].tolist()
    return {
        "people": people,
        "coefficients": fit.coefficients(individuals=people).values.tolist(),
        "prevalence": fit.prevalence().values.tolist(),
    }


def main():
    if (path := FOLDER / f"format{VERSION}.nc").exists():
        raise SystemExit(f"{path} exists. Remove it only if format {VERSION} has not been released.")
    data = qd.simulate(60, 3, 1, seed=2)
    x = data.x.assign(stage=np.tile(["I", "II", "III"], 20)).rename(index="P{}".format)
    y = data.y.set_axis([10, 20, 30], axis=1).set_axis(x.index) * [1, 10, 100]
    x["dose"] = np.random.default_rng(0).random(60)
    y.iloc[7, 0], y.iloc[[9, 20], 1], x.iloc[30, 0] = -999, np.nan, np.nan
    options = {
        "missing": "impute",
        "interventions": y[[20]].isin(y[20].iloc[50:]),
        "required": [(10, 30)],
        "transform": {30: "rank"},
        "interactions": [(x.columns[0], "dose")],
        "groups": np.arange(60) // 5,
    }
    with warnings.catch_warnings(action="ignore"):
        fit = qd.fit(
            y, x, taus=(0.3, 0.7), adjust_for=["stage"], chains=2, warmup=10, draws=4, seed=1, **options
        )
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(answers(fit)) + "\n")


if __name__ == "__main__":
    main()

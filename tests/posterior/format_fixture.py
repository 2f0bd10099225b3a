"""Makes formatN.nc, a tiny real fit in the newest format, and formatN.json, its answers when it was saved.

    python -m tests.posterior.format_fixture

Once a format is released its files must stay as they are: a new format gets a new pair.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import qdagx_torch as qd
from qdagx_torch.posterior.strengths import cohort_of, edges_at
from qdagx_torch.posterior.summaries import individual_means, prevalence
from qdagx_torch.storage.fits import VERSION

FOLDER = Path(__file__).parent


def answers(fit):
    """The draws' means in the user's units, each way apart. No release can improve on them."""
    result, people = fit._result, fit.coefficients()["individual"].values[:2].tolist()
    levels = range(len(result.settings.taus))
    edges = [edges_at(result, level) for level in levels]
    return {
        "people": people,
        "coefficients": individual_means(result, edges, cohort_of(result, people), of_b=True).tolist(),
        "prevalence": [prevalence(result, level).tolist() for level in levels],
    }


def shaped_tables():
    """With a log scale, a curve that moves the spread, a yes or no, batches, gaps and a wild value."""
    rng = np.random.default_rng(0)
    age, dose, a, b, c = rng.normal(size=(5, 150)).round(3)
    a, c = (own + np.repeat(rng.normal(size=10), 15).round(3) for own in (a, c))
    a, b = a / 1.5, b + np.repeat(rng.normal(size=10), 15).round(3)
    x = pd.DataFrame({"age": age, "dose": dose, "stage": np.tile(["I", "II", "III"], 50)})
    y = pd.DataFrame(
        {10: np.exp(2 * a), 20: 10 * a**2 + 3 * np.exp(a / 2) * b, 30: np.where(a + c > 0, "yes", "no")}
    )
    y.iloc[7, 1], y.iloc[[9, 20], 1], x.iloc[30, 0] = -999, np.nan, np.nan
    return y.rename(index="P{}".format), x.rename(index="P{}".format)


def main():
    if (path := FOLDER / f"format{VERSION}.nc").exists():
        raise SystemExit(f"{path} exists. Remove it only if format {VERSION} has not been released.")
    y, x = shaped_tables()
    options = {"missing": "impute", "required": [(10, 30)], "interactions": [("age", "dose")]}
    with warnings.catch_warnings(action="ignore"):
        fit = qd.fit(
            y, x, taus=(0.3, 0.7), adjust_for=["stage"], chains=2, warmup=10, draws=4, seed=1, **options
        )
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(answers(fit)) + "\n")


if __name__ == "__main__":
    main()

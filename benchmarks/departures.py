"""What each departure from the paper buys: undo one at a time. See docs/model.md.

The bounded design at n=250, p=20, q=2. Rows go to a CSV file as they come; the same command again runs only
what is missing.
"""

import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import console
from common.ledger import Ledger, Row

import qdagx_torch as qd
from qdagx_torch.study.metrics import average_precision

TAUS = (0.1, 0.5, 0.9)


def undone(*fields: str) -> dict[str, Any]:
    return {"model": replace(qd.Model(), **{name: getattr(qd.Model.paper(), name) for name in fields})}


# The arguments of fit, and whether the data are given awkward units and skewed covariates first.
VARIANTS: dict[str, tuple[dict[str, Any], bool]] = {
    "default": ({}, False),
    "fit_scale": (undone("fit_scale"), False),
    "power": (undone("power"), False),
    "threshold_mean": (undone("threshold_mean"), False),
    "intercept": (undone("threshold_intercept", "intercept_sd"), False),
    "edge_odds": (undone("edge_odds"), False),
    "guide": (undone("guide"), False),
    "paper moves": ({"moves": "paper"}, False),
    "paper model": ({"model": "paper"}, False),
    "paper model and moves": ({"model": "paper", "moves": "paper"}, False),
    "thin=1": ({"thin": 1}, False),
    "thin=20": ({"thin": 20}, False),
    "default, awkward data": ({}, True),
    "standardize, awkward data": (undone("standardize"), True),
    "rank_covariates, awkward data": (undone("rank_covariates"), True),
}


def trial(arguments: dict[str, Any], awkward: bool, seed: int) -> Row:
    data = qd.simulate(250, 20, 2, seed=seed)
    y, x = data.y, data.x
    if awkward:
        y, x = y * 10 ** np.random.default_rng(seed).uniform(-1, 1, y.shape[1]), np.exp(2 * x)
    qd.fit(y, x, taus=0.5, progress=False, **arguments | {"warmup": 1, "draws": 1})  # may compile
    started = time.process_time()
    fit = qd.fit(y, x, taus=TAUS, seed=seed, progress=False, **arguments)
    seconds = time.process_time() - started
    row = {
        f"ap_{tau}": average_precision(data.coefficients(tau), fit.edge_probability(tau=tau)) for tau in TAUS
    }
    return row | {"cpu_seconds": seconds, "ess_per_second": fit.diagnostics().ess_median.mean() / seconds}


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.add_argument("--seeds", type=console.count, default=3)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "departures.csv")
    parser.set_defaults(chains=4, warmup=100)
    arguments = parser.parse_args()
    options, ledger, keys = console.sampler_options(arguments), Ledger(arguments.csv), []
    warnings.simplefilter("ignore", qd.ConvergenceWarning)
    for name, (variant, awkward) in VARIANTS.items():
        for seed in range(arguments.seeds):
            keys.append({"variant": name, "seed": seed, "settings": console.describe(options)})
            if keys[-1] not in ledger:
                ledger.add(keys[-1], [trial(variant | options, awkward, seed)])
    means = ledger.select(keys).drop(columns=["seed", "settings"]).groupby("variant", sort=False).mean()
    console.show(
        f"Means over {arguments.seeds} seeds; settings: {console.describe(options)}", means.reset_index()
    )


if __name__ == "__main__":
    console.run(main)

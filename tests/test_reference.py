"""Stored draws of tiny seeded fits, which show that a change to the code changed no result.

After a change that is meant to alter the draws, store new ones: python -m tests.test_reference
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.posterior.strengths import edges_at
from qdagx_torch.posterior.summaries import individual_means

STORED = Path(__file__).with_name("reference.npz")
CASES = {
    "default": {},
    "known order": {"order": ["d", "b", "a", "c"]},
    "no guide": {"model": qd.Model(guide=False)},
    "paper": {"model": "paper"},
    "paper's moves": {"model": "paper", "moves": "paper"},
}


def draws_of(case):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(size=60), "arm": rng.choice(["u", "v"], 60)})
    a, b, c, d = rng.laplace(size=(4, 60))
    b = b + 1.2 * a
    c = c + b * (x["age"] > 0)
    y = pd.DataFrame({"a": a, "b": b, "c": c, "d": d})
    options = {"taus": (0.25, 0.5), "chains": 2, "warmup": 12, "draws": 6, "thin": 2, "dtype": "float64"}
    with warnings.catch_warnings(action="ignore"):
        fit = qd.fit(y, x, seed=3, device="cpu", progress=False, **options, **CASES[case])
    levels = fit._result.levels
    found = {"arcs": fit._result.arcs, "loss": levels.loss, "scale": levels.scale, "taken": levels.accepted}
    for kind in ("edges", "intercepts"):
        for name in ("level", "chain", "draw", "parent", "threshold", "coefficients", "share"):
            found[f"{kind}.{name}"] = np.concatenate([getattr(one, name) for one in getattr(levels, kind)])
    for name in ("probability", "strength"):  # of each way apart
        edges = [edges_at(fit._result, level) for level in range(2)]
        found[name] = individual_means(fit._result, edges, fit._fitted, of_b=name == "strength")
    return {f"{case}/{name}": values for name, values in found.items()}


@pytest.mark.parametrize("case", CASES)
def test_a_seeded_fit_gives_the_stored_draws(case):
    with np.load(STORED) as stored:
        assert len(stored[f"{case}/edges.parent"]) > 20
        for name, values in draws_of(case).items():
            np.testing.assert_allclose(values, stored[name], rtol=1e-6, atol=1e-8, err_msg=name)


if __name__ == "__main__":
    np.savez_compressed(STORED, **{name: values for case in CASES for name, values in draws_of(case).items()})

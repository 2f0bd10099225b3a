"""The graph prior's weights are simulated, and stored chains must go on under the very same ones."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.model.design import fit_design
from qdagx_torch.model.prior import _SIMULATIONS, chances_on

# The number of simulated edges that were on for each child, in release 0.1.0.
RELEASED = {
    7: [318, 1816, 1816, 2394, 2385, 1603, 2473, 2859, 1816],
    300: [318, 1555, 1555, 2333, 2336, 785, 2481, 2729, 1555],
    1500: [318, 1117, 1117, 1716, 1718, 620, 2481, 2472, 1117],
}


def simulated_counts(n):
    rng, model = np.random.default_rng(n), qd.Model(edge_odds=1.0, threshold_mean=1.0)
    x = pd.DataFrame({"a": rng.normal(size=n), "b": rng.lognormal(size=n), "c": np.arange(n) % 2 * 1.0})
    x["rare"] = pd.Categorical(np.minimum(np.arange(n)[::-1], 2))
    roles = [(), (0,), (1,), (0, 1), (1, 0), (2,), (3,), (0, 1, 2, 3), (0,)]
    design = fit_design(rng.normal(size=(n, len(roles))), x, roles, (), model)
    return chances_on(model, design, x) * (_SIMULATIONS + 1) - 0.5


@pytest.mark.parametrize("n", RELEASED)
def test_the_weights_are_those_of_the_release(n):
    np.testing.assert_allclose(simulated_counts(n), RELEASED[n], rtol=1e-12)

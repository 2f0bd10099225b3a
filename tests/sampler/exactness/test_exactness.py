"""The quick set: the sampler passes every check, and fails with a fault planted in it."""

import numpy as np
import pytest

from tests.sampler.exactness.cases import CASES
from tests.sampler.exactness.chains import Chains
from tests.sampler.exactness.checks import posterior
from tests.sampler.exactness.faults import FAULTS, planted
from tests.sampler.exactness.plans import QUICK, QUICK_FAULTS
from tests.sampler.exactness.scores import LIMIT, outliers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("run", QUICK, ids=str)
def test_sampler_passes(run):
    assert not outliers(run.scores())


@pytest.mark.parametrize("fault", FAULTS)
def test_planted_fault_is_caught(fault):
    with planted(fault):
        assert QUICK_FAULTS[fault].scores().abs().max() > LIMIT


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", ["orders", "level", "paper"])
def test_cached_residuals_are_those_of_the_parameters(name, backend):
    case = CASES[name]
    start = [child.take(slice(200)) for child in posterior(case, 1, 0).sample]
    chains = Chains(case, 200, backend, "float64", np.random.default_rng(0), start)
    np.testing.assert_allclose(*chains.run([1.0] * 2).residuals(), atol=1e-8)

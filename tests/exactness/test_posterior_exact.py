"""On three nodes, the 25 DAGs and the parameters follow the posterior that importance sampling finds."""

import pytest

from tests.exactness.cases import CASES
from tests.exactness.checks import posterior_is_kept, posterior_is_reached
from tests.exactness.scores import outliers


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.mixes])
def test_chains_reach_the_posterior(name):
    assert not outliers(posterior_is_reached(CASES[name], 1, 0))


@pytest.mark.parametrize("name", CASES)
def test_chains_keep_the_posterior(name):
    assert not outliers(posterior_is_kept(CASES[name], 1, 0, "numba"))

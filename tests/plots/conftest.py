import pytest

from tests.plots.examples import known_fit


@pytest.fixture(scope="package")
def known():
    return known_fit()

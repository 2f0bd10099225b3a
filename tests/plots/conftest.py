import pytest

from tests.plots.examples import known_fit, large_fit, ordered_fit, planted_fit, shaped_fit


@pytest.fixture(scope="package")
def known():
    return known_fit()


@pytest.fixture(scope="session")
def ordered():
    return ordered_fit()


@pytest.fixture(scope="session")
def large():
    return large_fit()


@pytest.fixture(scope="session")
def planted():
    return planted_fit()


@pytest.fixture(scope="session")
def shaped():
    return shaped_fit()


@pytest.fixture
def closing():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")

import signal

import pytest

from tests.runtime import small


@pytest.fixture(scope="package")
def unbroken():
    return small.contents(small.fit())


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture
def save_every_step(monkeypatch):
    monkeypatch.setattr("qdagx_torch.storage.checkpoint.SECONDS", 0.0)
    monkeypatch.setattr("qdagx_torch.storage.checkpoint.SLOWDOWN", float("inf"))

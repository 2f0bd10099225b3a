"""The phase timer, on a clock that the test moves."""

import pytest

from qdagx_torch import _phases
from qdagx_torch._phases import Spent, phase, timed


@pytest.fixture
def work(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(_phases, "_now", lambda: Spent(clock[0], 2 * clock[0]))
    return lambda seconds: clock.__setitem__(0, clock[0] + seconds)


def test_nested_phases_are_counted_once(work):
    with timed() as spent:
        work(1)
        with phase("outer"):
            work(2)
            for _ in range(2):
                with phase("inner"):
                    work(4)
            work(16)
        work(32)
    assert list(spent.items()) == [("outer", (18, 36)), ("inner", (8, 16)), ("other", (33, 66))]


def test_phases_that_overlap_as_in_threads_add_up_to_the_whole(work):
    with timed() as spent:
        first, second = phase("first"), phase("second")
        first.__enter__()
        work(1)
        second.__enter__()
        work(2)
        first.__exit__(None, None, None)
        work(4)
        second.__exit__(None, None, None)
    assert {name: time.wall for name, time in spent.items()} == {"first": 1, "second": 6, "other": 0}


def test_no_clock_is_read_while_nobody_listens(monkeypatch):
    with pytest.raises(KeyError), timed(), phase("failing"):
        raise KeyError
    monkeypatch.setattr(_phases, "_now", lambda: pytest.fail("the clock was read"))
    with phase("unheard"):
        assert _phases._timer is None

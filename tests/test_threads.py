import threading
import time

import pytest

from qdagx_torch import _threads
from qdagx_torch._threads import in_threads


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(_threads, "thread_count", lambda: 2)


def test_no_task_is_still_at_work_after_a_failure():
    begun, done = threading.Barrier(2), []

    def work(task):
        begun.wait()
        if task == 0:
            raise KeyboardInterrupt
        time.sleep(0.1)
        done.append(task)

    with pytest.raises(KeyboardInterrupt):
        list(in_threads(work, [0, 1]))
    assert done == [1]


def test_answers_keep_their_order_and_tasks_may_have_tasks():
    found = in_threads(lambda count: sum(in_threads(abs, range(count))), range(50))
    assert list(found) == [count * (count - 1) // 2 for count in range(50)]

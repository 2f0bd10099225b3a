"""Independent tasks on the CPU's cores. NumPy and zlib release the GIL, so plain threads will do."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_MOST_THREADS = 4  # each holds its own temporaries, and more would only wait for the GIL

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")


def thread_count() -> int:
    """No more than a fit would use, found without importing numba."""
    if "numba" in sys.modules:
        from .._cpu import thread_count as asked

        return min(asked(), _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return min(int(limit) if limit.isdecimal() else cores, _MOST_THREADS)


def in_threads(work: Callable[[_Task], _Answer], tasks: Iterable[_Task]) -> Iterator[_Answer]:
    """As `map`. It runs only a few tasks ahead, so that memory stays small and Ctrl-C is soon heard."""
    if (threads := thread_count()) < 2:
        yield from map(work, tasks)
        return
    pool, ahead = ThreadPoolExecutor(threads), deque[Future[_Answer]]()
    try:
        for task in tasks:
            ahead.append(pool.submit(work, task))
            if len(ahead) > 4 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)

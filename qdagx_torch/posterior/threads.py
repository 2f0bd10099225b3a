"""Independent tasks on the CPU's cores. NumPy and zlib release the GIL, so plain threads will do."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4  # each holds its own temporaries, and more would only wait for the GIL

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")


class _SerialBlas:
    """Holds BLAS to one thread while anyone is inside. On small products, its own pool spins against ours."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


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
    with _serial_blas:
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

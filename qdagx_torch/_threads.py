"""Independent tasks on the CPU's cores. Threads suffice, as the kernels, NumPy and torch drop the GIL."""

import ctypes
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from . import _cgroups

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")

_NAME = "qdagx-worker"
_lock, _users, _restore = threading.Lock(), 0, list[Callable[[], None]]()


def thread_count() -> int:
    """What NUMBA_NUM_THREADS asks for, or else `core_count`. `numba.set_num_threads` can lower it."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    threads = max(1, int(asked)) if asked.isdecimal() else core_count()
    # Asking numba before its thread pool exists would start one, which resets torch's thread count.
    with suppress(KeyError, AttributeError, ValueError):  # numba is not imported yet, or has no pool
        sys.modules["numba"].threading_layer()
        return min(threads, sys.modules["numba"].get_num_threads())
    return threads


def core_count() -> int:
    """The cores that this process may run on, or fewer under a CPU quota, such as a container's."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas()])


@functools.cache
def _quotas() -> tuple[int, ...]:
    """Read once, since every step of a fit asks."""
    return tuple(_cgroups.cpu_quotas())


def obey_cpu_quota() -> None:
    """Lower the threads of torch and BLAS to the quota, if there is one. They count the host's cores."""
    threads = min(_quotas(), default=sys.maxsize)
    if (torch := sys.modules.get("torch")) and torch.get_num_threads() > threads:
        torch.set_num_threads(threads)
    for library in _blas().lib_controllers:
        if library.num_threads > threads:
            library.set_num_threads(threads)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Reused, since a small fit's steps are very short, and a thread that ends leaks MKL's buffers."""
    return ThreadPoolExecutor(threads, _NAME)


if hasattr(os, "register_at_fork"):  # a forked process has none of the threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """For as long as anyone is inside. On small products, BLAS's pool spins against ours."""
    global _users
    with _lock:
        if (_users := _users + 1) == 1:
            _restore.append(_blas().limit(limits=1).restore_original_limits)
    try:
        yield
    finally:
        with _lock:
            if (_users := _users - 1) == 0:
                _restore.pop()()


def in_threads(
    work: Callable[[_Task], _Answer], tasks: Iterable[_Task], most: int | None = 4
) -> Iterator[_Answer]:
    """As `map`. It runs only a few tasks ahead, so that memory stays small and Ctrl-C is soon heard.

    `Executor.map` would begin every task at once. joblib's threads take 11 ms for a call with eight empty
    tasks, where this takes 0.5 ms, and every step of the sampler is such a call.

    Args:
        most: Threads. More than a few suit only work that seldom needs the GIL, and holds little memory.
    """
    threads, ahead = min(thread_count(), most or sys.maxsize), deque[Future[_Answer]]()
    with serial_blas():
        if threads < 2 or threading.current_thread().name.startswith(_NAME):
            yield from map(work, tasks)
            return
        try:
            for task in tasks:
                ahead.append(_pool(threads).submit(work, task))
                while ahead and (ahead[0].done() or len(ahead) > 8 * threads):
                    yield ahead[0].result()
                    ahead.popleft()
            while ahead:
                yield ahead[0].result()
                ahead.popleft()
        finally:  # none is still at work when this ends or raises
            wait([future for future in ahead if not future.cancel()])


def beside(work: Callable[[], _Answer]) -> Future[_Answer]:
    """Begin some work in the background, without taking a thread from `in_threads`."""
    return _pool(1).submit(work)


def keep_freed_memory() -> None:
    """Have glibc reuse a batch's memory for the next. It keeps twice the largest block that was freed."""
    np.empty(31 << 20, np.uint8)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps it in pieces that larger arrays cannot use."""
    with suppress(OSError, AttributeError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)

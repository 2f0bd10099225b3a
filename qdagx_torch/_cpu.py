"""Compiling for the CPU, and the threads that work on it."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def cached_jit(function: Any) -> Any:
    """Compiled on first use and kept on disk. It releases the GIL, so plain threads run it on all cores."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # there is no folder that numba may write to
        return numba.njit(function, **options)


def thread_count() -> int:
    """What NUMBA_NUM_THREADS or `numba.set_num_threads` ask for; by default every core."""
    # Asking numba before its thread pool exists would start one, which resets torch's own thread count.
    if getattr(numba.np.ufunc.parallel, "_is_initialized", True):
        return numba.get_num_threads()
    return vars(numba.config)["NUMBA_NUM_THREADS"]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """It starts a thread only when none is idle, and keeps it: a small fit's steps are very short."""
    return ThreadPoolExecutor(1024, "qdagx")


if hasattr(os, "register_at_fork"):  # a forked process has none of the threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _let_finish(helpers: list[Future[None]], waiting: Iterator[object]) -> None:
    """Even after Ctrl-C: a kernel holds bare addresses, and must not outlive the arrays."""
    try:
        for _ in waiting:  # nothing more begins
            pass
        wait(helpers)
    except KeyboardInterrupt:
        _let_finish(helpers, waiting)
        raise


def spread(work: Callable[[Item], Answer], items: Sequence[Item], threads: int | None = None) -> list[Answer]:
    """Each item's answer. The caller's thread works too. None is still at work when this ends or raises."""
    waiting, answers = iter(enumerate(items)), {}

    def take_turns() -> None:
        for place, item in waiting:
            answers[place] = work(item)

    helpers = []
    try:
        for _ in range(min(threads or thread_count(), len(items)) - 1):
            helpers.append(_pool().submit(take_turns))
        take_turns()
    finally:
        _let_finish(helpers, waiting)
    for helper in helpers:
        helper.result()
    return [answers[place] for place in range(len(items))]

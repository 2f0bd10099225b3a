"""Compiling for the CPU, and how many threads to use on it."""

from typing import Any

import numba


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

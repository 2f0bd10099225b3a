"""Keep the caller's settings of torch from changing the scores."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from .._threads import serial_blas


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Products in full float32, on one thread each. All settings are put back afterwards.

    TF32 and bfloat16 keep three digits or fewer, and a Gram matrix needs seven. Batches are too small for
    torch to split well, and its sums would depend on how it split them.
    """
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        stack.enter_context(serial_blas())  # or the pools of NumPy and SciPy spin against each other
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        # From torch 2.9 each backend has a precision of its own, and the common one cannot be read while
        # they disagree with it.
        for backend in (torch.backends.cuda, torch.backends.mkldnn):
            matmul = getattr(backend, "matmul", None)
            if matmul is not None and hasattr(matmul, "fp32_precision"):
                stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        yield

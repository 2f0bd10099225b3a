"""Check the `device` and `backend` arguments."""

import importlib.util
import os
from typing import Any

import torch

from .._errors import InputError
from .backends.triton_check import Variant, verified

BACKENDS = ("torch", "numba", "triton")


def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def find_devices(device: Any, backend: Any = "auto") -> list[torch.device]:
    """The devices of this machine that the argument names."""
    if isinstance(device, str) and device == "auto":
        # Without its kernel a GPU mostly waits for launches, so it is then used only on request.
        wanted = _has_triton() if str(backend) == "auto" else str(backend) != "numba"
        return [torch.device("cuda" if wanted and torch.cuda.is_available() else "cpu")]
    devices = [_find_device(one) for one in (device if isinstance(device, list | tuple) else [device])]
    if len({one.type for one in devices}) != 1:
        raise InputError(f"device={device!r}: list one or more devices, all of one kind.")
    return devices


def _find_device(name: Any) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "meta":
            raise ValueError("it holds no data")
        torch.zeros(1, device=device)
    except Exception as error:  # torch raises a different type for each kind of device
        here = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise InputError(f"device={name!r} is not available. This machine has: {', '.join(here)}.") from error
    return device


def choose_backend(backend: Any, device: torch.device, variant: Variant | None = None) -> str:
    """With a `variant`, the Triton kernel must pass its self-check, which takes a compilation."""
    has_triton = _has_triton()
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise InputError(f'backend={backend!r}: give "auto", "torch", "numba" or "triton".')
    if backend == "auto":
        backend = {"cpu": "numba", "cuda": "triton" if has_triton else "torch"}.get(device.type, "torch")
    if backend == "numba" and device.type != "cpu":
        raise InputError(f'backend="numba" runs on the CPU, but the device is {device}. Use backend="auto".')
    if backend == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(
            f'backend="triton" needs a CUDA device, but the device is {device}. Use backend="auto".'
        )
    if backend == "triton" and not has_triton:
        raise InputError(
            'backend="triton" needs the Triton that CUDA builds of torch bring. Use backend="auto".'
        )
    if backend == "triton" and device.type == "cuda" and variant and not verified(device, variant):
        return "torch"
    return backend


def backend_on(device: torch.device, earlier: str, variant: Variant) -> str:
    """The backend that carries a run on: its own, wherever that can run. All share one state."""
    try:
        return choose_backend(earlier, device, variant)
    except InputError:
        return choose_backend("auto", device, variant)

"""From the `device` and `backend` arguments to what a fit runs on."""

import os
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from .._errors import InputError
from .backends.triton_check import CPU, Trial
from .obstacles import obstacle, triton_version

BACKENDS = ("torch", "numba", "triton")

_TICK_SECONDS = 1.0


class Placement(NamedTuple):
    """Where a fit runs.

    Attributes:
        devices: Of the levels. On a cluster, the kind of device.
        scoring: The device of the guide's scores, which need float64.
        obstacle: Why `backend="auto"` passed over an accelerator, if it did.
    """

    backend: str
    devices: tuple[torch.device, ...]
    scoring: torch.device
    obstacle: str = ""


def place(device: Any, backend: Any, trials: Sequence[Trial] = (), progress: bool = False) -> Placement:
    """On this machine. The Triton kernel must pass the `trials` on every device."""
    check_backend(backend)
    named = not (isinstance(device, str) and device == "auto")
    on_gpu = backend != "numba" and not named and torch.cuda.is_available()
    devices = _find_devices(device) if named else (torch.device("cuda") if on_gpu else CPU,)
    found = ""
    if backend in ("auto", "triton") and devices[0].type != "cpu":
        with compiling(progress and bool(trials)):
            found = next(filter(None, (obstacle(one, trials) for one in devices)), "")
    placement = settle(backend, devices, found)
    if (
        found and named and devices[0].type == "cuda" and _works(devices[0])
    ):  # a bad kernel may have spoilt it
        return placement._replace(scoring=devices[0])
    return placement


def check_backend(backend: Any) -> None:
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise InputError(f'backend={backend!r}: give "auto", "torch", "numba" or "triton".')


def settle(backend: str, devices: tuple[torch.device, ...], obstacle: str) -> Placement:
    """`obstacle` is what keeps the kernel from these devices. "auto" never gives torch, which is too slow."""
    first = devices[0]
    if backend == "numba" and first.type != "cpu":
        raise InputError(f'backend="numba" runs on the CPU, but the device is {first}. Use backend="auto".')
    interpreted = os.environ.get("TRITON_INTERPRET") == "1" and triton_version() is not None
    if backend == "triton" and first.type != "cuda" and not interpreted:
        raise InputError(
            f'backend="triton" needs a CUDA device, but the device is {first}. Use backend="auto".'
        )
    if backend == "triton" and obstacle:
        raise InputError(
            f'backend="triton" cannot run. {obstacle} Or use backend="auto", which takes the CPU.'
        )
    if obstacle:
        return Placement("numba", (CPU,), CPU, obstacle)
    fused = "triton" if first.type == "cuda" else "numba"
    return Placement(fused if backend == "auto" else backend, devices, first if first.type == "cuda" else CPU)


def warn_of_obstacles(placements: Iterable[Placement], stacklevel: int) -> None:
    """Once for each, however many jobs met it."""
    for found in dict.fromkeys(filter(None, (placement.obstacle for placement in placements))):
        warnings.warn(
            f'Sampling runs on the CPU, with numba. {found} With device="cpu" there is no warning.',
            stacklevel=stacklevel + 1,
        )


@contextmanager
def compiling(shown: bool) -> Iterator[None]:
    """A running clock, since a compiler reports no progress. A kernel that is already compiled shows none."""
    text, over = "compiling and checking the GPU kernel, about a minute the first time", threading.Event()
    with tqdm(desc=text, bar_format="{desc}: {elapsed}", delay=_TICK_SECONDS, disable=not shown) as bar:

        def tick() -> None:
            while not over.wait(_TICK_SECONDS):
                bar.update()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            over.set()
            clock.join()


def _find_devices(device: Any) -> tuple[torch.device, ...]:
    devices = tuple(map(_find_device, device if isinstance(device, list | tuple) else [device]))
    if len({one.type for one in devices}) != 1:
        raise InputError(f"device={device!r}: list one or more devices, all of one kind.")
    return devices


def _find_device(name: Any) -> torch.device:
    try:
        _touch(device := torch.device(name))
    except Exception as error:  # torch raises a different type for each kind of device
        here = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise InputError(f"device={name!r} is not available. This machine has: {', '.join(here)}.") from error
    return device


def _touch(device: torch.device) -> None:
    torch.zeros(1, device=device).item()


def _works(device: torch.device) -> bool:
    try:
        _touch(device)
    except RuntimeError:
        return False
    return True

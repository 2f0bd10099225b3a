"""From the `device` and `backend` arguments to what a fit runs on, and what keeps the kernel from a GPU."""

import importlib.util
import os
import re
import shutil
import sysconfig
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._errors import InputError
from .._phases import phase
from ..sampler.backends.check import CPU, Trial, self_check
from .interrupts import interruptibly
from .progress import meter

BACKENDS = ("torch", "numba", "triton")

_TICK_SECONDS = 1.0
OLDEST_TRITON = (3, 5)  # 3.3 has no `knobs`, and 3.4's cache takes kernels of one source for the same

_UPGRADE = "Install a CUDA build of torch 2.9 or later, for Linux, which brings Triton."
_verdicts: dict[tuple[torch.device, object], str] = {}  # by GPU and variant


class Placement(NamedTuple):
    """Where a fit runs.

    Attributes:
        devices: Of the levels. On a cluster, the kind of device.
        scoring: The device of the guide's scores, whose small matrices need float64.
        obstacle: Why `backend="auto"` passed over an accelerator, if it did.
    """

    backend: str
    devices: tuple[torch.device, ...]
    scoring: torch.device
    obstacle: str = ""


def place(device: Any, backend: Any, trials: Sequence[Trial] = (), progress: bool = False) -> Placement:
    """Choose the backend and the devices of this machine. Triton must pass the `trials` on every device."""
    check_backend(backend)
    named = not (isinstance(device, str) and device == "auto")
    on_gpu = backend != "numba" and not named and torch.cuda.is_available()
    devices = _find_devices(device) if named else (torch.device("cuda") if on_gpu else CPU,)
    found = ""
    if backend in ("auto", "triton") and devices[0].type != "cpu":
        with compiling(progress and bool(trials)):
            found = next(filter(None, (obstacle(one, trials) for one in devices)), "")
    placement = settle(backend, devices, found)
    # A GPU that was asked for still computes the guide's scores, unless a bad kernel has spoilt it.
    if found and named and devices[0].type == "cuda" and _works(devices[0]):
        return placement._replace(scoring=devices[0])
    return placement


def check_backend(backend: Any) -> None:
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise InputError(f'backend={backend!r}: give "auto", "torch", "numba" or "triton".')


def settle(backend: str, devices: tuple[torch.device, ...], obstacle: str) -> Placement:
    """The placement on these devices, or on the CPU if an `obstacle` keeps the kernel from them.

    The backend "auto" never becomes torch, which is too slow.
    """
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
    """Warn once of each reason for falling back to the CPU, however many jobs met it."""
    for found in dict.fromkeys(filter(None, (placement.obstacle for placement in placements))):
        warnings.warn(
            f'Sampling runs on the CPU, with numba. {found} With device="cpu" there is no warning.',
            stacklevel=stacklevel + 1,
        )


@contextmanager
def compiling(shown: bool) -> Iterator[None]:
    """Show a running clock, since a compiler reports no progress. A cached kernel shows none."""
    text, over = "compiling and checking the GPU kernel, about a minute the first time", threading.Event()
    with meter(desc=text, bar_format="{desc}: {elapsed}", delay=_TICK_SECONDS, shown=shown) as bar:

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


def obstacle(device: torch.device, trials: Sequence[Trial] = ()) -> str:
    """Why the kernel cannot run on this device, with the remedy, or "". Each new kind of trial compiles."""
    if device.type != "cuda":
        return f"The kernel needs an NVIDIA GPU, and {device} is none."
    if torch.version.hip:
        return "The kernel needs an NVIDIA GPU, and this is a ROCm build of torch."
    if not torch.cuda.is_available():
        return "torch finds no CUDA device. Install a CUDA build of torch, and check the driver."
    if (version := triton_version()) is None:
        return f"Triton is not installed. {_UPGRADE}"
    if version and tuple(map(int, version.split("."))) < OLDEST_TRITON:
        return f"Triton {version} is older than {OLDEST_TRITON[0]}.{OLDEST_TRITON[1]}. {_UPGRADE}"
    return next(filter(None, (_failure(device, trial) for trial in trials)), "")


def triton_version() -> str | None:
    """Such as "3.5", or "" if it does not say. An old Triton may crash on import, so its source is read.

    Its distribution goes by several names, which rules out the metadata.
    """
    spec = importlib.util.find_spec("triton")
    if not (spec and spec.origin):
        return None
    found = re.search(rb"__version__ *= *['\"](\d+\.\d+)", Path(spec.origin).read_bytes())
    return found[1].decode() if found else ""


def _failure(device: torch.device, trial: Trial) -> str:
    gpu = torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)
    if (key := (gpu, trial.variant)) not in _verdicts:
        try:
            with phase("self-check"):
                passed, finding = interruptibly(lambda: self_check(trial, gpu))
        except Exception as error:  # a compiler or a driver can fail in any way
            if is_out_of_memory(error):  # which may pass, so it is not remembered
                return f"{device} has too little free memory to try the kernel. Stop what else runs on it."
            passed, finding = False, describe(error) + _missing_tool()
        failure = f"The Triton kernel failed its self-check on {device} ({finding}). `qdagx check` says more."
        _verdicts[key] = "" if passed else failure
    return _verdicts[key]


def describe(error: Exception) -> str:
    """An error in one line. The end is kept, since a compiler's message ends with its cause."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"


def _missing_tool() -> str:
    """Advice if Triton lacks a C compiler or Python.h. It needs them only when its cache is empty."""
    named = os.environ.get("CC")
    if not any(map(shutil.which, [named] if named else ["gcc", "clang"])):
        return "; Triton needs a C compiler, so install gcc or set CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "; Triton needs Python.h, so install Python's development files"
    return ""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device ran out of memory. Triton, the driver and cuBLAS say so only in their text."""
    return isinstance(error, torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and bool(re.search("(?i)out.of.memory|ALLOC_FAILED", str(error)))
    )

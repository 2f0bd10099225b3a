"""What keeps the Triton kernel from running on a device, and what to do about it."""

import importlib.util
import os
import re
import shutil
import sysconfig
from collections.abc import Sequence
from pathlib import Path

import torch

from .._phases import phase
from .backends.triton_check import Trial, compare_decisions
from .interrupts import interruptibly

OLDEST_TRITON = (3, 5)  # 3.3 has no `knobs`, and 3.4's cache takes kernels of one source for the same

_UPGRADE = "Install a CUDA build of torch 2.9 or later, for Linux, which brings Triton."
_verdicts: dict[tuple[torch.device, object], str] = {}  # by GPU and variant


def obstacle(device: torch.device, trials: Sequence[Trial] = ()) -> str:
    """The reason and its remedy, or "" if there is none. Each new kind of trial takes a compilation."""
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
    return next(filter(None, (_self_check(device, trial) for trial in trials)), "")


def triton_version() -> str | None:
    """Such as "3.5", or "" if it does not say. An old Triton may crash on import, so its source is read.

    Its distribution goes by several names, which rules out the metadata.
    """
    spec = importlib.util.find_spec("triton")
    if not (spec and spec.origin):
        return None
    found = re.search(rb"__version__ *= *['\"](\d+\.\d+)", Path(spec.origin).read_bytes())
    return found[1].decode() if found else ""


def _self_check(device: torch.device, trial: Trial) -> str:
    gpu = torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)
    if (key := (gpu, trial.variant)) not in _verdicts:
        try:
            with phase("self-check"):
                passed, finding = interruptibly(lambda: compare_decisions(trial, "triton", gpu))
        except Exception as error:  # a compiler or a driver can fail in any way
            if is_out_of_memory(error):  # which may pass, so it is not remembered
                return f"{device} has too little free memory to try the kernel. Stop what else runs on it."
            passed, finding = False, describe(error) + _missing_tool()
        failure = f"The Triton kernel failed its self-check on {device} ({finding}). `qdagx check` says more."
        _verdicts[key] = "" if passed else failure
    return _verdicts[key]


def describe(error: Exception) -> str:
    """In one line. A compiler's message ends with its cause."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"


def _missing_tool() -> str:
    """Asked only after a failure: a Triton whose cache is filled needs neither."""
    named = os.environ.get("CC")
    if not any(map(shutil.which, [named] if named else ["gcc", "clang"])):
        return "; Triton needs a C compiler, so install gcc or set CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "; Triton needs Python.h, so install Python's development files"
    return ""


def is_out_of_memory(error: BaseException) -> bool:
    """On a device. Triton, the driver and cuBLAS say so only in the text of a RuntimeError."""
    return isinstance(error, torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and bool(re.search("(?i)out.of.memory|ALLOC_FAILED", str(error)))
    )

"""Which kernels have passed their self-check on which GPUs: an empty file for each, in the user's cache.

The self-check (`check.py`) compares a GPU kernel's decisions with a reference backend's. A *variant* is what
the kernel was compiled for. A failure is not kept, since its cause, such as a missing compiler, may be mended
at any time.
"""

import hashlib
import os
import platform
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import torch

_SOURCE = Path(__file__).parents[1]
_DRIVER = Path("/proc/driver/nvidia/version")


def has_passed(gpu: torch.device, variant: object) -> bool:
    return (path := _file(gpu, variant)) is not None and os.path.exists(path)


def record(gpu: torch.device, variant: object, passed: bool) -> None:
    if (path := _file(gpu, variant)) is None:
        return
    with suppress(OSError):  # the check then runs again
        if passed:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        else:
            path.unlink(missing_ok=True)


def _file(gpu: torch.device, variant: object) -> Path | None:
    """Named by a hash of all that could change the outcome. None if the GPU or the folder is unknown."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # Triton is for Linux
    folder = Path(cache, "qdagx_torch", "self-checks")
    try:
        key = repr((variant, _hardware(gpu), _versions(), _source()))
    except Exception:  # torch raises a different type for each build and device
        return None
    return folder / hashlib.sha256(key.encode()).hexdigest() if folder.is_absolute() else None


def _hardware(gpu: torch.device) -> list[str]:
    """The driver, and the properties, whose UUID tells two cards of one model apart."""
    driver = _DRIVER.read_text() if _DRIVER.exists() else ""
    return [repr(torch.cuda.get_device_properties(gpu)), driver]


def _versions() -> list[object]:
    """Of Python and the libraries; and Triton's environment variables, which may name another assembler."""
    libraries = [import_module(name).__version__ for name in ("torch", "triton", "numba", "numpy")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("TRITON_"))
    return [platform.python_version(), *libraries, *settings]


def _source() -> list[bytes]:
    return [path.read_bytes() for path in sorted(_SOURCE.rglob("*.py"))]

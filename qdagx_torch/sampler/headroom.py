"""How many more bytes this process may take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),  # version 2
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def host_bytes() -> int:
    """The least that the machine, the control group (a container, a Slurm job) and `ulimit` leave."""
    return max(0, min(psutil.virtual_memory().available, *cgroup_bytes(), *_ulimit_bytes(), 2**62))


def device_bytes(device: torch.device) -> int:
    """Devices other than CUDA's are taken to share the host's memory."""
    if device.type != "cuda":
        return host_bytes()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def cgroup_bytes(root: Path = Path("/")) -> Iterator[int]:
    """For the process's group and each one above it that has a limit. Idle file cache counts as free."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controller, path in groups:
        if controller not in _CGROUP_FILES:
            continue
        mount, limit, usage, cache = _CGROUP_FILES[controller]
        inner = PurePosixPath(path.lstrip("/"))
        for group in (inner, *inner.parents):
            folder = root / "sys/fs/cgroup" / mount / group
            with suppress(OSError, ValueError):  # no such file, or the limit is "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = folder / "memory.stat"
                words = stat.read_text().split() if stat.exists() else []
                yield room + int(dict(zip(words[::2], words[1::2], strict=False)).get(cache, 0))


def _ulimit_bytes() -> Iterator[int]:
    if not psutil.LINUX:  # other systems do not enforce these limits
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken

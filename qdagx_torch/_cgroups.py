"""The limits that Linux's control groups put on this process, as in a container or a Slurm job.

A limit on any group above the process's binds it too. Versions 1 and 2 name their files differently.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")
_MEMORY_FILES = {  # the limit, the usage, and the prefix of the entries of memory.stat that count subgroups
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def free_bytes() -> Iterator[int]:
    """What each memory limit leaves. The page cache counts as free, since the kernel drops it on demand."""
    for version, folder in _groups("memory"):
        limit, usage, prefix = _MEMORY_FILES[version]
        with suppress(OSError, ValueError):  # no such file, or the limit is "max"
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            stat = folder / "memory.stat"
            sizes = dict(map(str.split, stat.read_text().splitlines())) if stat.exists() else {}
            yield room + sum(int(sizes.get(prefix + cache, 0)) for cache in ("active_file", "inactive_file"))


def cpu_quotas() -> Iterator[int]:
    """Each limit on CPU time, in cores, rounded up."""
    for version, folder in _groups("cpu"):
        with suppress(OSError, ValueError):  # no such file, or the quota is "max"
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
            if quota > 0:  # version 1 writes -1 for none
                yield math.ceil(quota / period)


def _groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of the process's group, and of each one above it."""
    try:
        lines = (ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        version, mount = (1, controller) if controllers else (2, "")
        innermost = PurePosixPath(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            yield version, ROOT / "sys/fs/cgroup" / mount / group

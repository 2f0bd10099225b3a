"""Writing a file whole or not at all."""

import os
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_ISREG
from typing import IO, BinaryIO

from ._errors import InputError

PathLike = str | os.PathLike[str]

_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path={path!r}: give a file name.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only once all of it is on the disk."""
    target = as_path(path).resolve()  # through a link, not over it
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")
    clear_partials(target.parent)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("x+b") as stream:
            with suppress(OSError):
                _lock(stream)
            if target.exists():
                partial.chmod(target.stat().st_mode)  # a private file stays private
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if sys.platform == "win32":  # it cannot rename an open file
                stream.close()
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def clear_partials(folder: Path) -> None:
    """Delete what killed writers left. A living one holds a lock, which it takes before its first byte.

    On a disk without locks, a writer counts as dead after an hour without a write.
    """
    for path in folder.glob(".*.partial"):
        with suppress(OSError):
            found = path.lstat()
            idle = time.time() - found.st_mtime
            if _PARTIAL.fullmatch(path.name) and S_ISREG(found.st_mode) and (found.st_size or idle > 60):
                if idle < 3600 or has_locks(folder):
                    with path.open("r+b") as stream:
                        _lock(stream)
                path.unlink()


def has_locks(folder: Path) -> bool:
    """Whether the system can lock a file there. On some network disks it cannot."""
    with tempfile.TemporaryFile(dir=folder) as stream:
        try:
            _lock(stream)
        except OSError:
            return False
    return True


def _lock(stream: IO[bytes]) -> None:
    if sys.platform != "win32":  # there an open file cannot be deleted anyway
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)

"""Keep a folder for one run, in a way that a killed run does not bar the next."""

from pathlib import Path

import filelock

from .._files import has_locks

LEASE_SECONDS = 10.0


class Lock:
    """The system's lock on the file `path`, which it drops when the process dies.

    Some network disks have no locks. There the run keeps touching a marker file beside `path`, and another
    run, on any machine, takes over once it has watched the marker lie untouched for `LEASE_SECONDS`.

    Raises:
        filelock.Timeout: If a living run has it.
    """

    def __init__(self, path: Path) -> None:
        self._lease = None
        self._held: filelock.BaseFileLock
        if has_locks(path.parent):
            self._held = filelock.FileLock(path, timeout=0, thread_local=False)
        else:
            self._held = self._lease = filelock.SoftFileLease(
                path.with_suffix(".lease"),
                lease_duration=LEASE_SECONDS,
                heartbeat_interval=LEASE_SECONDS / 10,
                timeout=1.2 * LEASE_SECONDS,
                thread_local=False,
            )
        self._held.acquire()

    @property
    def lost(self) -> bool:
        """Whether another run took over, while this one was suspended."""
        return self._lease is not None and not self._lease.is_lock_held_by_us

    def release(self) -> None:
        self._held.release()

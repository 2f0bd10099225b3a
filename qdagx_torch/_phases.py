"""Where a fit's time goes. The code marks its phases, and `timed` listens."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

OTHER = "other"  # time outside every phase


class Spent(NamedTuple):
    """Seconds. `cpu` adds up all threads of this process."""

    wall: float = 0.0
    cpu: float = 0.0


def _now() -> Spent:
    return Spent(time.perf_counter(), time.process_time())


class _Timer:
    """Each moment goes to one phase, the open one that began last, so the phases add up to the whole.

    That also holds where threads have phases open side by side.
    """

    def __init__(self, settle: Callable[[], object]) -> None:
        self.spent: dict[str, Spent] = {}
        self._open: dict[object, str] = {}
        self._settle, self._lock, self._since = settle, threading.Lock(), _now()

    def charge(self) -> None:
        self._settle()
        name, since, now = next(reversed(self._open.values()), OTHER), self._since, _now()
        wall, cpu = self.spent.get(name, Spent())
        self.spent[name] = Spent(wall + now.wall - since.wall, cpu + now.cpu - since.cpu)
        self._since = now

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        key = object()
        with self._lock:
            self.charge()
            self._open[key] = name
        try:
            yield
        finally:
            with self._lock:
                self.charge()
                del self._open[key]


_timer: _Timer | None = None
_UNHEARD = nullcontext()


def phase(name: str) -> AbstractContextManager[None]:
    """A phase inside another takes its time out of the outer one's."""
    return _timer.phase(name) if _timer else _UNHEARD


@contextmanager
def timed(settle: Callable[[], object] = lambda: None) -> Iterator[dict[str, Spent]]:
    """Fills the dict with each phase's time, in the order in which they first ran.

    Args:
        settle: Waits for a device, so that queued work counts for the phase that queued it.
    """
    global _timer
    outer, timer = _timer, _Timer(settle)
    _timer = timer
    try:
        yield timer.spent
        timer.charge()
        timer.spent[OTHER] = timer.spent.pop(OTHER)
    finally:
        _timer = outer

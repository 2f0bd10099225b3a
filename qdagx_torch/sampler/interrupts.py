"""Hold Ctrl-C back until the chains stand between two steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Interrupt:
    """Inside its `with` block the first Ctrl-C only sets `asked`; a second one raises as usual.

    A program that has a handler of its own keeps it. If that raises, nothing more is saved or returned.
    A block inside another's gets the outer one.
    """

    def __init__(self) -> None:
        self.asked = False
        self._prompt = self._installed = False

    def __enter__(self) -> "Interrupt":
        on_main = threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGINT) if on_main else None
        if isinstance(outer := getattr(handler, "__self__", None), Interrupt):
            return outer
        self._installed = handler is signal.default_int_handler
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *arguments: object) -> None:
        again, self.asked = self.asked, True
        if again or self._prompt:
            raise KeyboardInterrupt

    @contextmanager
    def abandoning(self) -> Iterator[None]:
        """Ctrl-C leaves this block at once: for slow work, such as compiling, whose loss costs no draws."""
        with suppress(KeyboardInterrupt):
            try:
                self._prompt = True
                yield
            except KeyboardInterrupt:
                self.asked = True
            except Exception:
                if not self.asked:  # a compiler may turn the interrupt into an error of its own
                    raise
            finally:
                self._prompt = False

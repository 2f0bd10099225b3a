"""Hold Ctrl-C back until the chains stand between two steps, and let it through while a compiler runs."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import TypeVar

Outcome = TypeVar("Outcome")


class Interrupt:
    """Inside its `with` block the first Ctrl-C only sets `asked`; a second one raises as usual.

    A program that has set a handler keeps it. If that raises, nothing more is saved or returned.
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
                if not self.asked:  # a compiler may turn the interrupt into another error
                    raise
            finally:
                self._prompt = False


def interruptibly(work: Callable[[], Outcome]) -> Outcome:
    """Run `work` so that Ctrl-C is heard at once, even during a long native call such as LLVM's.

    It runs in a thread, which after Ctrl-C stops once it is back in Python. A daemon would abort the exit.
    """
    future: Future[Outcome] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run)
    try:
        thread.start()
        return future.result()
    except KeyboardInterrupt:
        if not future.done():
            stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(*stop)
        raise

"""The command's messages on standard error, and Ctrl-C while it starts. Nothing here is slow to import."""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130


def say(message: str) -> None:
    print(f"qdagx: {printable(message)}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """One line, in which a label from a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print each warning once, as one line, and survive a terminal that lacks a label's characters.

    Logs get passed on, so a warning that names individuals is printed in its `anonymous` form.
    """
    said: set[str] = set()

    def show_warning(message: Warning | str, *_where: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {getattr(message, 'anonymous', message)}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield


def begin_start_up() -> None:
    """Until `end_start_up`, Ctrl-C ends the process on the spot.

    A library that is being imported may swallow a KeyboardInterrupt, turn it into another error, or abort.
    Imports make little garbage, and the search for it would take a fifth of their time.
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
        gc.disable()


def end_start_up() -> None:
    """Call this before anything is written that would need tidying."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        gc.freeze()
        gc.enable()


def _leave(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"qdagx: Interrupted.\n")  # the signal may have come in the middle of a print
    os._exit(INTERRUPTED)

"""The command `qdagx`. Private, apart from its flags."""

import os
import sys
from collections.abc import Sequence

from .._errors import InputError
from .messages import INTERRUPTED, begin_start_up, end_start_up, plain_messages, say

_FAILED = 1
_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if argv is None:  # the process is ours to end
        begin_start_up()
    with plain_messages():
        try:
            status = _run(list(sys.argv[1:] if argv is None else argv))
            sys.stdout.flush()
            return status
        except SystemExit as stop:  # after --help and --version
            return int(stop.code or 0)
        except (InputError, ImportError) as error:
            say(f"error: {error}")
            return _BAD_INPUT
        except KeyboardInterrupt:
            say("Interrupted.")
            return INTERRUPTED
        except BrokenPipeError:
            # The reader left, as `head` does. The files are written, and Python must not flush again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (OSError, MemoryError) as error:
            say(f"error: {str(error) or 'Out of memory. Lower --chains or --draws.'}")
            return _FAILED
        finally:
            end_start_up()


def _run(words: list[str]) -> int:
    """Each import waits until it is needed, so that `--help` and a usage error come at once."""
    from .arguments import parse

    arguments = parse(words)
    if arguments.command == "bench":
        from .bench import run_bench

        return run_bench(arguments)
    if arguments.command == "ask":
        from .ask import run_ask

        return run_ask(arguments)
    if arguments.command != "check":
        from ..storage.netcdf import check_can_write

        check_can_write()  # now, not when the run is over
    from .commands import run_check, run_demo, run_fit

    return {"check": run_check, "demo": run_demo, "fit": run_fit}[arguments.command](arguments)

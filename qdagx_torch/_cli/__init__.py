"""The command `qdagx`. Private, apart from its flags."""

import os
import sys
from collections.abc import Sequence

from .._errors import InputError
from .arguments import build_parser
from .commands import INTERRUPTED
from .terminal import plain_messages, say

_FAILED = 1
_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    with plain_messages():
        try:
            arguments = build_parser().parse_args(words)
            arguments.words = words
            status = arguments.run(arguments)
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

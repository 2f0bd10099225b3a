"""Progress on standard error: a bar in a terminal or a notebook, and a few plain lines in a log."""

import sys
import time
from typing import Any

from tqdm.auto import tqdm

_QUIET_SECONDS = 10
_LINE = "{desc}{percentage:.0f}% of all sweeps, {elapsed} spent, {remaining} left"


def meter(*, shown: bool, **options: Any) -> tqdm:
    """A progress bar, with tqdm's `options`."""
    redraws = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if redraws:
        return tqdm(disable=not shown, **options)
    return _Lines(disable=not shown, leave=False, **{"bar_format": _LINE, **options})


class _Lines(tqdm):
    """A line at each new stage, at each further tenth unless the last line is recent, and at the end."""

    _stage, _tenth, _when = "", 0, 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        tenth, now = int(10 * self.n / self.total) if self.total else 0, time.monotonic()
        closing = msg is not None
        due = tenth > self._tenth and (closing or now - self._when >= _QUIET_SECONDS)
        if due or self.desc != self._stage:
            self._stage, self._tenth, self._when = self.desc, tenth, now
            print(self.format_meter(**{**self.format_dict, "ncols": None}), file=self.fp, flush=True)
        return False  # there is nothing for tqdm to wipe

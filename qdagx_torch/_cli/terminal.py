"""What the command prints: results to standard output, everything else to standard error."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from ..posterior.fit import Fit

_MAIN_EDGES = 20
_FORMATS = {"tau": "{:g}".format, "ess_min": "{:.0f}".format}
_DIAGNOSTICS = ["tau", "rhat_max", "ess_min", "chain_agreement", "pool_agreement", "reliable"]


def say(message: str) -> None:
    print(f"qdagx: {_printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print each warning once, as one line, and survive a terminal that lacks a label's characters."""
    said: set[str] = set()

    def show_warning(message: Warning | str, *_where: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield


def show(title: str, table: pd.DataFrame) -> None:
    table = table.map(lambda cell: _printable(cell) if isinstance(cell, str) else cell)
    text = table.to_string(index=False, float_format="{:.2f}".format, na_rep="-", formatters=_FORMATS)
    print(f"\n{title}\n{text if len(table) else '(none)'}")


def show_fit(fit: Fit, fdr: float) -> None:
    """The main edges and the diagnostics."""
    edges, settings = fit.edges(fdr), fit.settings
    print("{chains} chains of {draws} draws at each level, from seed {seed}.".format_map(settings))
    means = ("probability", "direction_probability", "prevalence")
    summary = (
        edges.groupby(["parent", "child"], sort=False)
        .agg(levels=("tau", "size"), **{name: (name, "mean") for name in means})
        .reset_index()
        .sort_values(["levels", "probability", "prevalence"], ascending=False)
    )
    show(
        f"Main edges at FDR {fdr:g} ({min(len(summary), _MAIN_EDGES)} of {len(summary)}), "
        f"with means over the levels, out of {len(settings['taus'])}, that select them:",
        summary.head(_MAIN_EDGES),
    )
    show("Diagnostics:", fit.diagnostics()[_DIAGNOSTICS])


def _printable(text: str) -> str:
    """One line, in which a label from a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)

"""Pieces of the messages about tables."""

import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np

RESPONSES = "the responses (y)"
COVARIATES = "the covariates (x)"
TRANSPOSE = "use read_table(transpose=True) or .T (--transpose, --x-transpose)"
IMPUTE = 'missing="impute" (--missing impute)'
DROP = 'missing="drop" (--missing drop)'
NAME_THE_ID = "If so, make it the index or name it with read_table(id_column=) (--id-column, --x-id-column)."
_SHOWN = 5
_LONGEST = 60
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def quoted(value: Any) -> str:
    """One label or cell, short, on one line and without control characters."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def listing(values: Iterable[Any], show: Callable[[Any], str] = quoted) -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    rest = f" and {len(values) - _SHOWN} more" if len(values) > _SHOWN else ""
    return ", ".join(map(show, values[:_SHOWN])) + rest


def suggestion(name: str, choices: Collection[str]) -> str:
    """The remedy for a name that is none of the choices."""
    close = get_close_matches(name, choices, n=1)
    return f"Did you mean {quoted(close[0])}?" if close else f"Choose from {listing(choices) or 'none'}."


def naming(warning: Warning, anonymous: str) -> Warning:
    """A warning that names individuals or their values. The command's log gets the `anonymous` text."""
    vars(warning)["anonymous"] = anonymous
    return warning


def warn(message: str, *, anonymous: str = "") -> None:
    """Warn at the line of the user's code that called the package. `anonymous` is as in `naming`."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(naming(UserWarning(message), anonymous or message), stacklevel=level)

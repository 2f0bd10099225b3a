"""Checking the quantile levels."""

import math
from numbers import Real
from typing import Any

import numpy as np

from .._errors import InputError
from .messages import quoted
from .roles import as_labels


def check_levels(taus: Any, n: int) -> tuple[float, ...]:
    """One level or many, sorted. Each must leave at least one of the `n` individuals on either side."""
    levels = sorted(as_level(tau) for tau in as_labels(taus))
    if not levels:
        raise InputError("taus is empty. Give at least one quantile level, such as 0.5.")
    for position, tau in enumerate(levels):
        if tau in levels[:position]:
            raise InputError(f"taus holds {tau:g} twice. Give each level once.")
        if n * (tail := min(tau, 1 - tau)) < 1 - 1e-9:
            raise InputError(
                f"Too few individuals for the level {tau:.12g} in taus: it needs at least "
                f"{np.ceil(1 / tail - 1e-6):.0f}, and there are {n}. Choose a level nearer to 0.5."
            )
    return tuple(levels)


def as_level(tau: Any) -> float:
    if isinstance(tau, bool) or not isinstance(tau, Real) or not 0 < float(tau) < 1:
        raise InputError(f"taus holds {quoted(tau)}. A level is a number strictly between 0 and 1, like 0.5.")
    # Levels are labels, so the 0.3 of np.arange and of a float32 tensor must both be found as 0.3.
    short = float(f"{tau:.6g}")
    if short < 1 and (float(np.float32(short)) == tau or math.isclose(short, tau, rel_tol=1e-14)):
        return short
    return float(tau)

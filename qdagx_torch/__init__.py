"""Covariate-dependent quantile DAGs: one graph per individual and quantile level."""

from typing import TYPE_CHECKING, Any

from ._errors import InputError
from .data.reading import read_table
from .model.settings import Model
from .posterior.diagnostics import ConvergenceWarning
from .posterior.fit import Fit, load
from .study.simulate import Simulation, simulate

if TYPE_CHECKING:
    from ._fit import fit, fit_many

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Model",
    "Simulation",
    "fit",
    "fit_many",
    "load",
    "read_table",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """Importing torch and numba takes seconds, which `load` and `qdagx --help` need not wait for."""
    if name in ("fit", "fit_many"):
        from . import _fit

        return getattr(_fit, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

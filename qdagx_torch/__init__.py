"""Covariate-dependent quantile DAGs: one graph per individual and quantile level."""

import gc
from importlib import import_module

from ._errors import InputError

TYPE_CHECKING = False  # as typing's, whose import would lengthen the time in which Ctrl-C prints a traceback
if TYPE_CHECKING:
    from typing import Any

    from ._answers import Fit, compare, load
    from ._estimator import QuantileDAG
    from ._fit import fit, fit_many
    from .data.reading import read_table
    from .inference.assumptions import AssumptionWarning
    from .model.settings import Model
    from .posterior.diagnostics import ConvergenceWarning
    from .study.simulate import Simulation, simulate

# Each is imported when it is first used: `qdagx --help` need not wait for pandas, nor `load` for torch.
_HOMES = {
    "AssumptionWarning": ".inference.assumptions",
    "ConvergenceWarning": ".posterior.diagnostics",
    "Fit": "._answers",
    "Model": ".model.settings",
    "QuantileDAG": "._estimator",
    "Simulation": ".study.simulate",
    "compare": "._answers",
    "fit": "._fit",
    "fit_many": "._fit",
    "load": "._answers",
    "read_table": ".data.reading",
    "simulate": ".study.simulate",
}

__all__ = [
    "AssumptionWarning",
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Model",
    "QuantileDAG",
    "Simulation",
    "compare",
    "fit",
    "fit_many",
    "load",
    "read_table",
    "simulate",
]


def __getattr__(name: str) -> "Any":
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # imports make little garbage, and the search for it would take a quarter of their time
    try:
        globals()[name] = value = getattr(import_module(_HOMES[name], __name__), name)
    finally:
        if collecting:
            gc.enable()
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

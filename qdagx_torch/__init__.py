"""Covariate-dependent quantile DAGs: one graph per individual and quantile level."""

from ._errors import InputError
from ._fit import fit, fit_many
from .data.reading import read_table
from .model.settings import Model
from .posterior.diagnostics import ConvergenceWarning
from .posterior.fit import Fit, load
from .study.simulate import Simulation, simulate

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

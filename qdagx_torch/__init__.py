"""Covariate-dependent quantile DAGs: one graph per individual and quantile level."""

from ._errors import InputError
from .data.reading import read_table
from .model.settings import Model
from .posterior.fit import Fit
from .study.simulate import Simulation, simulate

__all__ = ["Fit", "InputError", "Model", "Simulation", "read_table", "simulate"]

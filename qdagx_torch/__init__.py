"""Covariate-dependent quantile DAGs: one graph per individual and quantile level."""

from ._errors import InputError
from .model.settings import Model
from .posterior.fit import Fit
from .study.simulate import Simulation, simulate

__all__ = ["Fit", "InputError", "Model", "Simulation", "simulate"]

"""What is sampled, and for how long."""

from dataclasses import dataclass

from ..data.dataset import Dataset
from .constraints import Constraints
from .design import Design, fit_design
from .settings import Model


@dataclass(frozen=True)
class Problem:
    """The posterior to sample."""

    data: Dataset
    model: Model
    design: Design
    constraints: Constraints

    @property
    def guided(self) -> bool:
        return self.model.guide and not self.constraints.ordered


def make_problem(data: Dataset, model: Model, constraints: Constraints) -> Problem:
    design = fit_design(data.y, data.x, data.covariates_of, data.adjust_for, model)
    return Problem(data, model, design, constraints)


@dataclass(frozen=True)
class Settings:
    """Checked arguments of a run. With the problem, they fix every draw.

    Attributes:
        taus: The levels, rising.
        moves: "default" or "paper".
        backend: "torch", "numba" or "triton".
        dtype: "float32" or "float64".
    """

    taus: tuple[float, ...]
    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    moves: str
    backend: str
    dtype: str

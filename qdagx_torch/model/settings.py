"""The model's settings."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from scipy.special import ndtri

from .._errors import InputError


@dataclass(frozen=True, kw_only=True)
class Model:
    """The likelihood and the priors. `Model()` is the default model, `Model.paper()` the paper's.

    Mix the two with keywords, or with `dataclasses.replace(Model.paper(), ...)`.

    Attributes:
        standardize: Centre and scale the responses, and take their wild values for missing. Results come
            back in the user's units.
        rank_covariates: Replace each numeric covariate by its rank.
        fit_scale: Give each child's check loss a scale of its own; otherwise the scale is 1.
        scale_shape, scale_rate: That scale's inverse-gamma prior.
        power: The power of the levels' likelihood; "auto" is phi(z_tau)^2 / (tau (1 - tau)).
        threshold_shape, threshold_mean: The thresholds' gamma prior; "auto" is 4 / sqrt(n).
        threshold_intercept: Threshold the intercepts as if they were edges.
        edge_sd, intercept_sd: The prior sd of the constant part of an edge and of an intercept.
        global_scale: The scale of the half-Cauchy prior on the horseshoe's global scale; "auto" is
            2 / q for a child with q > 2 covariates, else 1.
        edge_odds: The prior odds that an edge is on for anyone; "auto" is 2 / p, and more for a pair
            that the guide finds. "flat" is the paper's prior, which puts no price on an edge.
        guide: Run all the levels under one order, decided by scores that allow for curves, changing
            spreads and any noise law. Without it, each level learns directions from its check loss.
        guide_power: The power of the likelihood in those scores.
        shapes: "auto" lets the guide bend edges, give each response a scale of its own, and take coarse
            values as intervals. False keeps lines on the given scale.
        dependent_rows: "auto" lets the guide allow for rows that resemble their neighbours, as in a series,
            a drift or batches. False takes the rows as independent.
    """

    standardize: bool = True
    rank_covariates: bool = True
    fit_scale: bool = True
    scale_shape: float = 1.0
    scale_rate: float = 0.05
    power: float | Literal["auto"] = "auto"
    threshold_shape: float = 10.0
    threshold_mean: float | Literal["auto"] = "auto"
    threshold_intercept: bool = False
    edge_sd: float = 0.5
    intercept_sd: float = 2.0
    global_scale: float | Literal["auto"] = "auto"
    edge_odds: float | Literal["auto", "flat"] = "auto"
    guide: bool = True
    guide_power: float = 0.6
    shapes: Literal["auto", False] = "auto"
    dependent_rows: Literal["auto", False] = "auto"

    def __post_init__(self) -> None:
        for name in ("standardize", "rank_covariates", "fit_scale", "threshold_intercept", "guide"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"Model({name}={getattr(self, name)!r}): give True or False.")
        for name in ("shapes", "dependent_rows"):
            if (value := getattr(self, name)) is not False and not (
                isinstance(value, str) and value == "auto"
            ):
                raise InputError(f'Model({name}={value!r}): give "auto" or False.')
        for name, words in _NUMBERS.items():
            value = getattr(self, name)
            if isinstance(value, str) and value in words:
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
                choices = "".join(f' or "{word}"' for word in words)
                raise InputError(f"Model({name}={value!r}): give a positive number{choices}.")
            object.__setattr__(self, name, float(value))
        for name in ("scale_shape", "threshold_shape"):
            if getattr(self, name) < 1:
                raise InputError(f"Model({name}={getattr(self, name)!r}): give a shape of at least 1.")

    @classmethod
    def paper(cls) -> "Model":
        """The model as Sagar, Ni, Baladandayuthapani and Bhadra give it."""
        return cls(
            standardize=False,
            rank_covariates=False,
            fit_scale=False,
            power=1.0,
            threshold_mean=1.0,
            threshold_intercept=True,
            intercept_sd=0.5,
            global_scale=1.0,
            edge_odds="flat",
            guide=False,
            shapes=False,
            dependent_rows=False,
        )


_NUMBERS: dict[str, tuple[str, ...]] = {
    "scale_shape": (),
    "scale_rate": (),
    "power": ("auto",),
    "threshold_shape": (),
    "threshold_mean": ("auto",),
    "edge_sd": (),
    "intercept_sd": (),
    "global_scale": ("auto",),
    "edge_odds": ("auto", "flat"),
    "guide_power": (),
}


def as_model(model: object) -> Model:
    """The `Model` that the `model=` argument names."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in ("default", "paper"):
        return Model.paper() if model == "paper" else Model()
    raise InputError(f'model={model!r}: give "default", "paper" or a qdagx_torch.Model.')


def likelihood_power(model: Model, tau: float) -> float:
    """The automatic power makes the posterior's variance the estimator's own under normal noise."""
    if model.power != "auto":
        return model.power
    return math.exp(-(ndtri(tau) ** 2)) / (2 * math.pi * tau * (1 - tau))


def threshold_mean(model: Model, n: int) -> float:
    return 4 / math.sqrt(n) if model.threshold_mean == "auto" else model.threshold_mean


def global_scale(model: Model, covariates: int) -> float:
    """The largest of q half-Cauchy local scales grows like q, so the automatic scale falls like 1 / q."""
    return 2 / max(covariates, 2) if model.global_scale == "auto" else model.global_scale

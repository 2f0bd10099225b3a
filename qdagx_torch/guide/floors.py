"""Latent values for the responses that are censored at a floor or a ceiling.

As a parent, such a response acts by its uncensored value. Given only the recorded one, its children would
remain dependent, and would seem to be joined.
"""

import math

import numpy as np

from ..data.profile import Kind
from ..model.scales import Scale, fit_link
from ..stats.censored import drawn_latent
from ..stats.projection import unit_columns
from ..stats.ranks import normal_scores
from ..stats.selection import best_predictors
from . import tuning

_PASSES = 3


def latent_values(y: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """(p, n), like `y`, but a censored response is its z, drawn given the others in a normal copula."""
    (p, n), values, rng = y.shape, y.copy(), np.random.default_rng(0)
    links = {
        k: fit_link(y[k], Kind.PILED, Scale.NORMAL) for k in np.flatnonzero(kinds == Kind.PILED).tolist()
    }
    if links := {k: link for k, link in links.items() if link and not link.steps}:
        scores, clear = normal_scores(y.T), math.sqrt(math.log(n * p * p) / n)  # a correlation beyond chance
        for k, link in list(links.items()) * _PASSES:
            others = scores[:, best_predictors(unit_columns(scores), k, tuning.CENSORED_PREDICTORS, clear)]
            columns = np.vstack([np.ones(n), others.T])
            values[k] = scores[:, k] = drawn_latent(columns, link.forward(y[k]), *link.interval(y[k]), rng)
    return values

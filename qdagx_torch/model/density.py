"""The posterior of one quantile level, stated plainly.

No fit calls this: the moves in `sampler/moves` compute its ratios piecemeal, and a test holds them to it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.stats import gamma, halfcauchy, invgamma, norm

from .problem import Problem
from .settings import global_scale, threshold_mean


class Effect(NamedTuple):
    """The parameters of an edge or an intercept, as in the paper's equation 8."""

    mean: float  # mu
    threshold: float  # t
    global_scales: np.ndarray  # T of the linear terms, and of the nonlinear ones
    local_scales: np.ndarray  # (term,) L
    eta: np.ndarray  # (term,)
    xi: np.ndarray  # (column,) of the design's matrix without its constant


def log_posterior(
    problem: Problem,
    tau: float,
    effects: Mapping[tuple[int, int], Effect],
    scales: np.ndarray,
    arcs: np.ndarray,
    offset: np.ndarray,
    collapsed: bool,
) -> float:
    """Up to a constant, in the sampler's units, under the first chain's shapes.

    Args:
        effects: By (parent, child). An intercept's parent is p.
        scales: (child,) sigma.
        arcs, offset: (parent, child): the chain's fixed arcs, and what is added to each log prior odds.
        collapsed: The parameters of off edges are integrated out, so `effects` holds only those that are on.
    """
    model, design, (n, p) = problem.model, problem.design, problem.data.y.shape
    residuals = np.column_stack([problem.maps.target(child, chain=0) for child in range(p)])
    on, total = np.zeros((p + 1, p), bool), 0.0
    for (parent, child), effect in effects.items():
        intercept, terms = parent == p, design.terms(child, parent == p)
        coefficients = np.repeat(effect.eta, [term.width for term in terms]) * effect.xi
        theta = design.matrix(problem.data.x, child, intercept) @ np.r_[effect.mean, coefficients]
        strength = theta * (np.abs(theta) > effect.threshold)  # equation 5
        residuals[:, child] -= strength * (
            1 if intercept else problem.maps.column(parent, child, tau=tau, chain=0)
        )
        on[parent, child] = strength.any()
        if collapsed and not (intercept or strength.any()):
            return -np.inf

        sds = effect.global_scales[[int(term.nonlinear) for term in terms]] * effect.local_scales
        total += norm.logpdf(effect.mean, scale=model.intercept_sd if intercept else model.edge_sd)
        total += halfcauchy.logpdf(
            effect.global_scales, scale=global_scale(model, len(design.covariates(child)))
        ).sum()
        total += halfcauchy.logpdf(effect.local_scales).sum() + norm.logpdf(effect.eta, scale=sds).sum()
        total += np.log((norm.pdf(effect.xi, -1) + norm.pdf(effect.xi, 1)) / 2).sum()
        if model.threshold_intercept if intercept else not problem.constraints.always_on[parent, child]:
            shape = model.threshold_shape
            total += gamma.logpdf(effect.threshold, shape, scale=threshold_mean(model, n) / shape)

    edges = on[:p]
    if (
        edges & ~problem.constraints.allowed | problem.constraints.always_on & ~edges
    ).any() or not nx.is_directed_acyclic_graph(nx.DiGraph(edges | arcs)):
        return -np.inf
    total += np.sum(edges * (problem.edge_log_weights(collapsed) + offset))
    if model.fit_scale:
        total += invgamma.logpdf(scales, model.scale_shape, scale=model.scale_rate).sum()
    densities = np.log(tau * (1 - tau) / scales) - residuals * (tau - (residuals < 0)) / scales
    counted = True if problem.data.counted is None else problem.data.counted
    return float(total + problem.power(tau) * np.sum(densities * counted))

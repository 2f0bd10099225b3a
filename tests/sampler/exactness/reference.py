"""The model in plain numpy: draws from its prior, data given parameters, and the likelihood.

It shares with the sampler only what defines the model: the design matrices and each edge's weight.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.stats import norm


class Child(NamedTuple):
    """Draws of one child's parameters. Axis 1 is the parent; the child's own place holds its intercept."""

    on: np.ndarray  # (draws, p) bool, False for the intercept
    mean: np.ndarray  # (draws, p)
    threshold: np.ndarray  # (draws, p)
    global_scale: np.ndarray  # (draws, p, 2): linear, nonlinear
    local_scale: np.ndarray  # (draws, p, terms)
    eta: np.ndarray  # (draws, p, terms), 0 in an edge for the terms that only the intercept has
    xi: np.ndarray  # (draws, p, columns)
    scale: np.ndarray  # (draws,)

    def take(self, rows):
        return Child(*(values[rows] for values in self))


def join(parts):
    return Child(*map(np.concatenate, zip(*parts, strict=True)))


def graphs_of(sample):
    """(draws, parent, child), of a sample: a list with a `Child` for each response."""
    return np.stack([child.on for child in sample], axis=2)


def acyclic(graphs):
    """A graph on p nodes has no cycle if it has no walk of p steps."""
    return ~np.linalg.matrix_power(graphs.astype(float), graphs.shape[-1]).any(axis=(-2, -1))


@functools.cache
def all_dags(p):
    graphs = np.zeros((2 ** (p * p - p), p, p), bool)
    graphs[:, ~np.eye(p, dtype=bool)] = list(itertools.product([False, True], repeat=p * p - p))
    return graphs[acyclic(graphs)]


def in_turn(samples, size):
    """One sample, whose rows come from each of these in turn."""
    rows = np.arange(size) % len(samples) * len(samples[0][0].scale) + np.arange(size) // len(samples)
    return [join(children).take(rows) for children in zip(*samples, strict=True)]


class Reference:
    """The target of one level.

    Args:
        arcs: (turns, parent, child) bool: the fixed arcs, which the rows of a sample take in turn.
        allowed: (parent, child) bool: the edges that may be on.
        log_weights: (p,) the log of what an edge that is on multiplies the prior by.
        offset: (parent, child) what is added to that.
        collapsed: Whether an off edge counts 1, or else the prior density of its parameters.
    """

    def __init__(self, model, design, x, tau, arcs, allowed, log_weights, offset, collapsed):
        self.model, self.arcs, self.allowed = model, arcs, allowed
        self.log_weights, self.offset, self.collapsed = log_weights, offset, collapsed
        self.n, self.p = len(x), len(allowed)
        self.columns = [design.matrix(x, h, intercept=True)[:, 1:] for h in range(self.p)]
        self.terms = [design.terms(h, intercept=True) for h in range(self.p)]
        self.edge_terms = [len(design.terms(h)) for h in range(self.p)]
        self.threshold_mean = _or_auto(model.threshold_mean, 4 / self.n**0.5)
        counts = [len(covariates) for covariates in design.covariates_of]
        self.global_scales = [_or_auto(model.global_scale, 2 / q if q > 2 else 1) for q in counts]
        self.fit_scale, self.tau = model.fit_scale, tau
        self.power = _or_auto(model.power, norm.pdf(norm.ppf(tau)) ** 2 / (tau - tau**2))

    def arcs_of(self, count):
        """(count, parent, child)"""
        return self.arcs[np.arange(count) % len(self.arcs)]

    def groups(self, h):
        return np.array([term.nonlinear for term in self.terms[h]], int)

    def theta(self, h, mean, eta, xi):
        """(..., n)"""
        widths = [term.width for term in self.terms[h]]
        coefficients = (np.repeat(eta, widths, axis=-1) * xi).reshape(mean.size, -1)
        return mean[..., None] + (coefficients @ self.columns[h].T).reshape(*mean.shape, self.n)

    def strengths(self, h, child):
        """(draws, p, n): b, with the intercept in the child's own place."""
        theta = self.theta(h, child.mean, child.eta, child.xi)
        live = child.on | (np.arange(self.p) == h)
        return theta * (np.abs(theta) > np.where(live, child.threshold, np.inf)[..., None])

    def _draw_blocks(self, h, size, intercept, rng):
        """The pxHS prior, as the fields of `Child` from `on` to `xi`."""
        model, terms, width = self.model, len(self.terms[h]), self.columns[h].shape[1]
        mean = rng.normal(0, model.intercept_sd if intercept else model.edge_sd, size)
        threshold = rng.gamma(model.threshold_shape, self.threshold_mean / model.threshold_shape, size)
        global_scale = self.global_scales[h] * np.tan(np.pi / 2 * rng.random((size, 2)))
        local_scale = np.tan(np.pi / 2 * rng.random((size, terms)))
        eta = global_scale[:, self.groups(h)] * local_scale * rng.standard_normal((size, terms))
        xi = rng.standard_normal((size, width)) + (2 * rng.integers(2, size=(size, width), dtype=np.int8) - 1)
        if intercept:
            on, threshold = np.zeros(size, bool), threshold * model.threshold_intercept
        else:
            eta[:, self.edge_terms[h] :] = 0
            on = (np.abs(self.theta(h, mean, eta, xi)) > threshold[:, None]).any(axis=1)
        return [on, mean, threshold, global_scale, local_scale, eta, xi]

    def draw_edges(self, j, h, size, rng):
        """Independent edges from j into h under the graph prior, by rejection."""
        weight, parts, missing = np.exp(self.log_weights[h] + self.offset[j, h]), [], size
        while missing > 0:
            blocks = self._draw_blocks(h, missing + 50, False, rng)
            on, chance = blocks[0], rng.random(missing + 50)
            if self.collapsed:
                proposed_on = chance < weight / (1 + weight)
                kept, blocks[0] = on | ~proposed_on, proposed_on
            else:
                kept = chance * max(weight, 1) < np.where(on, weight, 1)
            parts.append([values[kept] for values in blocks])
            missing -= kept.sum()
        return [np.concatenate(values)[:size] for values in zip(*parts, strict=True)]

    def draw_child(self, h, size, rng):
        """From the prior without its constraint, under which the children are independent."""
        blocks = [
            self._draw_blocks(h, size, True, rng) if j == h else self.draw_edges(j, h, size, rng)
            for j in range(self.p)
        ]
        on, *fields = (np.stack(values, axis=1) for values in zip(*blocks, strict=True))
        scale = self.model.scale_rate / rng.gamma(self.model.scale_shape, size=size)
        return Child(on & self.allowed[:, h], *fields, scale if self.fit_scale else np.ones(size))

    def draw_prior(self, size, rng):
        """Independent draws, by rejecting those with a cycle."""
        return in_turn([self._draw_under(arcs, -(-size // len(self.arcs)), rng) for arcs in self.arcs], size)

    def _draw_under(self, arcs, size, rng):
        parts, count = [], 0
        while count < size:
            sample = [self.draw_child(h, min(size, 4000), rng) for h in range(self.p)]
            kept = acyclic(graphs_of(sample) | arcs)
            parts.append([child.take(kept) for child in sample])
            count += kept.sum()
        return [join(children).take(slice(size)) for children in zip(*parts, strict=True)]

    def draw_data(self, sample, rng):
        """(draws, p, n): one data set for each draw, at likelihood power 1."""
        scales = np.stack([child.scale for child in sample], axis=1)[..., None]
        above, below = rng.exponential(size=(2, len(scales), self.p, self.n))
        errors = scales * (above / self.tau - below / (1 - self.tau))  # the asymmetric Laplace law
        strengths, y = [self.strengths(h, child) for h, child in enumerate(sample)], np.zeros_like(errors)
        for _ in range(self.p):  # each pass settles one more generation
            for h in range(self.p):
                y[:, h] = self._location(h, strengths[h], y) + errors[:, h]
        return y

    def _location(self, h, strengths, y):
        return np.einsum("...jn,...jn->...n", strengths, np.where(np.arange(self.p)[:, None] == h, 1, y))

    def residual(self, h, child, y):
        """(draws, n), for y of shape (p, n) or (draws, p, n)."""
        return y[..., h, :] - self._location(h, self.strengths(h, child), y)

    def log_likelihood(self, h, child, y):
        """(draws,) before its power."""
        scaled = self.residual(h, child, y) / child.scale[:, None]
        loss = np.sum(scaled * (self.tau - (scaled < 0)), axis=1)
        return self.n * np.log((self.tau - self.tau**2) / child.scale) - loss


def _or_auto(value, automatic):
    return automatic if value == "auto" else value

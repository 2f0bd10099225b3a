"""Whether an edge's strength depends on a covariate: one test, over all levels and many shapes.

A *probe* is a function of the covariate, such as a line or a step (`probes.py`). Its product with the parent
gets a score test at the centre of the noise and in each tail, and the p-values are joined by the Cauchy
combination. One level alone would have at best two thirds of the information about a slope that varies at
every level. The same statistics' Bayes factors say at which levels the effect lies: one of `KINDS`.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from ..stats.multiple import cauchy_combination
from ..stats.projection import Span, squares
from ..stats.quantile import QuantileFit
from ..stats.robust import typical_size, winsorized
from . import tuning
from .regression import ChildData, Refit

KINDS = ("all levels", "lower tail", "upper tail", "both tails", "all levels")  # the last: unequal sizes

_TAUS = (0.5, 0.125, 0.875)
# (low, middle or high levels, kind)
_SHOWS_AT = np.array([[1, 1, 0, 1, 1], [1, 0, 0, 0, 1], [1, 0, 1, 1, 1]])
_MIDDLE = 0.15  # levels within this of the median are in neither tail
_OVERLAP = 0.45  # under normal noise, the correlation of the median's score with a tail's
_BLOCK = 1 << 17  # numbers: the probes are tested so many at a time

Product = tuple[int, int]  # the places of a parent and of a covariate in a `ChildData`


class ScoreTests(NamedTuple):
    """The `p_values`, and (..., kind) the probability of each of `KINDS` given that there is an effect."""

    p_values: np.ndarray
    kinds: np.ndarray

    def elsewhere(self, tau: float) -> np.ndarray:
        """Whether the effect, if there is one, is at least as likely to be absent at `tau` as present."""
        return self.kinds @ _SHOWS_AT[int(tau >= 0.5 - _MIDDLE) + int(tau > 0.5 + _MIDDLE)] <= 0.5

    @classmethod
    def untested(cls, *shape: int) -> "ScoreTests":
        return cls(np.ones(shape), np.tile(tuning.KIND_PRIOR, (*shape, 1)))


def _score_tests(z: np.ndarray, prior: np.ndarray) -> ScoreTests:
    """Combine (parent, score, probe) z statistics. The scores are the centre's, the median's and two tails'.

    `prior` has a weight for each probe. With v the prior variance of an effect, in squared standard errors,

        log Bayes factor = (z^2 v / (1 + v) - log(1 + v)) / 2
    """
    p_values = 2 * ndtr(-np.abs(z[:, [0, 2, 3]])).reshape(len(z), -1)
    # The centre's score sees a tail's effect too, which the median's does not. A tail's score is the
    # smaller of those with and without adjustment for the median's, or an effect near the median would show
    # in the far tail.
    centre, median, tails = z[:, :1], z[:, 1:2], z[:, 2:]
    tails = np.minimum(np.abs(tails), np.abs(_OVERLAP * median + np.sqrt(1 - _OVERLAP**2) * tails))
    z = np.hstack([(centre + median) / 2, median, tails])
    factors = (z * z * tuning.SIGNAL / (1 + tuning.SIGNAL) - np.log1p(tuning.SIGNAL)) / 2
    moved = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 1], [0, 1, 1, 1]])  # (kind, score)
    kinds = softmax(moved @ factors + np.log(np.outer(tuning.KIND_PRIOR, prior)), axis=(1, 2)).sum(axis=2)
    return ScoreTests(cauchy_combination(p_values, np.outer(tuning.SCORE_WEIGHTS, prior).ravel()), kinds)


class Interactions:
    """The tests of every product of a parent and a covariate, in a refit that has the significant ones.

    Attributes:
        active: The products in the refit, each with the places of its columns in the design.
    """

    def __init__(
        self, data: ChildData, active: Iterable[Product] | None = None, alpha: float = tuning.ACTIVE_P
    ) -> None:
        """By default the `active` products are those with p < `alpha` / sqrt(number of products)."""
        self.data, self.fit, self.active = data, Refit(data), dict[Product, np.ndarray]()
        self._further, self._found = [self.fit.bends()], dict[str, ScoreTests]()
        if self._allow(active or ()) or len(self._further[0]):
            self._refit()
        for _ in range(2 if active is None else 0):
            p_values = self.tests("alone").p_values
            order = np.argsort(p_values, axis=None)[: np.sum(p_values < alpha / np.sqrt(p_values.size or 1))]
            if not self._allow(divmod(place, p_values.shape[1]) for place in order.tolist()):
                break
            self._refit()

    def _allow(self, terms: Iterable[Product]) -> bool:
        """Add products while the rows suffice, and say if any was new. Centring keeps each mean slope."""
        data, before = self.data, len(self.active)
        room = len(self._further[0]) + len(data.rows) // tuning.ROWS_PER_COLUMN
        for j, k in terms:
            block, taken = data.covariates[k].basis, sum(map(len, self._further))
            if (j, k) not in self.active and taken + len(block) <= room:
                self.active[j, k] = self.fit.further + taken + np.arange(len(block))
                self._further.append(data.parents[j] * block)
        return len(self.active) > before

    def _refit(self) -> None:
        start, self._found = self.fit.residuals, {}
        del self.fit  # or two designs would be held at once
        vars(self).pop("_levels", None)
        self.fit = Refit(self.data, self._further, start)

    @cached_property
    def _levels(self) -> QuantileFit:
        return QuantileFit(*map(np.vstack, zip(self.fit.centre, self.fit.at(_TAUS), strict=True)))

    def dropped_basis(self, terms: Iterable[Product], effect: str = "any") -> np.ndarray:
        """An orthonormal basis of what the design loses without some active products, or their curves."""
        places = [np.empty(0, int)]
        for j, k in terms:
            linear = self.data.covariates[k].lines + (self.data.covariates[k].rank is not None)
            places.append(self.active[j, k][linear if effect == "nonlinear" else 0 :])
        duals = self.fit.span.influence(np.concatenate(places))
        return Span(duals).basis() if len(duals) else duals

    def tests(self, effect: str) -> ScoreTests:
        """(parent, covariate) tests of "any" effect, or of its "linear" or "nonlinear" part.

        Each is adjusted for the edge's other covariates, so of two that the data cannot tell apart neither is
        named. "alone" is not adjusted, and so says whether the edge varies at all.
        """
        data, count = self.data, len(self.data.covariates)
        if (effect := "alone" if effect == "any" and count == 1 else effect) in self._found:
            return self._found[effect]
        probes, priors = _stacked_probes(data, effect)
        owner = np.repeat(np.arange(count), [len(prior) for prior in priors])
        # Each null hypothesis lacks some active products. Most lack none, and are tested together.
        nulls: dict[tuple[Product, ...], np.ndarray] = {}
        for j, k in np.ndindex(shape := (len(data.parents), count)):
            lacks = tuple((i, m) for i, m in self.active if i == j and (m == k or effect == "alone"))
            nulls.setdefault(lacks, np.zeros(shape, bool))[j, k] = True
        # A parent's residual on the intercept and the other parents keeps their effects out of its tests.
        instruments = winsorized(self.fit.span.influence(self.fit.parents, self.fit.parents.stop))
        z = np.empty((len(data.parents), 4, len(owner)))
        for terms, tested in nulls.items():
            js, ks = np.nonzero(tested[:, owner])
            z[js, :, ks] = self._z_scores(instruments, probes, js, ks, self.dropped_basis(terms, effect))
        found = self._found[effect] = ScoreTests.untested(*shape)
        for k in np.unique(owner):
            found.p_values[:, k], found.kinds[:, k] = _score_tests(z[..., owner == k], priors[k])
        return found

    def _z_scores(
        self, instruments: np.ndarray, probes: np.ndarray, j: np.ndarray, k: np.ndarray, dropped: np.ndarray
    ) -> np.ndarray:
        """(product, score) for `instruments[j] * probes[k]`. The null fit is one Newton step from this one:
        it lacks its projection on `dropped`.

        With precise data any point null is rejected. So the null lets the slope vary by a small share of
        itself, and the noncentrality that this would give is subtracted from each z^2.
        """
        fit, levels, allowed = self.fit, self._levels, tuning.NEGLIGIBLE * self.fit.slope_z[j]
        if len(dropped):
            levels = levels._replace(residuals=levels.residuals + fit.fitted(levels) @ dropped.T @ dropped)
            allowed /= typical_size(levels.residuals[0])  # the null's noise, where the fit's is 1
        scores = levels.scores()
        scores -= scores.mean(axis=1, keepdims=True)
        # A change in one tail leaves the median alone, so what a tail shares with the median is noise.
        scores[2:] -= np.outer(scores[2:] @ scores[1], scores[1]) / max(squares(scores[1]), 1e-200)
        z, step = np.empty((len(j), len(scores))), max(_BLOCK // scores.shape[1], 1)
        for block in (slice(start, start + step) for start in range(0, len(j), step)):
            left = fit.span.residuals(columns := instruments[j[block]] * probes[k[block]])
            if len(dropped):
                left += columns @ dropped.T @ dropped
            z[block] = fit.z_scores(left, scores, self.data.shared(probes[k[block]])).T
        return np.sign(z) * np.sqrt(np.maximum(z * z - allowed[:, None] ** 2, 0))


def _stacked_probes(data: ChildData, effect: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """All the covariates' probes, and each one's prior weights.

    Unless the `effect` is "alone", a covariate's probes are replaced by their residuals on the linear terms
    of the other covariates that correlate with it by over three standard errors.
    """
    n, lines = len(data.rows), np.vstack([each.basis[: each.lines] for each in data.covariates])
    owner = np.repeat(np.arange(len(data.covariates)), [each.lines for each in data.covariates])
    related = (np.abs(lines @ lines.T) > 3 / np.sqrt(n)) & (owner[:, None] != owner) & (effect != "alone")
    blocks, priors = [], []
    for k, covariate in enumerate(data.covariates):
        columns, prior = covariate.probes(effect)
        if len(rivals := owner[related[owner == k].any(axis=0)]):
            columns = Span(lines[np.isin(owner, rivals)][: n // tuning.ROWS_PER_COLUMN]).residuals(columns)
        blocks.append(columns)
        priors.append(prior)
    return np.vstack(blocks), priors

"""Whether an edge's strength depends on a covariate: one test, over all levels and many shapes.

A single level sees at best two thirds of what the data say of a slope that moves at every level. So each
probe of a covariate, times the parent, is scored at the centre of the noise and in each tail. The scores'
Bayes factors are averaged, and that average's law under no effect gives the p-value. The parts of the
average say which levels the effect is at.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .bends import bends
from .regression import SMOOTHING, ChildData, Regression, left_by, tamed
from .shapes import Probes, orthonormal

_TAIL = 0.125
# An effect shifts every level, or acts in the lower tail, the upper, or both, or differs from level to level.
_KINDS = np.array([0.84, 0.06, 0.06, 0.03, 0.01])
# Those priors keep the test's power. Flatter ones place an effect, or a tail's would be claimed everywhere.
_EVEN_KINDS = np.array([0.5, 0.22, 0.22, 0.04, 0.02])
_SHOWS_AT = np.array(
    [[1, 1, 0, 1, 1], [1, 0, 0, 0, 1], [1, 0, 1, 1, 1]]
)  # (low, middle or high levels, kind)
_MIDDLE = 0.15  # levels within this of the median are in neither tail
_SIGNAL = 16.0  # the prior variance of an effect, in squared standard errors
_ROWS_PER_SIGNAL = 20  # with many rows, an effect worth finding is many standard errors
# Under normal noise: the correlations of the centre's score with the median's, the two tails' and the rest.
_CENTRE = np.array([0.92, 0.24, 0.24, 0.2])
_SHARED = 0.45  # and that of the median's with a tail's, before it is taken out
_SIMULATIONS, _LAST_COUNTED = 10_000, 100
_ROWS_PER_COLUMN = 5  # of the terms that a test allows for
_ACTS = 0.01  # the p-value below which a term is allowed for, if it is the only one
_BENT = 0.1  # and that for a bend, whose cost if it is not real is only some power
_RELATED = 0.15  # a correlation
_ACTING = 2.0  # standard errors

Term = tuple[int, int]  # the places of a parent and of a covariate in a `ChildData`


class Finding(NamedTuple):
    """One test. `shares` is (3,): the probability that an effect, if any, is at low, middle, high levels."""

    p_value: float
    log_factor: float
    shares: np.ndarray

    def share_at(self, tau: float) -> float:
        return float(self.shares[int(tau >= 0.5 - _MIDDLE) + int(tau > 0.5 + _MIDDLE)])

    def p_value_at(self, tau: float) -> float:
        return self.p_value if self.share_at(tau) > 0.5 else 1.0


NOTHING = Finding(1.0, -np.inf, np.zeros(3))


def _log_factors(z: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(kind, ...) with the kinds' priors in, from (score, ..., probe): centre, median, lower, upper."""
    centre, median, lower, upper = (z * z * _SIGNAL / (1 + _SIGNAL) - np.log1p(_SIGNAL)) / 2
    logs = np.array([centre, lower, upper, lower + upper, median + lower + upper])
    top = logs.max(axis=-1)
    return (np.log(np.exp(logs - top[..., None]) @ prior).T + np.log(_KINDS)).T + top


@lru_cache(maxsize=256)
def _null_law(correlations: tuple[float, ...], prior: tuple[float, ...]) -> np.ndarray:
    """Sorted draws of the log Bayes factor when there is no effect."""
    values, vectors = np.linalg.eigh(np.reshape(correlations, (len(prior), -1)))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root /= np.linalg.norm(root, axis=0)
    noise, totals = np.random.default_rng(0).standard_normal((4, _SIMULATIONS, len(prior))), []
    for part in np.array_split(noise, 20, axis=1):  # all at once, the temporaries take 100 MB
        z = part @ root
        scores = np.array([np.tensordot(_CENTRE, z, 1), *z[:3]])
        totals.append(np.logaddexp.reduce(_log_factors(scores, np.array(prior))))
    return np.sort(np.concatenate(totals))


def _finding(z: np.ndarray, probes: Probes) -> Finding:
    logs, n = _log_factors(z, probes.prior), len(probes.columns)
    total = float(np.logaddexp.reduce(logs))
    # Rounded, so that covariates without ties share one law.
    correlations = (probes.columns.T @ probes.columns / n).round(2)
    law = _null_law(tuple(correlations.ravel().tolist()), tuple(probes.prior.tolist()))
    # Beyond the simulation the p-value is taken to fall as 1 / factor. It falls a little faster.
    last = law[-_LAST_COUNTED]
    p_value = (1 - np.searchsorted(law, min(total, last)) / len(law)) * np.exp(min(last - total, 0))
    wider = max(n / _ROWS_PER_SIGNAL / _SIGNAL, 1)
    # The centre's score sees a tail's effect too, which the median's does not. And a tail's score must
    # stand with and without the median's share, or an effect beside the median would show in the far tail.
    tails = np.minimum(np.abs(z[2:]), np.abs(_SHARED * z[1] + np.sqrt(1 - _SHARED**2) * z[2:]))
    logs = _log_factors(np.array([(z[0] + z[1]) / 2, z[1], *tails]), probes.prior)
    kinds = np.exp(logs - logs.max()) * _EVEN_KINDS / _KINDS
    return Finding(float(p_value), total - np.log(wider) / 2, _SHOWS_AT @ kinds / kinds.sum())


class _Null:
    """The child's regression when only some terms vary, and the tests of other terms against it."""

    def __init__(self, fit: Regression, terms: frozenset[Term]) -> None:
        self.fit = fit
        levels = [fit.at(tau, SMOOTHING) for tau in (0.5, _TAIL, 1 - _TAIL)]
        median, *tails = (level.score for level in levels)
        # A change in one tail leaves the median alone, so what a tail shares with the median is noise.
        self._scores = [
            fit.centre.score,
            median,
            *left_by(orthonormal(median[:, None]), np.transpose(tails)).T,
        ]
        self._projectors = [
            fit.projector(density) for density in (fit.centre.density, *map(fit.trend, levels))
        ]
        self.plainness = plainness_of(fit)
        self._acting = self.plainness > _ACTING
        self._acting[[j for j, _ in terms]] = True
        self._own: dict[int, np.ndarray] = {}

    def _parent(self, parent: int) -> np.ndarray:
        """(n, 1 or 0) what the intercept and the other parents that act leave of it.

        Times a covariate, that cannot take up an effect of theirs, of whatever shape.
        """
        if parent not in self._own:
            data, weights = self.fit.data, self.fit.weights[:, None]
            others = data.centred[:, self._acting & (np.arange(len(self._acting)) != parent)]
            known = orthonormal(np.hstack([data.intercept, others]) * weights)
            own = data.centred[:, [parent]] * weights
            self._own[parent] = tamed(orthonormal(left_by(known, own), like=own))
        return self._own[parent]

    def finding(self, parent: int, probes: Probes, rivals: np.ndarray | None = None) -> Finding:
        """`rivals` is an orthonormal basis of other covariates, whose share of the probes does not count."""
        fit, own = self.fit, self._parent(parent)
        if not own.size or not probes.prior.size:
            return NOTHING
        columns = own * (probes.columns if rivals is None else left_by(rivals, probes.columns))
        shared = fit.data.shared(probes.columns)
        z = [
            fit.z_scores(
                columns - fit.basis @ (projector @ columns),
                score,
                skewed=score is not fit.centre.score,
                shared=shared,
            )
            for projector, score in zip(self._projectors, self._scores, strict=True)
        ]
        return _finding(np.array(z), probes)


class Interactions:
    """The tests of a child's first `count` parents against each of its covariates.

    A covariate or a parent that merely goes with the one that acts is not named, and neither is if the data
    cannot tell them apart. The terms that plainly act are in the regression against which others are tested.

    Attributes:
        terms: Each term's test of any effect.
        alone: The same without regard to the edge's other covariates: they say whether it varies at all.
        plainness: (count,) as `plainness_of`.
    """

    def __init__(self, data: ChildData, count: int) -> None:
        self._terms = [(j, k) for j in range(count) for k in range(len(data.covariates))]
        self._active: frozenset[Term] = frozenset()
        self._bends, self._nulls = bends(plain := Regression(data), _BENT), dict[tuple, _Null]()
        if not self._bends.size:
            self._nulls[frozenset(), None] = _Null(plain, frozenset())
        self.plainness = self._null(data, frozenset()).plainness[:count]
        probes = [shapes.probes("any") for shapes in data.covariates]
        bar, room = _ACTS / np.sqrt(len(self._terms) or 1), len(data.rows) // _ROWS_PER_COLUMN
        for turn in range(3):
            self.alone = {
                (j, k): self._null(data, frozenset(t for t in self._active if t[0] != j)).finding(
                    j, probes[k]
                )
                for j, k in self._terms
            }
            before, self.terms = self._active, self.test(data, "any")
            for term in sorted(
                set(self._terms) - before, key=lambda term: (-self.alone[term].log_factor, term)
            ):
                width = data.covariates[term[1]].smooth.shape[1]
                if (
                    turn < 2
                    and min(self.alone[term].p_value, self.terms[term].p_value) < bar
                    and width <= room
                ):
                    self._active, room = self._active | {term}, room - width
            if self._active == before:
                break
        self._nulls.clear()

    def test(self, data: ChildData, effect: str) -> dict[Term, Finding]:
        """Each term's test of "any" effect, or of its "linear" or "nonlinear" part."""
        found = {}
        for k, rivals in enumerate(_rivals(data)):
            probes = data.covariates[k].probes(effect)
            for term in (term for term in self._terms if term[1] == k):
                given = self._active - {term}
                if effect == "any" and rivals is None and all(j != term[0] for j, _ in given):
                    found[term] = self.alone[term]
                else:
                    straight = term if effect == "nonlinear" and term in self._active else None
                    found[term] = self._null(data, given, straight).finding(term[0], probes, rivals)
        return found

    def _null(self, data: ChildData, given: frozenset[Term], straight: Term | None = None) -> _Null:
        """The term `straight` may vary too, but only linearly."""
        if (given, straight) not in self._nulls:
            blocks = [(j, data.covariates[k].smooth) for j, k in sorted(given)]
            blocks += [(straight[0], data.covariates[straight[1]].straight.columns)] if straight else []
            further = [self._bends, *(data.centred[:, j, None] * block for j, block in blocks)]
            self._nulls[given, straight] = _Null(Regression(data, further), given)
        return self._nulls[given, straight]


def _rivals(data: ChildData) -> list[np.ndarray | None]:
    """For each covariate, a basis of the lines of the others that go with it, if any do."""
    n, lines = len(data.rows), [orthonormal(s.lines - s.lines.mean(axis=0)) for s in data.covariates]
    bar, answer = max(_RELATED, 3 / np.sqrt(n)), []
    for own in lines:
        others = [other for other in lines if other is not own and np.abs(own.T @ other).max(initial=0) > bar]
        answer.append(orthonormal(np.hstack(others)[:, : n // _ROWS_PER_COLUMN]) if others else None)
    return answer


def plainness_of(fit: Regression) -> np.ndarray:
    """(parents,) each mean slope in standard errors. Under the null, no test here depends on it."""
    slopes, errors = fit.estimates(fit.centre, fit.influence, mass=2 * ndtr(1) - 1)
    return np.abs(slopes) / np.maximum(errors, 1e-100)

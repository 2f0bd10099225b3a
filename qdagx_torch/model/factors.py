"""`hidden_factors=`: a few causes of most responses, told apart from a sparse graph among them.

The covariance is fitted as that of a sparse linear DAG plus a low rank, by turns. Principal components alone
would take a hub or a chain for a factor.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import betaln, logsumexp

from .._threads import serial_blas
from ..data.messages import warn
from ..stats.kernel import Kernel
from ..stats.projection import unexplained, unit_columns
from . import tuning

_CONVEX_STEPS, _STIFFNESS = 100, 0.5
_STEPS, _GLS_STEPS = 24, 6  # under one graph: of EM, and of generalised least squares
_CANDIDATES, _WIDER, _LAW_STEPS = 40, 0.3, 4  # for each row's factors, from a proposal so much wider
_LEAST_NOISE = 1e-3  # of a response's variance


class _Model(NamedTuple):
    """A fitted DAG with k factors.

    Attributes:
        parents: As `sparse_dag` gives them.
        whitener: (p, p): `whitener @ y` is each response's noise under the DAG, in sds, plus the factors.
        values, vectors: (k,) and (p, k): the leading eigenvalues of its covariance, at least 1, and their
            vectors.
    """

    bic: float
    parents: np.ndarray
    whitener: np.ndarray
    values: np.ndarray
    vectors: np.ndarray


def most_factors(n: int, p: int) -> int:
    """Ledermann's bound: with more, the loadings would outnumber the covariances."""
    return max(0, min(int((2 * p + 1 - math.sqrt(8 * p + 1)) / 2), n // 10))


class Factors(NamedTuple):
    """The factors' values, whose prior is standard normal.

    Attributes:
        residuals: (n, p) under the sparse graph: each response's noise, plus the factors' part.
        means, sds: (n, k) and (k,): of the posterior, if the noise is normal.
        draw: (n, k), with exactly the covariances with the responses that measured factors would have. The
            means hold each response's own noise, and would leave the responses negatively correlated.
        shown: How many of them may be real.
    """

    residuals: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    draw: np.ndarray
    shown: int

    def posterior(self, count: int, coarse: np.ndarray) -> tuple[np.ndarray, float]:
        """(count, n, k) draws under the noise's estimated laws, and a row's KL(posterior || prior).

        By importance sampling from the normal posterior, within stochastic EM for the loadings and the laws.
        Unless those laws beat the normal one by BIC, the normal posterior stands, since it is exact. The
        responses that are `coarse` (p,) keep the normal law, since their ties would be mistaken for a sharp
        one.
        """
        (n, k), rng, drawn = self.means.shape, np.random.default_rng(1), self.draw
        steps = rng.standard_normal((n, _CANDIDATES, k), np.float32)
        sds = self.sds * (1 + _WIDER / k)
        tried = (self.means[:, None] + steps * sds).astype(np.float32)
        proposal = -np.square(steps).sum(axis=2) / 2 - np.log(sds).sum() - k * math.log(math.tau) / 2
        for _ in range(_LAW_STEPS):
            loadings = np.linalg.lstsq(drawn, self.residuals)[0].astype(np.float32)
            prior = sum(Kernel.of(factor).log_density(tried[..., j]) for j, factor in enumerate(drawn.T))
            fits = np.zeros(proposal.shape)
            for residual, slopes, tied in zip(
                self.residuals.T.astype(np.float32), loadings.T, coarse, strict=True
            ):
                noise, others = residual - drawn @ slopes, residual[:, None] - tried @ slopes
                if tied:
                    fits -= (np.square(others) / noise.var() + math.log(math.tau * noise.var())) / 2
                else:
                    fits += Kernel.of(noise).log_density(others)
            weights = fits + prior - proposal
            chosen = np.argmax(weights + rng.gumbel(size=weights.shape), axis=1)
            drawn = tried[np.arange(n), chosen]
        marginals, p = logsumexp(weights, axis=1) - math.log(_CANDIDATES), self.residuals.shape[1]
        squares = np.square(self.residuals).sum() - np.square(self.means / self.sds).sum()
        normal = n * np.log(self.sds).sum() - (squares + n * p * math.log(math.tau)) / 2
        if marginals.sum() - normal < p * math.log(n) / 2:
            others = self.means + rng.standard_normal((count - 1, n, k)) * self.sds
            return np.concatenate([self.draw[None], others]), -float(np.log(self.sds).sum())
        information = np.mean(fits[np.arange(n), chosen] - marginals)  # by Chib's identity
        more = (np.argmax(weights + rng.gumbel(size=weights.shape), axis=1) for _ in range(count - 1))
        return tried[np.arange(n), np.array([chosen, *more])].astype(float), float(information)

    def warn_if_needless(self) -> None:
        if (count := len(self.sds)) > self.shown:
            shown = f"only {self.shown}" if self.shown else "none"
            warn(
                f"hidden_factors={count}, but the data show {shown}. A factor that is not there takes true "
                'edges with it. Give hidden_factors="auto".'
            )


@serial_blas()  # or the pools of NumPy and SciPy spin against each other
def fit_factors(y: np.ndarray, count: int | None, proposal: bool = False) -> Factors:
    """Of (n, p). With no `count` there are as many as BIC asks for.

    A `proposal` for the guide has one more, if that wins once each graph pays for the choice of its edges.
    It has none that is a hub's.
    """
    models = _models(_correlations(y), len(y), count)
    if count is None:
        bics = [*map(_bic_if_hidden if proposal else _bic, models)]
        count = int(np.argmin(bics))
        if proposal:
            bics = [bic - 2 * graph_log_prior(model.parents) for bic, model in zip(bics, models, strict=True)]
            count += int(np.argmin(bics[count:][:2]))
    return _factors(y, models, count)


def factors_of_residuals(residuals: np.ndarray, count: int, or_fewer: bool) -> Factors:
    """Of (n, p), from which a graph has been taken out: plain factor analysis."""
    correlations, empty = _correlations(residuals), np.full((residuals.shape[1], 1), -1)
    models = [_fit(correlations, len(residuals), k, empty, ()) for k in range(count + 1)]
    return _factors(residuals, models, int(np.argmin([*map(_bic_if_hidden, models)])) if or_fewer else count)


def with_slopes_refitted(
    residuals: np.ndarray, lines: np.ndarray, edges: np.ndarray, count: int
) -> np.ndarray:
    """(n, p) residuals of a graph, once its slopes are fitted together with `count` factors.

    `lines` is (n, parent), and `edges` (parent, child). This is iterated generalised least squares under the
    factors' covariance, which maximises the likelihood, since a DAG's Jacobian is 1.
    """
    (n, p), (parents, children), lines = residuals.shape, np.nonzero(edges), unit_columns(lines)
    gram, slopes, left = _correlations(lines)[np.ix_(parents, parents)], np.zeros(edges.shape), residuals
    for _ in range(_GLS_STEPS * edges.any()):
        *_, whitener, values, vectors = _fit(_correlations(left), n, count, np.full((p, 1), -1), ())
        whitener = whitener / left.std(axis=0)
        precision = whitener.T @ (np.eye(p) - vectors * (1 - 1 / values) @ vectors.T) @ whitener
        scores = (lines.T @ residuals @ precision)[parents, children]
        slopes[edges] = np.linalg.solve(gram * precision[np.ix_(children, children)], scores)
        left = residuals - lines @ slopes
    return left


def _correlations(y: np.ndarray) -> np.ndarray:
    return unit_columns(y).T @ unit_columns(y) + _LEAST_NOISE * np.eye(y.shape[1])


def _factors(y: np.ndarray, models: list[_Model], count: int) -> Factors:
    (n, p), y, (*_, whitener, values, vectors) = y.shape, unit_columns(y) * math.sqrt(len(y)), models[count]
    noise = np.random.default_rng(0).standard_normal((n, count))
    if n > 2 * p:  # then the covariances are met exactly
        noise = unexplained(noise, np.linalg.qr(y)[0])
    means = (residuals := y @ whitener.T) @ vectors * np.sqrt(values - 1) / values
    doubted = [
        model.bic - k * tuning.FACTOR_DOUBT * p * math.log(n) for k, model in enumerate(models[: count + 1])
    ]
    draw = means + unit_columns(noise) * np.sqrt(n / values)
    return Factors(residuals, means, values**-0.5, draw, int(np.argmin(doubted)))


def _bic(model: _Model) -> float:
    return model.bic


def _bic_if_hidden(model: _Model) -> float:
    """Infinite if one response measures a sum of the factors well, and holds much of what is known of it.

    That sum is no hidden cause, but a hub's value before the error of its measurement. As a factor it would
    take all the hub's edges. With L the whitened loadings and S = L L', response j measures its sum with the
    signal-to-noise ratio S_jj, and all responses together do so with sum_i S_ij^2 / S_jj.
    """
    shared = model.vectors * (model.values - 1) @ model.vectors.T
    signal = np.diag(shared)
    measured = (signal > tuning.HUB_SIGNAL) & (signal**2 > tuning.HUB_SHARE * np.square(shared).sum(axis=0))
    return math.inf if measured.any() else model.bic


def graph_log_prior(parents: np.ndarray) -> float:
    """Of (child, slot), padded with -1. Each response's number of children is uniform, so a hub is cheap."""
    children = np.bincount(parents[parents >= 0], minlength=len(parents))
    return float(betaln(1 + children, len(parents) - children).sum())


def _models(correlations: np.ndarray, n: int, count: int | None) -> list[_Model]:
    """With no factor, one, and so on: to one more than `count`, or else until two in a row gain nothing."""
    p = len(correlations)
    empty = np.full((p, 1), -1)
    models = [_fit(correlations, n, 0, empty)]
    starts = [empty, *(_convex_graph(correlations, n, penalty) for penalty in tuning.RANK_PENALTIES)]
    for k in range(1, 1 + min(most_factors(n, p), tuning.MOST_FACTORS if count is None else count + 1)):
        models.append(min((_fit(correlations, n, k, start) for start in starts), key=_bic))
        # A hub passes for a factor, unless its edges are all tried at once.
        hub = np.square(models[k].vectors).sum(axis=1).argmax()
        star = np.where(np.arange(p) == hub, -1, hub)[:, None]
        models[k - 1] = min(models[k - 1], _fit(correlations, n, k - 1, star), key=_bic)
        if count is None and k - np.argmin([*map(_bic, models)]) >= 2:
            break
    return models


def _convex_graph(correlations: np.ndarray, n: int, penalty: float) -> np.ndarray:
    """From the latent-variable graphical lasso, by ADMM: the precision is a sparse matrix less a low rank.

    Its estimates are shrunk, but it has no local optimum, and among few responses EM has many.
    """
    p = len(correlations)
    scales = np.sqrt(np.diag(np.linalg.inv(correlations + 0.05 * p / n * np.eye(p))))
    covariance, cut = correlations * scales * scales[:, None], max(n**-0.5, 0.02) / _STIFFNESS
    sparse, low, dual = np.eye(p), np.zeros((p, p)), np.zeros((p, p))
    for _ in range(_CONVEX_STEPS):
        values, vectors = np.linalg.eigh(_STIFFNESS * (sparse - low - dual) - covariance)
        precision = vectors * (values + np.sqrt(values**2 + 4 * _STIFFNESS)) @ vectors.T / (2 * _STIFFNESS)
        sparse = precision + low + dual
        sparse -= sparse.clip(-cut, cut) * (1 - np.eye(p))
        values, vectors = np.linalg.eigh(sparse - precision - dual)
        low = vectors * np.maximum(values - cut * penalty * math.sqrt(p), 0) @ vectors.T
        dual += precision - sparse + low
    return _sparse_graph(np.linalg.inv(precision + low), n, tuning.EDGE_PENALTIES[0])


def _fit(
    correlations: np.ndarray,
    n: int,
    k: int,
    parents: np.ndarray,
    penalties: tuple[float, ...] = tuning.EDGE_PENALTIES,
) -> _Model:
    """The model with k factors and the least BIC, while EM and graph selection take turns from `parents`.

    With W the whitener, R the correlations and l the k leading eigenvalues of W R W', the deviance is n (tr(W
    R W') + sum(log l + 1 - l) - 2 log det W).
    """
    p, whitener, found = len(correlations), _whitener(correlations, parents), []
    for penalty in (None, *(penalties if k else penalties[-1:])):
        if penalty:
            parents = _sparse_graph(_without_factors(correlations, whitener, k), n, penalty)
        for _ in range(_STEPS if k else 1):
            whitener = _whitener(_without_factors(correlations, whitener, k), parents)
        values, vectors = _leading(white := whitener @ correlations @ whitener.T, k)
        misfit = np.trace(white) + np.sum(np.log(values) + 1 - values) - 2 * np.log(np.diag(whitener)).sum()
        size = np.count_nonzero(parents >= 0) + k * p - k * (k - 1) / 2
        found.append(
            _Model(
                n * misfit + size * math.log(n) + k * tuning.FACTOR_MARGIN, parents, whitener, values, vectors
            )
        )
    return min(found, key=_bic)


def _leading(white: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    if not k:
        return np.empty(0), white[:, :0]
    values, vectors = linalg.eigh(white, subset_by_index=(len(white) - k, len(white) - 1))
    # An eigenvector's sign is the linear algebra library's choice; a fit must not depend on that.
    return np.maximum(values, 1), vectors * np.sign(np.sqrt(np.arange(1, len(white) + 1)) @ vectors)


def _without_factors(correlations: np.ndarray, whitener: np.ndarray, k: int) -> np.ndarray:
    """The expected covariance of the responses less their factors, under the best loadings for a DAG."""
    values, vectors = _leading(whitener @ correlations @ whitener.T, k)
    loadings = np.linalg.solve(whitener, vectors * np.sqrt(values - 1))
    return correlations - loadings @ loadings.T + _LEAST_NOISE * np.eye(len(correlations)) * bool(k)


def _sparse_graph(covariance: np.ndarray, n: int, penalty: float) -> np.ndarray:
    from ..stats.sparse_dag import sparse_dag  # with numba, which reading a fit does not need

    return sparse_dag(covariance, n, penalty)


def _whitener(covariance: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """(p, p): (I - B) / sd, where row h of B holds child h's slopes, and sd is that of its residual."""
    children, real = np.arange(len(parents))[:, None], parents >= 0
    among = np.where(real[:, :, None] & real[:, None], covariance[parents[:, :, None], parents[:, None]], 0)
    among += ~real[:, None] * np.eye(parents.shape[1])
    inner = covariance[children, parents] * real
    slopes = np.linalg.solve(among, inner[..., None])[..., 0]
    whitener = np.eye(len(parents))
    np.subtract.at(whitener, (children, parents), slopes)
    return whitener / np.sqrt(np.diag(covariance) - np.sum(slopes * inner, axis=1))[:, None]

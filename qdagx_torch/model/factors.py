"""`hidden_factors=`: a few causes of most responses, told apart from a sparse graph among them.

The covariance is fitted as that of a sparse linear DAG plus a low rank, by turns. Principal components alone
would take a hub or a chain for a factor.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..stats.ranks import best_predictors, unexplained, unit_columns

MOST_FOUND = 10  # by "auto"
_MOST_NEIGHBOURS = 10
_CANDIDATES = 3  # for the next child
# An edge's price, in log(n), in each of the graphs that are tried in turn. The factors have adapted to the
# last graph, which hides a part of any other edge's worth, so the first comes cheap.
_PRICES = (1.0, 1.5)
_RANK_PRICES = (1.0, 1.4)  # in the convex fits from which the search starts
_CONVEX_STEPS, _STIFFNESS = 100, 0.5
_STEPS = 24  # of EM, under one graph
_MARGIN = 5.0  # in BIC, for each factor: the graphs are found greedily, so a smaller gain may be luck
_DOUBTFUL = 0.4  # the share of its price by which a factor may fall short, and still be real
_LEAST_NOISE = 1e-3  # of a response's variance


class _Model(NamedTuple):
    """Attributes:
    parents: As `_sparse_graph` gives them.
    whitener: (p, p): `whitener @ y` is each response's noise under the DAG, in sds, plus the factors.
    values, vectors: (k,) and (p, k): the leading eigenvalues of that, at least 1, and their vectors.
    """

    bic: float
    parents: np.ndarray
    whitener: np.ndarray
    values: np.ndarray
    vectors: np.ndarray


def most_factors(n: int, p: int) -> int:
    """Ledermann's bound: with more, the loadings would outnumber the covariances."""
    return max(0, min(int((2 * p + 1 - math.sqrt(8 * p + 1)) / 2), n // 10))


def draw_factors(y: np.ndarray, count: int | None) -> tuple[np.ndarray, int]:
    """(n, k): the factors' values in each row of (n, p); and how many of them may be real.

    With no `count` there are as many as BIC asks for. They are a draw from their posterior, not its mean.
    The mean holds each response's own noise, and taking it out would leave the responses negatively
    correlated. With a draw, the table and the factors have the joint covariance that they would have if the
    factors had been measured.
    """
    (n, p), y = y.shape, unit_columns(y) * math.sqrt(len(y))
    correlations = y.T @ y / n + _LEAST_NOISE * np.eye(p)
    models = _models(correlations, n, count)
    *_, whitener, values, vectors = min(models, key=_bic) if count is None else models[count]
    noise = np.random.default_rng(0).standard_normal((n, len(values)))
    if n > 2 * p:  # then the covariances are met exactly
        noise = unexplained(noise, np.linalg.qr(y)[0])
    mean = y @ whitener.T @ vectors * np.sqrt(values - 1) / values
    lenient = [model.bic - k * _DOUBTFUL * p * math.log(n) for k, model in enumerate(models)]
    return mean + unit_columns(noise) * np.sqrt(n / values), int(np.argmin(lenient[: len(values) + 1]))


def _bic(model: _Model) -> float:
    return model.bic


def _models(correlations: np.ndarray, n: int, count: int | None) -> list[_Model]:
    """With no factor, one, and so on: to one more than `count`, or else until two in a row gain nothing."""
    p = len(correlations)
    empty = np.full((p, 1), -1)
    models = [_fit(correlations, n, 0, empty)]
    starts = [empty, *(_convex_graph(correlations, n, price) for price in _RANK_PRICES)]
    for k in range(1, 1 + min(most_factors(n, p), MOST_FOUND if count is None else count + 1)):
        models.append(min((_fit(correlations, n, k, start) for start in starts), key=_bic))
        # A hub passes for a factor, unless its edges are all tried at once.
        hub = np.square(models[k].vectors).sum(axis=1).argmax()
        star = np.where(np.arange(p) == hub, -1, hub)[:, None]
        models[k - 1] = min(models[k - 1], _fit(correlations, n, k - 1, star), key=_bic)
        if count is None and k - np.argmin([*map(_bic, models)]) >= 2:
            break
    return models


def _convex_graph(correlations: np.ndarray, n: int, price: float) -> np.ndarray:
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
        low = vectors * np.maximum(values - cut * price * math.sqrt(p), 0) @ vectors.T
        dual += precision - sparse + low
    return _sparse_graph(np.linalg.inv(precision + low), n, _PRICES[0])


def _fit(correlations: np.ndarray, n: int, k: int, parents: np.ndarray) -> _Model:
    """The best that is met on the way from a graph."""
    p, whitener, found = len(correlations), _whitener(correlations, parents), []
    for price in (None, *(_PRICES if k else _PRICES[-1:])):
        if price:
            parents = _sparse_graph(_without_factors(correlations, whitener, k), n, price)
        for _ in range(_STEPS if k else 1):
            whitener = _whitener(_without_factors(correlations, whitener, k), parents)
        values, vectors = _leading(white := whitener @ correlations @ whitener.T, k)
        misfit = np.trace(white) + np.sum(np.log(values) + 1 - values) - 2 * np.log(np.diag(whitener)).sum()
        size = np.count_nonzero(parents >= 0) + k * p - k * (k - 1) / 2
        found.append(
            _Model(n * misfit + size * math.log(n) + k * _MARGIN, parents, whitener, values, vectors)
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


def _sparse_graph(covariance: np.ndarray, n: int, price: float) -> np.ndarray:
    """(child, most parents), padded with -1: a DAG with few edges, whose directions mean nothing.

    A response with few neighbours becomes their child and leaves, and so on. One without children goes first:
    its leaving parts its parents, where another's would join its neighbours.
    """
    p, root = len(covariance), np.linalg.cholesky(covariance).T
    root /= np.linalg.norm(root, axis=0)
    least, most = math.sqrt(1 - n ** (-price / n)), min(_MOST_NEIGHBOURS, n // 10)
    neighbours = {child: _neighbours(root, child, most, least) for child in range(p)}
    parents, known = np.full((p, most), -1), dict[tuple[int, int], list[int]]()

    def without(gone: int, other: int) -> list[int]:
        if (gone, other) not in known or not set(known[gone, other]) <= neighbours.keys():
            known[gone, other] = _neighbours(root * (np.arange(p) != gone), other, most, least)
        return known[gone, other]

    def cost(child: int) -> int:
        """The links that its leaving adds."""
        return sum(len(without(child, k)) - len(own) + 1 for k, own in neighbours.items() if child in own)

    while neighbours:
        fewest = sorted(neighbours, key=lambda k: len(neighbours[k]))[:_CANDIDATES]
        child = min(fewest, key=cost)
        own = neighbours.pop(child)
        neighbours |= {
            other: without(child, other) for other, theirs in neighbours.items() if child in theirs
        }
        parents[child, : len(own)], root[:, child] = own, 0
    return parents


def _neighbours(root: np.ndarray, child: int, most: int, least: float) -> list[int]:
    """Its best predictors, less those that the later ones made idle."""
    chosen = best_predictors(root, child, most, least)
    while len(chosen) > 1:
        precision = np.linalg.inv(root[:, [child, *chosen]].T @ root[:, [child, *chosen]])
        partial = np.abs(precision[0, 1:]) / np.sqrt(precision[0, 0] * np.diag(precision)[1:])
        if partial.min() > least:
            break
        del chosen[partial.argmin()]
    return chosen


def _whitener(covariance: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Each child's regression on its parents, all at once."""
    children, real = np.arange(len(parents))[:, None], parents >= 0
    among = np.where(real[:, :, None] & real[:, None], covariance[parents[:, :, None], parents[:, None]], 0)
    among += ~real[:, None] * np.eye(parents.shape[1])
    inner = covariance[children, parents] * real
    slopes = np.linalg.solve(among, inner[..., None])[..., 0]
    whitener = np.eye(len(parents))
    np.subtract.at(whitener, (children, parents), slopes)
    return whitener / np.sqrt(np.diag(covariance) - np.sum(slopes * inner, axis=1))[:, None]

"""The guide's trace in the form of a level's draws."""

from dataclasses import replace

import numpy as np

from ..draws import MOVES, Draws, Records
from ..guide.orders import Orders
from ..model.problem import Problem, Settings
from ..model.regress import Sample, rounded
from ..sampler.layout import is_collapsed, sizes_of
from ..stats.projection import ridged


def first_chains(orders: Orders, chains: int) -> Orders:
    return replace(
        orders, places=orders.places[:chains], starts=orders.starts[:chains], visits=orders.visits[:chains]
    )


def guide_draws(problem: Problem, settings: Settings, orders: Orders) -> Draws:
    """One level, whose edges are the visited parents.

    Their coefficients, the intercepts and the residuals' sds are those of least squares without covariates,
    on responses whose wild values are pulled in. They only label the sets: no level reads them. So the
    records hold only the constant's coefficient, and no scores.
    """
    (chains, draws, p), design, sample = orders.visits.shape, problem.design, Sample(problem)
    columns = (sample.column(k, k) for k in range(p))
    tame = np.array([centre + (values - centre) * trust for values, centre, trust in columns])
    means = tame.mean(axis=1)
    tame -= means[:, None]
    covariance = tame @ tame.T / tame.shape[1]

    def records(at: np.ndarray, parents: np.ndarray, mu: np.ndarray) -> Records:
        chain, draw = np.divmod(at.astype(np.int32), draws)
        return Records(
            level=np.zeros(len(at), np.int32),
            chain=chain,
            draw=draw,
            parent=parents.astype(np.int32),
            threshold=np.zeros(len(at), settings.dtype),
            coefficients=rounded(mu)[:, None].astype(settings.dtype),
            scores=np.zeros((len(at), 0), np.float16),
            share=np.ones(len(at), np.float32),
        )

    edges, intercepts, every = [], [], np.arange(chains * draws)
    scale = np.empty((len(every), p), settings.dtype)
    for child in range(p):
        rows, visited = np.unique(orders.visits[..., child].ravel(), return_inverse=True)
        sets = np.sort(np.where(orders.sets[rows] < 0, p, orders.sets[rows]), axis=1)
        slopes, constants, sds = _regressions(covariance, means, child, sets)
        at, slot = np.nonzero(sets[visited] < p)
        edges.append(records(at, sets[visited[at], slot], slopes[visited[at], slot]))
        intercepts.append(records(every, np.full(len(every), p), constants[visited]))
        scale[:, child] = rounded(sds)[visited]
    widths = max(map(design.width, range(p))), sizes_of(problem).edge_terms
    kept = not is_collapsed(problem.model, settings.moves)
    off = [np.zeros((1, chains, p, p, width * kept), settings.dtype) for width in widths]
    return Draws(
        edges=tuple(edges),
        intercepts=tuple(intercepts),
        loss=orders.losses[orders.visits][None].astype(settings.dtype),
        scale=scale.reshape(1, chains, draws, p),
        proposed=np.zeros((1, chains, len(MOVES)), np.int64),
        accepted=np.zeros((1, chains, len(MOVES)), np.int64),
        off_coefficients=off[0],
        off_scores=off[1],
    )


def _regressions(
    covariance: np.ndarray, means: np.ndarray, child: int, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes, the constant and the residual's sd, for each row of `sets`, which are padded with p."""
    sizes, slopes = np.count_nonzero(sets < len(means), axis=1), np.zeros(sets.shape)
    constants, variances = np.full(len(sets), means[child]), np.full(len(sets), covariance[child, child])
    for size in np.unique(sizes[sizes > 0]):
        alike = sizes == size
        parents = sets[alike, :size]
        gram, products = covariance[parents[:, :, None], parents[:, None]], covariance[parents, child]
        slopes[alike, :size] = found = np.linalg.solve(ridged(gram), products[..., None])[..., 0]
        constants[alike] -= np.sum(found * means[parents], axis=1)
        variances[alike] -= np.sum(found * products, axis=1)
    return slopes, constants, np.sqrt(np.maximum(variances, 0))

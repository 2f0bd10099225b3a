"""CAM, the causal additive model of Buhlmann, Peters and Ernest (2014), as a peer for the benchmarks.

Its authors' package is in R. This is their greedy search and their pruning, on scikit-learn's regression
splines where they have penalised ones, and without their optional preselection of neighbours.
"""

import numpy as np
from scipy import stats
from sklearn.preprocessing import SplineTransformer

KNOTS = 5  # six degrees of freedom for each parent
ROWS_PER_PARENT = 20
CUTOFF = 0.001  # the paper's, for the p-value of a parent


def cam_graph(y: np.ndarray) -> np.ndarray:
    """(parent, child), from standardised responses.

    Add the edge that most lowers its child's log residual variance and closes no cycle, until none is left.
    Then keep the parents that an F test supports.
    """
    (n, p), splines = y.shape, SplineTransformer(KNOTS, knots="quantile", include_bias=False)
    bases = np.hstack([splines.fit_transform(column[:, None]) for column in y.T])
    columns = np.column_stack([bases - bases.mean(axis=0), y])
    gram, blocks = columns.T @ columns, np.arange(bases.shape[1]).reshape(p, -1)
    graph, reaches = np.zeros((p, p), bool), np.eye(p, dtype=bool)

    def inverse(matrix: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(matrix, 1e-9, hermitian=True)

    def gains(child: int) -> np.ndarray:
        """The share of the child's residual sum of squares that each further parent would remove."""
        used, own = blocks[graph[:, child]].ravel(), child - p
        left = gram - gram[:, used] @ inverse(gram[np.ix_(used, used)]) @ gram[used]
        cross, squares = left[blocks, own], left[blocks[:, :, None], blocks[:, None]]
        return np.einsum("ja,jab,jb->j", cross, inverse(squares), cross) / left[own, own]

    gain = np.column_stack([gains(child) for child in range(p)])
    while (allowed := ~graph & ~reaches.T & (graph.sum(axis=0) < n / ROWS_PER_PARENT)).any():
        parent, child = np.unravel_index(np.where(allowed, gain, -1).argmax(), graph.shape)
        graph[parent, child] = True
        reaches |= np.outer(reaches[:, parent], reaches[child])
        gain[:, child] = gains(child)

    for child in range(p):
        parents, size = np.flatnonzero(graph[:, child]), blocks.shape[1]
        used = blocks[parents].ravel()
        covariance, cross = inverse(gram[np.ix_(used, used)]), gram[used, child - p]
        slopes, free = covariance @ cross, n - 1 - len(used)
        variance = (gram[child - p, child - p] - slopes @ cross) / free
        for parent, own in zip(parents, np.arange(len(used)).reshape(-1, size), strict=True):
            wald = slopes[own] @ inverse(covariance[np.ix_(own, own)]) @ slopes[own] / variance
            graph[parent, child] = stats.f.sf(wald / size, size, free) < CUTOFF
    return graph

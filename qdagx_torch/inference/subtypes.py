"""Groups of individuals whose graphs are alike."""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.cluster.vq import kmeans, vq
from scipy.spatial.distance import cdist

from ..model.shapes import spaced
from ..posterior.strengths import edge_at, standard_unit
from ..posterior.summaries import fitted_means
from . import tuning
from .covariates import effect_table
from .evidence import Evidence, ends_of

_MOST_SUBTYPES = 8
_MOST_ROWS = 1000  # of which all pairs are compared
_MOST_COMPONENTS = 20


def varying_strengths(evidence: Evidence, edges: dict[int, pd.DataFrame]) -> np.ndarray:
    """(individuals, columns): standardised mean strengths of the levels' selected `edges` that vary."""
    result, columns, surest = evidence.result, [np.empty((len(evidence.fitted), 0))], 1.0
    for level, selected in edges.items():
        table = effect_table(evidence, level, selected, "alone")
        surest = min([surest, *table["q_value"]])
        for ends in sorted(set(ends_of(table[table["q_value"] <= tuning.EVEN_RATE]))):
            edge = edge_at(result, level, *ends)
            columns.append(fitted_means(result, edge, evidence.fitted)[1] * standard_unit(result, edge))
    return np.column_stack(columns if surest <= tuning.SUBTYPE_Q else columns[:1])


def clusters(points: np.ndarray, count: int | None) -> np.ndarray:
    """(individuals,) 0 for the largest cluster, and so on: k-means from Ward's clusters, so without chance.

    Without a `count`, the one with the best mean silhouette is taken.
    """
    if not np.ptp(points, axis=0).any():
        return np.zeros(len(points), dtype=int)
    some, centre = spaced(len(points), _MOST_ROWS), points.mean(axis=0)
    _, sizes, axes = np.linalg.svd(points[some] - centre, full_matrices=False)
    axes = axes[:_MOST_COMPONENTS].T / (sizes[0] or 1)
    points = (points @ axes - centre @ axes).round(10)
    tree, distances = linkage(points[some], "ward"), cdist(points[some], points[some])
    counts = range(2, _MOST_SUBTYPES + 1) if count is None else [count]
    found = [_refined(points, some, fcluster(tree, k, "maxclust")) for k in counts]
    labels = max(found, key=lambda labels: _silhouette(distances, labels[some]))
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _refined(points: np.ndarray, some: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """k-means of all the points, from the labels of some of them."""
    start = np.array([points[some][labels == label].mean(axis=0) for label in np.unique(labels)])
    centres = kmeans(points, start, thresh=0)[0] if len(start) > 1 else start
    return vq(points, centres)[0]


def _silhouette(distances: np.ndarray, labels: np.ndarray) -> float:
    """The mean of (b - a) / max(a, b), for mean distances a within a point's cluster and b to the next."""
    members = labels[:, None] == np.unique(labels)
    if members.shape[1] < 2:
        return -1.0
    sums, sizes = distances @ members, members.sum(axis=0)
    within = (sums / np.maximum(sizes - 1, 1))[members]
    other = np.where(members, np.inf, sums / sizes).min(axis=1)
    widths = (other - within) / np.maximum(within, other).clip(1e-300)
    return float(np.mean(widths * (members @ sizes > 1)))

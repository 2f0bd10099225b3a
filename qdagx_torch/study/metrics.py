"""How well scores recover a known graph."""

from collections.abc import Iterable, Set

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError

_CHUNK = 1 << 22


def average_precision(truth: ArrayLike, score: ArrayLike) -> float:
    """The mean, over the nonzero entries of `truth`, of the precision among the scores at least as high.

    The two arrays have any one shape. Tied scores count together, as in scikit-learn.
    """
    truth, score = np.asarray(truth), np.asarray(score)
    if truth.shape != score.shape:
        raise InputError(f"truth has shape {truth.shape} and score {score.shape}: give one shape.")
    flat = score.ravel()
    chunks = (flat[start : start + _CHUNK] for start in range(0, flat.size, _CHUNK))
    return streamed_average_precision(score[truth != 0], chunks)


def streamed_average_precision(true_scores: np.ndarray, all_scores: Iterable[np.ndarray]) -> float:
    """`average_precision` from the true entries' scores and every entry's score, in pieces of any shape."""
    if not true_scores.size:
        raise InputError("truth has no nonzero entry, so average precision is undefined.")
    cutoffs, hits = np.unique(true_scores, return_counts=True)
    counts = np.zeros(len(cutoffs) + 1, dtype=np.int64)
    for piece in all_scores:
        if np.isnan(piece).any():
            raise InputError("score holds NaN: give a number for every entry.")
        counts += np.bincount(np.searchsorted(cutoffs, piece.ravel(), side="right"), minlength=len(counts))
    precision = np.cumsum(hits[::-1]) / np.cumsum(counts[:0:-1])
    return float(precision @ hits[::-1] / hits.sum())


def f1_score(truth: np.ndarray, found: np.ndarray) -> float:
    """F1 over directed edges (parent, child). An undirected edge is 1/2 in `found` in each direction, so it
    scores what a coin's choice of direction would on average."""
    return float(2 * found[truth != 0].sum() / (np.count_nonzero(truth) + found.sum()))


def skeleton_f1_score(truth: np.ndarray, found: np.ndarray) -> float:
    """F1 over pairs, whatever their direction."""
    return f1_score((truth != 0) | (truth.T != 0), (found != 0) | (found.T != 0))


def jaccard(first: Set[object], second: Set[object]) -> float:
    """The share of two sets' members that both hold; 1 if both are empty."""
    return len(first & second) / len(first | second) if first or second else 1.0


def count_arrows(table: pd.DataFrame, truth: pd.DataFrame) -> dict[str, int]:
    """Count the rows of `directions`, or of one level's `edges`, against the true `parent` and `child`.

    `found` and `false` count pairs, whichever way they point.
    """
    true = set(zip(truth.parent, truth.child, strict=True))
    ends = list(zip(table.parent, table.child, strict=True))
    right, backwards = (np.array([pair[::way] in true for pair in ends], bool) for way in (1, -1))
    settled, false = ~table.direction_open.to_numpy(bool), ~right & ~backwards
    flags = {"found": ~false, "right": right, "false": false, "settled_false": settled & false}
    flags |= {"settled_right": settled & right, "settled_backwards": settled & backwards & ~right}
    return {"true": len(true)} | {name: int(flag.sum()) for name, flag in flags.items()}

"""Sorts of very many very short vectors, which lie along the first axis.

There NumPy's sort takes several times as long as comparing whole slices does, unless they are small.
"""

from collections.abc import Iterator

import numpy as np

_SMALL = 400  # values in a slice


def _comparisons(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's merge exchange (Knuth, The Art of Computer Programming, algorithm 5.2.2M)."""
    powers = [1 << k for k in reversed(range((count - 1).bit_length()))]
    for p in powers:
        for distance, remainder in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            yield from ((i, i + distance) for i in range(count - distance) if i & p == remainder)


def sort_slices(values: np.ndarray) -> np.ndarray:
    """As `values.sort(axis=0)`, in place, for values without NaN."""
    if values[0].size < _SMALL:
        values.sort(axis=0)
        return values
    for i, j in _comparisons(len(values)):
        low = np.minimum(values[i], values[j])
        np.maximum(values[i], values[j], out=values[j])
        values[i] = low
    return values


def slice_ranks(values: np.ndarray) -> np.ndarray:
    """From 0 along the first axis, which is shorter than 256. Of equal values the earlier ranks lower."""
    ranks = np.zeros(values.shape, np.uint8)
    for k, one in enumerate(values):
        ranks[:k] += one < values[:k]
        ranks[k + 1 :] += one <= values[k + 1 :]
    return ranks.astype(np.intp)

"""Whether an arrow could point the other way, into a response with a hidden floor or ceiling.

Normalising, imputing or a little noise breaks the ties at a limit, and the response is then not seen to be
coarse. But the order of the values in its pile means nothing, which only the reversed model can express.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .batches import Key
from .search import Library

_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65)


def explained_by_a_pile(library: Library, arrows: Sequence[tuple[Key, Key]], confidence: float) -> np.ndarray:
    """For each arrow, whether it fails to beat its reverse under `confidence` of the weightings, once the
    lowest or the highest values of its parent are pooled. An arrow is its parent's set and its child's.
    """
    if not arrows:
        return np.zeros(0, bool)

    def scores(keys: list[Key], cells: Tensor | None = None) -> np.ndarray:
        tables = library.tables
        if cells is not None:
            tables = tables._replace(cells=cells, coarse=torch.ones_like(tables.coarse))
        return library.score(keys, tables).scores

    freed = [(child, tuple(j for j in beside if j != parent)) for (parent, _), (child, beside) in arrows]
    turned = [(parent, tuple(sorted({*above, child}))) for (parent, above), (child, _) in arrows]
    above, beside, alone = np.split(
        scores([key for own in zip(*arrows, strict=True) for key in own] + freed), 3
    )
    cells = library.tables.cells
    rivals = [_pooled(cells, share) for share in _SHARES]
    rivals += [cells, *(-_pooled(-cells.flip(1), share).flip(1) for share in _SHARES)]
    reverse = np.array([scores(turned, own) for own in rivals])
    best = reverse[reverse[:, :, 0].argmax(axis=0), np.arange(len(arrows))]
    return np.quantile((above + beside - alone - best)[:, 1:], 1 - confidence, axis=1) <= 0


def _pooled(cells: Tensor, share: float) -> Tensor:
    """(p, 2, n), with one cell for each response's lowest values."""
    inside = cells[:, 1:] <= float(ndtri(share))
    lowest = cells.amin((1, 2), keepdim=True)
    top = torch.where(inside, cells[:, 1:], lowest).amax(-1, keepdim=True)
    return torch.where(inside, torch.cat([lowest, top], dim=1), cells)

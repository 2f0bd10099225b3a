"""Whether an arrow could point the other way, into a response with a hidden floor or ceiling.

Normalising, imputing or a little noise breaks the ties at a limit, and the response is then not seen to be
coarse. But the order of the values in its pile means nothing, which only the reversed model can express.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .batches import Key, turned
from .search import Library
from .tables import GIVEN

_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65)
_DENSER = 1.3
_FEW_VALUES = 64  # such a parent may be a bounded count, so its cells are also tried as they are


def explained_by_a_pile(library: Library, arrows: Sequence[tuple[Key, Key]], confidence: float) -> np.ndarray:
    """For each arrow, whether it fails to beat its reverse under `confidence` of the weightings, once the
    lowest or the highest values of its parent are pooled. An arrow is its parent's set and its child's.
    """
    if not arrows:
        return np.zeros(0, bool)
    tables, explained = library.tables, np.zeros(len(arrows), bool)
    values = tables.terms[[parent for (parent, _), _ in arrows], GIVEN].cpu().numpy()
    rivals = [(tables.cells, np.array([len(np.unique(own)) <= _FEW_VALUES for own in values], bool))]
    for share in _SHARES:
        rivals.append((_pooled(tables.cells, share), _is_dense(values, share)))
        rivals.append((-_pooled(-tables.cells.flip(1), share).flip(1), _is_dense(-values, share)))
    best: dict[int, np.ndarray] = {}
    for cells, plausible in rivals:
        if places := np.flatnonzero(plausible).tolist():
            coarse = tables._replace(cells=cells, coarse=torch.ones_like(tables.coarse))
            scored = library.score([turned(arrows[k])[0] for k in places], coarse)
            for k, own in zip(places, scored.scores, strict=True):
                best[k] = max(own, best.get(k, own), key=lambda scores: scores[0])
    if keys := [key for k in best for key in (*arrows[k], turned(arrows[k])[1])]:
        above, beside, alone = library.score(keys).scores.reshape(len(best), 3, -1).swapaxes(0, 1)
        margins = above + beside - alone - np.array(list(best.values()))
        explained[list(best)] = np.quantile(margins[:, 1:], 1 - confidence, axis=1) <= 0
    return explained


def _is_dense(values: np.ndarray, share: float) -> np.ndarray:
    """For each row, whether its lowest values lie closer together than those of its middle half."""
    first, last, lower, upper = np.quantile(values, [0.01, share, 0.25, 0.75], axis=1)
    return _DENSER * (last - first) / share < (upper - lower) / 0.5


def _pooled(cells: Tensor, share: float) -> Tensor:
    """(p, 2, n), with one cell for each response's lowest values."""
    inside = cells[:, 1:] <= float(ndtri(share))
    lowest = cells.amin((1, 2), keepdim=True)
    top = torch.where(inside, cells[:, 1:], lowest).amax(-1, keepdim=True)
    return torch.where(inside, torch.cat([lowest, top], dim=1), cells)

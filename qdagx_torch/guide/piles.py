"""Whether an arrow could point the other way, into a response with a hidden floor or ceiling.

Normalising, imputing or a little noise breaks the ties at a detection limit. The response then has a pile of
close values, and is not recognised as censored. So the reversed arrow is scored again with that pile as one
interval.
"""

from collections.abc import Sequence

import numpy as np

from . import tuning
from .batches import Key, as_array, reversal
from .cache import ScoreCache
from .tables import GIVEN

_FEW_VALUES = 64  # such a parent may be a bounded count, so its intervals are also tried as they are


def explained_by_a_pile(
    cache: ScoreCache, arrows: Sequence[tuple[Key, Key]], confidence: float
) -> np.ndarray:
    """For each arrow, whether its reverse does as well, once its parent's extreme values are pooled.

    To escape, an arrow must win under `confidence` of the weightings. It is its parent's set and its child's.
    """
    explained = np.zeros(len(arrows), bool)
    if not arrows:
        return explained
    values = cache.tables.terms[[parent for (parent, _), _ in arrows], GIVEN].cpu().numpy()
    plausible = {0.0: np.array([len(np.unique(column)) <= _FEW_VALUES for column in values])}
    for share in tuning.PILE_SHARES:
        plausible |= {share: _is_dense(values, share), -share: _is_dense(-values, share)}
    owners, pools = np.nonzero(np.transpose(list(plausible.values())))
    if tried := np.unique(owners).tolist():
        keys = [reversal(arrows[k])[0] for k in owners.tolist()]
        # A pooled score is a ratio to the exact marginal law, and the others to an estimate, which blurs a
        # pile. The least set shows how far that estimate falls short.
        both = as_array([*keys, *(cache.key(parent) for parent, _ in keys)])
        scores = cache.score(both, np.tile(np.array(list(plausible))[pools], 2)).scores
        reverses, least = np.split(scores, 2)
        shortfalls = cache.scored.scores[both[: len(keys), 0]] - least
        reverses += shortfalls * (shortfalls[:, :1] > 0)
        best = [np.where(owners == k, reverses[:, 0], -np.inf).argmax() for k in tried]
        keys = [key for k in tried for key in (*arrows[k], reversal(arrows[k])[1])]
        above, beside, alone = cache.log_weights(keys).reshape(len(tried), 3, -1).swapaxes(0, 1)
        margins = above + beside - alone - reverses[best]
        explained[tried] = np.quantile(margins[:, 1:], 1 - confidence, axis=1) <= 0
    return explained


def _is_dense(values: np.ndarray, share: float) -> np.ndarray:
    """For each row, whether its lowest values lie closer together than those of its middle half."""
    first, last, lower, upper = np.quantile(values, [0.01, share, 0.25, 0.75], axis=1)
    return tuning.PILE_DENSITY * (last - first) / share < (upper - lower) / 0.5

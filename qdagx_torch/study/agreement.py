"""Whether two engines sample one distribution, where rounding soon parts their chains."""

import numpy as np
import torch
from scipy import stats

from ..draws import MOVES
from ..sampler.backends import Engine
from ..sampler.backends.triton_check import Comparison

CHAINS = 32
_SWEEPS, _THIN = 100, 10
_FALSE_ALARMS = 1e-4  # the chance that two sound engines fail


def compare_distributions(first: Engine, second: Engine) -> Comparison:
    """They must have the same start and orders, and other seeds.

    Each chain's summaries then have one law under both, converged or not, so a paired t-test applies.
    """
    ours, theirs = _summaries(first), _summaries(second)
    differences = np.column_stack([ours[name] - theirs[name] for name in ours])
    if not np.isfinite(differences).all():
        return Comparison(False, "some values are not finite")
    errors = np.maximum(stats.sem(differences), 1e-12)
    sizes = np.abs(differences.mean(axis=0)) / errors
    limit = stats.t.isf(_FALSE_ALARMS / 2 / len(sizes), len(differences) - 1)
    finding = (
        f"the largest of {len(sizes)} differences is {sizes.max():.1f} standard errors (limit {limit:.1f})"
    )
    passed = bool(sizes.max() <= limit)
    return Comparison(passed, finding if passed else f"{finding}, in {list(ours)[sizes.argmax()]}")


def _summaries(engine: Engine) -> dict[str, np.ndarray]:
    """For each chain, means over its draws."""
    draws = []
    for first in range(0, _SWEEPS, _THIN):
        engine.advance(first, [1.0] * _THIN, measure=True)
        loss, scale, on = (
            getattr(engine.state, name).view(engine.batch, -1) for name in ("loss", "scale", "on")
        )
        pooled = [values.double().mean(dim=1) for values in (loss, scale.log(), on != 0)]
        draws.append(torch.column_stack([*pooled, loss.double()]).cpu().numpy())
    loss, scale, on, *children = np.mean(draws, axis=0).T
    accepted = engine.state.tallies.view(engine.batch, -1, len(MOVES), 2)[..., 1].sum(dim=1).cpu().numpy()
    return {
        "the loss": loss,
        "the scales": scale,
        "the number of edges": on,
        **{f"the loss of response {child}": values for child, values in enumerate(children, 1)},
        **{f"the acceptances of the move {name}": accepted[:, move] for move, name in enumerate(MOVES)},
    }

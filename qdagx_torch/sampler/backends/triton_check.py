"""Before the Triton kernel is trusted on a GPU, it must follow the torch backend on a small problem."""

import functools
import warnings

import numpy as np
import torch

from ...data.prepare import prepare
from ...model.constraints import make_constraints
from ...model.settings import Model
from ..layout import empty_state
from ..problem import Problem, Settings, make_problem
from . import engine_class

_CHAINS, _SWEEPS = 8, 4
# In float32 the two round differently, which now and then turns a decision, and that chain then goes its own
# way. A fault in the kernel turns decisions in nearly every chain.
_AGREEING = 0.75


@functools.cache
def verified(device: torch.device) -> bool:
    """Whether the kernel compiles and agrees. If not, it warns, once."""
    try:
        share = min(agreeing_chains(_problem(), device, guide) for guide in (True, False))
        if share >= _AGREEING:
            return True
        reason = f"only {share:.0%} of its chains followed the torch backend"
    except Exception as error:  # a compiler, a driver or an old Triton can fail in any way
        reason = f"{type(error).__name__}: {str(error).strip()[-300:]}"
    warnings.warn(
        f"The Triton kernel failed its self-check on {device} ({reason}). "
        "The fit goes on with the torch backend, which gives the same posterior more slowly.",
        stacklevel=2,
    )
    return False


def _problem() -> Problem:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 1)), rng.laplace(size=(300, 4))
    y[:, 1] += x[:, 0] * y[:, 0]
    y[:, 2] += 0.5 * y[:, 0] + 0.2 * y[:, 3]
    data = prepare(y, x)
    return make_problem(data, Model(), make_constraints(data.responses))


def agreeing_chains(problem: Problem, device: torch.device, guide: bool) -> float:
    """The share of chains in which both backends accept the same moves and end with the same losses."""
    n, p = problem.data.y.shape
    states = []
    for backend in ("triton", "torch"):
        kind = engine_class(backend)
        settings = Settings(
            (0.3,), _CHAINS, 0, 1, 1, seed=0, moves="default", backend=backend, dtype="float32"
        )
        arcs = None if guide else np.zeros((_CHAINS, p, p), bool)
        engine = kind(empty_state(problem, settings, range(_CHAINS), arcs, kind.tile(n)), device)
        engine.advance(0, [1.0] * _SWEEPS, measure=True)
        states.append(engine.state)
    fused, plain = states
    same = (fused.tallies == plain.tallies).view(_CHAINS, -1).all(dim=1)
    same &= torch.isclose(fused.loss, plain.loss, rtol=1e-3, atol=1e-3).view(_CHAINS, -1).all(dim=1)
    return float(same.float().mean())

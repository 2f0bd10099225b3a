"""Before the Triton kernel is trusted on a GPU, it must follow the torch backend on a small problem."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import torch

from ...data.prepare import prepare
from ...model.constraints import make_constraints
from ...model.settings import Model
from ..layout import are_orders, empty_state
from ..problem import Problem, Settings, make_problem
from . import engine_class
from .tiles import gpu_tile

_CHAINS, _SWEEPS = 8, 4
# In float32 the two round differently, which now and then turns a decision, and that chain then goes its own
# way. A fault in the kernel turns decisions in nearly every chain.
_AGREEING = 0.75


class Variant(NamedTuple):
    """What decides which kernel a fit runs, so that the check compiles that very one."""

    model: Model
    moves: str
    dtype: str
    ordered: bool
    n: int


def variant_of(problem: Problem, settings: Settings, arcs: np.ndarray | None = None) -> Variant:
    """`arcs` are those of a run that has begun."""
    n = len(problem.data.y)
    like = gpu_tile(n) + (n > gpu_tile(n))
    ordered = problem.model.guide or problem.constraints.ordered if arcs is None else are_orders(arcs)
    return Variant(problem.model, settings.moves, settings.dtype, ordered, like)


@functools.cache
def verified(device: torch.device, variant: Variant) -> bool:
    """Whether the kernel compiles and agrees. If not, it warns, once."""
    try:
        share = _agreeing_chains(variant, device)
        if share >= _AGREEING:
            return True
        reason = f"only {share:.0%} of its chains followed the torch backend"
    except Exception as error:  # a compiler, a driver or an old Triton can fail in any way
        reason = f"{type(error).__name__}: {str(error).strip()[-300:]}"
    warnings.warn(
        f"The Triton kernel failed its self-check on {device} ({reason}). "
        "The fit goes on with the torch backend, which gives the same posterior far more slowly; "
        'device="cpu" may well be quicker.',
        stacklevel=2,
    )
    return False


def _problem(variant: Variant) -> Problem:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(variant.n, 1)), rng.laplace(size=(variant.n, 4))
    y[:, 1] += x[:, 0] * y[:, 0]
    y[:, 2] += 0.5 * y[:, 0] + 0.2 * y[:, 3]
    data = prepare(y, x)
    return make_problem(data, variant.model, make_constraints(data.responses))


def _agreeing_chains(variant: Variant, device: torch.device) -> float:
    """The share of chains in which both backends accept the same moves and end with the same losses."""
    problem = _problem(variant)
    n, p = problem.data.y.shape
    rng = np.random.default_rng(1)
    places = np.array([rng.permutation(p) for _ in range(_CHAINS)])
    arcs, discount = (places[:, :, None] < places[:, None]) & variant.ordered, -rng.random((p, p))
    states = []
    for backend in ("triton", "torch"):
        kind = engine_class(backend)
        settings = Settings(
            (0.3,), _CHAINS, 0, 1, 1, seed=0, moves=variant.moves, backend=backend, dtype=variant.dtype
        )
        engine = kind(empty_state(problem, settings, range(_CHAINS), arcs, kind.tile(n), discount), device)
        engine.advance(0, [1.0] * _SWEEPS, measure=True)
        states.append(engine.state)
    fused, plain = states
    same = (fused.tallies == plain.tallies).view(_CHAINS, -1).all(dim=1)
    same &= torch.isclose(fused.loss, plain.loss, rtol=1e-3, atol=1e-3).view(_CHAINS, -1).all(dim=1)
    return float(same.float().mean())

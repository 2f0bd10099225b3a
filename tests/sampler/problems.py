"""Small, awkward problems, and engines on them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.guide.orders import Orders
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.problem import Settings, make_problem
from qdagx_torch.sampler.backends import engine_class
from qdagx_torch.sampler.backends.check import made_up_shapes
from qdagx_torch.sampler.imputation import impute
from qdagx_torch.sampler.layout import empty_state
from qdagx_torch.sampler.recorder import Recorder
from qdagx_torch.sampler.snapshot import take_snapshot
from qdagx_torch.sampler.state import MOVE_COUNT

MIXED = replace(qd.Model.paper(), edge_odds=0.7, threshold_mean=0.3, fit_scale=True)


def problem(n, p, covariates="shared", model=None, gaps=False, curves=False, **constraints):
    """Weak, correlated effects, so that edges come, go and turn."""
    rng = np.random.default_rng(n + p)
    x = pd.DataFrame(
        {
            "smooth": rng.normal(size=n),
            "binary": np.arange(n) % 2,
            "stage": pd.Categorical(np.arange(n) % 3),
            "other": rng.exponential(size=n),
        }
    )
    y = rng.laplace(size=(n, p)) + 0.8 * rng.normal(size=(n, 1))
    y[:, 1] += 1.5 * x.smooth * y[:, 0]
    ragged = [["smooth", "binary"], [], ["stage"], ["binary", "smooth"]]
    data = {
        "none": lambda: prepare(y),
        "shared": lambda: prepare(y, x[["smooth"]]),
        "adjusted": lambda: prepare(y, x[["stage"]], adjust_for=["stage"]),
        "ragged": lambda: prepare(
            y, x, covariates_of={h: ragged[h % 4] for h in range(p)}, adjust_for=["other"]
        ),
    }[covariates]()
    if gaps:
        in_y, in_x = rng.random((n, p)) < 0.2, rng.random(data.x.shape) < 0.2
        data = replace(data, intervened=~in_y & (rng.random((n, p)) < 0.1), missing_y=in_y, missing_x=in_x)
    made = make_problem(data, model or qd.Model(), make_constraints(data.responses, **constraints))
    return made.with_shapes(made_up_shapes(p, rng)) if curves else made


def engine(
    problem,
    backend,
    *,
    ordered=False,
    moves="default",
    dtype="float64",
    chains=(0, 1),
    taus=(0.2, 0.5),
    device="cpu",
):
    settings = Settings(taus, len(chains), 0, 1, 1, seed=7, moves=moves, backend=backend, dtype=dtype)
    n, p = problem.data.y.shape
    arcs, offset = np.repeat(problem.constraints.arcs[None], len(chains), axis=0), None
    if ordered:  # each chain under an order of its own
        places = np.array([np.random.default_rng(chain).permutation(p) for chain in chains])
        arcs, offset = places[:, :, None] < places[:, None], -np.random.default_rng(0).random((p, p))
    kind = engine_class(backend)
    own = impute(problem, 0, max(chains) + 1, None)
    state = empty_state(problem, settings, chains, arcs, kind.tile(n), offset, own and own.of(chains))
    return kind(state, torch.device(device))


def orders_of(arcs, parents, offset):
    """Orders with these (chain, parent, child) total orders and first parents, which they also visit once."""
    chains, p, _ = arcs.shape
    sets = np.sort(np.where(parents.transpose(0, 2, 1), np.arange(p), -1))[..., ::-1].reshape(-1, p)
    starts, even = np.arange(chains * p, dtype=np.int32).reshape(chains, p), np.full((p, p), 0.5)
    return Orders(
        **dict.fromkeys(("edge", "before", "direction", "low"), even),
        **dict.fromkeys(("doubt", "shape"), np.ones((p, p), np.int8)),
        offset=offset,
        places=arcs.sum(axis=1, dtype=np.int32),
        sets=sets.astype(np.int32),
        losses=-np.arange(len(sets), dtype=float),
        starts=starts,
        visits=starts[:, None],
    )


def assert_same_course(problem, backends, sweeps, stride=1, **options):
    """Both backends take every decision alike, and keep the same draw. Returns the (move, 2) counts."""
    engines = [engine(problem, backend, **options) for backend in backends]
    recorders = [Recorder(problem, one.state, one.batch, None) for one in engines]
    heats = np.linspace(0.4, 1, sweeps).tolist()
    for sweep in range(0, sweeps, stride):
        last = sweep + stride >= sweeps
        for one in engines:
            one.advance(sweep, heats[sweep : sweep + stride], measure=last, keep=last)
        assert torch.equal(*(one.state.tallies for one in engines)), f"they part from sweep {sweep} on"
    single = options.get("dtype") == "float32"
    close = partial(np.testing.assert_allclose, rtol=2e-3 if single else 1e-6, atol=1e-4 if single else 1e-8)
    first, second = (take_snapshot(one.state, 1, sweeps) for one in engines)
    for name, values in first.items():
        close(values, second[name], err_msg=name)
    for recorder, one in zip(recorders, engines, strict=True):
        recorder.add_draw(int(one.state.kept_count))
    first, second = (recorder.draws() for recorder in recorders)
    for name in ("loss", "scale", "off_coefficients", "off_scores"):
        close(getattr(first, name), getattr(second, name), err_msg=name)
    for one, other in zip(first.edges + first.intercepts, second.edges + second.intercepts, strict=True):
        for name, values in vars(one).items():
            close(values, getattr(other, name), err_msg=name)
    return engines[0].state.tallies.view(-1, MOVE_COUNT, 2).sum(dim=0).cpu().numpy()

"""The fused CPU backend against the torch backend, and what the torch backend promises a GPU."""

import itertools
import subprocess
import sys

import numba
import numpy as np
import pytest
import torch
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import qdagx_torch as qd
from qdagx_torch.model import basis
from qdagx_torch.sampler.backends.binding import Binder
from qdagx_torch.sampler.backends.numba import engine as numba_engine
from qdagx_torch.sampler.backends.numba import ops as numba_ops
from qdagx_torch.sampler.backends.shared import normal_quantile
from qdagx_torch.sampler.moves import keeping, ops, sweep, walks
from qdagx_torch.sampler.moves.likelihood import max_abs
from qdagx_torch.sampler.state import ARRAYS, REVERSAL, SWAP
from qdagx_torch.sampler.streams import SLOTS
from tests.sampler.problems import MIXED, assert_same_course, engine, problem

BOTH = ("torch", "numba")


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [True, False], ids=["under orders", "free"])
def test_every_move_is_decided_alike_over_many_sweeps(ordered):
    counts = assert_same_course(problem(45, 4, "ragged"), BOTH, 40, ordered=ordered, chains=range(4))
    idle = REVERSAL if ordered else SWAP
    assert not counts[idle].any()
    counts = np.delete(counts, idle, axis=0)
    assert (counts[:, 1] > 0).all()
    assert (counts[:, 1] < counts[:, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("backend", BOTH)
@pytest.mark.parametrize("model", [qd.Model(), MIXED, qd.Model.paper()], ids=["default", "mixed", "flat"])
def test_lanes_and_the_column_sweep_take_the_same_decisions(model, backend):
    """Lanes follow the column sweep, so a chain's draws do not depend on whether its company has orders."""
    small = problem(30, 4, model=model)
    quick, searching = (engine(small, backend, ordered=True) for _ in range(2))
    assert quick.state.ordered
    searching = type(searching)(_on_host(searching.state)._replace(ordered=False), torch.device("cpu"))
    for one in (quick, searching):
        one.advance(0, [1.0] * 8, measure=True)
    assert quick.state.on.any() and not (quick.state.on > quick.state.arcs).any()
    for name in ("tallies", "on", "loss"):
        assert torch.equal(getattr(quick.state, name), getattr(searching.state, name))


def _on_host(state):
    return state._replace(**{name: getattr(state, name).numpy() for name in ARRAYS}, zero=0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({"n": 17, "p": 2}, {"ordered": True}),
        ({"n": 17, "p": 2, "covariates": "none"}, {}),
        (
            {"n": 33, "p": 5, "covariates": "none", "tiers": [[3], [0, 1]], "forbidden": [(2, 4)]},
            {},
        ),
        ({"n": 32, "p": 3, "covariates": "adjusted", "order": [2, 0, 1]}, {}),
        ({"n": 30, "p": 3, "covariates": "ragged", "model": qd.Model.paper()}, {}),
        ({"n": 30, "p": 3, "model": qd.Model.paper()}, {"moves": "paper"}),
        ({"n": 30, "p": 3}, {"moves": "paper", "ordered": True}),
        ({"n": 30, "p": 3, "model": MIXED}, {}),
        ({"n": 45, "p": 4, "covariates": "ragged", "gaps": True}, {"ordered": True}),
        ({"n": 45, "p": 4, "curves": True}, {"ordered": True}),
        ({"n": 30, "p": 3, "curves": True, "gaps": True}, {"ordered": True}),
        ({"n": 30, "p": 3, "gaps": True, "required": [(2, 0)]}, {}),
        ({"n": 30, "p": 3, "gaps": True, "required": [(2, 0)], "model": MIXED}, {"moves": "paper"}),
    ],
)
def test_awkward_shapes_and_other_models_are_decided_alike(shape, options):
    assert assert_same_course(problem(**shape), BOTH, 15, **options)[:, 1].sum() > 50


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are more responses")
def test_graphs_wider_than_one_word_of_bits_are_decided_alike():
    counts = assert_same_course(problem(20, 67, "none"), BOTH, 2, chains=(0,), taus=(0.5,))
    assert counts[REVERSAL, 1] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "covariates"), [(47, 4, "ragged"), (17, 2, "none"), (64, 9, "shared")])
def test_float32_is_decided_and_rounded_alike_for_a_while(n, p, covariates):
    assert_same_course(problem(n, p, covariates), BOTH, 4, stride=4, ordered=True, dtype="float32")


@pytest.mark.slow
def test_splines_wider_than_the_short_vector_are_decided_alike(monkeypatch):
    monkeypatch.setattr(basis, "_FEWEST_COLUMNS", 18)
    wide = problem(40, 3)
    assert wide.design.width(0) == 20
    assert assert_same_course(wide, BOTH, 10)[:, 1].sum() > 50


@pytest.mark.slow
def test_a_hub_may_have_any_number_of_parents():
    y = np.random.default_rng(0).normal(size=(2000, 41))
    y[:, 40] = y[:, :40].sum(axis=1) + 0.3 * y[:, 40]
    with pytest.warns(qd.ConvergenceWarning):
        fit = qd.fit(y, order=range(41), taus=0.5, chains=1, warmup=60, draws=3, seed=0, progress=False)
    assert (fit.prevalence().values[0, :40, 40] == 1).all()


@pytest.mark.slow
def test_the_operations_of_a_torch_sweep_do_not_grow_with_the_candidates():
    counts = []
    for p in (4, 32):
        lanes = engine(problem(40, p, "none", qd.Model(edge_odds=1e-30)), "torch", ordered=True)
        with Watch() as watch:
            lanes.advance(1, [0.01], measure=False)
        counts.append(watch.count)
    assert counts[0] == counts[1]


@pytest.mark.slow
def test_the_torch_backend_runs_where_algorithms_must_be_deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        assert assert_same_course(problem(20, 3), BOTH, 3, ordered=True)[:, 1].sum() > 20
    finally:
        torch.use_deterministic_algorithms(False)


def test_an_engine_made_in_inference_mode_can_be_used_outside_it():
    with torch.inference_mode():
        made = engine(problem(20, 3), "numba")
    assert not made.state.tallies.is_inference()


def test_a_backend_that_lacks_an_operation_is_refused():
    lacking = {name: value for name, value in vars(numba_ops).items() if name != "largest"}
    with pytest.raises(LookupError, match="lacks the operation largest"):
        Binder(lacking, lambda function: function, lambda value: value).copy(max_abs)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BOTH)
def test_a_chain_does_not_depend_on_its_batch(backend):
    small = problem(25, 3, "ragged")
    many, alone = engine(small, backend, chains=(0, 1, 2)), engine(small, backend, chains=(1,), taus=(0.5,))
    for one in (many, alone):
        one.advance(0, [1.0] * 6, measure=True)
    assert torch.equal(many.state.tallies.view(6, -1)[3], alone.state.tallies)
    torch.testing.assert_close(many.state.loss.view(6, -1)[3], alone.state.loss)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-10)])
@pytest.mark.parametrize("model", [qd.Model(), qd.Model.paper()], ids=["default", "paper"])
def test_the_running_residual_is_the_rebuilt_one(model, dtype, tolerance):
    running = engine(problem(70, 5, "ragged", model), "numba", dtype=dtype)
    running.advance(0, [1.0] * 63, measure=False)
    carried = running.state.residual.clone()
    running.advance(63, [], measure=True)
    torch.testing.assert_close(carried, running.state.residual, rtol=0, atol=tolerance)


class Watch(TorchDispatchMode):
    """Notes the device of every tensor that any operation reads or makes."""

    def __init__(self):
        super().__init__()
        self.devices, self.count = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = (leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor))
        self.devices |= {tensor.device.type for tensor in tensors}
        self.count += 1
        return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "ordered"), [(qd.Model(), True), (qd.Model(), False), (qd.Model.paper(), False)]
)
def test_a_sweep_on_cuda_makes_no_cpu_tensor_and_waits_only_to_end_a_loop(monkeypatch, model, ordered):
    """A fake tensor has no values, so anything that asks the device for one raises."""
    # torch's own binding of ~ selects the device first, which a build without CUDA refuses even for a fake.
    monkeypatch.setattr(FakeTensor, "__invert__", lambda mask: torch.bitwise_not(mask), raising=False)
    monkeypatch.setattr(ops, "_counting", ops._counting.__wrapped__)  # no fake may stay in its cache
    answers = itertools.cycle([True, False])  # each loop over edges takes one turn
    for module in (sweep, keeping):
        monkeypatch.setattr(module, "remaining", lambda _: next(answers))
    turns = itertools.cycle([True] * 4 + [False])  # enough for every kind of walk
    monkeypatch.setattr(walks, "remaining", lambda _: next(turns))
    fake = engine(problem(17, 2, model=model), "torch", ordered=ordered, dtype="float32")
    real = {name: getattr(fake.state, name) for name in (*ARRAYS, "zero")}
    with FakeTensorMode():
        moved = {name: torch.empty(one.shape, dtype=one.dtype, device="cuda") for name, one in real.items()}
        fake.state = fake.state._replace(**moved)
        with Watch() as watch:
            fake.advance(0, [1.0], measure=True, keep=True)
        with pytest.raises(RuntimeError):
            bool(fake.state.zero > 0)
    assert watch.devices == {"cuda"}


def test_random_numbers_are_uniform_and_unrelated_between_slots_and_streams():
    root = ops._Stream(torch.tensor([[0]]), torch.float64, 8)
    streams = ops.branch(root, torch.arange(20_000)[:, None])
    table = torch.cat([streams.numbers, ops.branch(streams, 0).numbers], dim=1).numpy()
    with pytest.raises(IndexError, match="no slot"):
        ops.uniform(None, streams, SLOTS)
    assert stats.kstest(table.ravel(), "uniform").pvalue > 1e-3
    neighbours = np.corrcoef(np.hstack([table[1:], table[:-1]]).T)
    assert np.abs(neighbours - np.eye(len(neighbours))).max() < 5 / np.sqrt(len(table))


def test_the_kernels_normal_quantile_is_scipys():
    for chance in [2.0**-33, 1e-5, 0.07, 0.08, 0.4, 0.5, 0.93, 1 - 2.0**-33]:
        value = normal_quantile(torch.tensor([chance], dtype=torch.float64))
        assert float(value) == pytest.approx(stats.norm.ppf(chance), rel=1e-13, abs=1e-15)


@pytest.mark.parametrize("name", ["log", "exp"])
def test_the_kernels_own_functions_are_numpys(name):
    own = getattr(numba_ops, name)
    compiled = numba.njit(lambda value: own(value))
    values = np.geomspace(1e-300, 1e300, 999) if name == "log" else np.linspace(-700, 700, 999)
    expected = getattr(np, name)(values)
    np.testing.assert_allclose([compiled(value) for value in values], expected, rtol=1e-13, atol=1e-15)
    assert np.isnan(compiled(np.nan))


@pytest.mark.slow
def test_a_second_start_compiles_nothing():
    code = """if True:
        import warnings, qdagx_torch as qd
        from numba.core import event
        warnings.simplefilter("ignore")
        data = qd.simulate(30, 3, 1, seed=0)
        with event.install_recorder("numba:compile") as compiled:
            qd.fit(data.y, data.x, taus=0.5, chains=1, warmup=2, draws=2, progress=False)
        print(len(compiled.buffer))
    """
    exec(code)
    assert numba_engine.KERNEL.signatures
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "0\n"
    )

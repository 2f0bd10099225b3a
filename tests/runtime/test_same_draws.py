"""A seed fixes the draws, however the run is cut and wherever it runs."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qdagx_torch as qd
from qdagx_torch.sampler.backends.numba.engine import NumbaEngine
from qdagx_torch.storage.pieces import Piece, Walkers, cut
from tests.runtime import small
from tests.runtime.small import contents, fit

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")

VARIANTS = {
    "default": {},
    "paper": {"model": "paper", "moves": "paper"},
    "flat prior with a guide": {"model": qd.Model(edge_odds="flat"), "chains": 2},
    "ordered, no covariates": {"order": small.DATA.order, "x": None},
    "torch": {"backend": "torch", "warmup": 0, "chains": 2, "draws": 2, "thin": 1},
}


def test_another_seed_gives_other_draws(unbroken):
    assert contents(fit(seed=12))["/levels/loss"] != unbroken["/levels/loss"]


def test_the_first_chains_are_the_smaller_fit(unbroken, monkeypatch):
    small.limit_walkers(monkeypatch, 12)
    small.ctrl_c_when(monkeypatch, lambda batch: batch._chains.start == 4)
    with pytest.warns(UserWarning, match="6 of 6 draws, in 4 of 16 chains"):
        assert contents(fit(chains=16)) == unbroken


@given(st.integers(1, 20), st.integers(1, 9), st.integers(1, 200), st.integers(1, 50))
def test_pieces_hold_each_walker_once_and_fit(chains, levels, most, workers):
    whole = Walkers(range(3, 3 + chains), range(1, 1 + levels))
    parts = [piece.walkers for piece in cut(Piece(whole), most, workers)]
    assert sorted(walker for walkers in parts for walker in itertools.product(*walkers)) == [
        *itertools.product(*whole)
    ]
    assert all(0 < walkers.size <= most for walkers in parts)
    assert len(parts) >= min(workers, chains)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_pieces_change_no_draw(variant, monkeypatch):
    expected = contents(fit(**VARIANTS[variant]))
    for most in (3, 2):
        small.limit_walkers(monkeypatch, most)
        steps = small.watch_steps(monkeypatch)
        assert contents(fit(**VARIANTS[variant])) == expected
        assert max(len(chains) * len(taus) for chains, taus in steps) == most


@pytest.mark.slow
@pytest.mark.parametrize("model", ["default", "paper"])
@pytest.mark.parametrize("stop", [30, 150, 250], ids=["hot", "warm", "drawing"])
def test_a_run_that_reaches_every_stage_survives_pieces_and_a_stop(model, stop, monkeypatch, tmp_path):
    """The other tests' warm-up is too short for annealing and rebuilt residuals."""
    call, heats = {"model": model, "warmup": 240, "draws": 12, "chains": 2}, set()
    advance = NumbaEngine.advance
    monkeypatch.setattr(
        NumbaEngine,
        "advance",
        lambda one, first, own, **rest: (heats.update(own), advance(one, first, own, **rest)),
    )
    expected = contents(fit(**call))
    assert model == "default" or len(heats) > 100
    monkeypatch.setattr("qdagx_torch.sampler.layout._KEPT_BYTES", 0)  # so that draws are fetched as they come
    monkeypatch.setattr("qdagx_torch.sampler.batch._STEP_SECONDS", 0)
    small.limit_walkers(monkeypatch, 2)
    small.ctrl_c_when(monkeypatch, lambda batch: batch.sweeps == stop)
    with pytest.raises(KeyboardInterrupt):
        fit(**call, checkpoint=tmp_path)
    small.limit_walkers(monkeypatch, 6)
    assert contents(fit(**call, checkpoint=tmp_path)) == expected


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "devices", "batches"), [(4, 2, 2), (4, 3, 3), (1, 2, 2), (1, 5, 3)])
def test_devices_share_the_work_and_change_no_draw(chains, devices, batches, monkeypatch):
    expected = contents(fit(chains=chains))
    steps, scored = small.watch_steps(monkeypatch), small.watch_scoring(monkeypatch)
    assert contents(fit(chains=chains, device=["cpu"] * devices)) == expected
    assert len(set(steps)) == batches and len(scored) == 1


def test_an_error_on_one_device_reaches_the_caller(monkeypatch):
    def fail(batch):
        if batch._chains.start and batch.draws == 2:
            raise RuntimeError("the device fell off the bus")

    small.watch_steps(monkeypatch, fail)
    with pytest.raises(RuntimeError, match="fell off"):
        fit(device=["cpu", "cpu"])


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("most", "device"), [(99, "auto"), (2, "cpu"), (3, ["cpu", "cpu"])])
def test_extending_gives_the_longer_run(variant, most, device, monkeypatch):
    expected, short = (
        contents(fit(**VARIANTS[variant] | {"draws": 3})),
        fit(**VARIANTS[variant] | {"draws": 1}),
    )
    before = contents(short)
    small.limit_walkers(monkeypatch, most)
    scored = small.watch_scoring(monkeypatch)
    assert contents(short.extend(2, device=device, progress=False)) == expected
    assert not scored
    assert contents(short) == before


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cuda:99", "abacus", [], ["cpu", None]])
def test_a_missing_device_is_refused(device):
    with pytest.raises(qd.InputError, match="device="):
        fit(device=device)
    with pytest.raises(qd.InputError, match="device="):
        fit(draws=1).extend(1, device=device)


@pytest.mark.cuda
@pytest.mark.skipif("not __import__('torch').cuda.is_available()", reason="needs a CUDA device")
def test_a_gpu_gives_the_same_draws_in_pieces(monkeypatch):
    expected = contents(fit(device="cuda"))
    assert contents(fit(device=["cuda:0", "cuda:0"])) == expected
    small.limit_walkers(monkeypatch, 2)
    assert contents(fit(device="cuda", draws=4).extend(2, device="cuda", progress=False)) == expected


@pytest.mark.slow
def test_processes_and_thread_counts_change_no_draw():
    # Large enough for BLAS and torch to use their threads.
    code = """
import qdagx_torch as qd
from tests.runtime.small import contents, fit
data = qd.simulate(3000, 6, 1, seed=0)
call = dict(y=data.y, x=data.x, chains=2, taus=(0.3, 0.5), warmup=0, draws=1, thin=1, dtype="float64")
print(contents(fit(**call | dict(warmup=1))))
print(contents(fit(**call, backend="torch", model=qd.Model(guide=False))))
"""
    names = (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "NUMBA_NUM_THREADS",
        "PYTHONHASHSEED",
    )
    # Threads that spin while they wait would crawl on a busy machine.
    one, three = (
        small.python(code, **dict.fromkeys(names, count), OMP_WAIT_POLICY="PASSIVE").splitlines()
        for count in "13"
    )
    assert len(one) == 2
    assert [a == b for a, b in zip(one, three, strict=True)] == [True, True]

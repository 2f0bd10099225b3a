import json
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import qdagx_torch as qd
from qdagx_torch._cli import main
from qdagx_torch.data.dataset import prepare
from qdagx_torch.draws import Saved
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.problem import Settings, make_problem
from qdagx_torch.runtime import headroom, memory
from qdagx_torch.storage.pieces import Piece, Walkers, cut, join
from tests.runtime import small
from tests.runtime.small import contents, fit

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")


def record_bytes(result):
    every = (*result.levels.edges, *result.levels.intercepts)
    return sum(values.nbytes for records in every for values in vars(records).values())


@pytest.fixture(scope="module")
def result():
    data = qd.simulate(100, 20, 2, seed=1)
    return fit(y=data.y, x=data.x, order=data.order, draws=60, thin=1, warmup=10)._result


@pytest.mark.parametrize("form", ["array", "frame", "file", "matrix", "command"])
def test_too_many_responses_are_refused_before_their_cells_are_read(form, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(headroom, "host_bytes", lambda: 10**9)
    y, path = pd.DataFrame(np.full((20, 3000), np.nan)).add_prefix("g"), tmp_path / "y.csv"
    text = y.fillna(1.5).T.to_csv(index_label="Hugo_Symbol") if form == "matrix" else y.fillna(1.5).to_csv()
    path.write_text(text + "a,broken,line\n")
    if form == "command":
        assert main(["fit", str(path), "--out", str(tmp_path / "out")]) == 2
        assert "Fit fewer responses than these 3,000" in capsys.readouterr().err
    else:
        with pytest.raises(qd.InputError, match=r"3\.4 GB of memory.*these 3,000 or so, or lower chains"):
            qd.fit({"array": y.to_numpy(), "frame": y}.get(form, path))


def test_the_early_refusal_needs_no_more_than_the_full_estimate(monkeypatch):
    data = prepare(np.random.default_rng(0).normal(size=(300, 200)))
    problem = make_problem(data, qd.Model(), make_constraints(data.responses, order=range(200)))
    needs = memory.estimate(problem, Settings((0.5,), 50, 0, 1, 1, 0, "default", "numba", "float32"))
    monkeypatch.setattr(headroom, "_WIDE", 0)
    for local, room in ((False, needs.kept), (True, needs.kept + needs.batch(1, CPU))):
        monkeypatch.setattr(headroom, "host_bytes", lambda room=room: room)
        assert headroom.check_width(200, taus=0.5, chains=50, local=local) is None


def test_too_many_covariates_are_refused_before_their_cells_are_read(monkeypatch):
    monkeypatch.setattr(headroom, "host_bytes", lambda: 10**9)
    x = np.full((len(small.DATA.y), 3000), np.nan)
    with pytest.raises(qd.InputError, match=r"GB of memory.*has 3,000 covariates.*covariates_of"):
        qd.fit(small.DATA.y.to_numpy(), x, draws=100)


@pytest.mark.parametrize("tiers", [None, [[0], [1, 2, 3, 4]]])
def test_covariates_are_refused_early_only_if_the_full_estimate_refuses_them(tiers, monkeypatch):
    rng = np.random.default_rng(0)
    data = prepare(rng.normal(size=(60, 5)), rng.integers(2, size=(60, 150)))
    problem = make_problem(data, qd.Model(), make_constraints(data.responses, tiers=tiers))
    settings = Settings((0.5,), 4, 0, 10**4, 1, 0, "default", "numba", "float32")
    room = memory.estimate(problem, settings).kept
    for module in (headroom, memory):
        monkeypatch.setattr(module, "host_bytes", lambda: room)
    assert headroom.check_covariates([150] * 5, taus=0.5, chains=4, draws=10**4, barred=bool(tiers)) is None
    with pytest.raises(qd.InputError, match="has 150 covariates"):
        memory.most_walkers(problem, settings, [CPU])


def test_short_memory_runs_in_pieces(unbroken, monkeypatch):
    run = fit()._result
    needs = memory.estimate(run.problem, run.settings)
    monkeypatch.setattr(memory, "host_bytes", lambda: memory._RESERVE + needs.kept + needs.batch(7, CPU))
    monkeypatch.setattr(memory, "stage_bytes", lambda *_: (0, 0))
    steps = small.watch_steps(monkeypatch)
    assert contents(fit()) == unbroken
    assert {chains for chains, *_ in steps} == {range(2), range(2, 4)}


@pytest.mark.filterwarnings("ignore:There are more responses")
def test_a_wide_tables_walkers_take_turns_however_much_memory_is_free(monkeypatch):
    data = prepare(np.random.default_rng(0).normal(size=(30, 40)))
    problem = make_problem(data, qd.Model(), make_constraints(data.responses))
    settings = Settings((0.2, 0.5, 0.8), 16, 30, 40, 3, 0, "default", "numba", "float32")
    assert memory.most_walkers(problem, settings, [CPU]) == 48
    monkeypatch.setattr(memory, "_PAIR_BYTES", 200 * 40**2)
    assert 1 < memory.most_walkers(problem, settings, [CPU]) < 8


@pytest.mark.parametrize(
    ("change", "remedy"), [({"draws": 10**12}, "Lower draws"), ({"chains": 10**12}, "Lower chains")]
)
def test_what_cannot_fit_is_refused_before_anything_is_written(change, remedy, tmp_path):
    with pytest.raises(qd.InputError, match=rf"needs about [\d,.]+ GB of memory.* is free.*{remedy}"):
        fit(**change, checkpoint=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
def test_the_orders_need_room_only_until_they_are_found(unbroken, monkeypatch, tmp_path):
    short = fit(draws=1, checkpoint=tmp_path / "old")
    monkeypatch.setattr(memory, "stage_bytes", lambda _, device: (10**15 * (device == CPU), 10**15))
    with pytest.raises(qd.InputError, match="Fit fewer responses"):
        fit(checkpoint=tmp_path / "new")
    assert not (tmp_path / "new").exists()
    monkeypatch.setattr(memory, "device_bytes", lambda device: 10**14)
    with pytest.raises(qd.InputError, match="memory on cuda:0"):
        memory.check_guide(short._result.problem, GPU)
    assert contents(fit(checkpoint=tmp_path / "old")) == contents(short.extend(5, progress=False)) == unbroken


def test_an_extension_that_cannot_fit_is_refused():
    with pytest.raises(qd.InputError, match="Lower draws"):
        fit().extend(10**12)


@pytest.mark.slow
def test_a_gpus_free_memory_bounds_its_batch(result, monkeypatch):
    needs = memory.estimate(result.problem, result.settings)
    free = memory._DEVICE_RESERVE + 2 * needs.tables + 6 * needs.device_per_walker
    monkeypatch.setattr(memory, "device_bytes", lambda device: free)
    assert memory.most_walkers(result.problem, result.settings, [GPU, GPU]) == 3
    free = memory._DEVICE_RESERVE
    with pytest.raises(qd.InputError, match="memory on cuda:0"):
        memory.most_walkers(result.problem, result.settings, [GPU])


def test_the_estimate_covers_the_draws(result):
    assert (
        record_bytes(result)
        < memory.estimate(result.problem, result.settings).draws
        < 5 * record_bytes(result)
    )


def test_joining_never_holds_the_draws_twice(result):
    saved = Saved(result.levels, result.arcs, result.state)
    whole = Piece.holding(Walkers.all_of(result.settings), saved)
    tracemalloc.start()
    try:
        pieces = [Piece.holding(piece.walkers, piece.saved()) for piece in cut(whole, 3, 1)]
        before = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        joined = join(result.problem, result.settings, pieces)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - before < 0.5 * record_bytes(result)
    np.testing.assert_array_equal(joined.levels.edges[5].coefficients, result.levels.edges[5].coefficients)


@pytest.mark.slow
@pytest.mark.skipif("sys.platform != 'linux'", reason="other systems do not enforce RLIMIT_AS")
def test_under_a_real_cap_a_fit_runs_in_pieces_or_is_refused():
    code = """
import json, resource, psutil, pytest, qdagx_torch as qd
from tests.runtime import small
data = qd.simulate(20000, 10, 1, seed=0)
call = dict(y=data.y, x=data.x, order=data.order, taus=(0.4, 0.6), chains=160, warmup=0, draws=1, thin=1)
small.fit()
steps = small.watch_steps(pytest.MonkeyPatch())
def cap(room):
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + room, -1))
cap(300 << 20)
with pytest.raises(qd.InputError) as refusal:
    small.fit(**call)
cap(950 << 20)
chains = small.fit(**call).settings["chains"]
print(json.dumps([str(refusal.value), chains, len(set(steps))]))
"""
    refusal, chains, pieces = json.loads(small.python(code, OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="2"))
    assert re.search(r"needs about \d+ MB of memory, even in pieces, but \d+ MB is free", refusal)
    assert chains == 160 and pieces > 1

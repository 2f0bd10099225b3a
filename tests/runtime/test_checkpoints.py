import contextlib
import errno
import json
import shutil

import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch.model import options
from qdagx_torch.storage import checkpoint
from qdagx_torch.storage.index import VERSION
from tests.runtime import killed, small
from tests.runtime.small import DATA, contents, fit


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".lock"}


def index(folder):
    return json.loads((folder / "checkpoint.json").read_text())


def named(folder):
    stored = index(folder)
    pieces = stored["pieces"] + (stored["inherited"] or [])
    return {"checkpoint.json", stored["problem"], stored["orders"], *(piece["file"] for piece in pieces)} - {
        None
    }


def crash_when(monkeypatch, condition, **call):
    def crash(batch):
        if condition(batch):
            raise RuntimeError("crash")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="crash"):
        small.watch_steps(patch, crash)
        fit(**call)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    fit(checkpoint=folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.skipif("sys.platform != 'linux'", reason="forks a process")
def test_kill_9_at_any_moment_changes_no_draw(tmp_path, monkeypatch):
    folder = tmp_path / "run"
    code = "import sys; from tests.runtime.killed import main; main(sys.argv[1])"
    report = json.loads(small.python(code, folder, OMP_NUM_THREADS="1"))  # OpenMP's threads survive no fork
    assert report["status"] == 0 and report["stands"] >= 3
    assert set(report["moments"]) == killed.MOMENTS
    expected = contents(fit(seed=index(folder)["settings"]["seed"], draws=12))
    steps = small.watch_steps(monkeypatch)
    assert contents(fit(checkpoint=folder, seed=None, draws=12)) == expected
    assert not steps
    assert set(files(folder)) == named(folder)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["default", qd.Model(edge_odds="flat")])
@pytest.mark.parametrize(("before", "after"), [(12, 2), (2, 12), (6, 3)])
def test_a_run_resumes_in_other_pieces(model, before, after, monkeypatch, tmp_path, save_every_step):
    expected, call = contents(fit(model=model, draws=3)), {"model": model, "draws": 3, "checkpoint": tmp_path}
    small.limit_walkers(monkeypatch, before)
    crash_when(monkeypatch, lambda batch: batch.draws == 1, **call)
    assert 0 < index(tmp_path)["pieces"][0]["sweeps"] < 4
    scored = small.watch_scoring(monkeypatch)
    monkeypatch.setattr(checkpoint, "SECONDS", 1e9)
    small.limit_walkers(monkeypatch, after)
    small.ctrl_c_when(monkeypatch, lambda batch: 3 in batch._chains and batch.draws == 2)
    with pytest.warns(UserWarning, match="Interrupted"):
        fit(**call)
    assert contents(fit(**call, device=["cpu"] * 3)) == expected
    assert not scored


def test_saves_wait_for_their_interval(monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoint, "SECONDS", 1e9)
    crash_when(monkeypatch, lambda batch: batch.draws == 5, checkpoint=tmp_path)
    assert index(tmp_path)["pieces"] == []


@pytest.mark.slow
def test_more_draws_carry_on(folder, monkeypatch):
    expected = contents(fit(draws=8))
    steps = small.watch_steps(monkeypatch)
    assert contents(fit(checkpoint=folder, draws=8)) == expected
    assert 2 <= len(steps) <= 4


GROUPED = {"groups": np.arange(60) // 10}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("call", "rule", "retuned"),
    [
        (GROUPED, "group_part", lambda data, codes: (0.1 * data.y, 0.9)),
        (GROUPED, "are_replicates", lambda data, codes: True),
        ({"hidden_factors": 1, "model": "paper"}, "factor_part", lambda data, count: (0.1 * data.y, 1)),
        ({"interventions": DATA.y > 1}, "stray_shifts", lambda data, select: 0.1 * data.y),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_run_goes_on_as_it_began_when_a_rule_is_retuned(call, rule, retuned, monkeypatch, tmp_path):
    expected = contents(fit(**call))
    fit(**call, draws=2, checkpoint=tmp_path)
    monkeypatch.setattr(options, rule, retuned)
    assert contents(fit(**call, checkpoint=tmp_path)) == expected != contents(fit(**call))


def test_a_resumed_run_takes_the_labels_of_the_call(folder, unbroken):
    y, x = (table.rename(index="P{}".format, columns=str.upper) for table in (DATA.y, DATA.x))
    resumed = fit(y=y, x=x, checkpoint=folder)
    assert contents(resumed) == unbroken and resumed.y.equals(y) and resumed.x.equals(x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": DATA.y + 1e-9 * np.eye(60, 4)}, "other y"),
        ({"x": DATA.x + 1e-9 * np.eye(60, 1)}, "other x"),
        ({"x": None}, "other x"),
        ({"adjust_for": list(DATA.x)}, "other adjust_for"),
        (
            {"covariates_of": dict.fromkeys(DATA.y, ()) | {DATA.y.columns[0]: list(DATA.x)}},
            "other covariates_of",
        ),
        ({"order": DATA.order}, "other order"),
        ({"transform": "rank"}, "has other transform\\."),
        ({"lags": 1}, "other lags"),
        ({"groups": np.arange(60) // 10}, "has other groups\\."),
        ({"hidden_factors": 0}, "has other hidden_factors\\."),
        ({"model": qd.Model(edge_sd=1)}, r"Model.edge_sd=0.5, not 1.0"),
        ({"taus": 0.5}, r"taus=\[0.25, 0.5, 0.75\], not \[0.5\]"),
        ({"seed": 12, "chains": 3}, "chains=4, not 3; seed=11, not 12"),
        ({"draws": 5}, "draws=6, not 5"),
        ({"warmup": 3}, "warmup=2"),
        ({"thin": 1}, "thin=2"),
        ({"moves": "paper"}, "moves="),
        ({"backend": "torch"}, "backend="),
        ({"dtype": "float64"}, "dtype="),
    ],
)
def test_another_run_is_refused_and_nothing_changes(change, message, folder):
    before = files(folder)
    with pytest.raises(qd.InputError, match=message):
        fit(checkpoint=folder, **change)
    assert files(folder) == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-20], "damaged"),
        (lambda text: "[1]", "damaged"),
        (lambda text: text.replace('"piece-', '"../piece-'), "damaged"),
        (lambda text: text.replace('"problem-', '"orders-'), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"problem": None}), "damaged"),
        (lambda text: text.replace('"orders-', '"../orders-'), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"version": VERSION + 1}), "newer"),
    ],
)
def test_a_bad_index_is_refused(spoil, message, folder):
    path = folder / "checkpoint.json"
    path.write_text(spoil(path.read_text()))
    before = files(folder)
    with pytest.raises(qd.InputError, match=message):
        fit(checkpoint=folder)
    assert files(folder) == before


@pytest.mark.parametrize("spoil", [lambda data: data[:-100], lambda data: data.replace(b"<f", b"<i", 1)])
@pytest.mark.parametrize("kind", ["piece", "orders", "problem"])
def test_a_damaged_archive_is_refused(kind, spoil, folder):
    [path] = folder.glob(f"{kind}-*.npz")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(qd.InputError, match="missing or damaged"):
        fit(checkpoint=folder)


def test_only_our_own_litter_is_deleted(folder):
    ours = [f"piece-{'0' * 32}.npz", f"orders-{'0' * 32}.npz", "checkpoint.json.partial"]
    theirs = ["piece-1.npz", "orders.npz", "notes.txt"]
    for name in ours + theirs:
        (folder / name).write_text("x")
    fit(checkpoint=folder)
    assert [name for name in ours + theirs if (folder / name).exists()] == theirs


def test_a_bad_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for name in (tmp_path / "file", tmp_path / "file" / "inside", tmp_path / ("long" * 99), "", True, 3):
        with pytest.raises(qd.InputError, match="checkpoint"):
            fit(checkpoint=name)


def test_a_second_run_on_the_folder_is_refused(unbroken, monkeypatch, tmp_path):
    refusals = []

    def intrude(batch):
        if batch.done:
            with pytest.raises(qd.InputError, match="Another run") as refusal:
                fit(checkpoint=tmp_path)
            refusals.append(refusal)

    small.watch_steps(monkeypatch, intrude)
    assert contents(fit(checkpoint=tmp_path)) == unbroken
    assert refusals


@pytest.mark.slow
@pytest.mark.parametrize("spared", [0, 1], ids=["the piece fails", "the index fails"])
def test_a_full_disk_leaves_the_last_good_checkpoint(spared, folder, monkeypatch, save_every_step):
    expected, replacing, writes = contents(fit(draws=9)), checkpoint.replacing, []

    @contextlib.contextmanager
    def full(path):
        with replacing(path) as stream:
            if not (path.suffix == ".npz" and spared):
                writes.append(stream.write(b"half"))
                raise OSError(errno.ENOSPC, "No space left on device")
            yield stream

    before = files(folder)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left") as caught:
        patch.setattr(checkpoint, "replacing", full)
        assert contents(fit(checkpoint=folder, draws=9)) == expected
    assert len(caught) == 1 < len(writes)
    assert files(folder) == before
    assert contents(fit(checkpoint=folder, draws=9)) == expected


def test_a_real_limit_on_file_size_does_not_end_the_run(unbroken, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(UserWarning, match="Could not write the checkpoint"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
        try:
            fitted = fit(checkpoint=tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(fitted) == unbroken
    assert set(files(tmp_path)) == named(tmp_path) and not index(tmp_path)["pieces"]


def test_no_piece_counts_without_its_orders(unbroken, monkeypatch, tmp_path):
    write, failures = checkpoint.write_orders, [OSError(errno.ENOSPC, "No space left on device")]

    def failing_once(stream, orders):
        if failures:
            raise failures.pop()
        write(stream, orders)

    monkeypatch.setattr(checkpoint, "write_orders", failing_once)
    with pytest.warns(UserWarning, match="No space left"):
        fit(checkpoint=tmp_path, draws=1)
    scored = small.watch_scoring(monkeypatch)
    assert contents(fit(checkpoint=tmp_path)) == unbroken and not scored

"""Checkpoints and folders of results on a disk that has no locks."""

import errno
import os
import subprocess
import sys

import filelock
import pytest

import qdagx_torch as qd
from qdagx_torch._cli.folder import Folder
from qdagx_torch._files import clear_partials
from qdagx_torch.storage import lock
from tests.runtime import small
from tests.runtime.small import contents, fit

fcntl = pytest.importorskip("fcntl")

ON_ANOTHER_NODE = """
import errno, fcntl, pathlib, socket, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = flock, lambda: "another-node"
from qdagx_torch.storage import lock
lock.LEASE_SECONDS = float(sys.argv[2])
held = lock.Lock(pathlib.Path(sys.argv[1]))
print("held", flush=True)
sys.stdin.read()
"""


def take_locks_away(monkeypatch, error):
    def flock(*_):
        raise OSError(error, os.strerror(error))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 2.0)


@pytest.fixture
def hold_elsewhere(monkeypatch):
    """Starts a process that holds a lock under another host's name."""
    take_locks_away(monkeypatch, errno.ENOSYS)
    started = []

    def start(path):
        words = [sys.executable, "-c", ON_ANOTHER_NODE, path, str(lock.LEASE_SECONDS)]
        started.append(subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=small.ROOT))
        assert started[-1].stdout.readline() == b"held\n"
        assert "another-node" in path.with_suffix(".lease").read_text()
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("error", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_checkpoint_works_whatever_the_disk_answers(error, monkeypatch, tmp_path):
    expected = contents(fit())
    take_locks_away(monkeypatch, error)
    fit(checkpoint=tmp_path, draws=2)
    scored = small.watch_scoring(monkeypatch)
    assert contents(fit(checkpoint=tmp_path)) == expected and not scored
    assert not list(tmp_path.glob("*.lease"))


@pytest.mark.slow
def test_a_run_on_another_node_bars_the_checkpoint_only_while_it_lives(hold_elsewhere, tmp_path):
    holder = hold_elsewhere(tmp_path / "checkpoint.lock")
    with pytest.raises(qd.InputError, match="Another run is using"):
        fit(checkpoint=tmp_path)
    assert not (tmp_path / "checkpoint.json").exists()
    holder.kill()
    holder.wait()
    assert contents(fit(checkpoint=tmp_path)) == contents(fit())


@pytest.mark.slow
def test_so_it_does_the_folder_of_results(hold_elsewhere, tmp_path):
    holder, folder = hold_elsewhere(tmp_path / ".qdagx.lock"), Folder(tmp_path, [], {})
    with pytest.raises(qd.InputError, match="Another run is writing"), folder.claimed(overwrite=False):
        pass
    holder.kill()
    holder.wait()
    with folder.claimed(overwrite=False), pytest.raises(filelock.Timeout):
        lock.Lock(tmp_path / ".qdagx.lock")
    assert not list(tmp_path.iterdir())


def test_a_run_that_was_taken_for_dead_touches_nothing_more(hold_elsewhere, monkeypatch, tmp_path):
    theirs = tmp_path / f"piece-{'0' * 32}.npz"

    def take_over(batch):
        if batch.done:
            (tmp_path / "checkpoint.lease").unlink()
            hold_elsewhere(tmp_path / "checkpoint.lock")
            theirs.touch()
            (tmp_path / "checkpoint.json").write_text("theirs")

    small.watch_steps(monkeypatch, take_over)
    with pytest.raises(qd.InputError, match="took over"):
        fit(checkpoint=tmp_path)
    assert theirs.exists() and (tmp_path / "checkpoint.json").read_text() == "theirs"
    assert "another-node" in (tmp_path / "checkpoint.lease").read_text()


def test_only_a_file_that_was_half_written_long_ago_is_cleared(monkeypatch, tmp_path):
    take_locks_away(monkeypatch, errno.ENOSYS)
    old, new = (tmp_path / f".{digit * 32}.partial" for digit in "01")
    for path in (old, new):
        path.write_text("half")
    os.utime(old, (0, 0))
    clear_partials(tmp_path)
    assert list(tmp_path.iterdir()) == [new]

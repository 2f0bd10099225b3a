"""The self-check's verdict on disk, on a machine whose GPUs are stand-ins."""

import shutil
from dataclasses import replace

import numba
import pytest
import torch

from qdagx_torch.runtime import devices
from qdagx_torch.sampler.backends import check, verdicts
from tests.runtime import fake_gpu
from tests.runtime.fake_gpu import Broken, Faulty, Kernel
from tests.sampler.problems import problem

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif("sys.platform != 'linux'", reason="moves the cache by XDG_CACHE_HOME")

GPU = torch.device("cuda:0")
TRIAL = check.trial_of(problem(45, 4), "default", "float32")


@pytest.fixture
def passes(monkeypatch, tmp_path):
    """Whether a kernel is let through, in what stands for a new process. `Faulty` is only if not compared."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda gpu: f"card {gpu.index}")

    def run(kernel, gpu=GPU, trial=TRIAL):
        with monkeypatch.context() as patch:
            fake_gpu.install(patch, kernel, remember=True)
            return not devices.obstacle(gpu, [trial])

    return run


def test_only_a_pass_is_remembered_and_the_kernel_must_still_start(passes):
    kernels = Faulty, Kernel, Faulty, Broken
    assert [passes(kernel) for kernel in kernels] == [False, True, True, False]


def test_a_pass_counts_for_one_card_and_one_kernel(passes):
    assert passes(Kernel)
    assert not passes(Faulty, gpu=torch.device("cuda:1"))
    assert not passes(Faulty, trial=replace(TRIAL, dtype="float64"))


@pytest.mark.parametrize("changed", ["version", "driver", "source"])
def test_a_change_of_software_asks_for_a_new_check(changed, passes, monkeypatch, tmp_path):
    monkeypatch.setattr(verdicts, "_SOURCE", shutil.copytree(verdicts._SOURCE, tmp_path / "sampler"))
    monkeypatch.setattr(verdicts, "_DRIVER", tmp_path / "driver")
    assert passes(Kernel) and passes(Faulty)
    if changed == "version":
        monkeypatch.setattr(numba, "__version__", "99.0")
    else:
        (tmp_path / {"driver": "driver", "source": "sampler/moves/sweep.py"}[changed]).write_text("new")
    assert not passes(Faulty)


def test_a_comparison_that_fails_takes_the_pass_back(passes, monkeypatch):
    """As in `qdagx check`, which always compares."""
    assert passes(Kernel)
    with monkeypatch.context() as patch:
        fake_gpu.install(patch, Faulty, remember=True)
        assert not check.compare_decisions(TRIAL, "triton", GPU).passed
    assert not passes(Faulty)


def test_a_cache_that_cannot_be_written_costs_only_the_check(passes, tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert passes(Kernel) and not passes(Faulty)

"""A GPU, for which the CPU stands in, runs out of memory."""

import weakref

import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.runtime import machine, memory
from tests.runtime import fake_gpu, small
from tests.runtime.fake_gpu import run_out_of_memory
from tests.runtime.small import contents, fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")]


@pytest.fixture(autouse=True)
def used(monkeypatch):
    return fake_gpu.install(monkeypatch)


@pytest.fixture
def expected(unbroken):
    return unbroken | {"settings": unbroken["settings"] | {"backend": "triton"}}


@pytest.mark.parametrize("device", ["cuda", ["cuda:0", "cuda:1"]])
@pytest.mark.parametrize(("method", "sweeps"), [("__init__", 0), ("step", 1), ("step", 6), ("saved", 14)])
def test_the_batch_is_halved_until_it_fits(method, sweeps, device, expected, monkeypatch):
    failures = run_out_of_memory(monkeypatch, lambda b: b._engine.batch > 2 and b.sweeps >= sweeps, method)
    assert contents(fit(device=device)) == expected
    assert sorted(set(failures)) == ([3, 6, 12] if device == "cuda" else [3, 6])


@pytest.mark.parametrize(
    "message",
    [
        "Triton Error [CUDA]: out of memory",
        "CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    ],
)
def test_other_libraries_errors_count_too(message, expected, monkeypatch):
    failures = run_out_of_memory(monkeypatch, lambda b: b._engine.batch > 6, error=RuntimeError(message))
    assert contents(fit(device="cuda")) == expected and failures == [12]


@pytest.mark.parametrize("checkpoint", [True, False])
def test_it_goes_on_from_the_last_save_with_the_old_batch_freed(
    checkpoint, expected, monkeypatch, tmp_path, save_every_step
):
    batches, halves = [], []

    def watch(batch):
        if batch._engine.batch == 12:
            batches.append(weakref.ref(batch))
        else:
            halves.append((batch.sweeps, batches[-1]()))

    small.watch_steps(monkeypatch, watch)
    run_out_of_memory(monkeypatch, lambda batch: batch._engine.batch == 12 and batch.draws == 4)
    assert contents(fit(device="cuda", checkpoint=tmp_path if checkpoint else None)) == expected
    assert halves[0] == (9, None)


def test_one_gpus_failure_costs_the_other_nothing(expected, monkeypatch):
    stands = []
    small.watch_steps(monkeypatch, lambda b: b._chains.start >= 2 and stands.append((b._chains, b.sweeps)))
    run_out_of_memory(monkeypatch, lambda batch: batch._chains == range(2) and batch.draws == 4)
    assert contents(fit(device=["cuda:0", "cuda:1"])) == expected
    sweeps = [sweeps for chains, sweeps in stands if 3 in chains]
    assert sweeps == sorted(set(sweeps))


def test_an_extension_keeps_its_earlier_draws(expected, monkeypatch):
    short = fit(device="cuda", draws=2)
    failures = run_out_of_memory(monkeypatch, lambda batch: batch._engine.batch > 6 and batch.draws == 4)
    assert contents(short.extend(4, progress=False)) == expected and failures


def test_at_one_walker_it_says_what_to_do(unbroken, monkeypatch, tmp_path, save_every_step):
    with monkeypatch.context() as patch, pytest.raises(qd.InputError, match=r'one chain.*device="cpu"'):
        failures = run_out_of_memory(patch, lambda batch: batch.draws == 2)
        fit(device="cuda", checkpoint=tmp_path)
    assert failures[:3] == [12, 6, 3] and failures[-1] == 1
    assert contents(fit(checkpoint=tmp_path)) == unbroken


def test_the_cpu_takes_the_scores_over(expected, used, monkeypatch):
    def fail():
        if used.scoring == ["cuda"]:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    small.watch_scoring(monkeypatch, fail)
    assert contents(fit(device="cuda")) == expected
    assert used.scoring == ["cuda", "cpu"] and used.levels == [("triton", "cuda")]


def test_scores_that_would_not_fit_start_on_the_cpu(expected, used, monkeypatch):
    monkeypatch.setattr(memory, "device_bytes", lambda device: memory._DEVICE_RESERVE + 2**20)
    assert contents(fit(device="cuda")) == expected and used.scoring == ["cpu"]


def test_scores_that_fail_only_on_the_gpu_run_on_the_cpu(expected, used, monkeypatch):
    def fail():
        if used.scoring == ["cuda"]:
            raise RuntimeError("cusolver error")

    small.watch_scoring(monkeypatch, fail)
    with pytest.warns(UserWarning, match="failed on cuda.*cusolver error.*run on the CPU"):
        assert contents(fit(device="cuda")) == expected


@pytest.mark.filterwarnings("ignore:The guide's scores failed")
def test_any_other_error_of_the_scores_is_raised(monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("the device fell off the bus")

    monkeypatch.setattr(machine, "find_orders", fail)
    with pytest.raises(RuntimeError, match="fell off"):
        fit(device="cuda")

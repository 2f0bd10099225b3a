"""What a fit runs on, on a machine whose GPUs are stand-ins."""

import json
import shutil
import sys
import threading
from dataclasses import replace

import pytest
import torch
from tqdm.auto import tqdm

import qdagx_torch as qd
from qdagx_torch.runtime import devices
from qdagx_torch.runtime.devices import triton_version
from qdagx_torch.sampler.backends.check import trial_of
from qdagx_torch.sampler.layout import sizes_of
from tests.runtime import fake_gpu, small, test_formats
from tests.runtime.fake_gpu import Broken, Faulty, Kernel
from tests.runtime.small import CALL, contents, fit
from tests.sampler.problems import problem

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
GPU = torch.device("cuda")


def notices(caught):
    return [warning for warning in caught if "with numba" in str(warning.message)]


def draws_of(fitted):
    return contents(fitted) | {"settings": None}


@pytest.fixture(params=["missing", "old", "rocm", "compiler", "broken", "faulty"])
def hindered(request, monkeypatch):
    """What is used, and words that the message must hold."""
    kind = request.param
    used = fake_gpu.install(monkeypatch, Faulty if kind == "faulty" else Broken)
    version = {"missing": None, "old": "3.4"}.get(kind, "3.10")
    monkeypatch.setattr(devices, "triton_version", lambda: version)
    monkeypatch.setattr(torch.version, "hip", "6.4" if kind == "rocm" else None)
    monkeypatch.setenv("CC", "no-such-compiler" if kind == "compiler" else sys.executable)
    return used, {
        "missing": "not installed. Install",
        "old": "3.4 is older than 3.5. Install",
        "rocm": "ROCm",
        "compiler": "install gcc",
        "broken": "the assembler failed",
        "faulty": "lanes followed numba",
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_a_kernel_that_cannot_run_gives_way_to_numba_with_one_warning(device, hindered, unbroken, recwarn):
    used, words = hindered
    assert contents(fit(device=device)) == unbroken
    [notice] = notices(recwarn)
    assert words in str(notice.message) and notice.filename == small.__file__
    assert used.levels == [("numba", "cpu")] and used.scoring == ["cuda" if device == "cuda" else "cpu"]


def test_a_kernel_that_is_asked_for_and_cannot_run_is_refused(hindered, tmp_path):
    with pytest.raises(qd.InputError, match=f'backend="triton" cannot run.*{hindered[1]}'):
        fit(device="cuda", backend="triton", checkpoint=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("device", "backend", "expected"),
    [
        ("auto", "auto", ("triton", "cuda", "cuda")),
        ("auto", "triton", ("triton", "cuda", "cuda")),
        ("auto", "numba", ("numba", "cpu", "cpu")),
        ("auto", "torch", ("torch", "cuda", "cuda")),
        ("cpu", "auto", ("numba", "cpu", "cpu")),
        ("cuda:1", "auto", ("triton", "cuda:1", "cuda:1")),
        ("mps", "auto", ("numba", "cpu", "cpu")),
        ("xpu", "auto", ("numba", "cpu", "cpu")),
        ("mps", "torch", ("torch", "mps", "cpu")),
    ],
)
def test_the_backend_and_the_devices_of_the_levels_and_the_scores(device, backend, expected, monkeypatch):
    fake_gpu.install(monkeypatch)
    placed = devices.place(device, backend)
    assert (placed.backend, *map(str, placed.devices), str(placed.scoring)) == expected
    assert (device in placed.obstacle) == (device in ("mps", "xpu") and backend == "auto")


@pytest.mark.slow
def test_a_sound_kernel_and_a_plain_machine_give_no_warning(unbroken, monkeypatch, recwarn):
    used = fake_gpu.install(monkeypatch)
    assert fit(device="auto").settings["backend"] == "triton"
    used.cuda.is_available = lambda: False
    monkeypatch.setattr(devices, "triton_version", lambda: None)
    assert contents(fit(device="auto")) == unbroken
    assert used.levels == [("triton", "cuda"), ("numba", "cpu")] and not notices(recwarn)


def test_a_gpu_that_the_kernel_spoilt_does_not_get_the_scores(monkeypatch):
    def touch(device):
        if devices._verdicts:
            raise RuntimeError("CUDA error: an illegal memory access was encountered")

    used = fake_gpu.install(monkeypatch, Broken)
    monkeypatch.setattr(devices, "_touch", touch)
    with pytest.warns(UserWarning, match="with numba"):
        fit(device="cuda")
    assert used.scoring == ["cpu"]


def test_triton_is_not_imported_to_learn_its_version(monkeypatch, tmp_path):
    (tmp_path / "triton").mkdir()
    (tmp_path / "triton/__init__.py").write_text("__version__ = '3.3.1'\nraise SystemExit")
    monkeypatch.delitem(sys.modules, "triton", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    assert triton_version() == "3.3"


@pytest.mark.slow
def test_many_jobs_warn_once(monkeypatch, recwarn):
    fake_gpu.install(monkeypatch, Broken)
    fits = qd.fit_many([CALL | {"device": "cuda", "seed": seed} for seed in range(2)], progress=False)
    assert [fitted.settings["backend"] for _, fitted in fits] == ["numba", "numba"]
    assert [notice.filename for notice in notices(recwarn)] == [__file__]


@pytest.mark.slow
@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_an_extension_gives_way_too(device, unbroken, monkeypatch, recwarn):
    with monkeypatch.context() as patch:
        fake_gpu.install(patch)
        short = fit(device="cuda", draws=2)
        assert short.extend(1, progress=False).settings["backend"] == "triton"
    fake_gpu.install(monkeypatch, Faulty)
    assert contents(short.extend(4, device=device, progress=False)) == unbroken
    assert [notice.filename for notice in notices(recwarn)] == [__file__]


@pytest.mark.slow
def test_a_checkpoint_goes_from_one_backend_to_another(unbroken, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        fit(draws=1, checkpoint=tmp_path)
        fake_gpu.install(patch)
        assert fit(device="auto", draws=2, checkpoint=tmp_path).settings["backend"] == "triton"
    with pytest.raises(qd.InputError, match=r"backend='triton', not 'numba'. Give backend=.auto"):
        fit(backend="numba", checkpoint=tmp_path)
    assert contents(fit(checkpoint=tmp_path)) == unbroken


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The checkpoint in")
def test_a_released_checkpoint_that_fell_back_to_torch_resumes(monkeypatch, tmp_path):
    folder, _ = test_formats.copied("format1", tmp_path, backend="torch")
    expected = test_formats.resume(shutil.copytree(folder, tmp_path / "calm"), backend="auto")
    checked = []

    class Watched(Kernel):
        def advance(self, first, heats, measure, keep=False):
            checked.append(self.state.ordered)
            super().advance(first, heats, measure, keep)

    used = fake_gpu.install(monkeypatch, Watched)
    assert draws_of(test_formats.resume(folder, device="auto", backend="auto")) == draws_of(expected)
    assert expected.settings["backend"] == "numba" and set(used.levels) == {("triton", "cuda")}
    assert json.loads((folder / "checkpoint.json").read_text())["settings"]["backend"] == "triton"
    assert checked == [True, False]  # the arcs of format 1 need the kernel that searches


class PastThe128th(Kernel):
    def advance(self, first, heats, measure, keep=False):
        self.state.allowed.view(self.state.p, -1)[128:] = 0
        super().advance(first, heats, measure, keep)


class CountsItsPadding(Kernel):
    def advance(self, first, heats, measure, keep=False):
        super().advance(first, heats, measure, keep)
        self.state.loss.add_(0.3 * (-self.state.n % 64))


class KeepsOneTileOnly(Kernel):
    def advance(self, first, heats, measure, keep=False):
        super().advance(first, heats, measure, keep)
        self.state.kept.mul_(self.state.n <= 1024)


class SecondGpu(Kernel):
    def advance(self, first, heats, measure, keep=False):
        super().advance(first, [heat / (1 + (self.gpu.index == 1)) for heat in heats], measure, keep)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are more responses")
@pytest.mark.parametrize(
    ("kernel", "passing", "failing"),
    [
        (PastThe128th, (64, 128, "cuda"), (64, 129, "cuda")),
        (CountsItsPadding, (64, 4, "cuda"), (63, 4, "cuda")),
        (CountsItsPadding, (9024, 2, "cuda"), (9000, 2, "cuda")),
        (KeepsOneTileOnly, (1024, 4, "cuda"), (1025, 4, "cuda")),
        (SecondGpu, (64, 4, "cuda:0"), (64, 4, ["cuda:0", "cuda:1"])),
    ],
)
def test_the_self_check_finds_a_fault_of_one_shape_or_device(kernel, passing, failing, monkeypatch):
    fake_gpu.install(monkeypatch, kernel)
    placed = [
        devices.place(device, "auto", [trial_of(problem(n, p), "default", "float32")])
        for n, p, device in (passing, failing)
    ]
    assert [one.backend for one in placed] == ["triton", "numba"]


@pytest.mark.parametrize("model", [qd.Model(), qd.Model(guide=False), qd.Model.paper()])
@pytest.mark.parametrize("covariates", ["none", "adjusted", "ragged"])
def test_the_self_check_runs_the_fits_own_variant_once(model, covariates, monkeypatch):
    seen = []

    class Watched(Kernel):
        def advance(self, first, heats, measure, keep=False):
            super().advance(first, heats, measure, keep)
            seen.append(self.state)

    fake_gpu.install(monkeypatch, Watched)
    own = problem(45, 5, covariates, model)
    trial = trial_of(own, "default", "float32")
    assert not devices.obstacle(GPU, [trial, replace(trial)])
    [state], sizes = seen, sizes_of(own)
    assert (state.n, state.p, state.ordered, state.fit_scale) == (45, 5, model.guide, model.fit_scale)
    assert tuple(getattr(state, name) for name in sizes._fields) == sizes and state.on.any()


@pytest.mark.slow
def test_ctrl_c_and_a_full_gpu_are_not_held_against_the_kernel(monkeypatch):
    returned, compilers, went_on = threading.Event(), [], []

    def interrupted():
        compilers.append(threading.current_thread())
        small.press_ctrl_c()
        went_on.append(returned.wait(60))  # one native call, which outlasts the fit

    def full():
        raise RuntimeError("Triton Error [CUDA]: out of memory")

    events = [int, full, interrupted]

    class Unlucky(Kernel):
        def advance(self, first, heats, measure, keep=False):
            events.pop()()
            super().advance(first, heats, measure, keep)

    fake_gpu.install(monkeypatch, Unlucky)
    with pytest.raises(KeyboardInterrupt):
        fit(device="cuda")
    returned.set()
    compilers[0].join()
    assert not went_on
    with pytest.warns(UserWarning, match="too little free memory"):
        assert fit(device="cuda").settings["backend"] == "numba"
    assert fit(device="cuda").settings["backend"] == "triton"


@pytest.mark.slow
@pytest.mark.parametrize("progress", [True, False])
def test_a_clock_runs_while_the_kernel_compiles(progress, monkeypatch, capsys):
    ticks, update = threading.Semaphore(0), tqdm.update

    class Slow(Kernel):
        def advance(self, first, heats, measure, keep=False):
            assert all(ticks.acquire(timeout=60) for _ in range(4))
            super().advance(first, heats, measure, keep)

    fake_gpu.install(monkeypatch, Slow)
    monkeypatch.setattr(devices, "_TICK_SECONDS", 0.05)
    monkeypatch.setattr(tqdm, "update", lambda *arguments: (update(*arguments), ticks.release()))
    assert fit(device="cuda", progress=progress).settings["backend"] == "triton"
    assert ("compiling and checking the GPU kernel" in capsys.readouterr().err) == progress

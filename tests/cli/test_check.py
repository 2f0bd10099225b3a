"""`qdagx check` on small problems. The CPU stands in for a GPU."""

import re
from functools import partial

import pytest

from qdagx_torch._cli import check, main, timing
from qdagx_torch.guide.tables import make_tables
from qdagx_torch.runtime import devices
from qdagx_torch.sampler.backends import check as triton_check
from qdagx_torch.sampler.backends import engine_class
from tests.runtime import fake_gpu, small
from tests.runtime.conftest import usual_ctrl_c  # noqa: F401
from tests.runtime.fake_gpu import Broken, Faulty, Kernel


@pytest.fixture(autouse=True)
def shrunk(monkeypatch):
    monkeypatch.setattr(check, "_LUNG", (100, 5, 1))
    monkeypatch.setattr(check, "_SMALL", (30, 2, 0))
    monkeypatch.setattr(timing, "fit", partial(timing.fit, chains=2, warmup=4, draws=4))


def with_gpus(monkeypatch, kernel=Kernel, spoil=lambda tables: tables):
    def tables_on(data, profile, device):
        tables = make_tables(data, profile, fake_gpu.CPU)
        return spoil(tables) if device.type == "cuda" else tables

    monkeypatch.setattr(check, "make_tables", tables_on)
    monkeypatch.setattr(timing, "_wait_for", lambda device: None)
    monkeypatch.setattr("torch.cuda.get_device_name", lambda device: "a stand-in")
    return fake_gpu.install(monkeypatch, kernel)


def verdicts(text):
    return re.findall(r"^  (ok|FAILED) ", text, re.MULTILINE)


@pytest.mark.slow
def test_without_a_gpu_it_does_the_cpus_part(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    text = capsys.readouterr().out
    assert verdicts(text) == ["ok", "ok"]
    assert "A fit would run on cpu, with numba" in text and "GPU speed is not measured" in text
    phases = dict(re.findall(r"^ *([a-z -]+) +([\d.]+) +[\d.]+$", text, re.MULTILINE))
    times = {name.strip(): float(seconds) for name, seconds in phases.items()}
    assert {"preparing", "orders", "start", "joining", "diagnostics"} <= set(times)
    assert times.pop("whole fit") == pytest.approx(sum(times.values()), abs=0.01 * len(times))


def test_a_fault_in_numba_fails(monkeypatch, capsys):
    monkeypatch.setattr(
        triton_check, "engine_class", lambda name: Faulty if name == "numba" else engine_class(name)
    )
    assert main(["check", "--device", "cpu"]) == 1
    assert verdicts(capsys.readouterr().out)[0] == "FAILED"


@pytest.mark.slow
def test_every_gpu_is_checked_and_the_first_is_timed_beside_the_cpu(monkeypatch, capsys):
    used = with_gpus(monkeypatch)
    assert main(["check", "--device", "cuda:1,cuda:0"]) == 0
    text = capsys.readouterr().out
    assert verdicts(text) == ["ok"] * 10 and "A fit would run on cuda:1, cuda:0, with triton" in text
    assert re.findall(r"q=1, on (.*):", text) == ["cuda:1", "cpu"] and ("triton", "cuda:1") in used.levels
    assert "The CPU's time over the GPU's" in text and "not measured" not in text


class WrongInFloat64(Kernel):
    def advance(self, first, heats, measure, keep=False):
        super().advance(first, [heat / (self.state.scale.itemsize // 4) for heat in heats], measure, keep)


class Drifting(Kernel):
    """Right for as long as the self-check looks."""

    def advance(self, first, heats, measure, keep=False):
        super().advance(first, [heat * (0.6 if first else 1) for heat in heats], measure, keep)


@pytest.mark.parametrize(
    ("kernel", "passed", "words"),
    [
        (Broken, 2, "would run on cpu, with numba.*the assembler failed"),
        (Faulty, 2, "would run on cpu, with numba.*lanes followed"),
        (WrongInFloat64, 3, 'give device="cpu"'),
        (Drifting, 4, 'standard errors.*give device="cpu"'),
    ],
)
def test_a_bad_kernel_fails(kernel, passed, words, monkeypatch, capsys):
    with_gpus(monkeypatch, kernel)
    assert main(["check"]) == 1
    text = capsys.readouterr().out
    assert verdicts(text) == ["ok"] * passed + ["FAILED"] and re.search(words, text, re.DOTALL)


def test_a_gpu_whose_scores_are_wrong_fails(monkeypatch, capsys):
    with_gpus(monkeypatch, spoil=lambda tables: tables._replace(columns=tables.columns.roll(1, 1)))
    assert main(["check"]) == 1
    text = capsys.readouterr().out
    assert verdicts(text) == ["ok"] * 5 + ["FAILED"] and "of 120 parent sets scored alike" in text


def test_a_gpu_without_triton_fails_and_the_cpu_is_timed(monkeypatch, capsys):
    with_gpus(monkeypatch)
    monkeypatch.setattr(devices, "triton_version", lambda: None)
    assert main(["check"]) == 1
    text = capsys.readouterr().out
    assert "Triton is not installed" in text and "whole fit" in text and "GPU speed is not measured" in text


def test_an_interrupted_fit_is_not_timed(monkeypatch, capsys):
    small.ctrl_c_when(monkeypatch, lambda batch: batch._engine.state.p == 5 and batch.draws == 2)
    assert main(["check", "--device", "cpu"]) == 130
    assert "whole fit" not in capsys.readouterr().out


def test_a_missing_device_is_refused(capsys):
    assert main(["check", "--device", "cuda:99"]) == 2
    assert "cuda:99" in capsys.readouterr().err

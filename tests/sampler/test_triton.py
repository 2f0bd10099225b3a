"""All that can be shown of the CUDA backend without a GPU, and what runs where there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.sampler import devices
from qdagx_torch.sampler.backends import engine_class, triton_check
from qdagx_torch.sampler.backends.numba_engine import NumbaEngine
from qdagx_torch.study.metrics import average_precision
from tests.sampler.problems import assert_same_course, problem

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Triton is not installed")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


@needs_triton
def test_the_interpreted_kernel_follows_torch_decision_for_decision():
    run = subprocess.run(
        [sys.executable, "-m", "tests.sampler.interpreted"],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    assert run.stdout.startswith("followed")


@needs_triton
@pytest.mark.parametrize(
    ("capability", "changes"),
    [(80, {}), (90, {"ordered": False, "double": True, "in_registers": False, "collapsed": False})],
    ids=["sm_80, under orders at the lung size", "sm_90, tiled float64 levels"],
)
def test_every_stage_compiles_for_a_gpu(capability, changes):
    from qdagx_torch.sampler.backends.triton_aot import LUNG, compile_for, registers_and_spills

    for stage in range(4):
        compiled = compile_for(stage, LUNG._replace(**changes), capability)
        assert f"sm_{capability}" in compiled.asm["ptx"]
        assert compiled.asm["cubin"]
        if not changes or stage == 0:
            assert registers_and_spills(compiled)[1] == 0


class Faulty(NumbaEngine):
    def advance(self, first, heats, measure):
        super().advance(first, [0.5 * heat for heat in heats], measure)


class Broken(NumbaEngine):
    def advance(self, first, heats, measure):
        raise RuntimeError("the assembler failed")


@pytest.mark.parametrize(
    ("kernel", "reason"), [(NumbaEngine, None), (Faulty, "followed"), (Broken, "assembler")]
)
@pytest.mark.parametrize("ordered", [True, False])
def test_a_kernel_that_fails_its_self_check_gives_way_to_torch(monkeypatch, recwarn, kernel, reason, ordered):
    """A CPU kernel stands in for the GPU's."""
    monkeypatch.setattr(
        triton_check, "engine_class", lambda name: kernel if name == "triton" else engine_class(name)
    )
    check = triton_check.verified.__wrapped__
    monkeypatch.setattr(devices, "verified", lambda _, variant: check(torch.device("cpu"), variant))
    monkeypatch.setattr(devices, "_has_triton", lambda: True)
    variant = triton_check.Variant(qd.Model(), "default", "float32", ordered=ordered, n=128)
    assert devices.choose_backend("auto", torch.device("cuda"), variant) == ("torch" if reason else "triton")
    messages = [str(warning.message) for warning in recwarn if "self-check" in str(warning.message)]
    assert [reason in message for message in messages] == ([True] if reason else [])


@pytest.mark.parametrize(
    ("backend", "has_triton", "device"),
    [("auto", True, "cuda"), ("auto", False, "cpu"), ("numba", True, "cpu"), ("torch", False, "cuda")],
)
def test_the_automatic_device_suits_the_backend(monkeypatch, backend, has_triton, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_has_triton", lambda: has_triton)
    assert devices.find_devices("auto", backend) == [torch.device(device)]


@pytest.mark.cuda
@needs_gpu
@needs_triton
@pytest.mark.parametrize("n", [17, 306, 2100])
@pytest.mark.parametrize(
    ("model", "ordered"), [(qd.Model(), True), (qd.Model(), False), (qd.Model.paper(), False)]
)
def test_on_a_gpu_the_kernel_follows_torch(n, model, ordered):
    assert_same_course(
        problem(n, 4, "ragged", model), ("torch", "triton"), 10, ordered=ordered, device="cuda"
    )


@pytest.mark.cuda
@needs_gpu
@needs_triton
def test_on_a_gpu_a_fit_takes_the_kernel_and_finds_the_graph():
    data = qd.simulate(250, 10, 2, seed=0)
    fit = qd.fit(data.y, data.x, taus=0.5, seed=0, device="cuda", progress=False)
    assert fit.settings["backend"] == "triton"
    assert average_precision(data.coefficients(0.5), fit.edge_probability()) > 0.9

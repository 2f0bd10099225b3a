"""All that can be shown of the CUDA backend without a GPU, and what runs where there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import qdagx_torch as qd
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

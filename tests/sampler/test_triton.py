"""All that can be shown of the CUDA backend without a GPU, and what runs where there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.sampler.backends.check import compare_decisions, trial_of
from qdagx_torch.study.metrics import average_precision
from tests.sampler.problems import assert_same_course, problem

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Triton is not installed")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


@pytest.mark.slow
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


@pytest.mark.slow
@needs_triton
def test_the_lung_fits_kernel_takes_a_warp_and_128_registers_and_spills_nothing():
    from qdagx_torch.sampler.backends.triton.aot import LUNG, compile_for, registers_and_spills
    from qdagx_torch.sampler.backends.triton.kernel import LANES

    compiled = compile_for(LANES, LUNG, 90)
    registers, spilt = registers_and_spills(compiled)
    assert "sm_90" in compiled.asm["ptx"] and compiled.metadata.num_warps == 1
    assert registers <= 128 and spilt == 0
    assert not compiled.metadata.enable_fp_fusion  # a warp's threads must agree on every sum


@pytest.mark.slow
@needs_triton
def test_the_column_sweep_compiles_in_float64_with_tiled_rows():
    from qdagx_torch.sampler.backends.triton.aot import LUNG, compile_for
    from qdagx_torch.sampler.backends.triton.kernel import LANES, REVERSALS

    shape = LUNG._replace(double=True, in_registers=False, flags=frozenset({"fit_scale"}))
    for kind in (LANES, REVERSALS):
        assert "sm_80" in compile_for(kind, shape, 80).asm["ptx"]


@pytest.mark.cuda
@needs_gpu
@needs_triton
@pytest.mark.parametrize("n", [17, 306, 2100])
@pytest.mark.parametrize(
    ("model", "ordered"), [(qd.Model(), True), (qd.Model(), False), (qd.Model.paper(), False)]
)
def test_on_a_gpu_the_kernel_follows_torch(n, model, ordered):
    assert_same_course(
        problem(n, 4, "ragged", model), ("torch", "triton"), 10, stride=5, ordered=ordered, device="cuda"
    )


@pytest.mark.cuda
@needs_gpu
@needs_triton
@pytest.mark.parametrize(("n", "p"), [(306, 67), (513, 3), (1025, 5), (140, 130)])
@pytest.mark.parametrize("ordered", [True, False])
def test_on_a_gpu_float32_lanes_follow_numba(n, p, ordered):
    trial = trial_of(problem(n, p, "ragged"), "default", "float32", ordered)
    passed, finding = compare_decisions(trial, "triton", torch.device("cuda"))
    assert passed, finding


@pytest.mark.cuda
@needs_gpu
@needs_triton
def test_on_a_gpu_a_fit_takes_the_kernel_and_finds_the_graph():
    data = qd.simulate(250, 10, 2, seed=0)
    fit = qd.fit(data.y, data.x, taus=0.5, seed=0, device="cuda", progress=False)
    assert fit.settings["backend"] == "triton"
    assert average_precision(data.coefficients(0.5), fit.edge_probability()) > 0.9

"""Compile the Triton kernel for a GPU that is not here."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource

from ..state import FLAG_ARRAYS, INDEX_ARRAYS
from .tiles import gpu_tile
from .triton_kernel import Shape, kernel_for

# The default model on 306 individuals and 67 responses.
LUNG = Shape(
    tile=gpu_tile(306),
    nodes=128,
    in_registers=True,
    double=False,
    collapsed=True,
    paper_moves=False,
    fit_scale=True,
    threshold_intercept=False,
    ordered=True,
)


def compile_for(stage: int, shape: Shape, capability: int) -> Any:
    """With the signature and the options of a real launch."""
    kernel = kernel_for(stage, shape)
    kinds = {name: "*i8" for name in FLAG_ARRAYS} | {name: "*i64" for name in (*INDEX_ARRAYS, "sizes")}
    kinds |= {"sweep": "i32", "step": "i32"}
    signature = {name: kinds.get(name, "*fp64" if shape.double else "*fp32") for name in kernel.arg_names}
    aligned = {(k,): [["tt.divisibility", 16]] for k, kind in enumerate(signature.values()) if "*" in kind}
    return triton.compile(
        ASTSource(kernel, signature, attrs=aligned), GPUTarget("cuda", capability, 32), shape.options
    )


def registers_and_spills(compiled: Any) -> tuple[int, int]:
    """Registers to a thread, and bytes spilt, as NVIDIA's assembler reports them."""
    ptx = compiled.asm["ptx"]
    [architecture] = re.findall(r"^\.target (\w+)", ptx, re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(ptx)
        command = [
            get_ptxas(compiled.metadata.target.arch).path,
            "-v",
            f"--gpu-name={architecture}",
            source,
            "-o",
            f"{source}.o",
        ]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    [registers] = re.findall(r"Used (\d+) registers", report)
    return int(registers), sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))

"""Compile the Triton kernel for a GPU that is not here."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ...state import ARRAYS, FLAG_ARRAYS, INDEX_ARRAYS, REALS, SHORT_VECTOR, SIZES
from .kernel import RUN, KernelShape, kernel_for
from .tiles import gpu_tile

# The default model on 306 individuals and 67 responses.
LUNG = KernelShape(
    tile=gpu_tile(306),
    nodes=128,
    places=SHORT_VECTOR,
    in_registers=True,
    double=False,
    flags=frozenset({"collapsed", "fit_scale", "ordered", "rounded"}),
)


def compile_for(kind: int, shape: KernelShape, capability: int) -> Any:
    """With the signature and the options of a real launch."""
    kernel = kernel_for(kind, shape)
    kinds = {name: "*i8" for name in FLAG_ARRAYS} | {name: "*i64" for name in INDEX_ARRAYS}
    kinds |= dict.fromkeys((*SIZES, *RUN), "i32") | dict.fromkeys(REALS, "fp32")
    signature = {name: kinds.get(name, "*fp64" if shape.double else "*fp32") for name in kernel.arg_names}
    aligned = {(kernel.arg_names.index(name),): [["tt.divisibility", 16]] for name in (*ARRAYS, "reals")}
    return triton.compile(
        ASTSource(kernel, signature, attrs=aligned), GPUTarget("cuda", capability, 32), shape.options
    )


def registers_and_spills(compiled: Any) -> tuple[int, int]:
    """Registers to a thread, and its bytes of stack, where spills go: as the binary itself records them."""
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    [(registers, stack)] = re.findall(r"REG:(\d+) STACK:(\d+)", report)
    return int(registers), int(stack)

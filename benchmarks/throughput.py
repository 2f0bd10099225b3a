"""The CPU backends side by side. See docs/performance.md.

Run it on an idle machine. Whatever is compared takes turns within one run.
"""

import argparse
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
import torch
from common import console
from common.console import Target
from lung_data import read_lung

from qdagx_torch._cli import timing
from qdagx_torch._threads import in_threads
from qdagx_torch.model.problem import Problem
from qdagx_torch.sampler.backends.numba import engine as numba_engine
from qdagx_torch.sampler.backends.numba.ops import as_state, row
from qdagx_torch.sampler.moves.edge import begin_sweep, edge_at
from qdagx_torch.sampler.moves.likelihood import current_slopes, edge_loss

CPU = torch.device("cpu")
Measure = tuple[Target, np.ndarray]  # and the repeats of which its value is the median


def measured(name: str, values: Any, **bounds: float) -> Measure:
    return Target(name, float(np.median(values)), **bounds), np.atleast_1d(values)


def fused(warm: timing.Warm, threads: int) -> Any:
    engine = warm.engine("numba", CPU)
    engine.threads = threads
    return engine


def twins(warm: timing.Warm) -> Any:
    """An engine whose every step is taken by a copy too, at the same time, on another core."""
    engine, copy = fused(warm, 1), fused(warm, 1)
    steps = engine.advance, copy.advance
    engine.advance = lambda *given, **named: list(in_threads(lambda step: step(*given, **named), steps))
    return engine


def lung_sweeps(problem: Problem, repeats: int) -> Iterator[Measure]:
    free, ordered = (timing.warm_up(problem, 16, "float32", CPU, ordered) for ordered in (False, True))
    engines = [fused(ordered, 1), fused(ordered, 2), fused(free, 1), twins(ordered)]
    one, two, columns, apart = 1e3 / 16 * timing.sweep_seconds(engines, repeats)
    yield measured("fused sweep under an order, ms per chain and core", one)
    yield measured("fused sweep without one, ms per chain and core", columns)
    yield measured("two cores against one", one / two, least=1.85)
    yield measured("the machine's limit: two batches that share nothing, against one", 2 * one / apart)
    torch.set_num_threads(2)
    plain, two = 1e3 / 16 * timing.sweep_seconds([ordered.engine("torch", CPU), fused(ordered, 2)], 3)
    yield measured("torch backend, ms per chain on two cores", plain)
    yield measured("fused against torch", plain / two, least=10)
    yield from check_loss(fused(ordered, 1), repeats)


def _kernel_loop(address: int, like: tuple, turns: int) -> float:
    s, total = as_state(address, like), 0.0
    edge = edge_at(s, begin_sweep(s, 0, 0, 1.0), 2, 0)
    for turn in range(turns):
        total += edge_loss(s, current_slopes(s, edge), edge, row(s, s.responses, 1), 0.3 + 1e-6 * turn)[0]
    return total


@numba.njit(fastmath=True)
def bare_loop(y: Any, theta: Any, rest: Any, up: Any, down: Any, turns: int) -> float:
    """The same check loss and no more: it does not ask if the edge is on."""
    total, zero, one = 0.0, np.float32(0), np.float32(1)
    for turn in range(turns):
        loss, threshold = zero, np.float32(0.3 + 1e-6 * turn)
        for i in range(len(y)):
            residual = rest[i] - y[i] * (theta[i] if abs(theta[i]) > threshold else zero)
            loss += residual * (up if residual > 0 else -down) - one
        total += loss
    return total


def check_loss(engine: Any, repeats: int) -> Iterator[Measure]:
    s, turns = engine.state, 200_000
    kernel = numba.njit(numba_engine.bound(_kernel_loop))
    rows, slope = s.responses.view(-1, s.padded).numpy(), np.float32(0.5 / float(s.scale[0]))
    calls = (
        lambda: kernel(engine.address(0), engine.like, turns),
        lambda: bare_loop(rows[2], rows[1], s.residual[: s.padded].numpy(), slope, slope, turns),
    )
    np.testing.assert_allclose(*(call() for call in calls), rtol=1e-3)

    def seconds(call: Any) -> float:
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    ours, bare = np.array([[seconds(call) for call in calls] for _ in range(repeats)]).T
    yield measured("check loss of one proposal, ns", 1e9 * ours / turns)
    yield measured("check loss, speed against a bare loop", bare / ours, least=0.5)
    assembly = kernel.inspect_asm(kernel.signatures[0])
    vectors = re.findall(r"\bv(?:f\w+|add|sub|mul|max)\w*ps\b.*%[yz]mm|\bf(?:mla|add|mul)\b.*\.4s", assembly)
    yield measured("vector instructions in that loop's assembly", len(vectors), least=1)


def scaling(repeats: int) -> Iterator[Measure]:
    """63 responses have ten times the 380 candidate edges of 20."""
    sizes = {"": (1000, 20), "ten times n": (10_000, 20), "ten times the edges": (1000, 63)}
    engines, held = [], []
    for n, p in sizes.values():
        warm = timing.warm_up(timing.simulated_problem(n, p, 2), 4, "float32", CPU, ordered=True)
        engines.append(fused(warm, 1))
        held.append(timing.state_bytes(engines[-1]))
    seconds = timing.sweep_seconds(engines, repeats)
    for k, name in list(enumerate(sizes))[1:]:
        yield measured(f"{name}: time", seconds[k] / seconds[0], most=12)
        yield measured(f"{name}: the sampler's memory", held[k] / held[0], most=10)


def gpu_registers() -> Iterator[Measure]:
    from qdagx_torch.sampler.backends.triton.aot import LUNG, compile_for, registers_and_spills
    from qdagx_torch.sampler.backends.triton.kernel import LANES, REVERSALS

    paper = LUNG._replace(double=True, flags=frozenset({"threshold_intercept"}))
    kernels = {
        "the default model": (LANES, LUNG, 128),
        "the paper's model": (LANES, paper, 255),
        "its reversals": (REVERSALS, paper, 255),
    }
    for capability in (80, 90):
        for name, (kind, shape, most) in kernels.items():
            registers, spills = registers_and_spills(compile_for(kind, shape, capability))
            yield measured(f"sm_{capability}, {name}: registers to a thread", registers, most=most)
            yield measured(f"sm_{capability}, {name}: bytes spilt", spills, most=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="the tidy lung data; without it, simulated data of its size"
    )
    parser.add_argument(
        "--registers", action="store_true", help="only compile the Triton kernel, and report on it"
    )
    parser.add_argument("--repeats", type=console.count, default=11)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    if arguments.registers:
        name, measures = "registers", list(gpu_registers())
    else:
        lung = (
            timing.default_problem(**read_lung(arguments.data))
            if arguments.data
            else timing.simulated_problem(306, 67, 3)
        )
        name, measures = "throughput", [*lung_sweeps(lung, arguments.repeats), *scaling(arguments.repeats)]
    table = console.target_table(target for target, _ in measures)
    console.show("LUAD" if arguments.data else name, table)
    spreads = pd.DataFrame([timing.spread("value", values) for _, values in measures])
    arguments.out.mkdir(parents=True, exist_ok=True)
    table = table.assign(**spreads, **timing.environment(CPU))
    table.to_csv(arguments.out / f"{name}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    console.run(main)

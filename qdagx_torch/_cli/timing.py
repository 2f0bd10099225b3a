"""Time the sampler's sweeps, and a whole fit, on a device."""

import platform
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
import torch

from .. import _phases
from .._fit import fit
from .._threads import thread_count
from ..data.dataset import prepare
from ..inference.assumptions import AssumptionWarning
from ..model.constraints import make_constraints
from ..model.problem import Problem, Settings, make_problem
from ..model.settings import Model
from ..posterior.convergence import within_chains
from ..posterior.diagnostics import ConvergenceWarning
from ..runtime.devices import place
from ..sampler.backends import Engine, engine_class
from ..sampler.backends.check import CPU, trial_of
from ..sampler.layout import empty_state
from ..sampler.snapshot import Snapshot, restore, take_snapshot
from ..study.simulate import simulate

_WARMUP, _TRACED = 200, 200
_REPEAT_SECONDS = 0.2


class Case(NamedTuple):
    backend: str
    dtype: str
    batch: int
    n: int
    p: int
    q: int


class Warm(NamedTuple):
    """Chains at the median after a warm-up: an empty graph would be too quick to sweep."""

    problem: Problem
    settings: Settings
    arcs: np.ndarray
    snapshot: Snapshot | None

    def engine(self, backend: str, device: torch.device) -> Engine:
        kind, chains = engine_class(backend), range(self.settings.chains)
        tile = kind.tile(len(self.problem.data.y))
        state = empty_state(self.problem, self.settings, chains, self.arcs, tile)
        if self.snapshot:
            restore(state, self.snapshot)
        return kind(state, device)


def default_problem(y: Any, x: Any = None, covariates_of: Any = None) -> Problem:
    data = prepare(y, x, covariates_of=covariates_of)
    return make_problem(data, Model(), make_constraints(data.responses))


def simulated_problem(n: int, p: int, q: int) -> Problem:
    data = simulate(n, p, q, seed=0)
    return default_problem(data.y, data.x)


def _cold(problem: Problem, batch: int, backend: str, dtype: str, ordered: bool) -> Warm:
    p = len(problem.data.responses)
    settings = Settings((0.5,), batch, 0, 1, 1, seed=0, moves="default", backend=backend, dtype=dtype)
    return Warm(problem, settings, np.triu(np.full((batch, p, p), ordered), 1), None)


def warm_up(problem: Problem, batch: int, dtype: str, device: torch.device, ordered: bool = False) -> Warm:
    """On the device's fastest backend. All share one state, so any can go on from there.

    With `ordered` the chains run under the order of the columns; otherwise they learn the directions.
    """
    fastest = place(device, "auto", [trial_of(problem, "default", dtype, ordered)])
    cold = _cold(problem, batch, fastest.backend, dtype, ordered)
    engine = cold.engine(fastest.backend, fastest.devices[0])
    for sweep, heat in enumerate(np.minimum(np.geomspace(0.1, 3, _WARMUP), 1).tolist()):
        engine.advance(sweep, [heat], measure=False)
    return cold._replace(
        settings=replace(cold.settings, warmup=_WARMUP),
        snapshot=take_snapshot(engine.state, batch, _WARMUP),
    )


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def timed(engine: Engine, first: int, sweeps: int) -> float:
    """The seconds that these sweeps take, until the device has finished them."""
    _wait_for(device := engine.state.zero.device)
    started = time.perf_counter()
    engine.advance(first, [1.0] * sweeps, measure=False)
    _wait_for(device)
    return time.perf_counter() - started


def sweep_seconds(engines: Sequence[Engine], repeats: int) -> np.ndarray:
    """(engine, repeat) seconds for one sweep of the batch. Engines take turns, so all meet the same load."""
    counts = []
    for engine in engines:
        pace = timed(engine, _WARMUP, 1)  # may compile
        pace = timed(engine, _WARMUP + 1, 1) if pace > _REPEAT_SECONDS else pace
        counts.append(max(1, round(_REPEAT_SECONDS / pace)))
    seconds = np.empty((len(engines), repeats))
    for repeat, k in np.ndindex(repeats, len(engines)):
        seconds[k, repeat] = timed(engines[k], _WARMUP + 2 + repeat * counts[k], counts[k]) / counts[k]
    return seconds


def effective_samples_per_sweep(warm: Warm, device: torch.device) -> float:
    """The median over the children of the bulk ESS of their loss, per chain and sweep."""
    backend, losses = warm.settings.backend, []
    engine = warm.engine(backend, CPU if backend == "numba" else device)
    for sweep in range(_WARMUP, _WARMUP + _TRACED):
        engine.advance(sweep, [1.0], measure=True)
        losses.append(engine.state.loss.view(engine.batch, -1).cpu().numpy().copy())
    sizes = [within_chains(series).ess_bulk for series in np.transpose(losses, (2, 1, 0))]
    return float(np.nanmedian(sizes)) / engine.batch / _TRACED


@contextmanager
def peak_memory(device: torch.device) -> Iterator[list[int]]:
    """Leaves in the list the most bytes held meanwhile: by torch on a GPU, or by the whole process."""
    peak, process, over = [0], psutil.Process(), threading.Event()

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], process.memory_info().rss)
            if over.wait(0.005):
                return

    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        over.set()
        watcher.join()
    on_host = max(peak[0], process.memory_info().rss)
    peak[0] = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else on_host


def spread(name: str, values: np.ndarray) -> dict[str, float]:
    low, median, high = np.percentile(values, (20, 50, 80)).tolist()
    return {name: median, f"{name}_p20": low, f"{name}_p80": high}


def environment(device: torch.device) -> dict[str, Any]:
    """The hardware, and the versions that bear on speed."""
    name = platform.processor() or platform.machine()
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    elif device.type != "cpu":
        name = str(device)
    elif (info := Path("/proc/cpuinfo")).exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f":{name}").partition(":")[2].strip()
    versions = {"python": platform.python_version()}
    for package in ("qdagx-torch", "torch", "numba", "triton"):
        versions[package] = next((found.version for found in metadata.distributions(name=package)), "")
    return {"device": name, "threads": thread_count(), **versions}


def measure(case: Case, device: torch.device, repeats: int) -> dict[str, Any]:
    """One row of `qdagx bench`. Rates count every chain of the batch, which runs under an order."""
    problem = simulated_problem(case.n, case.p, case.q)
    started = time.perf_counter()
    timed(_cold(problem, 1, case.backend, case.dtype, ordered=True).engine(case.backend, device), 0, 1)
    first_call = time.perf_counter() - started

    warm = warm_up(problem, case.batch, case.dtype, device, ordered=True)
    with peak_memory(device) as peak:
        engine = warm.engine(case.backend, device)
        timed(engine, _WARMUP, 1)
    [seconds] = sweep_seconds([engine], repeats)
    sweeps = case.batch / seconds
    return {
        **case._asdict(),
        **spread("sweeps_per_s", sweeps),
        **spread("edge_updates_per_s", sweeps * case.p * (case.p - 1)),
        **spread("ess_per_s", sweeps * effective_samples_per_sweep(warm, device)),
        "peak_memory_mb": peak[0] / 2**20,
        "state_mb": state_bytes(engine) / 2**20,
        "first_call_s": first_call,
        **environment(device),
    }


def fit_phases(n: int, p: int, q: int, device: torch.device, dtype: str, progress: bool) -> pd.DataFrame:
    """The wall and CPU seconds of each phase of a default fit of simulated data, and of the whole."""
    data, small = simulate(n, p, q, seed=0), simulate(60, 4, 1, seed=0)
    options: dict[str, Any] = {"seed": 0, "dtype": dtype}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", AssumptionWarning)
        warnings.filterwarnings("error", "Interrupted", UserWarning)  # a part's time would mislead
        try:
            # The first two compile, for the CPU and for the GPU.
            fit(small.y, small.x, chains=2, warmup=4, draws=4, device="cpu", progress=False, **options)
            place(device, "auto", [trial_of(default_problem(data.y, data.x), "default", dtype)], progress)
            with _phases.timed(lambda: _wait_for(device)) as spent:
                fit(data.y, data.x, device=device, progress=progress, **options)
        except UserWarning as warning:
            raise KeyboardInterrupt from warning
    table = pd.DataFrame(spent.values(), index=pd.Index(spent, name="phase"), columns=["wall_s", "cpu_s"])
    table.loc["whole fit"] = table.sum()
    return table


def state_bytes(engine: Engine) -> int:
    return sum(value.nbytes for value in engine.state if isinstance(value, torch.Tensor))

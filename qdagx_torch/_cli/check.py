"""`qdagx check`: test this machine's fastest path, time it, and say what a fit would run on."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.profile import profile_of
from ..guide.arithmetic import plain_arithmetic
from ..guide.batches import MOST_PARENTS, as_array
from ..guide.cache import ScoreCache
from ..guide.tables import make_tables
from ..runtime.devices import compiling, describe, place, triton_version
from ..runtime.interrupts import interruptibly
from ..sampler.backends.check import (
    CPU,
    Comparison,
    Trial,
    compare_decisions,
    compare_distributions,
    trial_of,
)
from .terminal import show
from .timing import environment, fit_phases, simulated_problem

_LUNG = (306, 67, 3)  # individuals, responses, covariates
_SMALL = (45, 4, 1)  # the torch backend is slow
_CHAINS, _SETS = 32, 120  # for comparing distributions, and scores


def check_machine(device: Any) -> bool:
    """Prints each result as it comes. Returns whether all passed.

    Compiling takes most of the time, so a GPU gets two kernels: the default fit's, and the same in float64.
    """
    placement = place(device, "auto")
    _show_machine()
    single = trial_of(simulated_problem(*_LUNG), "default", "float32")
    double = replace(single, dtype="float64")
    small = trial_of(simulated_problem(*_SMALL), "default", "float64")

    print("\nOn the CPU, where numba compiles the first time:", flush=True)
    checks = {
        "decisions in float64": partial(compare_decisions, small, "numba", CPU, "torch"),
        "distributions in float32, against float64": partial(_distributions, single, "numba", CPU, double),
    }
    passed = [_attempt(*check) for check in checks.items()]
    gpus = dict.fromkeys(placement.devices if placement.backend == "triton" else ())
    for gpu in gpus:
        print(f"\nOn {gpu}, {environment(gpu)['device']}:", flush=True)
        checks = {
            "decisions in float32, as before every fit": partial(_decisions, single, gpu),
            "decisions in float64": partial(_decisions, double, gpu),
            "distributions in float32, against numba": partial(_distributions, single, "triton", gpu, single),
            "the guide's scores, against the CPU": partial(_scores, single, gpu),
        }
        passed.append(all(_attempt(*check) for check in checks.items()))  # a failure may spoil the device

    placement = place(device, "auto", [single])
    on_gpu = placement.backend == "triton"
    print(f"\nA fit would run on {', '.join(map(str, placement.devices))}, with {placement.backend}.")
    print(placement.obstacle or _reason(device, on_gpu), flush=True)
    if not all(passed):
        print("\nA check FAILED, so nothing is timed.")
        if gpus and all(passed[:2]):
            print('Until it passes, give device="cpu".')
        return False
    times = [_time(one) for one in ([placement.devices[0], CPU] if on_gpu else [CPU])]
    if on_gpu:
        ratios = times[1]["wall_s"] / times[0]["wall_s"]
        shown = (f"{name} {ratios[name]:.1f}" for name in ("sampling", "whole fit") if name in ratios)
        print(f"\nThe CPU's time over the GPU's: {', '.join(shown)}.")
    else:
        print("\nGPU speed is not measured.")
    print("The device cannot be used for sampling." if placement.obstacle else "All checks passed.")
    return not placement.obstacle


def _show_machine() -> None:
    found = environment(CPU) | {"torch": torch.__version__}
    found["triton"] = found["triton"] or triton_version()
    print(f"{found.pop('device')}, threads: {found.pop('threads')}")
    print(", ".join(f"{name} {version or '(none)'}" for name, version in found.items()), flush=True)


def _reason(device: Any, on_gpu: bool) -> str:
    if on_gpu:
        return "The kernel passes the self-check that every fit makes."
    if device != "auto":
        return "That is the device that was asked for."
    if torch.version.cuda or torch.version.hip:
        return "torch finds no GPU. If there is one, check its driver and CUDA_VISIBLE_DEVICES."
    return "This build of torch has no CUDA. For an NVIDIA GPU, install one that has."


def _attempt(name: str, compare: Callable[[], Comparison]) -> bool:
    started = time.perf_counter()
    try:
        passed, finding = compare()
    except Exception as error:  # a compiler or a driver can fail in any way
        passed, finding = False, describe(error)
    seconds = time.perf_counter() - started
    print(f"  {'ok' if passed else 'FAILED':6} {name}: {finding} [{seconds:.0f} s]", flush=True)
    return passed


def _decisions(trial: Trial, gpu: torch.device) -> Comparison:
    with compiling(shown=True):
        return interruptibly(lambda: compare_decisions(trial, "triton", gpu))


def _distributions(trial: Trial, backend: str, device: torch.device, reference: Trial) -> Comparison:
    return compare_distributions(
        trial.engine(backend, device, _CHAINS, seed=1), reference.engine("numba", CPU, _CHAINS, seed=2)
    )


@plain_arithmetic()
def _scores(trial: Trial, gpu: torch.device) -> Comparison:
    """Check the guide's scores on parent sets of every size.

    Every third response is rounded, since a coarse child has another model.
    """
    problem, rng = trial.problem, np.random.default_rng(0)
    y, p = problem.data.y.copy(), len(problem.data.responses)
    y[:, ::3] = y[:, ::3].round()
    orders = (rng.permutation(p).tolist() for _ in range(_SETS))
    keys = [(h, tuple(sorted(others[: k % MOST_PARENTS]))) for k, (h, *others) in enumerate(orders)]
    data = replace(problem.data, y=y)
    ours, theirs = (
        ScoreCache(tables, problem.model, problem.constraints, lambda: None).score(as_array(keys)).scores
        for tables in (make_tables(data, profile_of(data), device) for device in (gpu, CPU))
    )
    same = np.isclose(ours, theirs, atol=0.1).all(axis=1)
    # Columns are screened in float32, so now and then a set takes other ones.
    return Comparison(bool(same.mean() >= 0.9), f"{same.sum()} of {len(same)} parent sets scored alike")


def _time(device: torch.device) -> pd.DataFrame:
    phases = fit_phases(*_LUNG, device, "float32", progress=True)
    title = "A default fit with n={}, p={} and q={}, on {}:".format(*_LUNG, device)
    show(title, phases.reset_index())
    return phases

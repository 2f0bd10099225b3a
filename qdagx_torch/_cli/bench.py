"""`qdagx bench`: the sampler's throughput, and a whole fit's time, on this machine."""

import argparse
import contextlib
import importlib.util
import os
import time
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError
from ..plots.throughput import save_throughput
from ..runtime.devices import place, warn_of_obstacles
from ..sampler.backends.check import trial_of
from .messages import end_start_up, say
from .terminal import show
from .timing import Case, environment, fit_phases, measure, simulated_problem

_SHOWN = ("sweeps_per_s", "edge_updates_per_s", "ess_per_s", "peak_memory_mb", "first_call_s")


def run_bench(arguments: argparse.Namespace) -> int:
    end_start_up()
    values: dict[str, Any] = {name: vars(arguments)[name] for name in Case._fields}
    for name, least in (("batch", 1), ("n", 10), ("p", 2), ("q", 0)):
        if min(values[name]) < least:
            raise InputError(f"--{name}: give whole numbers, {least} or more.")
    if unknown := set(values["dtype"]) - {"float32", "float64"}:
        raise InputError(f"--dtype: give float32 or float64, not {unknown.pop()!r}.")
    if arguments.repeats < 1:
        raise InputError("--repeats: give 1 or more.")
    asked = arguments.backend or ["auto", "torch"]
    device = "cpu" if "numba" in asked and arguments.device == "auto" else arguments.device
    for name in asked:
        place(device, name)  # a refusal comes before anything is written
    table_path, figure_path, fit_path = _prepare_folder(arguments)
    so_far = table_path.with_stem("bench-unfinished")  # earlier results stay until these are whole

    base = Case(**{name: (given or asked)[0] for name, given in values.items()})
    trials = [trial_of(simulated_problem(base.n, base.p, base.q), "default", base.dtype)]
    started = time.perf_counter()
    fastest = place(device, "auto", trials, progress=True)
    checking = time.perf_counter() - started
    places = [place(device, name, trials) for name in asked]
    warn_of_obstacles([fastest], stacklevel=1)
    devices = {placement.backend: placement.devices[0] for placement in places}
    values["backend"] = backends = list(devices)
    base = base._replace(backend=backends[0])
    cases = [base._replace(**{name: value}) for name, given in values.items() for value in given]
    # By default the slow backend runs the base case alone; backends that are named run every case.
    named = backends if arguments.backend else []
    cases = list(dict.fromkeys(cases + [case._replace(backend=name) for name in named for case in cases]))
    rows = []
    for number, case in enumerate(cases, 1):
        described = ", ".join(f"{name} {value}" for name, value in case._asdict().items())
        say(f"{number} of {len(cases)}: {described}")
        rows.append(measure(case, devices[case.backend], arguments.repeats))
        if case == base._replace(backend="triton"):  # the self-check has compiled its kernel
            rows[-1]["first_call_s"] += checking
        pd.DataFrame(rows).to_csv(so_far, index=False, float_format="%.5g")
    table = pd.DataFrame(rows)
    print(table[[*Case._fields, *_SHOWN]].to_string(index=False, float_format="{:.4g}".format))

    size = {"n": base.n, "p": base.p, "q": base.q}
    phases = fit_phases(base.n, base.p, base.q, fastest.devices[0], base.dtype, progress=True).reset_index()
    setting = {"backend": fastest.backend, "dtype": base.dtype, **size, **environment(fastest.devices[0])}
    phases.assign(**setting).to_csv(fit_path, index=False, float_format="%.5g")
    so_far.replace(table_path)
    show(f"A default fit with n={base.n}, p={base.p} and q={base.q}, on {fastest.backend}:", phases)
    if importlib.util.find_spec("matplotlib"):
        save_throughput(table, base._asdict(), figure_path)
        say(f"Wrote {table_path}, {fit_path} and {figure_path}.")
    else:
        say(f"Wrote {table_path} and {fit_path}.")
        say('The figure needs matplotlib: in a clone, run pip install ".[plots]"')
    return 0


def _prepare_folder(arguments: argparse.Namespace) -> list[Path]:
    paths = [arguments.out / name for name in ("bench.csv", "bench.png", "bench-fit.csv")]
    if not arguments.overwrite and (taken := [path for path in paths if path.exists()]):
        raise InputError(f"{taken[0]} exists. Name another --out, or add --overwrite.")
    with contextlib.suppress(OSError):
        arguments.out.mkdir(parents=True, exist_ok=True)
    if not arguments.out.is_dir() or not os.access(arguments.out, os.W_OK):
        raise InputError(f"--out: cannot write to {arguments.out}. Name another folder.")
    return paths

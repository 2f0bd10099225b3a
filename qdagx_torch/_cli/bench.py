"""`qdagx bench`: the sampler's throughput on this machine."""

import argparse
import contextlib
import importlib.util
import os
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError
from ..plots.throughput import save_throughput
from .terminal import say

_SHOWN = ("sweeps_per_s", "edge_updates_per_s", "ess_per_s", "peak_memory_mb", "first_call_s")


def run_bench(arguments: argparse.Namespace) -> int:
    # Importing torch takes seconds, which --help should not wait for.
    from ..sampler.devices import choose_backend, find_devices
    from ..study.throughput import Case, measure

    [device] = find_devices(arguments.device, "numba" if "numba" in (arguments.backend or ()) else "auto")
    backends = [choose_backend(name, device) for name in arguments.backend or ("auto", "torch")]
    values: dict[str, Any] = {name: vars(arguments)[name] for name in Case._fields} | {"backend": backends}
    for name, least in (("batch", 1), ("n", 10), ("p", 2), ("q", 0)):
        if min(values[name]) < least:
            raise InputError(f"--{name}: give whole numbers, {least} or more.")
    if unknown := set(values["dtype"]) - {"float32", "float64"}:
        raise InputError(f"--dtype: give float32 or float64, not {unknown.pop()!r}.")
    if arguments.repeats < 1:
        raise InputError("--repeats: give 1 or more.")
    table_path, figure_path = _prepare_folder(arguments)

    base = Case(**{name: given[0] for name, given in values.items()})
    cases = [base._replace(**{name: value}) for name, given in values.items() for value in given]
    # By default the slow backend runs the base case alone; backends that are named run every case.
    named = backends if arguments.backend else []
    cases = list(dict.fromkeys(cases + [case._replace(backend=name) for name in named for case in cases]))
    rows = []
    for number, case in enumerate(cases, 1):
        say(
            f"{number} of {len(cases)}: "
            + ", ".join(f"{name} {value}" for name, value in case._asdict().items())
        )
        rows.append(measure(case, device, arguments.repeats))
        pd.DataFrame(rows).to_csv(table_path, index=False, float_format="%.5g")
    table = pd.DataFrame(rows)
    print(table[[*Case._fields, *_SHOWN]].to_string(index=False, float_format="{:.4g}".format))
    if importlib.util.find_spec("matplotlib"):
        save_throughput(table, base._asdict(), figure_path)
        say(f"Wrote {table_path} and {figure_path}.")
    else:
        say(f'Wrote {table_path}. The figure needs matplotlib: in a clone, run pip install ".[plots]"')
    return 0


def _prepare_folder(arguments: argparse.Namespace) -> tuple[Path, Path]:
    paths = arguments.out / "bench.csv", arguments.out / "bench.png"
    if not arguments.overwrite and (taken := [path for path in paths if path.exists()]):
        raise InputError(f"{taken[0]} exists. Name another --out, or add --overwrite.")
    with contextlib.suppress(OSError):
        arguments.out.mkdir(parents=True, exist_ok=True)
    if not arguments.out.is_dir() or not os.access(arguments.out, os.W_OK):
        raise InputError(f"--out: cannot write to {arguments.out}. Name another folder.")
    return paths

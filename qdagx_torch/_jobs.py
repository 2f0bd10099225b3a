"""Check the arguments of `fit`, and make a job of them."""

import os
import secrets
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from ._cluster import Cluster
from ._errors import InputError
from .data.dataset import check_levels, prepare
from .model.constraints import make_constraints
from .model.problem import Settings, make_problem
from .model.settings import as_model
from .sampler.backends.triton_check import CPU, trial_of
from .sampler.checkpoint import check_index, read_index
from .sampler.devices import place
from .sampler.job import Job
from .sampler.memory import check_guide, most_cells
from .sampler.schedule import starts_at_guide


def make_job(given: Mapping[str, Any], cluster: Cluster | None) -> Job:
    """`given` holds every argument of `fit`. A run is refused here, before anything is written."""
    model = as_model(given["model"])
    roles = {name: given[name] for name in ("covariates_of", "adjust_for", "missing")}
    data = prepare(given["y"], given["x"], **roles)
    constraints = make_constraints(data.responses, given["order"], given["tiers"], given["forbidden"])
    find_place, asked = cluster.place if cluster else place, (given["device"], given["backend"])
    placement = find_place(*asked)
    precision, dtype, seed = "float32" if model.standardize else "float64", given["dtype"], given["seed"]
    settings = Settings(
        taus=check_levels(given["taus"], len(data.y)),
        chains=_whole("chains", given["chains"], least=1),
        warmup=_whole("warmup", given["warmup"], least=0),
        draws=_whole("draws", given["draws"], least=1),
        thin=_whole("thin", given["thin"], least=1),
        seed=secrets.randbits(32) if seed is None else _whole("seed", seed, least=0),
        moves=_one_of("moves", given["moves"], ("default", "paper")),
        backend=placement.backend,
        dtype=_one_of("dtype", precision if dtype is None else _dtype_name(dtype), ("float32", "float64")),
    )
    problem = make_problem(data, model, constraints)
    scoring, index = starts_at_guide(problem, settings), None
    if folder := _folder(given["checkpoint"]):
        index = read_index(folder)
        if index and seed is None:
            settings = replace(settings, seed=index["settings"]["seed"])
        check_index(folder, index, problem, settings, any_backend=given["backend"] == "auto")
        scoring &= not (index and index["orders"])
    if cluster or placement.backend == "triton":
        most_cells(problem, settings, [])  # a refusal should not wait for a compiler
    if placement.backend == "triton":
        trials = [trial_of(problem, settings.moves, settings.dtype)]
        if index and index["inherited"] and problem.guided:  # the arcs of format 1 may leave pairs open
            trials.append(replace(trials[0], ordered=False))
        placement = find_place(*asked, trials, given["progress"])
    job = Job(problem, replace(settings, backend=placement.backend), placement, folder)
    if cluster:
        cluster.most_cells(job)
    else:
        most_cells(problem, job.settings, job.devices)
    if scoring and cluster:
        cluster.check_guide(problem, placement.scoring)
    elif scoring and placement.scoring == CPU:  # a GPU that is too small hands over to the CPU later
        check_guide(problem, CPU)
    return job


def _folder(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not str(checkpoint) or "\0" in str(checkpoint):
        raise InputError(f"checkpoint={checkpoint!r}: give the name of a folder.")
    folder = Path(os.path.realpath(os.path.expanduser(checkpoint)))
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not existing.is_dir():
        raise InputError(f"checkpoint={str(checkpoint)!r}: {existing} is a file. Name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"checkpoint={str(checkpoint)!r}: cannot write to {existing}. Name another folder.")
    return folder


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r}: give a whole number, {least} or more.")
    return int(value)


def _one_of(name: str, value: Any, choices: tuple[str, str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f'{name}={value!r}: give "{choices[0]}" or "{choices[1]}".')
    return value


def _dtype_name(dtype: Any) -> str:
    """torch's and numpy's dtypes serve as well as their names."""
    return getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")

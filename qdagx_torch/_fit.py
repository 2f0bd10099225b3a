"""`fit`: check the arguments, then sample."""

import inspect
import os
import secrets
from collections.abc import Hashable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import torch
from tqdm.auto import tqdm

from ._errors import InputError
from .data.levels import check_levels
from .data.prepare import prepare
from .model.constraints import make_constraints
from .model.design import fit_design
from .model.settings import Model, as_model
from .posterior.diagnostics import warn_if_unreliable
from .posterior.fit import Fit
from .sampler.devices import choose_backend, find_devices
from .sampler.problem import Problem, Settings
from .sampler.run import run


def fit(
    y: Any,
    x: Any = None,
    *,
    taus: float | Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
    covariates_of: Mapping[Hashable, Sequence[Hashable]] | None = None,
    adjust_for: Sequence[Hashable] | None = None,
    model: str | Model = "default",
    order: Sequence[Hashable] | None = None,
    tiers: Sequence[Sequence[Hashable]] | None = None,
    forbidden: Sequence[tuple[Hashable, Hashable]] | None = None,
    missing: str = "error",
    chains: int = 16,
    warmup: int = 200,
    draws: int = 100,
    thin: int = 4,
    moves: str = "default",
    seed: int | None = None,
    device: Any = "auto",
    backend: str = "auto",
    dtype: Any = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Fit:
    """Learn a directed acyclic graph for each individual and quantile level.

    Args:
        y: Individuals x responses: a DataFrame, an array, a tensor or a file's path.
        x: Individuals x covariates. None fits one graph for everyone.
        taus: One quantile level, or many.
        covariates_of: For each response, the columns of `x` on which the edges into it may depend.
            By default all columns serve every response.
        adjust_for: Columns of `x`, such as batch or purity, that enter the intercepts only.
        model: "default", "paper" or a `Model`.
        order: All the responses, causes first, if that is known.
        tiers: Groups of responses, earlier ones first. No path leads from a later group to an earlier one.
        forbidden: (parent, child) pairs that are never an edge.
        missing: "error" refuses missing values; "drop" leaves out the individuals who have any.
        chains: Independent chains for each level. Each carries one draw of the edges' directions.
        warmup, draws, thin: Each level runs `warmup + draws * thin` sweeps and keeps `draws` of them.
            Before that, each chain's guide runs a fixed multiple of `warmup`.
        moves: "default", or "paper" for the paper's own, which mix far more slowly.
        seed: The same seed gives the same draws. By default one is drawn; the fit stores it.
        device: "auto", "cpu", "cuda", "cuda:1", or a list of devices to spread the chains over.
        backend: "auto", "torch" (any device), "numba" (fused, CPU) or "triton" (fused, CUDA).
        dtype: "float32" or "float64". By default float32, unless the model does not standardise.
        cluster: The address of a Ray cluster to run on.
        checkpoint: A folder in which to keep the run's progress. The same call again resumes from it.
        progress: Show a progress bar on standard error.

    Raises:
        InputError: Before any sampling, if the data or an argument cannot be used.
    """
    problem, settings, devices = _plan(dict(locals()))
    fitted = Fit(run(problem, settings, devices[0], progress))
    warn_if_unreliable(fitted)
    return fitted


def fit_many(
    jobs: Sequence[Mapping[str, Any]], *, cluster: str | None = None, progress: bool = True
) -> Iterator[tuple[int, Fit]]:
    """Fit many data sets: yield `(index, fit)` for each job, a dict of `fit`'s arguments, as it finishes."""
    plans = []
    for job in jobs:
        bound = inspect.signature(fit).bind(**job)
        bound.apply_defaults()
        plans.append(_plan(bound.arguments))
    return (
        (index, Fit(run(problem, settings, devices[0], False)))
        for index, (problem, settings, devices) in enumerate(tqdm(plans, disable=not progress))
    )


def _plan(given: Mapping[str, Any]) -> tuple[Problem, Settings, list[torch.device]]:
    model = as_model(given["model"])
    roles = {name: given[name] for name in ("covariates_of", "adjust_for", "missing")}
    data = prepare(given["y"], given["x"], **roles)
    constraints = make_constraints(data.responses, given["order"], given["tiers"], given["forbidden"])
    devices = find_devices(given["device"])
    precision, dtype, seed = "float32" if model.standardize else "float64", given["dtype"], given["seed"]
    settings = Settings(
        taus=check_levels(given["taus"], len(data.y)),
        chains=_whole("chains", given["chains"], least=1),
        warmup=_whole("warmup", given["warmup"], least=0),
        draws=_whole("draws", given["draws"], least=1),
        thin=_whole("thin", given["thin"], least=1),
        seed=secrets.randbits(32) if seed is None else _whole("seed", seed, least=0),
        moves=_one_of("moves", given["moves"], ("default", "paper")),
        backend=choose_backend(given["backend"], devices[0]),
        dtype=_one_of("dtype", precision if dtype is None else _dtype_name(dtype), ("float32", "float64")),
    )
    design = fit_design(data.y, data.x, data.covariates_of, data.adjust_for, model)
    return Problem(data, model, design, constraints), settings, devices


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

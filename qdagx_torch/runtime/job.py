"""Check the arguments of `fit`, and make a job of them."""

import os
import secrets
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import torch
from tqdm.auto import tqdm

from .._errors import InputError
from ..data.dataset import check_levels
from ..data.roles import as_labels
from ..draws import Result
from ..model import options
from ..model.constraints import make_constraints, without_parents
from ..model.derived import with_derived_apart
from ..model.problem import Problem, Settings, make_problem
from ..model.settings import Model, as_model
from ..sampler.backends.check import Trial, trial_of
from ..sampler.layout import is_collapsed
from ..sampler.schedule import guide_warmup, level_schedule, starts_at_guide
from ..storage.digests import Digests, option_digests, table_digests
from ..storage.index import Call, Resumption, recipe_in, resumption
from ..storage.pieces import Walkers
from .devices import Placement
from .headroom import check_covariates, check_width
from .memory import most_walkers

_GUIDE_WORK = 4  # on the progress bar, the orders count as this many warm-ups of each chain


@dataclass(frozen=True)
class Job:
    """A checked call of `fit`. `earlier` is the result that it extends. `digests` serve its checkpoint."""

    problem: Problem
    settings: Settings
    placement: Placement
    checkpoint: Path | None = None
    earlier: Result | None = None
    digests: Digests = field(default_factory=dict)

    @property
    def devices(self) -> tuple[torch.device, ...]:
        return self.placement.devices

    @property
    def guide_work(self) -> int:
        sweeps = _GUIDE_WORK * self.settings.chains * max(1, guide_warmup(self.settings))
        return sweeps * starts_at_guide(self.problem, self.settings)

    @property
    def work(self) -> int:
        sweeps = level_schedule(self.problem, self.settings).sweeps
        return self.guide_work + Walkers.all_of(self.settings).size * sweeps


class Hardware(Protocol):
    """This machine, or a cluster."""

    def place(
        self, device: Any, backend: Any, trials: Sequence[Trial] = (), progress: bool = False
    ) -> Placement:
        """What a fit runs on. The Triton kernel must pass the `trials` on every device."""

    def check_memory(self, job: Job, scoring: bool) -> None:
        """Raises `InputError` if there is no room for the levels, or with `scoring` for the guide."""

    def run(
        self, jobs: Sequence[Job], bar: tqdm, *, partial: bool
    ) -> Generator[tuple[int, Result], None, None]:
        """Each job's place and result, as it finishes.

        Ctrl-C saves the checkpoints. Then, with `partial`, a single job gives its draws so far, if any.
        """


def make_job(arguments: Mapping[str, Any], hardware: Hardware) -> Job:
    """Check the arguments of `fit` and build the problem. Any refusal comes before anything is written."""
    given = SimpleNamespace(**arguments)
    model = as_model(given.model)
    usual = default_lengths(model, given.moves, given.chains, given.checkpoint)
    vars(given).update({name: count for name, count in usual.items() if arguments[name] is None})
    given.taus = as_labels(given.taus)  # an iterator is read only once
    size: dict[str, Any] = {"taus": given.taus, "chains": given.chains}
    barred = any(rule is not None for rule in (given.tiers, given.forbidden, given.interventions))
    folder = _folder(given.checkpoint)
    recipe = recipe_in(folder)
    prepared = recipe.prepared(
        given.y,
        given.x,
        covariates_of=given.covariates_of,
        adjust_for=given.adjust_for,
        missing=given.missing,
        interventions=given.interventions,
        layer=given.layer,
        groups=given.groups,
        timed=isinstance(given.lags, Integral) and int(given.lags) > 0,
        check_width=partial(check_width, **size, local=given.cluster is None),
        check_covariates=partial(check_covariates, **size, draws=given.draws, barred=barred),
    )
    data = recipe.transformed(prepared, model.standardize, given.transform, given.lags, given.hidden_factors)
    data = options.with_interactions(data, given.interactions)
    known = given.order, given.tiers, given.forbidden, given.required
    stated = make_constraints(data.responses, *known, len(data.responses) - len(data.given_responses))
    constraints = without_parents(stated, data.responses, data.set_for_all)
    guided = model.guide and recipe.trusts_guide and not (constraints.ordered and given.moves == "paper")
    data, factors = recipe.adjusted(data, constraints.allowed, given.hidden_factors, guided)
    placement = hardware.place(given.device, given.backend)
    settings = _settings(given, model, len(data.y), placement.backend)
    problem = replace(make_problem(data, model, constraints), hidden_factors=factors)
    problem = with_derived_apart(problem) if guided else problem
    resumed, digests = Resumption(problem, settings), {}
    if folder:
        digests = table_digests(prepared, stated)
        digests |= option_digests(prepared, data.shaping, given.hidden_factors)
        call = Call(digests, problem, settings)
        resumed = resumption(folder, call, any_seed=given.seed is None, any_backend=given.backend == "auto")
    problem, settings, has_orders, leaves_pairs_open = resumed
    if placement.backend == "triton":
        most_walkers(problem, settings, [])  # a refusal should not wait for a compiler
        trials = [trial_of(problem, settings.moves, settings.dtype)]
        if leaves_pairs_open:
            trials.append(replace(trials[0], ordered=False))
        placement = hardware.place(given.device, given.backend, trials, given.progress)
    job = Job(problem, replace(settings, backend=placement.backend), placement, folder, digests=digests)
    hardware.check_memory(job, starts_at_guide(problem, settings) and not has_orders)
    return job


def default_lengths(model: Model, moves: str, chains: Any, checkpoint: Any) -> dict[str, int]:
    """The default warm-up, draws and thinning.

    Chains that start from the guide's parents, and add or drop an edge in one jump, need far fewer sweeps.
    Fewer of them run longer, so that a level still has enough draws.
    """
    if model.guide and is_collapsed(model, moves) and recipe_in(_folder(checkpoint)).trusts_guide:
        return {"warmup": 30, "draws": min(max(640 // _whole("chains", chains, least=1), 40), 100), "thin": 3}
    return {"warmup": 250, "draws": 100, "thin": 5}


def _settings(given: SimpleNamespace, model: Model, individuals: int, backend: str) -> Settings:
    dtype = given.dtype if given.dtype is not None else "float32" if model.standardize else "float64"
    return Settings(
        taus=check_levels(given.taus, individuals),
        chains=_whole("chains", given.chains, least=1),
        warmup=_whole("warmup", given.warmup, least=0),
        draws=_whole("draws", given.draws, least=1),
        thin=_whole("thin", given.thin, least=1),
        seed=_seed(given.seed),
        moves=_one_of("moves", given.moves, ("default", "paper")),
        backend=backend,
        dtype=_one_of("dtype", _dtype_name(dtype), ("float32", "float64")),
    )


def _seed(seed: Any) -> int:
    """The seed as a whole number, which the fit can store. A generator supplies one."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4), "little")
    return secrets.randbits(32) if seed is None else _whole("seed", seed, least=0)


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
    """The name of a dtype, which may be given as torch's, as numpy's or as text."""
    return getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")

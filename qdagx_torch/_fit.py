"""`fit` and `fit_many`."""

import inspect
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from ._answers import Fit
from ._errors import InputError
from ._phases import phase
from .inference.assumptions import warn_of_findings
from .model.problem import DEFAULT_CHAINS, DEFAULT_FACTORS, DEFAULT_TAUS
from .model.settings import Model
from .posterior.diagnostics import warn_if_unreliable
from .runtime.cluster import connect
from .runtime.devices import warn_of_obstacles
from .runtime.interrupts import Interrupt
from .runtime.job import Hardware, Job, make_job
from .runtime.run import progress_bar, warn_if_cut_short


def fit(
    y: Any,
    x: Any = None,
    *,
    layer: str | None = None,
    taus: float | Sequence[float] = DEFAULT_TAUS,
    covariates_of: Mapping[Any, Sequence[Hashable]] | None = None,
    adjust_for: Sequence[Hashable] | None = None,
    model: str | Model = "default",
    order: Sequence[Hashable] | None = None,
    tiers: Sequence[Sequence[Hashable]] | None = None,
    forbidden: Sequence[tuple[Hashable, Hashable]] | None = None,
    required: Sequence[tuple[Hashable, Hashable]] | None = None,
    interventions: Any = None,
    missing: str = "error",
    transform: str | Mapping[Any, str] | None = None,
    interactions: Sequence[tuple[Hashable, Hashable]] | None = None,
    lags: int = 0,
    groups: Any = None,
    hidden_factors: int | str = DEFAULT_FACTORS,
    chains: int = DEFAULT_CHAINS,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    moves: str = "default",
    seed: int | np.random.Generator | None = None,
    device: Any = "auto",
    backend: str = "auto",
    dtype: Any = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Fit:
    """Learn a directed acyclic graph for each individual and quantile level.

    Args:
        y: Individuals x responses: a DataFrame, an array, a tensor, an AnnData or a file's path.
        x: Individuals x covariates. None fits one graph for everyone. Beside an AnnData, it may be a
            list of columns of its obs.
        layer: The layer of an AnnData that holds the responses; by default its X.
        taus: One quantile level, or many.
        covariates_of: For each response, the columns of `x` on which the edges into it may depend.
            By default all columns serve every response.
        adjust_for: Columns of `x`, such as batch or purity, that enter the intercepts only.
        model: "default", "paper" or a `Model`.
        order: All the responses, causes first, if that is known.
        tiers: Groups of responses, earlier ones first. No path leads from a later group to an earlier one.
        forbidden: (parent, child) pairs that are never an edge.
        required: (parent, child) pairs that are an edge for everyone, in every draw.
        interventions: Individuals x responses, True where that value was set from outside.
        missing: "error" refuses missing values; "drop" leaves out the individuals who have any; "impute"
            draws them for each chain.
        transform: "log", "log1p", "rank" (normal scores), or {response: one of these}. Strengths are then
            on that scale; predictions come back in the user's units.
        interactions: Pairs of columns of `x` that act together.
        lags: The rows are a time series, and this many earlier steps may hold parents, labelled like
            "A (lag 1)". Rows are sorted by their dates or times; without any, give the oldest first.
        groups: A label for each row, or the name of a column of `x`. Rows with one label are not independent.
        hidden_factors: How many unmeasured causes of most responses to allow for. "auto" takes as many as
            the data show, and none under `interventions`; left at that default, also none without a guide.
        chains: Independent chains for each level. All run under the order that the guide decides.
        warmup, draws, thin: Each level runs `warmup + draws * thin` sweeps and keeps `draws` of them.
            By default they are 30, 40 and 3, with up to 100 draws if there are fewer than 16 chains. Without
            a guide, or with the paper's moves or flat prior, they are 250, 100 and 5.
            `warmup` also sets how long the guide draws orders.
        moves: "default", or "paper" for the paper's own, which mix far more slowly.
        seed: The same seed gives the same draws. By default one is drawn, as it is from a numpy
            Generator; the fit stores it.
        device: "auto", "cpu", "cuda", "cuda:1", or a list of devices to spread the chains over.
        backend: "auto", "torch" (any device), "numba" (fused, CPU) or "triton" (fused, CUDA). "auto" takes
            Triton where it works, and else numba, with a warning if that leaves a GPU unused.
        dtype: "float32" or "float64". By default float32, unless the model does not standardise.
        cluster: The address of a Ray cluster to run on: "HOST:PORT".
        checkpoint: A folder in which to keep the run's progress. The same call again resumes from it.
        progress: Show progress on standard error: a bar, or a few plain lines if that is no terminal.

    Returns:
        The fit. After Ctrl-C it holds the draws so far, and a warning says how many.

    Raises:
        InputError: Before any sampling, if the data or an argument cannot be used, or memory is short.
        KeyboardInterrupt: After Ctrl-C, if there are no draws yet.
    """
    given = dict(locals())  # which here are the arguments and nothing else
    with ExitStack() as stack:
        with connect(cluster) as hardware:
            with phase("preparing"):
                job = make_job(given, hardware)
            warn_of_obstacles([job.placement], stacklevel=2)
            interrupt = stack.enter_context(Interrupt())
            with progress_bar([job], progress) as bar:
                [(_, result)] = hardware.run([job], bar, partial=True)
        fitted = Fit(result)
        if warn_if_cut_short(job, result, stacklevel=2):
            return fitted
        if not interrupt.asked:  # after Ctrl-C, nobody wants to wait for diagnostics
            with interrupt.abandoning(), phase("diagnostics"):
                warn_of_findings(fitted._findings)
                warn_if_unreliable(fitted._verdicts)
        if interrupt.asked:
            warnings.warn("Interrupted: this fit has all its draws. Check its diagnostics().", stacklevel=2)
        return fitted


def fit_many(
    jobs: Sequence[Mapping[str, Any]], *, cluster: str | None = None, progress: bool = True
) -> Iterator[tuple[int, Fit]]:
    """Fit many data sets, one after another on this machine, or side by side on a cluster.

    Args:
        jobs: For each fit, a dict of the arguments of `fit`.
        cluster: The address of a Ray cluster to run on: "HOST:PORT".
        progress: Show one progress bar over all the jobs. A job's own `progress` has no effect.

    Returns:
        An iterator of `(index, fit)`, in order of completion. Sampling goes on as it is consumed. Ctrl-C
        saves the jobs' checkpoints and raises `KeyboardInterrupt`: every fit that is yielded is complete.

    Raises:
        InputError: From this call, before any sampling, if any job cannot be used.
    """
    fits = _fit_many(jobs, cluster, progress)
    next(fits)
    return fits


def _fit_many(given: Any, cluster: str | None, progress: bool) -> Iterator[Any]:
    """Yields None once the jobs are checked. From then on, dropping the iterator closes the connection."""
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        raise InputError('jobs must be a list of dicts of the arguments of fit, like [{"y": y, "x": x}].')
    with connect(cluster) as hardware:
        jobs = [_job_among_many(*numbered, cluster, hardware, progress) for numbered in enumerate(given)]
        owners: dict[object, int] = {}
        for index, job in enumerate(jobs):
            if job.checkpoint and (first := owners.setdefault(job.checkpoint, index)) != index:
                raise InputError(f"jobs[{first}] and jobs[{index}] share a checkpoint. Give each a folder.")
        warn_of_obstacles([job.placement for job in jobs], stacklevel=3)
        yield None
        with (
            progress_bar(jobs, progress and bool(jobs)) as bar,
            closing(hardware.run(jobs, bar, partial=False)) as results,
        ):
            for index, result in results:
                fitted = Fit(result)
                warn_of_findings(fitted._findings)
                warn_if_unreliable(fitted._verdicts)
                yield index, fitted
                del fitted, result  # the next job may need the memory


def _job_among_many(
    index: int, arguments: Any, cluster: str | None, hardware: Hardware, progress: bool
) -> Job:
    if not isinstance(arguments, Mapping):
        raise InputError(f'jobs[{index}] must be a dict of the arguments of fit, like {{"y": y, "x": x}}.')
    try:
        bound = inspect.signature(fit).bind(**arguments)
    except TypeError as error:
        raise InputError(f"jobs[{index}]: {error}. A job holds the arguments of fit.") from None
    bound.apply_defaults()
    if bound.arguments["cluster"] not in (None, cluster):
        raise InputError(f"jobs[{index}] names a cluster. Give cluster= to fit_many itself.")
    try:
        return make_job(bound.arguments | {"progress": progress, "cluster": cluster}, hardware)
    except InputError as error:
        raise InputError(f"jobs[{index}]: {error}") from None

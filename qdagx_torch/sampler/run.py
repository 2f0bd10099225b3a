"""The run loop."""

from dataclasses import replace

import torch
from tqdm.auto import tqdm

from .batch import Batch, Saved, work_per_chain
from .draws import Result
from .problem import Problem, Settings


def run(
    problem: Problem, settings: Settings, device: torch.device, progress: bool, saved: Saved | None = None
) -> Result:
    batch = Batch(problem, settings, range(settings.chains), device, saved)
    total = settings.chains * work_per_chain(problem, settings)
    with tqdm(
        total=total, initial=batch.work_done, unit=" sweeps", unit_scale=True, disable=not progress
    ) as bar:
        while not batch.done:
            batch.step()
            bar.set_description("guide" if batch.guiding else "levels", refresh=False)
            bar.update(batch.work_done - bar.n)
    return batch.result()


def extend(result: Result, draws: int, *, device: str = "auto", progress: bool = True) -> Result:
    """The result that the same run would have given with `draws` more draws."""
    settings = replace(result.settings, draws=result.settings.draws + draws)
    saved = Saved(result.guide, result.levels, result.arcs, result.state)
    return run(result.problem, settings, torch.device("cpu" if device == "auto" else device), progress, saved)

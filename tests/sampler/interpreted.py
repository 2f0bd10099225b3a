"""Run the real Triton kernel under Triton's interpreter, which must be chosen before Triton is imported."""

import functools
import warnings

import numpy as np
from triton.runtime import interpreter

import qdagx_torch as qd
from qdagx_torch.sampler.backends.triton import tiles
from tests.sampler.old_interpreter import mend_index
from tests.sampler.problems import assert_same_course, problem

BOTH = ("torch", "triton")
LOOSE = qd.Model(power=0.05, edge_odds=2.0)  # so that a few sweeps accept every kind of move
ONE = {"chains": (0,), "taus": (0.3,)}


def patch_once_for_each_launch():
    """The interpreter patches Triton's language anew on every call, which takes most of its time."""
    patch, launch = interpreter._patch_lang, interpreter.GridExecutor.__call__
    seen = {}

    def once(function):
        key = function.__module__.startswith("qdagx_torch") or function.__module__
        if key not in seen:
            seen[key] = patch(function)
        return seen[key]

    @functools.wraps(launch)
    def fresh(*args, **kwargs):
        seen.clear()
        return launch(*args, **kwargs)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = once, fresh


def main():
    warnings.simplefilter("ignore")
    mend_index()
    patch_once_for_each_launch()
    counts = assert_same_course(problem(20, 3, model=LOOSE), BOTH, 4, **ONE)
    lanes = {"ordered": True, "stride": 3, "chains": (0, 2), "taus": (0.3,)}
    counts += assert_same_course(problem(20, 3, model=LOOSE), BOTH, 3, **lanes)
    counts += assert_same_course(
        problem(65, 4, "ragged", LOOSE, gaps=True), BOTH, 3, dtype="float32", **lanes | ONE
    )
    counts += assert_same_course(problem(17, 2, model=qd.Model.paper()), BOTH, 3, **ONE)
    counts += assert_same_course(
        problem(17, 2, "adjusted"), BOTH, 1, moves="paper", taus=(0.3, 0.6), chains=(0,)
    )
    tiles.LARGEST_TILE = 32
    counts += assert_same_course(
        problem(45, 4, "ragged", LOOSE, gaps=True, required=[(2, 0)]), BOTH, 3, **ONE
    )
    counts += assert_same_course(problem(33, 3, "none", LOOSE), BOTH, 3, dtype="float32", **lanes | ONE)
    assert np.all(counts[:, 1] > 0), counts
    print("followed", counts[:, 0].sum())


if __name__ == "__main__":
    main()

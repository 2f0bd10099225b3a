"""Take the default fit's engine through Triton's own launch code, up to the binary, without a GPU."""

import json
from dataclasses import replace
from types import SimpleNamespace

import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

import qdagx_torch as qd
from qdagx_torch._cli.timing import simulated_problem
from qdagx_torch.sampler.backends.check import CPU, trial_of


def launches(trial, instead):
    """What `instead` returns, in place of each launch."""
    outcomes = []
    JITFunction.run = lambda *arguments, **options: outcomes.append(instead(*arguments, **options))
    trial.engine("triton", CPU).advance(0, [1.0], measure=True)
    return outcomes


def main():
    target, run = GPUTarget("cuda", 80, 32), JITFunction.run
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: 0, get_current_stream=lambda _: 0, get_current_target=lambda: target
        )
    )

    def compiled(*arguments, **options):
        kernel = run(*arguments, **options | {"warmup": True})
        return kernel.metadata.target.arch, len(kernel.asm["cubin"])

    def cache_key(kernel, *arguments, grid, **options):
        return kernel.cache_key, repr(options)

    lung = simulated_problem(306, 67, 3)
    default = trial_of(lung, "default", "float32")
    paper = trial_of(replace(lung, model=qd.Model.paper()), "default", "float32")
    variants = default, replace(default, ordered=False), replace(default, moves="paper"), paper
    keys = {frozenset(launches(trial, cache_key)) for trial in variants}
    report = {"version": triton.__version__, "variants": len(variants), "keys": len(keys)}
    print(json.dumps(report | {"binaries": sorted(set(launches(default, compiled)))}))


if __name__ == "__main__":
    main()

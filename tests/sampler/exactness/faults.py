"""Mistakes that a sampler could well hold, planted by patching, to show that the checks can fail."""

import contextlib
import sys
from unittest import mock

import numba

from qdagx_torch.sampler.backends.numba import engine as numba_engine
from qdagx_torch.sampler.moves import priors, refit, reversal
from qdagx_torch.sampler.moves.edge import weight_of
from qdagx_torch.sampler.moves.ops import get, log, where
from qdagx_torch.sampler.moves.priors import threshold_log_ratio


def _without_jacobian(s, new, old):
    return threshold_log_ratio(s, new, old) - log(new / old)


def _keep_old_residual(s, array, index, values, mask):
    pass


def _ignore_stretch(s, block, stretch):
    return 0.0 * stretch


def _sign_as_printed(xi, chance):
    return where(chance < 1.0 / (1.0 + xi), 1.0, xi * 0.0 - 1.0)


def _transposed_weight(s, parent, child):
    return get(s.edge_weights, parent * s.p + child)


def _users(function):
    modules = [
        module for name, module in sys.modules.items() if name.startswith("qdagx_torch.sampler.moves.")
    ]
    return [module for module in modules if vars(module).get(function.__name__) is function]


# name: (the modules to patch, the function to replace in them, its replacement)
FAULTS = {
    "missing Jacobian": (_users(threshold_log_ratio), "threshold_log_ratio", _without_jacobian),
    "stale residual": ([refit], "put_row", _keep_old_residual),
    "wrong reversal ratio": ([reversal], "_carry_log_ratio", _ignore_stretch),
    "transposed offset": (_users(weight_of), "weight_of", _transposed_weight),
    "typo in m": (_users(priors.draw_sign), "draw_sign", _sign_as_printed),
}


@contextlib.contextmanager
def planted(name):
    """Both backends hold the fault. numba compiles its kernel if it is run, and never caches it."""
    modules, attribute, replacement = FAULTS[name]
    with contextlib.ExitStack() as patches:
        # Only functions of the package are compiled.
        patches.enter_context(mock.patch.object(replacement, "__module__", priors.__name__))
        for module in modules:
            patches.enter_context(mock.patch.object(module, attribute, replacement))
        kernel = numba.njit(numba_engine.bound(numba_engine._run_units), nogil=True, error_model="numpy")
        patches.enter_context(mock.patch.object(numba_engine, "KERNEL", kernel))
        yield

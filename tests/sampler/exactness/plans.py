"""Which check runs on which case, in the quick set and in the long one."""

from collections.abc import Callable
from typing import NamedTuple

from tests.sampler.exactness.cases import CASES
from tests.sampler.exactness.checks import (
    calibration,
    fit_follows_its_orders,
    geweke,
    posterior_is_kept,
    posterior_is_reached,
    prior_is_kept,
    prior_is_reached,
)


class Run(NamedTuple):
    check: Callable
    case: str
    options: tuple[str, ...]  # the backend and the dtype, where the check has a choice
    effort: int

    def __str__(self):
        return "-".join([self.check.__name__, self.case, *self.options])

    def scores(self, seed=0, times=1):
        return self.check(CASES[self.case], self.effort * times, seed, *self.options)


def _runs(check, cases, *options, effort=1):
    return [Run(check, case, options, effort) for case in cases.split()]


_MIXING = (
    "orders orders-plain orders-dense level level-plain level-dense level-ordered level-arcs "
    "paper paper-plain"
)
_PLAIN = "orders-plain level-plain level-ordered-plain level-arcs-plain paper-plain"
_STAGES = "orders level level-ordered level-arcs paper paper-moves"

QUICK = [
    *_runs(prior_is_kept, "orders-paper-moves level-arcs paper", "numba"),
    *_runs(prior_is_kept, "orders-plain paper-moves", "torch"),
    *_runs(prior_is_reached, "level"),
    *_runs(posterior_is_reached, f"{_MIXING} default-plain"),
    *_runs(posterior_is_reached, "level-plain", "torch"),
    *_runs(posterior_is_kept, "orders orders-paper-moves paper-moves paper-ordered", "numba"),
    *_runs(posterior_is_kept, "orders level paper", "numba", "float32"),
    *_runs(posterior_is_kept, "orders level-arcs paper paper-moves", "torch"),
    *_runs(posterior_is_kept, "level", "torch", "float32"),
    *_runs(fit_follows_its_orders, "orders-plain"),
    *_runs(geweke, _STAGES),
    *_runs(calibration, _PLAIN),
]

LONG = [
    *_runs(prior_is_kept, "orders-paper-moves level-arcs paper-moves", "numba", effort=2),
    *_runs(prior_is_kept, "orders", "torch"),
    *_runs(prior_is_reached, "orders paper"),
    *_runs(posterior_is_reached, _MIXING, effort=2),
    *_runs(posterior_is_reached, "orders-plain", "torch"),
    *_runs(posterior_is_kept, "orders-paper-moves paper-moves paper-ordered", "numba", effort=2),
    *_runs(posterior_is_kept, "orders paper", "numba", "float32", effort=2),
    *_runs(posterior_is_kept, "orders-dense orders-paper-moves level-ordered", "torch"),
    *_runs(fit_follows_its_orders, "orders-plain"),
    *_runs(geweke, f"{_STAGES} orders-dense orders-paper-moves paper-ordered", effort=2),
    *_runs(calibration, _PLAIN, effort=2),
    *_runs(calibration, "orders level-ordered level-arcs"),
]

# A fault in torch costs no compilation, so the quick set plants them there.
QUICK_FAULTS = {
    "missing Jacobian": Run(prior_is_kept, "level-plain", ("torch",), 2),
    "stale residual": Run(posterior_is_kept, "level-plain", ("torch",), 2),
    "wrong reversal ratio": Run(prior_is_kept, "level-plain", ("torch",), 2),
    "transposed offset": Run(prior_is_kept, "orders-plain", ("torch",), 2),
    "typo in m": Run(prior_is_kept, "paper-ordered", ("torch",), 2),
}


def _against(case):
    return [
        *_runs(prior_is_kept, case, "numba"),
        *_runs(posterior_is_kept, case, "numba"),
        *(_runs(posterior_is_reached, case, effort=2) if CASES[case].mixes else []),
        *_runs(geweke, case, effort=2),
        *(_runs(calibration, case, effort=6) if CASES[case].mixes else []),
    ]


LONG_FAULTS = {
    "missing Jacobian": _against("level-plain"),
    "stale residual": _against("level-plain"),
    "wrong reversal ratio": _against("level-plain"),
    "transposed offset": _against("orders-plain"),
    "typo in m": _against("paper-ordered"),
}

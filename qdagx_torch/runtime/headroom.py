"""How much memory is free, and refusing a fit for want of it, without waiting for torch to load."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import psutil

from .. import _cgroups
from .._errors import InputError
from ..data.roles import as_labels

SPARSE_PARENTS = 4  # a child's mean number of parents under a sparse prior: not known before sampling
_WIDE = 1000  # with fewer responses the full estimate is quick, and its advice is better
MANY_COVARIATES = 100  # for one response. So many are a whole assay, and likelier a mistake than a plan.
_SMALLER_PROBLEM = "Fit fewer responses, covariates or individuals"


def check_width(p: int, *, taus: Any, chains: Any, local: bool) -> None:
    """Refuse `p` responses if the arrays with an entry for each pair of them would alone fill the memory.

    This is the part of `memory.estimate` that is known before the table is read. The arguments are unchecked.
    """
    if p < _WIDE:
        return
    least = p * p * (2 * _count(chains) * (len(as_labels(taus)) + 1) + 54 * local)
    if least > (free := host_bytes()):
        remedy = f"Fit fewer responses than these {round(p, -2):,} or so"
        if p * p * (4 + 54 * local) <= free:
            remedy += ", or lower chains or the number of taus"
        raise too_large(least, free, "memory or more", remedy)


def check_covariates(counts: Sequence[int], *, taus: Any, chains: Any, draws: Any, barred: bool) -> None:
    """Refuse these numbers of covariates, one for each response, if their draws would alone fill the memory.

    Like `check_width`, a part of `memory.estimate`, where a covariate adds at least 6 bytes to an intercept
    and to an edge. Edges do not count if some may be `barred`.
    """
    if max(counts) < MANY_COVARIATES:
        return
    parents = 0 if barred else min((len(counts) - 1) // 2, SPARSE_PARENTS)
    least = 6 * sum(counts) * (1 + parents) * len(as_labels(taus)) * _count(chains) * _count(draws)
    if least > (free := host_bytes()):
        raise too_large(least, free, "memory or more", fewer_covariates(max(counts)))


def _count(unchecked: Any) -> int:
    return int(unchecked) if isinstance(unchecked, Integral) else 1


def fewer_covariates(count: int) -> str:
    return (
        f"A response has {count:,} covariates. Give fewer, name each response's own in covariates_of "
        "(--covariates-of), or lower draws, chains or the number of taus"
    )


def too_large(least: int, free: int, what: str, remedy: str = _SMALLER_PROBLEM) -> InputError:
    return InputError(
        f"This fit needs about {_size(least)} of {what}, even in pieces, but {_size(free)} is free. "
        f"{remedy}; or use a machine with more memory."
    )


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def host_bytes() -> int:
    """The least that the machine, the control group (a container, a Slurm job) and `ulimit` leave."""
    return max(0, min(psutil.virtual_memory().available, *_cgroups.free_bytes(), *_ulimit_bytes(), 2**62))


def _ulimit_bytes() -> Iterator[int]:
    if not psutil.LINUX:  # other systems do not enforce these limits
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken

"""Estimate a run's memory before any of it is allocated, and find how many walkers may run at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..guide.stage import stage_bytes
from ..model.problem import Problem, Settings
from ..sampler.backends.triton.tiles import gpu_tile
from ..sampler.layout import is_collapsed, kept_rows, most_rows, sizes_of, terms_and_widths
from ..sampler.schedule import guide_length, starts_at_guide
from ..sampler.snapshot import stored_sizes
from ..sampler.state import MOVE_COUNT, WORK_ROWS
from .headroom import MANY_COVARIATES, SPARSE_PARENTS, fewer_covariates, host_bytes, too_large

_RESERVE = 350 << 20  # for the compiler, the threads and the summaries
_DEVICE_RESERVE = 200 << 20
_PAIR_BYTES = 1 << 30  # of a batch. Most of that room stays empty, so a wide table's walkers take turns
_TORCH_ROWS = 36  # rows of n values that the torch backend holds for each child
_TORCH_LANE_BYTES = 4096  # and its random numbers
_RECORD_BYTES = 2500  # the Python objects around one child's draw
_SORTING_BYTES = 100  # for each row that is fetched
_VISIT_BYTES = 20 + 24 * SPARSE_PARENTS


class Needs(NamedTuple):
    """A run's estimated memory, in bytes.

    Attributes:
        draws, states: What the finished run holds: every walker's draws, and the state from which it goes on.
        tables: For each running batch, whatever its size.
        host_per_walker: For each running walker, on the host.
        device_per_walker: For each running walker, on its device.
        pairs_per_walker: The part of that which is room for every edge that could be on.
    """

    draws: int
    states: int
    tables: int
    host_per_walker: int
    device_per_walker: int
    pairs_per_walker: int

    @property
    def kept(self) -> int:
        return self.draws + self.states

    def batch(self, walkers: int, device: torch.device) -> int:
        """The host's memory for a running batch. On the CPU the state is not copied to the device."""
        state = self.device_per_walker // (2 if device.type == "cuda" else 1)
        return self.tables + walkers * (self.host_per_walker + state)


def estimate(problem: Problem, settings: Settings) -> Needs:
    (n, p), design, sizes = problem.data.y.shape, problem.design, sizes_of(problem)
    item, collapsed = np.dtype(settings.dtype).itemsize, is_collapsed(problem.model, settings.moves)
    allowed, (terms, widths) = problem.constraints.allowed, terms_and_widths(design)

    edges = float(np.count_nonzero(allowed | allowed.T)) / 2
    if problem.model.edge_odds != "flat":
        edges = min(edges, SPARSE_PARENTS * p)
    edge_rows, intercept_rows = np.sum(20 + item * (1 + widths) + 2 * terms, axis=0)  # as in `Records`
    draw = edges / p * edge_rows + intercept_rows + 2 * item * p
    off_sums = 0 if collapsed else p * p * item * (int(widths[:, 0].max()) + sizes.edge_terms)
    stored = stored_sizes(sizes)
    blocks = item * stored.block * (edges if collapsed else np.count_nonzero(allowed))
    snapshot = int(p * p + item * p * (n + stored.intercept) + blocks)

    walkers = settings.chains * len(settings.taus)
    draws = walkers * (settings.draws * int(draw) + off_sums)
    if starts_at_guide(problem, settings):  # the orders and their trace, if no two visits are to one set
        draws += 48 * p * p + settings.chains * guide_length(problem, settings) * p * _VISIT_BYTES

    kept_row = item * sizes.kept_size + 8
    pairs = item * sizes.chain_size + 2 * p * p + kept_row * most_rows(p, 1)
    pairs += 0 if collapsed else item * p * p * sizes.kept_size
    state = pairs + p * (item * n + 16 * MOVE_COUNT)
    if settings.backend == "torch":
        state += p * (item * _TORCH_ROWS * n + _TORCH_LANE_BYTES + 16 * p)
    if settings.backend == "triton":  # rows are padded, and each child of a tiled row has work rows
        tile = gpu_tile(n)
        state += item * p * (-(-n // tile) * tile * (1 + WORK_ROWS * (n > tile)) - n) + snapshot
    columns = sum(design.basis(k).width for k in range(len(design.bases) + len(design.pairs))) + sizes.widest
    tables = 8 * (4 * n * (columns + p) + 6 * p * p) + _RECORD_BYTES * p * settings.draws
    if problem.data.incomplete:  # each chain has imputed tables
        tables += 8 * 4 * settings.chains * n * (p + columns * (problem.data.missing_x is not None))
    tables += (kept_row + _SORTING_BYTES) * (kept_rows(sizes, p, walkers, settings) - most_rows(p, walkers))
    draws += 2 * settings.chains * p * p  # every chain's arcs and first parents
    # Joining the pieces copies their states.
    return Needs(draws, 2 * walkers * snapshot, tables, 2 * snapshot + 2 * off_sums + 4 * p * p, state, pairs)


def _least(needs: Needs, devices: Sequence[torch.device]) -> int:
    return _RESERVE + needs.kept + sum(needs.batch(1, device) for device in devices)


def most_walkers(
    problem: Problem, settings: Settings, devices: Sequence[torch.device], *, resumed: bool = False
) -> int:
    """How many walkers each of the devices may run at once. With no devices, only the result must fit.

    Raises:
        InputError: If not even one may.
    """
    needs, walkers = estimate(problem, settings), settings.chains * len(settings.taus)
    free = host_bytes()
    least = _least(needs, devices)
    if least > free:
        if (count := max(map(len, problem.data.covariates_of))) >= MANY_COVARIATES:
            raise too_large(least, free, "memory", fewer_covariates(count))
        one_draw = estimate(problem, replace(settings, draws=1))
        if _least(estimate(problem, replace(settings, draws=1, chains=1, taus=(0.5,))), devices) > free:
            raise too_large(least, free, "memory")
        draws = "draws (raise thin to run as long), " * (_least(one_draw, devices) <= free)
        raise too_large(least, free, "memory", f"Lower {draws}chains or the number of taus")
    # A resumed batch holds its earlier draws twice while it adds to them.
    each = sum(needs.batch(1, device) - needs.tables + resumed * needs.draws // walkers for device in devices)
    most = 1 + (free - least) // each if devices else walkers
    if problem.model.guide or problem.constraints.ordered:  # one walker's children then fill the cores
        most = min(most, max(1, _PAIR_BYTES // needs.pairs_per_walker))
    for device, sharers in Counter(device for device in devices if device.type == "cuda").items():
        free = device_bytes(device)
        least = _DEVICE_RESERVE + sharers * (needs.tables + needs.device_per_walker)
        if least > free:
            raise too_large(least, free, f"memory on {device}")
        most = min(most, 1 + (free - least) // (sharers * needs.device_per_walker))
    return min(most, walkers)


def guide_bytes(problem: Problem, device: torch.device) -> int:
    """The host's memory for a process that finds the orders. It is free again before the levels begin."""
    return _RESERVE + stage_bytes(problem, device)[0]


def check_guide(problem: Problem, device: torch.device) -> None:
    """Raises `InputError` if this machine has no room to find the orders."""
    if (least := guide_bytes(problem, device)) > (free := host_bytes()):
        raise too_large(least, free, "memory")
    if device.type == "cuda":
        least, free = _DEVICE_RESERVE + stage_bytes(problem, device)[1], device_bytes(device)
        if least > free:
            raise too_large(least, free, f"memory on {device}")


def worker_bytes(needs: Needs, walkers: int, of_walkers: int, device: torch.device) -> int:
    """What a process needs that runs and returns `walkers` of a run's `of_walkers`."""
    return _RESERVE + needs.batch(walkers, device) + 2 * needs.kept * walkers // of_walkers


def device_bytes(device: torch.device) -> int:
    """The memory that is free on a device. Any but a CUDA device is taken to share the host's."""
    if device.type != "cuda":
        return host_bytes()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached

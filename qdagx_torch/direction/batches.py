"""Run a computation over many parent sets, in batches of like ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

from .._cpu import thread_count
from .columns import Family, family_of, width_of
from .covariates import GROUP
from .tables import Tables

Key = tuple[int, tuple[int, ...]]  # a child and its parents, rising
Tick = Callable[[], None]
Item = TypeVar("Item")

CPU_VALUES, DEVICE_VALUES = 6 << 20, 12 << 20  # in one batch's columns
MOST_THREADS = 6  # more would only wait for the interpreter's lock


def turned(arrow: tuple[Key, Key]) -> tuple[Key, Key]:
    """The sets of an arrow's parent and child once it points the other way, with all other edges kept."""
    (parent, above), (child, beside) = arrow
    return (parent, tuple(sorted({*above, child}))), (child, tuple(node for node in beside if node != parent))


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Batches are too small for torch to split well, and its sums would depend on how it split them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def in_threads(work: Callable[[Item], None], items: Iterable[Item], threads: int, tick: Tick) -> None:
    """The caller's thread only waits, so Ctrl-C reaches it at once."""
    pool = ThreadPoolExecutor(threads)
    try:
        for _ in pool.map(work, items):
            tick()
    finally:
        pool.shutdown(cancel_futures=True)


def for_families(
    tables: Tables, keys: Sequence[Key], work: Callable[[list[int], Family, bool], None], tick: Tick
) -> None:
    """`work` gets a batch's places among `keys`, its columns, and whether its children are coarse."""
    coarse, device, (p, n) = tables.coarse.tolist(), tables.used.device, tables.used.shape
    on_cpu = device.type == "cpu"
    alike = defaultdict(list)
    for place, (child, parents) in enumerate(keys):
        alike[len(parents), coarse[child]].append(place)
    batches = []
    for (size, _), places in sorted(alike.items(), reverse=True):
        values = (n + 64) * (width_of(tables, size) + tables.bases.shape[1] + 32) + p * (
            16 + GROUP * tables.edge_groups.shape[1]
        )
        step = max(1, (CPU_VALUES if on_cpu else DEVICE_VALUES) // values)
        batches += [places[start : start + step] for start in range(0, len(places), step)]

    @torch.inference_mode()
    def run(places: list[int]) -> None:
        children = torch.tensor([keys[place][0] for place in places], device=device)
        parents = torch.tensor([keys[place][1] for place in places], dtype=torch.long, device=device)
        work(places, family_of(tables, children, parents), coarse[keys[places[0]][0]])

    in_threads(run, batches, min(thread_count(), MOST_THREADS) if on_cpu else 1, tick)

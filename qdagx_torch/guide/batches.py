"""Run a computation over many parent sets, in batches of like ones."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from .._threads import in_threads
from .columns import Family, family_of, values_per_set
from .tables import LOG, Tables

Key = tuple[int, tuple[int, ...]]  # a child and its parents, rising
Tick = Callable[[], None]

MOST_PARENTS = 12
CPU_VALUES, DEVICE_VALUES = 7 << 20, 48 << 20  # that one batch holds at once
# A set is padded to the next of these. A batch costs thousands of tensor operations however small it is.
_SIZES = (2, 4, 6, MOST_PARENTS)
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


def for_families(
    tables: Tables, keys: Sequence[Key], work: Callable[[list[int], Family, bool], None], tick: Tick
) -> None:
    """`work` gets a batch's places among `keys`, its sets, and whether its children are coarse."""
    coarse, device, p = tables.coarse.tolist(), tables.used.device, len(tables.used)
    on_cpu, logged = device.type == "cpu", tables.scale_costs[:, LOG].isfinite().tolist()
    alike = defaultdict(list)
    for place, (child, parents) in enumerate(keys):
        size = next((size for size in _SIZES if size >= len(parents)), len(parents))
        alike[min(size, p - 1), coarse[child]].append(place)
    batches = []
    for (size, _), places in alike.items():
        # A batch fits every scale and screens every covariate that any of its children has.
        places.sort(key=lambda place: (logged[keys[place][0]], keys[place][0]))
        values = len(places) * values_per_set(tables, size)
        count = min(len(places), -(-values // (CPU_VALUES if on_cpu else DEVICE_VALUES)))
        batches += [(values / count, size, part.tolist()) for part in np.array_split(places, count)]
    batches.sort(reverse=True)  # the small ones fill the threads' last gaps

    @torch.inference_mode()
    def run(batch: tuple[float, int, list[int]]) -> None:
        torch.set_num_threads(1)  # each thread has a setting of its own
        _, size, places = batch
        padded = [(h, *js, *[h] * (size - len(js))) for h, js in map(keys.__getitem__, places)]
        sets = torch.as_tensor(np.array(padded, np.int64), device=device)
        work(places, family_of(tables, sets[:, 0], sets[:, 1:]), coarse[padded[0][0]])

    for _ in in_threads(run, batches, MOST_THREADS if on_cpu else 1):
        tick()

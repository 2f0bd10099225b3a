"""Run a computation over many parent sets, in batches of similar size and kind."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._threads import in_threads
from .columns import Families, shortlist_length
from .tables import Tables

Key = tuple[int, tuple[int, ...]]  # a child and its parents, rising
Tick = Callable[[], None]
Work = Callable[[Families, np.ndarray, bool], Sequence[Tensor]]

MOST_PARENTS = 12
CPU_VALUES, DEVICE_VALUES = 8 << 20, 96 << 20  # of float32, that one batch holds at once
MOST_THREADS = 6  # more would only wait for the interpreter's lock


def reversal(arrow: tuple[Key, Key]) -> tuple[Key, Key]:
    """The sets of an arrow's parent and child after its reversal. An arrow is given as those two sets."""
    (parent, above), (child, beside) = arrow
    return (parent, tuple(sorted({*above, child}))), (child, tuple(node for node in beside if node != parent))


def as_array(keys: Sequence[Key]) -> np.ndarray:
    """(set, 1 + parents) int32: a child and then its parents, padded with -1."""
    width = max([MOST_PARENTS, *(len(parents) for _, parents in keys)])
    sets = [(child, *parents, *[-1] * (width - len(parents))) for child, parents in keys]
    return np.array(sets, np.int32).reshape(-1, 1 + width)


def sorted_sets(sets: np.ndarray) -> np.ndarray:
    """With each set's parents rising, and its padding last."""
    return np.hstack([sets[:, :1], np.sort(sets[:, 1:].view(np.uint32), axis=1).view(np.int32)])


def for_families(tables: Tables, sets: np.ndarray, work: Work, tick: Tick) -> list[np.ndarray]:
    """Apply `work` to one or more `sets`, as from `as_array`, and join its results in their order.

    `work` gets a batch, the batch's indices in `sets`, and whether its children are coarse.
    """
    children, sizes, device = sets[:, 0], (sets[:, 1:] >= 0).sum(axis=1), tables.used.device
    kinds, on_cpu = 2 * tables.basis_of[children] + tables.coarse[children], device.type == "cpu"
    batches: list[np.ndarray] = []
    for kind in np.unique(kinds):
        places = np.flatnonzero(kinds == kind)
        places = places[np.lexsort([children[places], -sizes[places]])]
        ends = np.cumsum(_values_per_set(tables, sizes[places] if on_cpu else 0 * places + sizes.max()))
        count = -(-ends[-1] // (CPU_VALUES if on_cpu else DEVICE_VALUES))
        count += count % 2 * (on_cpu and count > 1)  # so that two cores end together
        batches += filter(
            len, np.split(places, np.searchsorted(ends, ends[-1] * np.arange(1, count) / count))
        )

    @torch.inference_mode()
    def run(places: np.ndarray) -> list[np.ndarray]:
        torch.set_num_threads(1)  # each thread has a setting of its own
        families = _families(tables, sets[places, : 1 + max(1, sizes[places[0]])])
        parts = work(families, places, bool(tables.coarse[children[places[0]]]))
        # One copy, since the host waits for each.
        packed = torch.cat([part.reshape(len(places), -1).float() for part in parts], dim=1).cpu().numpy()
        ends = np.cumsum([part[0].numel() for part in parts])
        return [
            block.reshape(part.shape) for block, part in zip(np.hsplit(packed, ends), parts, strict=False)
        ]

    found: list[np.ndarray] = []
    for places, parts in zip(batches, in_threads(run, batches, MOST_THREADS if on_cpu else 1), strict=True):
        found = found or [np.empty((len(sets), *part.shape[1:]), np.float32) for part in parts]
        for whole, part in zip(found, parts, strict=True):
            whole[places] = part
        tick()
    return found


def _families(tables: Tables, sets: np.ndarray) -> Families:
    padded = np.where(sets < 0, sets[:, :1], sets)
    sent = torch.as_tensor(padded.astype(np.int64), device=tables.used.device)
    children, parents = sent[:, 0], sent[:, 1:]
    used = tables.as_child.index_select(0, children)
    used *= tables.used.index_select(0, parents.flatten()).view(*parents.shape, -1).prod(1)
    basis = tables.basis_of[sets[0, 0]]
    return Families(
        children=children,
        parents=parents,
        present=parents != children[:, None],
        used=used,
        rows=used.sum(-1, keepdim=True),
        basis=tables.bases[basis] if basis >= 0 else None,
    )


def _values_per_set(tables: Tables, sizes: np.ndarray) -> np.ndarray:
    """About how many values a set of each size holds at once, while it is scored."""
    (p, n), covariates = tables.used.shape, tables.intercept_columns.shape[1]
    width = 1 + sizes + shortlist_length(sizes, n) + (3 + sizes) * bool(tables.bases)
    width += len(tables.factors) + (1 + sizes) * tables.means.shape[1]
    return n * (2 * width + covariates + 60) + 8 * width**2 + p * (60 + tables.edge_columns.shape[1]) + 8000

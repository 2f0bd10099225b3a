"""Copy the state of a batch out of an engine and into a new one.

A snapshot names no backend, device or padding. Fits and checkpoints store it, so its arrays are part of their
formats. With C chains and L levels:

- `on` (C, L, child, parent) int8; `scale` (C, L, p); `residual` (C, L, p, n)
- `intercepts` (C, L, p, intercept's block)
- `blocks` (rows, block): of each edge that has parameters, in the order of `on`; `rows` (C,) counts them
- `sweeps` (C,): how many each chain has run

So snapshots of several batches join along the first axis of every array. Unlike the state's, a stored block
has a spare fifth value, and gives every term as much room as the widest needs.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from .layout import Blocks, Sizes, blocks_of
from .state import TERMS, XI, State

Snapshot = dict[str, np.ndarray]

STORED_TERMS = TERMS + 1

_READ = ("parameters", "on", "residual", "scale", "children", "terms", "allowed")


class Stored(NamedTuple):
    """Lengths in a snapshot."""

    term: int
    block: int
    intercept: int


def stored_sizes(sizes: Sizes | State) -> Stored:
    term = XI + sizes.widest
    return Stored(
        term, STORED_TERMS + max(1, sizes.edge_terms) * term, STORED_TERMS + sizes.most_terms * term
    )


def _places(state: State, blocks: Blocks) -> np.ndarray:
    """Where each value of a child's intercept is stored. An edge's are the first of them."""
    term = stored_sizes(state).term
    records = (STORED_TERMS + k * term + np.arange(XI + width) for k, width in enumerate(blocks.widths))
    return np.concatenate([np.arange(TERMS), *records])


def _rows(state: State) -> tuple[np.ndarray, np.ndarray]:
    """(batch, child, parent): whether an edge has parameters, and then its row of `blocks`."""
    on = state.on.reshape(-1, state.p, state.p)
    live = (on if state.collapsed else np.broadcast_to(state.allowed.reshape(state.p, -1), on.shape)) != 0
    return live, np.cumsum(live).reshape(live.shape) - 1


def take_snapshot(state: State, chains: int, sweeps: int) -> Snapshot:
    host: dict[str, Any] = {
        name: torch.as_tensor(getattr(state, name), device="cpu").numpy() for name in _READ
    }
    state = state._replace(**host)
    p, stored, (live, rows) = state.p, stored_sizes(state), _rows(state)
    intercepts = np.zeros((len(live), p, stored.intercept), state.scale.dtype)
    edges = np.zeros((np.count_nonzero(live), stored.block), state.scale.dtype)
    for child in range(p):
        blocks, own = blocks_of(state, child), live[:, child]
        places = _places(state, blocks)
        intercepts[:, child, places] = blocks.intercepts
        edges[rows[:, child][own][:, None], places[: blocks.edges.shape[2]]] = blocks.edges[own]
    return {
        "on": state.on.reshape(chains, -1, p, p).copy(),
        "scale": state.scale.reshape(chains, -1, p).copy(),
        "residual": state.residual.reshape(chains, -1, p, state.padded)[..., : state.n].copy(),
        "intercepts": intercepts.reshape(chains, -1, p, stored.intercept),
        "blocks": edges,
        "rows": live.reshape(chains, -1).sum(axis=1),
        "sweeps": np.full(chains, sweeps),
    }


def restore(state: State, snapshot: Snapshot) -> None:
    """Fill an empty state, in numpy arrays."""
    state.on[:] = snapshot["on"].ravel()
    state.scale[:] = snapshot["scale"].ravel()
    state.residual.reshape(-1, state.padded)[:, : state.n] = snapshot["residual"].reshape(-1, state.n)
    (live, rows), intercepts = _rows(state), snapshot["intercepts"].reshape(len(state.keys), state.p, -1)
    for child in range(state.p):
        blocks, own = blocks_of(state, child), live[:, child]
        places = _places(state, blocks)
        blocks.intercepts[:] = intercepts[:, child, places]
        blocks.edges[own] = snapshot["blocks"][rows[:, child][own][:, None], places[: blocks.edges.shape[2]]]

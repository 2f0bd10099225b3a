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

_CHANGING = ("parameters", "on", "residual", "scale")
_LAYOUT = ("allowed", "term_counts", "term_records", "term_widths", "block_starts", "block_sizes")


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


def _live_edges(state: State) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each child, its edges that have parameters: their rows of `blocks`, chains and parents."""
    on = state.on.reshape(-1, state.p, state.p)
    live = on if state.collapsed else np.broadcast_to(state.allowed.reshape(state.p, -1), on.shape)
    chain, child, parent = np.nonzero(live)
    by_child = np.split(np.argsort(child, kind="stable"), np.bincount(child, minlength=state.p).cumsum()[:-1])
    return [(rows, chain[rows], parent[rows]) for rows in by_child]


def take_snapshot(state: State, chains: int, sweeps: int) -> Snapshot:
    tensors = {name: torch.as_tensor(getattr(state, name), device="cpu") for name in (*_CHANGING, *_LAYOUT)}
    host: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items()}
    state = state._replace(**host)
    p, batch, stored, live = state.p, len(state.keys), stored_sizes(state), _live_edges(state)
    counts = np.bincount(np.concatenate([chain for _, chain, _ in live]), minlength=batch)
    intercepts = np.zeros((batch, p, stored.intercept), state.scale.dtype)
    edges = np.zeros((counts.sum(), stored.block), state.scale.dtype)
    for child, (rows, chain, parent) in enumerate(live):
        places = _places(state, blocks := blocks_of(state, child))
        intercepts[:, child, places] = blocks.intercepts
        edges[rows[:, None], places[: blocks.edges.shape[2]]] = blocks.edges[chain, parent]
    return {
        "on": state.on.reshape(chains, -1, p, p).copy(),
        "scale": state.scale.reshape(chains, -1, p).copy(),
        "residual": state.residual.reshape(chains, -1, p, state.padded)[..., : state.n].copy(),
        "intercepts": intercepts.reshape(chains, -1, p, stored.intercept),
        "blocks": edges,
        "rows": counts.reshape(chains, -1).sum(axis=1),
        "sweeps": np.full(chains, sweeps),
    }


def restore(state: State, snapshot: Snapshot) -> None:
    """Fill an empty state, in numpy arrays."""
    state.on[:] = snapshot["on"].ravel()
    state.scale[:] = snapshot["scale"].ravel()
    state.residual.reshape(-1, state.padded)[:, : state.n] = snapshot["residual"].reshape(-1, state.n)
    intercepts = snapshot["intercepts"].reshape(len(state.keys), state.p, -1)
    for child, (rows, chain, parent) in enumerate(_live_edges(state)):
        places = _places(state, blocks := blocks_of(state, child))
        blocks.intercepts[:] = intercepts[:, child, places]
        blocks.edges[chain, parent] = snapshot["blocks"][rows[:, None], places[: blocks.edges.shape[2]]]

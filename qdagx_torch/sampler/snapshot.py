"""Copy the state of a batch out of an engine and into a new one.

A snapshot names no backend, device or padding. Fits and checkpoints store it, so its arrays are part of their
formats. With C chains and L levels:

- `on` (C, L, child, parent) int8; `scale` (C, L, p); `residual` (C, L, p, n)
- `intercepts` (C, L, p, intercept's block)
- `blocks` (rows, block): of each edge that has parameters, in the order of `on`; `rows` (C,) counts them
- `sweeps` (C,): how many each chain has run

So snapshots of several batches join along the first axis of every array.
"""

import numpy as np
import torch

from .layout import positions_of
from .problem import Problem
from .state import State

Snapshot = dict[str, np.ndarray]


def _tensor(values: np.ndarray | torch.Tensor) -> torch.Tensor:
    """In place, whatever torch's default device is."""
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values


def edge_blocks(state: State) -> torch.Tensor:
    """(batch, child, parent, block): a view of `state.parameters`."""
    nodes = _tensor(state.parameters).view(-1, state.p, state.node_size)
    return nodes[..., : state.p * state.block_size].unflatten(-1, (state.p, state.block_size))


def intercept_blocks(state: State) -> torch.Tensor:
    """(batch, child, intercept's block): a view of `state.parameters`."""
    return _tensor(state.parameters).view(-1, state.p, state.node_size)[..., state.p * state.block_size :]


def _with_parameters(state: State) -> torch.Tensor:
    """(batch, child, parent) bool."""
    on = _tensor(state.on).view(-1, state.p, state.p)
    return (on if state.collapsed else _tensor(state.allowed).view(state.p, -1).expand_as(on)) != 0


def take_snapshot(problem: Problem, state: State, chains: int, sweeps: int) -> Snapshot:
    p, live = state.p, _with_parameters(state)

    def host(values: torch.Tensor, *shape: int) -> np.ndarray:
        return values.reshape(chains, -1, *shape).cpu().numpy().copy()

    def used(size: int, intercept: bool) -> np.ndarray:
        """Proposals leave litter in the rest of a block."""
        positions = [positions_of(problem, state.term_size, child, intercept).used for child in range(p)]
        return np.array([np.isin(np.arange(size), row) for row in positions])

    intercepts = intercept_blocks(state)
    children = live.nonzero()[:, 1].cpu().numpy()
    return {
        "on": host(state.on, p, p),
        "scale": host(state.scale, p),
        "residual": host(state.residual.view(-1, state.padded)[:, : state.n], p, state.n),
        "intercepts": np.where(used(intercepts.shape[-1], True), host(intercepts, *intercepts.shape[1:]), 0),
        "blocks": np.where(
            used(state.block_size, False)[children], edge_blocks(state)[live].cpu().numpy(), 0
        ),
        "rows": live.reshape(chains, -1).sum(dim=1).cpu().numpy(),
        "sweeps": np.full(chains, sweeps),
    }


def restore(state: State, snapshot: Snapshot) -> None:
    """Fill an empty state, in numpy arrays."""
    state.on[:] = snapshot["on"].ravel()
    state.scale[:] = snapshot["scale"].ravel()
    state.residual.reshape(-1, state.padded)[:, : state.n] = snapshot["residual"].reshape(-1, state.n)
    intercept_blocks(state).numpy()[:] = snapshot["intercepts"].reshape(-1, *snapshot["intercepts"].shape[2:])
    edge_blocks(state).numpy()[_with_parameters(state).numpy()] = snapshot["blocks"]

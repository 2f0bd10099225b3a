"""Keep the draws of a batch: the edges that are on, the intercepts, and running sums for the rest."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import torch

from .draws import Draws, Records
from .layout import Positions, child_scale, positions_of
from .problem import Problem
from .snapshot import edge_blocks, intercept_blocks
from .state import MEAN, MOVE_COUNT, SHARE, THRESHOLD, State


class Recorder:
    """Follows an engine's state. `earlier` holds the draws that its chains made before."""

    def __init__(self, problem: Problem, state: State, chains: int, earlier: Draws | None) -> None:
        self._state, self._chains, self._levels = state, chains, len(state.keys) // chains
        children = range(state.p)
        self._scales = [child_scale(problem, child) for child in children]
        self._positions = [
            [positions_of(problem, state.term_size, child, intercept) for intercept in (False, True)]
            for child in children
        ]
        self._draws = earlier or self._no_draws()
        self._edges = [[records] for records in self._draws.edges]
        self._intercepts = [[records] for records in self._draws.intercepts]
        self._loss, self._scale = [self._draws.loss], [self._draws.scale]
        self._off = self._draws.off_coefficients.copy(), self._draws.off_scores.copy()
        self.count = self._draws.loss.shape[2]
        self._draws = replace(self._draws, edges=(), intercepts=())  # or they would outlive their joining

    def record(self) -> None:
        """Keep the present state, which must have just been measured."""
        s = self._state
        on = s.on.view(-1, s.p, s.p) != 0
        children, batch, parents = on.transpose(0, 1).nonzero().unbind(dim=1)
        blocks = edge_blocks(s)[batch, children, parents].cpu().numpy()
        ends = np.searchsorted(children.cpu().numpy(), np.arange(s.p + 1))
        batch, parents, intercepts = (
            batch.cpu().numpy(),
            parents.cpu().numpy(),
            intercept_blocks(s).cpu().numpy(),
        )
        every = np.arange(len(intercepts))
        for child in range(s.p):
            rows = slice(ends[child], ends[child + 1])
            self._edges[child].append(self._records(child, False, batch[rows], parents[rows], blocks[rows]))
            self._intercepts[child].append(
                self._records(child, True, every, 0 * every + s.p, intercepts[:, child])
            )
            if not s.collapsed:
                self._add_off_edges(child, ~on[:, child] & (s.allowed.view(s.p, s.p)[child] != 0))
        self._loss.append(self._by_level(s.loss.view(-1, 1, s.p)))
        self._scale.append(self._by_level(s.scale.view(-1, 1, s.p)))
        self.count += 1

    def draws(self) -> Draws:
        """All so far. Chains are numbered by their place in the batch."""
        for parts in (*self._edges, *self._intercepts):
            parts[:] = [join_records(parts)]  # one child at a time, so that memory never doubles
        tallies = self._by_level(self._state.tallies.view(-1, self._state.p, MOVE_COUNT, 2).sum(dim=1))
        return Draws(
            edges=tuple(parts[0] for parts in self._edges),
            intercepts=tuple(parts[0] for parts in self._intercepts),
            loss=np.concatenate(self._loss, axis=2),
            scale=np.concatenate(self._scale, axis=2),
            proposed=self._draws.proposed + tallies[..., 0],
            accepted=self._draws.accepted + tallies[..., 1],
            off_coefficients=self._off[0].copy(),
            off_scores=self._off[1].copy(),
        )

    def _by_level(self, values: torch.Tensor) -> np.ndarray:
        """(batch, ...) to (level, chain, ...)."""
        return values.unflatten(0, (self._chains, self._levels)).transpose(0, 1).cpu().numpy().copy()

    def _records(
        self, child: int, intercept: bool, batch: np.ndarray, parents: np.ndarray, blocks: np.ndarray
    ) -> Records:
        coefficients, scores = _unpack(blocks, self._positions[child][intercept], self._scales[child])
        chain, level = np.divmod(batch.astype(np.int32), self._levels)
        return Records(
            level=level,
            chain=chain,
            draw=np.full(len(batch), self.count, np.int32),
            parent=parents.astype(np.int32),
            threshold=blocks[:, THRESHOLD].copy(),
            coefficients=coefficients,
            scores=scores.astype(np.float16),
            share=blocks[:, SHARE].astype(np.float32),
        )

    def _add_off_edges(self, child: int, off: torch.Tensor) -> None:
        blocks, is_off = self._by_level(edge_blocks(self._state)[:, child]), self._by_level(off)
        unpacked = _unpack(blocks[is_off], self._positions[child][False], self._scales[child])
        for sums, values in zip(self._off, unpacked, strict=True):
            sums[:, :, :, child, : values.shape[1]][is_off] += values

    def _no_draws(self) -> Draws:
        s, grid, self.count = self._state, (self._levels, self._chains), 0
        none = np.zeros(0, int)
        blocks = intercept_blocks(s)[:0, 0].cpu().numpy()
        edges, intercepts = (
            tuple(self._records(child, intercept, none, none, blocks) for child in range(s.p))
            for intercept in (False, True)
        )
        widths = (max(records.coefficients.shape[1] for records in edges), s.edge_terms)
        off = [np.zeros((*grid, s.p, s.p, 0 if s.collapsed else width), blocks.dtype) for width in widths]
        traces, counts = np.zeros((*grid, 0, s.p), blocks.dtype), np.zeros((*grid, MOVE_COUNT), np.int64)
        return Draws(edges, intercepts, traces, traces, counts, counts, off[0], off[1])


def _unpack(blocks: np.ndarray, at: Positions, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of `Design.matrix`, and the paper's score of each term."""
    coefficients = np.empty((len(blocks), 1 + len(at.xi)), blocks.dtype)
    coefficients[:, 0] = blocks[:, MEAN]
    coefficients[:, 1:] = scale * blocks.take(at.eta, axis=1) * blocks.take(at.xi, axis=1)
    variances = np.square(scale * blocks.take(at.global_scale, axis=1) * blocks.take(at.local_scale, axis=1))
    return coefficients, variances / (1 + variances)


def join_records(parts: Sequence[Records]) -> Records:
    """One child's rows from all parts, sorted."""
    if len(parts) == 1:
        return parts[0]
    joined = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Records)
    }
    order = np.lexsort([joined[key] for key in ("parent", "draw", "chain", "level")])
    return Records(**{name: values.take(order, axis=0) for name, values in joined.items()})

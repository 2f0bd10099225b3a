"""Fetch the draws that an engine has kept, several at a time, and sort them by child."""

from concurrent.futures import Future
from functools import partial

import numpy as np
import torch

from .._threads import beside, give_back, in_threads
from ..draws import MOVES, RECORD_KEYS, Draws, Records, join_records
from ..model.problem import Problem
from .layout import most_rows, terms_and_widths
from .state import KEPT_COEFFICIENTS, KEPT_LOSS, KEPT_SCALE, KEPT_SHARE, KEPT_THRESHOLD, VECTOR, State

_TRIMS = 32  # how often freed memory is returned to the system while the draws are joined


class Recorder:
    """Follows an engine's state. `earlier` holds the draws that its chains made before."""

    def __init__(self, problem: Problem, state: State, chains: int, earlier: Draws | None) -> None:
        self._state, self._chains, self._levels = state, chains, len(state.keys) // chains
        p, (terms, widths) = state.p, terms_and_widths(problem.design)
        # A *kind* of row is a child's edges, or from p on its intercept.
        self._widths = list(zip(widths.T.ravel().tolist(), terms.T.ravel().tolist(), strict=True))
        self._parts: list[list[Records]] = [[] for _ in self._widths]
        self._traces = [np.zeros((2, self._levels, chains, 0, p), _host(state.zero).dtype)]
        self._tallies = np.zeros((self._levels, chains, len(MOVES), 2), np.int64)
        if earlier:
            self._parts = [[records] for records in (*earlier.edges, *earlier.intercepts)]
            self._traces = [np.array([earlier.loss, earlier.scale])]
            self._tallies = np.stack([earlier.proposed, earlier.accepted], axis=-1)
            stored = earlier.off_coefficients, earlier.off_scores
            for sums, values in zip(self._off_sums(), stored, strict=True):
                sums.copy_(torch.tensor(values, device="cpu"))
        self.count = self._fetched = self._traces[0].shape[3]
        self._rows = 0  # that wait on the device
        self._splitting: Future[None] | None = None

    def add_draw(self, rows: int) -> None:
        """Call this with `kept_count` after each draw. There is then room for the next, however large."""
        s = self._state
        self.count, self._rows = self.count + 1, rows
        if rows + most_rows(s.p, len(s.keys)) >= len(s.kept_keys):
            self._fetch()

    def draws(self) -> Draws:
        """All so far. Chains are numbered by their place in the batch."""
        if self._fetched < self.count or not (self._parts[0] or self._splitting):
            self._fetch()
        self._wait()

        def join(kind: int) -> None:  # one child at a time, so that memory never doubles
            self._parts[kind] = [join_records(self._parts[kind])]

        kinds = [kind for kind, parts in enumerate(self._parts) if len(parts) > 1]
        for done, _ in enumerate(in_threads(join, kinds)):
            if done % (1 + len(kinds) // _TRIMS) == 0:
                give_back()
        s, records = self._state, tuple(parts[0] for parts in self._parts)
        tallies = self._tallies + _host(self._by_level(s.tallies.view(-1, s.p, len(MOVES), 2).sum(dim=1)))
        loss, scale = np.concatenate(self._traces, axis=3)
        off = (_host(sums).copy() for sums in self._off_sums())
        proposed, accepted = np.moveaxis(tallies, -1, 0).copy()
        return Draws(records[: s.p], records[s.p :], loss, scale, proposed, accepted, *off)

    def _by_level(self, values: torch.Tensor) -> torch.Tensor:
        """(batch, ...) to (level, chain, ...)."""
        return values.unflatten(0, (self._chains, self._levels)).transpose(0, 1)

    def _off_sums(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Views of the state, as `Draws.off_coefficients` and `off_scores`."""
        s = self._state
        sums = s.off_sums[:-VECTOR].view(len(s.keys), s.p, s.p, 0 if s.collapsed else s.kept_size)
        sums, width = self._by_level(sums).transpose(2, 3), max(width for width, _ in self._widths[: s.p])
        return sums[..., KEPT_COEFFICIENTS:][..., :width], sums[..., s.kept_scores :][..., : s.edge_terms]

    def _fetch(self) -> None:
        """The device sorts the rows. Then it can go on, while another thread takes the copy apart."""
        s, count, draws = self._state, self._rows, self.count - self._fetched
        keys = s.kept_keys[:count]
        sweep, node, parent = keys // (s.nodes * (s.p + 1)), keys // (s.p + 1) % s.nodes, keys % (s.p + 1)
        kind = node % s.p + s.p * (parent == s.p)
        chain, level = node // s.p // self._levels, node // s.p % self._levels
        draw = torch.unique(sweep, return_inverse=True)[1]
        rank = (((kind * self._levels + level) * self._chains + chain) * draws + draw) * (s.p + 1) + parent
        order = rank.argsort()
        columns = torch.stack([kind, level, chain, self._fetched + draw, parent]).int()[:, order]
        rows = _host(s.kept[: count * s.kept_size].view(count, s.kept_size).index_select(0, order))
        self._wait()
        self._splitting = beside(partial(self._split, rows, _host(columns), draws))
        self._fetched, self._rows = self.count, 0
        s.kept_count.zero_()

    def _wait(self) -> None:
        if self._splitting:
            self._splitting.result()

    def _split(self, rows: np.ndarray, columns: np.ndarray, draws: int) -> None:
        """`columns` holds each row's kind, and then its keys."""
        p, scores = self._state.p, self._state.kept_scores
        ends = columns[0].searchsorted(np.arange(2 * p + 1))
        for kind, (width, terms) in enumerate(self._widths):
            values, keys = rows[ends[kind] : ends[kind + 1]], columns[1:, ends[kind] : ends[kind + 1]]
            records = Records(
                **{name: key.copy() for name, key in zip(RECORD_KEYS, keys, strict=True)},
                threshold=values[:, KEPT_THRESHOLD].copy(),
                coefficients=_narrowed(values[:, KEPT_COEFFICIENTS : KEPT_COEFFICIENTS + width]),
                scores=_halved(values[:, scores : scores + terms]).numpy(),
                share=values[:, KEPT_SHARE].astype(np.float32),
            )
            self._parts[kind].append(records)
        traces = rows[ends[p] :, [KEPT_LOSS, KEPT_SCALE]].reshape(p, self._levels, self._chains, draws, 2)
        self._traces.append(traces.transpose(4, 1, 2, 3, 0))


def _host(values: torch.Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _halved(values: np.ndarray) -> torch.Tensor:
    """torch converts to float16 many times faster than numpy does."""
    half = torch.from_numpy(np.empty(values.shape, np.float16))
    return half.copy_(torch.from_numpy(values)) if values.size else half


def _narrowed(values: np.ndarray) -> np.ndarray:
    """A copy; of float32 in float16, if that loses nothing. Rounded draws nearly always allow it."""
    values = values.copy()
    if values.dtype != np.float32:
        return values
    half = _halved(values)
    return half.numpy() if torch.equal(half.float(), torch.from_numpy(values)) else values

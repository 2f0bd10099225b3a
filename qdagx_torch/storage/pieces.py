"""Cut a run into pieces, and join them again.

A *walker* is one Markov chain: one quantile level of one of the fit's chains. Its draws do not depend on
which others run beside it, so any rectangle of chains by levels can run alone.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..draws import DENSE_FIELDS, RECORD_KINDS, Draws, GuideTrace, Records, Result, Saved, join_records
from ..model.problem import Problem, Settings

State = dict[str, np.ndarray]


class Walkers(NamedTuple):
    chains: range
    levels: range

    @classmethod
    def all_of(cls, settings: Settings) -> "Walkers":
        return cls(range(settings.chains), range(len(settings.taus)))

    @property
    def size(self) -> int:
        return len(self.chains) * len(self.levels)

    def within(self, outer: "Walkers") -> tuple[slice, slice]:
        """Where these lie in a (chain, level) array of `outer`."""
        chains, levels = (
            slice(mine.start - its.start, mine.stop - its.start)
            for mine, its in zip(self, outer, strict=True)
        )
        return chains, levels

    def settings(self, whole: Settings) -> Settings:
        return replace(whole, chains=len(self.chains), taus=whole.taus[self.levels.start : self.levels.stop])


@dataclass(frozen=True)
class Piece:
    """Walkers that stand at the same sweep. It is read only when it is needed, so cutting it copies nothing.

    Attributes:
        sweeps: How many its levels have run.
        read: Gives any of its walkers as they stand. None if they have not begun.
    """

    walkers: Walkers
    sweeps: int = 0
    read: Callable[[Walkers], Saved] | None = None

    @classmethod
    def holding(cls, walkers: Walkers, saved: Saved) -> "Piece":
        def read(wanted: Walkers) -> Saved:
            return saved if wanted == walkers else select(saved, walkers, wanted)

        return cls(walkers, int(saved.state["sweeps"][0]), read)

    def saved(self) -> Saved | None:
        return self.read(self.walkers) if self.read else None

    def draws(self, settings: Settings) -> int:
        return max(0, self.sweeps - settings.warmup) // settings.thin


def cut(piece: Piece, most_walkers: int, workers: int) -> list[Piece]:
    """Cut a piece evenly into parts of at most `most_walkers`, enough to keep the `workers` busy.

    A chain's levels stay together if they can.
    """
    chains, levels = piece.walkers
    by_level = max(-(-len(levels) // most_walkers), min(workers // len(chains), len(levels)))
    fewest = -(-len(chains) // max(1, most_walkers // len(levels)))
    by_chain = min(len(chains), -(-fewest // workers) * workers)
    return [
        replace(piece, walkers=Walkers(some_chains, some_levels))
        for some_chains in _shares(chains, by_chain)
        for some_levels in _shares(levels, by_level)
    ]


def _shares(whole: range, count: int) -> Iterator[range]:
    return (whole[len(whole) * k // count : len(whole) * (k + 1) // count] for k in range(count))


def draws_in(archive: Mapping[str, np.ndarray], group: str) -> Draws:
    """The draws in an archive. Records are read lazily, so `select` never holds all the unwanted ones."""
    children = range(archive[f"{group}/loss"].shape[-1])
    return Draws.read(
        lambda name: archive[f"{group}/{name}"],
        lambda kind, name: (archive[f"{group}/{kind}/{child}/{name}"] for child in children),
        archive["moves"].tolist(),
        gather=iter,
    )


def select(saved: Saved, held: Walkers, wanted: Walkers) -> Saved:
    """Some of the walkers that `saved` holds. It goes through the children's records once, in order."""
    at = wanted.within(held)
    return Saved(select_draws(saved.levels, *at), saved.arcs[at[0]], _select_state(saved.state, at))


def select_draws(draws: Draws, chains: slice, levels: slice) -> Draws:
    def rows(records: Records) -> Records:
        kept = (chains.start <= records.chain) & (records.chain < chains.stop)
        kept &= (levels.start <= records.level) & (records.level < levels.stop)
        if not kept.all():
            records = records.where(kept)
        return _renumbered(records, -chains.start, -levels.start)

    parts: dict[str, Any] = {name: tuple(map(rows, getattr(draws, name))) for name in RECORD_KINDS}
    return Draws(**parts, **{name: getattr(draws, name)[levels, chains].copy() for name in DENSE_FIELDS})


def select_guide(guide: GuideTrace, chains: int) -> GuideTrace:
    """The trace of the first `chains` chains."""
    draws = guide.draws and select_draws(guide.draws, slice(0, chains), slice(0, 1))
    return GuideTrace(guide.loss[:chains], guide.edges[guide.edges[:, 0] < chains], draws)


def _renumbered(records: Records, chains: int, levels: int) -> Records:
    return replace(records, chain=records.chain + chains, level=records.level + levels)


def _blocks_by_walker(state: State) -> np.ndarray:
    """(chain, level): each walker's rows of `state["blocks"]`, the edges' parameters.

    There is a row for each edge that is on, or else for each allowed edge.
    """
    counts = np.count_nonzero(state["on"], axis=(2, 3))
    if counts.sum() != len(state["blocks"]):
        counts[:] = len(state["blocks"]) // counts.size
    walkers = np.empty(counts.size, object)
    for place, blocks in enumerate(np.split(state["blocks"], np.cumsum(counts)[:-1])):
        walkers[place] = blocks
    return walkers.reshape(counts.shape)


def _joined_blocks(walkers: np.ndarray) -> State:
    rows = [sum(map(len, chain)) for chain in walkers]
    return {"blocks": np.concatenate(list(walkers.ravel())), "rows": np.array(rows, np.int64)}


def _select_state(state: State, at: tuple[slice, slice]) -> State:
    blocks = _joined_blocks(_blocks_by_walker(state)[at])
    return {
        name: blocks[name] if name in blocks else values[at[: values.ndim]].copy()
        for name, values in state.items()
    }


def leading(pieces: list[Piece], settings: Settings) -> list[Piece]:
    """The pieces of the first chains that all stand at one sweep, and have draws: a smaller, shorter run."""
    first = min(pieces, key=lambda piece: (piece.walkers.chains.start, piece.walkers.levels.start))
    others = [piece for piece in pieces if piece.sweeps != first.sweeps]
    stop = min((piece.walkers.chains.start for piece in others), default=settings.chains)
    return [
        replace(piece, walkers=Walkers(range(chains.start, min(chains.stop, stop)), piece.walkers.levels))
        for piece in pieces
        if (chains := piece.walkers.chains).start < stop and first.draws(settings)
    ]


def join(problem: Problem, settings: Settings, pieces: list[Piece]) -> Result:
    """One result, without guide or orders, from the pieces that `leading` gave.

    It empties the list, and frees each piece's records as they are copied.
    """
    chains = max(piece.walkers.chains.stop for piece in pieces)
    settings = replace(settings, chains=chains, draws=pieces[0].draws(settings))
    whole = Walkers.all_of(settings)
    parts = {piece.walkers: piece.read(piece.walkers) for piece in pieces if piece.read}
    pieces.clear()
    if len(parts) == 1:
        saved = parts[whole]
        return Result(problem, settings, saved.levels, None, saved.arcs, saved.state)
    state = _join_states(whole, {walkers: saved.state for walkers, saved in parts.items()})
    arcs = _scatter([(walkers.within(whole)[:1], saved.arcs) for walkers, saved in parts.items()])
    levels = {walkers: saved.levels for walkers, saved in parts.items()}
    del parts
    return Result(problem, settings, join_draws(whole, levels), None, arcs, state)


def _scatter(parts: list[tuple[tuple[slice, ...], np.ndarray]]) -> np.ndarray:
    """The array that has each part at its slices."""
    at, like = parts[0]
    sizes = [max(where[axis].stop for where, _ in parts) for axis in range(len(at))]
    whole = np.empty((*sizes, *like.shape[len(at) :]), like.dtype)
    for where, values in parts:
        whole[where] = values
    return whole


def _join_states(whole: Walkers, parts: dict[Walkers, State]) -> State:
    placed = [(walkers.within(whole), state) for walkers, state in parts.items()]
    blocks = _joined_blocks(_scatter([(at, _blocks_by_walker(state)) for at, state in placed]))
    return {
        name: blocks[name] if name in blocks else _scatter([(at[: like.ndim], s[name]) for at, s in placed])
        for name, like in placed[0][1].items()
    }


def join_draws(whole: Walkers, parts: dict[Walkers, Draws]) -> Draws:
    joined: dict[str, Any] = {
        name: _scatter(
            [(walkers.within(whole)[::-1], getattr(part, name)) for walkers, part in parts.items()]
        )
        for name in DENSE_FIELDS
    }
    waiting = {name: {c: list(getattr(part, name)) for c, part in parts.items()} for name in RECORD_KINDS}
    parts.clear()
    for name, children in waiting.items():
        count = len(next(iter(children.values())))
        joined[name] = tuple(
            join_records(
                [_renumbered(rest.pop(0), c.chains.start, c.levels.start) for c, rest in children.items()]
            )
            for _ in range(count)
        )
    return Draws(**joined)

"""A run's progress in a folder: archives, and an index that names them.

An archive is never changed. It counts once the index names it, and the index is replaced in one step. So a
crash at any moment leaves the earlier checkpoint or the later one.
"""

import errno
import itertools
import json
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import filelock
import numpy as np

from .._errors import InputError
from .._files import replacing
from ..draws import GuideTrace, Saved
from ..guide.orders import Orders
from . import older
from .archives import read_orders, write_orders, write_piece, write_problem
from .index import ARCHIVE, INDEX, Call, Index, check_archive, check_index, piece_of, read_index, unusable
from .lock import Lock
from .pieces import Piece, Walkers

SECONDS = 5.0  # between saves, at the least
SLOWDOWN = 0.03  # the share of the time that saving may take

_LOCK = "checkpoint.lock"

_Writer = Callable[[BinaryIO], None]


class Timetable:
    """When each running piece is next to be saved."""

    def __init__(self) -> None:
        self._began, self._cost = time.monotonic(), 0.0
        self._saved_at: dict[Walkers, float] = {}

    def is_due(self, walkers: Walkers, company: int) -> bool:
        """Whether to save these walkers now. `company` counts the pieces that take turns at the disk."""
        waited = time.monotonic() - self._saved_at.get(walkers, self._began)
        return waited >= max(SECONDS, company * self._cost / SLOWDOWN)

    @contextmanager
    def saving(self, walkers: Walkers) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._saved_at[walkers] = time.monotonic()
        self._cost = self._saved_at[walkers] - started


@contextmanager
def open_checkpoint(folder: Path, call: Call) -> Iterator["Checkpoint"]:
    """Lock the folder, and open its checkpoint for a `call` that `index.resumption` has completed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = Lock(folder / _LOCK)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using the checkpoint in {folder}. Wait for it, or name another folder."
        ) from None
    except OSError as error:
        raise unusable(folder, error) from None
    try:
        yield Checkpoint(folder, call, lock)
    finally:
        lock.release()


class Checkpoint:
    """A locked folder. If the disk fails, the last checkpoint stays and the run goes on."""

    def __init__(self, folder: Path, call: Call, lock: Lock) -> None:
        self.folder, self._lock, self._failing = folder, lock, False
        self._whole = Walkers.all_of(call.settings)
        files: Index = {"problem": None, "orders": None, **older.CARRIED, "pieces": []}
        if stored := read_index(folder):
            check_index(folder, stored, call)
            files = {key: stored[key] for key in files}
        self._index = call.header() | files
        for name in sorted(self._named()):
            check_archive(folder / name)
        self._unsaved: dict[str, _Writer] = {}  # no piece counts without its problem and its orders
        if not self._index["problem"]:
            self._unsaved["problem"] = lambda stream: write_problem(stream, call.problem)
        try:
            self._commit()  # this fixes the seed, and finds a folder that cannot be written
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise unusable(folder, error) from None
            self._warn(error)
        self._tidy()
        older.warn_of_new_orders(folder, self._index, call.problem)

    def pieces(self) -> list[Piece]:
        """Every walker once, in order, as last saved."""
        pieces, entries = [], self._index["pieces"]
        for row, chains in _stretches(self._owners(entries).tolist()):
            for owner, levels in _stretches(row):
                walkers = Walkers(chains, levels)
                held = piece_of(self.folder, entries[owner]) if owner >= 0 else Piece(walkers)
                pieces.append(Piece(walkers, held.sweeps, held.read))
        return list(older.with_begun_chains(self._index, pieces, partial(piece_of, self.folder)))

    def orders(self) -> Orders | None:
        return read_orders(self.folder / name) if (name := self._index["orders"]) else None

    def guide_trace(self, chains: int, new: GuideTrace | None) -> GuideTrace | None:
        return older.guide_trace(self.folder, self._index, chains, new)

    def save_orders(self, orders: Orders) -> Orders:
        """The orders as they are stored, which the run must use."""
        orders = older.orders_for(self._index, orders)
        self._unsaved["orders"] = lambda stream: write_orders(stream, orders)
        with self._trying():
            self._commit()
        return orders

    def save(self, walkers: Walkers, saved: Saved) -> Piece | None:
        """The piece as it lies on disk, or None if the disk failed."""
        with self._trying():
            if self._unsaved:
                self._commit()
            entry = {
                "file": self._write("piece", lambda stream: write_piece(stream, saved)),
                "chains": [walkers.chains.start, walkers.chains.stop],
                "levels": [walkers.levels.start, walkers.levels.stop],
                "sweeps": int(saved.state["sweeps"][0]),
            }
            entries = [*self._index["pieces"], entry]
            self._commit(pieces=[entries[owner] for owner in np.unique(self._owners(entries)) if owner >= 0])
        return None if self._failing else piece_of(self.folder, entry)

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
            self._failing = False
        except OSError as error:
            self._warn(error)
        self._tidy()

    def _owners(self, entries: list[dict[str, Any]]) -> np.ndarray:
        """(chain, level): the index of the last entry that holds each walker, or -1."""
        owners = np.full(tuple(map(len, self._whole)), -1)
        for place, entry in enumerate(entries):
            owners[piece_of(self.folder, entry).walkers.within(self._whole)] = place
        return owners

    def _write(self, kind: str, write: _Writer) -> str:
        name = f"{kind}-{uuid.uuid4().hex}.npz"
        with replacing(self.folder / name) as stream:
            write(stream)
        return name

    def _commit(self, **changes: Any) -> None:
        written = {kind: self._write(kind, write) for kind, write in self._unsaved.items()}
        index = self._index | written | changes
        self._check_lock()
        with replacing(self.folder / INDEX) as stream:
            stream.write(json.dumps(index, indent=1).encode())
        self._index, self._unsaved = index, {}

    def _named(self) -> set[str]:
        index = self._index
        pieces = [entry["file"] for entry in index["pieces"] + older.inherited_pieces(index)]
        return {name for name in (index["problem"], index["orders"], *pieces) if name}

    def _tidy(self) -> None:
        """Delete the pieces that no longer count, and what a crash left."""
        self._check_lock()
        _delete_archives(self.folder, but=self._named())

    def _check_lock(self) -> None:
        if self._lock.lost:
            raise InputError(
                f"Another run took over the checkpoint in {self.folder} while this one stood still. Wait for "
                "it to end: the same call then gives the whole fit."
            )

    def _warn(self, error: OSError) -> None:
        if not self._failing:
            warnings.warn(
                f"Could not write the checkpoint in {self.folder}: {error.strerror or error}. "
                "The last good one stays. The run goes on, and will try again.",
                stacklevel=2,
            )
        self._failing = True


def _delete_archives(folder: Path, but: Collection[str] = ()) -> None:
    """Delete the checkpoint's archives, and no other file of the folder."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if (ARCHIVE.fullmatch(path.name) and path.name not in but) or path.name in older.LITTER:
                path.unlink()


def delete_checkpoint(folder: Path) -> None:
    """Delete a checkpoint, and its folder too if that holds nothing else."""
    with suppress(OSError):
        (folder / INDEX).unlink(missing_ok=True)
        _delete_archives(folder)
        (folder / _LOCK).unlink(missing_ok=True)
        folder.rmdir()


def _stretches(values: list[Any]) -> Iterator[tuple[Any, range]]:
    """Each value, with the places over which it repeats."""
    start = 0
    for value, repeats in itertools.groupby(values):
        stop = start + len(list(repeats))
        yield value, range(start, stop)
        start = stop

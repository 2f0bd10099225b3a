"""A run's progress in a folder, in a format that every later release must read.

An archive is never changed. It counts once the index names it, and the index is replaced in one step. So
a crash at any moment leaves the earlier checkpoint or the later one. A run holds the system's lock on the
empty `checkpoint.lock`.

The index, `checkpoint.json`, has these keys in version 3:

- `format` ("qdagx-checkpoint"), `version`, `model`, `settings`, and `data`: SHA-256 digests.
- `stand_ins`: the `rows`, `columns` and `values` that replace wild values, if any do.
- `orders`: null, or the name of an `orders-<hex>.npz` with the fields of `Orders`.
- `pieces`: for each `piece-<hex>.npz` its `file`, its `chains` and `levels` as [start, stop), and `sweeps`.
  Where two overlap the later counts, and what none covers has not begun. It holds `arcs`, `moves`,
  `levels/NAME` and `levels/{edges,intercepts}/CHILD/NAME` as in `draws`, and `state/NAME` as in `snapshot`.
- `inherited`: null, or the `pieces` of the version-1 index from which the run was resumed.

Version 2 lacks `stand_ins` and the options' digests. Version 1 also lacks `orders` and `inherited`: each
chain ran a guide of its own, so a piece has a `stage` ("guide" or "levels"), `state/law` and `guide/`. On
resuming, a chain that had begun any level keeps its arcs, and the others take new orders, with a warning.
If only some had begun, no edge gets a discount, so that all chains share one prior.
"""

import errno
import hashlib
import itertools
import json
import re
import time
import uuid
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from .._errors import InputError
from .._files import replacing
from ..data.wild import NO_STAND_INS, StandIns
from ..draws import Saved
from ..guide.orders import Orders
from ..model.problem import Problem, Settings
from ..model.settings import Model
from ..sampler.schedule import starts_at_guide
from .archives import is_intact, read_orders, read_piece, write_orders, write_piece
from .older import Inherited, inherit
from .pieces import Cells, Piece

FORMAT = "qdagx-checkpoint"
VERSION = 3
INDEX = "checkpoint.json"
SECONDS = 5.0  # between saves, at the least
SLOWDOWN = 0.03  # the share of the time that saving may take

_LOCK = "checkpoint.lock"
_PIECE = re.compile(r"piece-[0-9a-f]{32}\.npz")
_ORDERS = re.compile(r"orders-[0-9a-f]{32}\.npz")
_OPTIONS = "transform, interactions, lags, groups or hidden_factors"
_AFRESH = "Name another checkpoint folder, or delete this one to start afresh."


def read_index(folder: Path) -> dict[str, Any] | None:
    """With the keys of the present version. None if the folder holds no checkpoint yet."""
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if index["format"] != FORMAT:
            raise ValueError("another program's file")
        if index["version"] > VERSION:
            raise InputError(
                f"The checkpoint in {folder} has format version {index['version']}, which is newer than the "
                f"{VERSION} that this release reads. Upgrade qdagx-torch."
            )
        differences(index, index)  # fails unless every field is there
        if index["version"] == 1:
            levels = [entry for entry in index["pieces"] if entry["stage"] != "guide"]
            index |= {"orders": None, "inherited": index["pieces"], "pieces": levels}
        index["stand_ins"] = _stand_ins(**index["stand_ins"]) if "stand_ins" in index else NO_STAND_INS
        entries = index["pieces"] + (index["inherited"] or [])
        if not all(_PIECE.fullmatch(entry["file"]) and _piece(folder, entry) for entry in entries):
            raise ValueError("it names a file that is no piece")
        if index["orders"] is not None and not _ORDERS.fullmatch(index["orders"]):
            raise ValueError("it names a file that holds no orders")
        return index
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except OSError as error:
        raise _unusable(folder, error) from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / INDEX} is damaged or no qDAGx checkpoint. {_AFRESH}") from error


def _stand_ins(rows: list[int], columns: list[int], values: list[float]) -> StandIns:
    cells = np.array([rows, columns, values], float)
    if not np.isfinite(cells).all() or (cells[:2] < 0).any():
        raise ValueError("its stand-ins are not cells and numbers")
    return StandIns(cells[0].astype(np.int64), cells[1].astype(np.int64), cells[2])


def _unusable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot keep a checkpoint in {folder}: {error.strerror}. Name another folder.")


def check_index(
    folder: Path, index: dict[str, Any] | None, problem: Problem, settings: Settings, any_backend: bool = True
) -> None:
    """All backends share one state, so any can go on from another's."""
    if not index:
        return
    others = differences(index, identity(problem, replace(settings, backend=index["settings"]["backend"])))
    if found := others if any_backend else differences(index, identity(problem, settings)):
        remedy = _AFRESH if others else 'Give backend="auto" to carry it on.'
        raise InputError(f"The checkpoint in {folder} is of another run: it has {'; '.join(found)}. {remedy}")


def _cells(entry: dict[str, Any]) -> Cells:
    return Cells(range(*entry["chains"]), range(*entry["levels"]))


def _piece(folder: Path, entry: dict[str, Any]) -> Piece:
    read = partial(read_piece, folder / entry["file"], _cells(entry))
    return Piece(_cells(entry), int(entry["sweeps"]), read)


class Timetable:
    """When each running piece is next to be saved."""

    def __init__(self) -> None:
        self._began, self._cost = time.monotonic(), 0.0
        self._saved_at: dict[Cells, float] = {}

    def is_due(self, cells: Cells, company: int) -> bool:
        """`company` pieces are running, and take turns at the disk."""
        waited = time.monotonic() - self._saved_at.get(cells, self._began)
        return waited >= max(SECONDS, company * self._cost / SLOWDOWN)

    @contextmanager
    def saving(self, cells: Cells) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._saved_at[cells] = time.monotonic()
        self._cost = self._saved_at[cells] - started


@contextmanager
def open_checkpoint(folder: Path, problem: Problem, settings: Settings) -> Iterator["Checkpoint"]:
    """The system drops the lock when its process dies, so a killed run does not bar the next."""
    lock = filelock.FileLock(folder / _LOCK, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using the checkpoint in {folder}. Wait for it, or name another folder."
        ) from None
    except OSError as error:
        raise _unusable(folder, error) from None
    try:
        yield Checkpoint(folder, problem, settings)
    finally:
        lock.release()


class Checkpoint:
    """A locked folder. Where pieces overlap, the later entry of the index counts.

    The pieces of a format-1 run stay on disk under the key "inherited", for their guides and arcs. So
    converting it changes nothing but the index.
    """

    def __init__(self, folder: Path, problem: Problem, settings: Settings) -> None:
        index = read_index(folder)
        check_index(folder, index, problem, settings)
        self.folder, self.failing = folder, False
        self._whole = Cells.all_of(settings)
        self._header = {"format": FORMAT, "version": VERSION, **identity(problem, settings)}
        if len(problem.stand_ins.rows):
            self._header["stand_ins"] = {k: part.tolist() for k, part in problem.stand_ins._asdict().items()}
        self._entries: list[dict[str, Any]] = index["pieces"] if index else []
        self._orders_file: str | None = index["orders"] if index else None
        self._unsaved: Orders | None = None
        self._inherited = index["inherited"] if index and starts_at_guide(problem, settings) else None
        for name in sorted(self._named()):
            if not is_intact(folder / name, "places" if name == self._orders_file else "arcs"):
                raise InputError(f"{folder / name} is missing or damaged. {_AFRESH}")
        try:
            # This fixes the seed, and finds a folder that cannot be written.
            self._commit(self._entries, self._orders_file)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise _unusable(folder, error) from None
            self._warn(error)
        self._tidy()

    def pieces(self) -> list[Piece]:
        """Every cell once, in order, as last saved."""
        pieces = []
        for row, chains in _stretches(self._owners(self._entries).tolist()):
            for owner, levels in _stretches(row):
                cells = Cells(chains, levels)
                held = _piece(self.folder, self._entries[owner]) if owner >= 0 else Piece(cells)
                pieces.append(Piece(cells, held.sweeps, held.read))
        return pieces

    def orders(self) -> Orders | None:
        return read_orders(self.folder / self._orders_file) if self._orders_file else None

    def inherited(self) -> Inherited | None:
        """None unless the run began in format 1, with a guide."""
        if self._inherited is None:
            return None
        return inherit([(self.folder / entry["file"], _cells(entry).chains) for entry in self._inherited])

    def save_orders(self, orders: Orders) -> None:
        """If the disk fails, they are written before the next piece: none counts without its orders."""
        self._unsaved = orders
        with self._trying():
            self._write_orders()

    def _write_orders(self) -> None:
        if self._unsaved is not None:
            name = f"orders-{uuid.uuid4().hex}.npz"
            with replacing(self.folder / name) as stream:
                write_orders(stream, self._unsaved)
            self._commit(self._entries, name)
            self._unsaved = None

    def save(self, cells: Cells, saved: Saved) -> Piece | None:
        """The piece as it lies on disk. If the disk fails, the last checkpoint stays and the run goes on."""
        entry = {
            "file": f"piece-{uuid.uuid4().hex}.npz",
            "chains": [cells.chains.start, cells.chains.stop],
            "levels": [cells.levels.start, cells.levels.stop],
            "sweeps": int(saved.state["sweeps"][0]),
        }
        entries = [*self._entries, entry]
        with self._trying():
            self._write_orders()
            with replacing(self.folder / str(entry["file"])) as stream:
                write_piece(stream, saved)
            counting = [entries[owner] for owner in np.unique(self._owners(entries)) if owner >= 0]
            self._commit(counting, self._orders_file)
        return None if self.failing else _piece(self.folder, entry)

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._tidy()
            self._warn(error)
        else:
            self.failing = False
            self._tidy()

    def _owners(self, entries: list[dict[str, Any]]) -> np.ndarray:
        """(chain, level): the place of the entry that counts, or -1."""
        owners = np.full(tuple(map(len, self._whole)), -1)
        for place, entry in enumerate(entries):
            owners[_cells(entry).within(self._whole)] = place
        return owners

    def _commit(self, entries: list[dict[str, Any]], orders_file: str | None) -> None:
        index = self._header | {"orders": orders_file, "inherited": self._inherited, "pieces": entries}
        with replacing(self.folder / INDEX) as stream:
            stream.write(json.dumps(index, indent=1).encode())
        self._entries, self._orders_file = entries, orders_file

    def _named(self) -> set[str]:
        pieces = {entry["file"] for entry in self._entries + (self._inherited or [])}
        return pieces | {self._orders_file} if self._orders_file else pieces

    def _tidy(self) -> None:
        """Delete the pieces that no longer count, and what a crash left."""
        _delete_archives(self.folder, but=self._named())

    def _warn(self, error: OSError) -> None:
        if not self.failing:
            warnings.warn(
                f"Could not write the checkpoint in {self.folder}: {error.strerror or error}. "
                "The last good one stays. The run goes on, and will try again.",
                stacklevel=2,
            )
        self.failing = True


def _delete_archives(folder: Path, but: Collection[str] = ()) -> None:
    """Other files are not ours."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            ours = _PIECE.fullmatch(path.name) or _ORDERS.fullmatch(path.name)
            if (ours and path.name not in but) or path.name == f"{INDEX}.partial":
                path.unlink()


def delete_checkpoint(folder: Path) -> None:
    """And its folder, unless that holds anything else."""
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


def identity(problem: Problem, settings: Settings) -> dict[str, Any]:
    """What a checkpoint must share with a call, as JSON gives it back. Labels change no draw."""
    data, constraints = problem.data, problem.constraints
    kinds = [isinstance(dtype, pd.CategoricalDtype) for dtype in data.x.dtypes]
    digests = {
        "y": _digest(_observed(data.given_y, data.missing_y)),
        "x": _digest(kinds, *_observed(data.x_numbers, data.missing_x).T),
        "covariates_of": _digest(*data.covariates_of),
        "adjust_for": _digest(data.adjust_for),
        "order, tiers or forbidden": _digest(constraints.allowed, constraints.arcs),
    }
    optional = {
        "required": constraints.required,
        "interventions": data.intervened,
        "missing responses": data.missing_y,
        "missing covariates": data.missing_x,
    }
    digests |= {name: _digest(mask) for name, mask in optional.items() if mask is not None}
    if (shaping := data.shaping).y is not None or shaping.pairs:
        names = [list(str(own.name).encode()) for own in shaping.transforms]
        # Another machine's linear algebra differs in the last digits.
        rough = [] if shaping.removed is None else (shaping.removed / data.y.std(axis=0)).round(3) + 0.0
        digests[_OPTIONS] = _digest(*names, shaping.lags, rough, shaping.pairs)
    described = {"data": digests, "model": asdict(problem.model), "settings": asdict(settings)}
    return json.loads(json.dumps(described, default=lambda number: number.item()))


def _observed(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """What fills a gap may differ between machines and releases."""
    return values if missing is None else np.where(missing[:, : values.shape[1]], 0.0, values)


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.array(np.shape(values), "<i8").tobytes())
        digest.update(np.asarray(values, "<f8").tobytes())
    return digest.hexdigest()


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    """More draws are no difference. A field that was added since the checkpoint counts at its default."""
    old_data, new_data = stored["data"], asked["data"]
    found = [f"other {name}" for name in old_data | new_data if old_data.get(name) != new_data.get(name)]
    for part, kind in (("model", Model), ("settings", Settings)):
        for name, old in asdict(kind(**stored[part])).items():
            new = asked[part][name]
            if old > new if name == "draws" else old != new:
                found.append(f"{'Model.' if kind is Model else ''}{name}={old!r}, not {new!r}")
    return found

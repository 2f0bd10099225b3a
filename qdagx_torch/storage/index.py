"""A checkpoint's index, `checkpoint.json`: reading it, and whether a call may go on from it.

Its keys, besides those that the module `older` keeps:

- `format` ("qdagx-checkpoint"), `version`, `model`, `settings`, and `data`: as the module `digests` gives.
- `problem`: the name of a `problem-<hex>.npz`. The module `archives` describes these files.
- `orders`: null, or the name of an `orders-<hex>.npz`.
- `pieces`: for each `piece-<hex>.npz` its `file`, its `chains` and `levels` as [start, stop), and `sweeps`.
  Where two overlap the later counts, and what none covers has not begun.
"""

import json
import re
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError
from ..model.problem import Problem, Settings
from ..model.recipe import Recipe
from ..model.settings import Model
from . import older
from .archives import is_intact, read_piece, read_problem
from .arrays import as_json
from .digests import Digests
from .pieces import Piece, Walkers

FORMAT = "qdagx-checkpoint"
VERSION = 4
INDEX = "checkpoint.json"
ARCHIVE = re.compile(r"(problem|orders|piece)-[0-9a-f]{32}\.npz")

_LABELS = ("responses", "given_covariates", "dropped", "sorted_from", "missing_codes", "layer", "multi_index")
_AFRESH = "Name another checkpoint folder, or delete this one to start afresh."

Index = dict[str, Any]


class Call(NamedTuple):
    """What a checkpoint must share with a call of `fit`."""

    digests: Digests
    problem: Problem
    settings: Settings

    def header(self) -> Index:
        """The index's keys that describe it, as JSON gives them back."""
        header = {"format": FORMAT, "version": VERSION, "data": self.digests}
        header |= {"model": asdict(self.problem.model), "settings": asdict(self.settings)}
        return json.loads(as_json(header).tobytes())


class Resumption(NamedTuple):
    """How a call goes on.

    Attributes:
        problem, settings: With the derived values and the seed that the run began with.
        has_orders: Whether the guide has finished.
        leaves_pairs_open: Whether some chain's arcs may fall short of the order that a guide gives.
    """

    problem: Problem
    settings: Settings
    has_orders: bool = False
    leaves_pairs_open: bool = False


def recipe_in(folder: Path | None) -> Recipe:
    """How the run in this folder, or a new one, makes its data of the tables."""
    return older.recipe_of(read_index(folder) if folder else None)


def resumption(folder: Path, call: Call, *, any_seed: bool, any_backend: bool) -> Resumption:
    """Check a call against the folder's checkpoint, if there is one. It only reads, so it needs no lock."""
    if not (index := read_index(folder)):
        return Resumption(call.problem, call.settings)
    if any_seed:
        call = call._replace(settings=replace(call.settings, seed=index["settings"]["seed"]))
    check_index(folder, index, call, any_backend)
    if index["problem"]:
        check_archive(folder / index["problem"])
        problem = _with_labels_of(call.problem, read_problem(folder / index["problem"]))
    else:
        problem = older.problem_of_checkpoint(index, call.problem)
    return Resumption(problem, call.settings, bool(index["orders"]), older.leaves_pairs_open(index, problem))


def _with_labels_of(asked: Problem, stored: Problem) -> Problem:
    data = asked.data
    if data.y.shape != stored.data.y.shape:  # only one of the two merged replicates
        return stored
    labelled = replace(
        stored.data,
        x=data.x_of(stored.data.x_numbers),
        shaping=replace(stored.data.shaping, groups=data.shaping.groups),
        **{name: getattr(data, name) for name in _LABELS},
    )
    return replace(stored, data=labelled)


def read_index(folder: Path) -> Index | None:
    """The checked index, in today's form. None if the folder holds no checkpoint yet."""
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if index["format"] != FORMAT:
            raise ValueError("another program's file")
        if index["version"] > VERSION:
            raise InputError(
                f"The checkpoint in {folder} has format version {index['version']}, which is newer than the "
                f"{VERSION} that this release reads. Upgrade qdagx-torch."
            )
        index = older.todays_index(index)
        _differences(index, index)  # fails unless every field is there
        kinds = [("problem", index["problem"]), ("orders", index["orders"])]
        kinds = [(kind, name) for kind, name in kinds if name is not None]
        for entry in index["pieces"] + older.inherited_pieces(index):
            piece_of(folder, entry)  # likewise
            kinds.append(("piece", entry["file"]))
        if not all(ARCHIVE.fullmatch(name) and name.startswith(kind) for kind, name in kinds):
            raise ValueError("it names a file that is none of a checkpoint's")
        return index
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except OSError as error:
        raise unusable(folder, error) from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / INDEX} is damaged or no qDAGx checkpoint. {_AFRESH}") from error


def piece_of(folder: Path, entry: dict[str, Any]) -> Piece:
    walkers = Walkers(range(*entry["chains"]), range(*entry["levels"]))
    return Piece(walkers, int(entry["sweeps"]), partial(read_piece, folder / entry["file"], walkers))


def unusable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot keep a checkpoint in {folder}: {error.strerror}. Name another folder.")


def check_archive(path: Path) -> None:
    if not is_intact(path):
        raise InputError(f"{path} is missing or damaged. {_AFRESH}")


def check_index(folder: Path, index: Index, call: Call, any_backend: bool = True) -> None:
    """Refuse a call that differs from the checkpoint's. With `any_backend`, the backend may differ."""
    found = _differences(index, older.header_like(index, call.header(), call.problem))
    others = [difference for difference in found if not difference.startswith("backend=")]
    if found := others if any_backend else found:
        remedy = _AFRESH if others else 'Give backend="auto" to carry it on.'
        if any(difference.startswith("other ") for difference in found):
            remedy = older.advice_on_other_data(index) or remedy
        raise InputError(f"The checkpoint in {folder} is of another run: it has {'; '.join(found)}. {remedy}")


def _differences(stored: Index, asked: Index) -> list[str]:
    """How a call differs from a checkpoint, in words. It may ask for more draws."""
    old_data, new_data = stored["data"], asked["data"]
    found = [f"other {name}" for name in old_data | new_data if old_data.get(name) != new_data.get(name)]
    for part, kind in (("model", Model), ("settings", Settings)):
        for name, old in asdict(kind(**stored[part])).items():
            new = asked[part][name]
            if old > new if name == "draws" else old != new:
                found.append(f"{'Model.' if kind is Model else ''}{name}={old!r}, not {new!r}")
    return found

"""A checkpoint's files: NumPy .npz archives, without pickle.

- A problem holds `header`, the bytes of a JSON text, and the arrays that the module `problems` makes. Of a
  list of arrays, `NAME[]` is the length and `NAME[0]` the first.
- Orders hold what the module `orders` makes.
- A piece holds `arcs`, `moves`, `levels/NAME` and `levels/{edges,intercepts}/CHILD/NAME` as in `draws`, and
  `state/NAME` as in `sampler.snapshot`.
"""

import json
import warnings
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..draws import DENSE_FIELDS, MOVES, Saved
from ..guide.orders import Orders
from ..model.problem import Problem
from . import older
from .arrays import Arrays, as_json, prefixed, under
from .orders import orders_arrays, orders_from
from .pieces import Walkers, draws_in, select
from .problems import problem_arrays, problem_from, problem_header

_MARKS = {"problem": "header", "orders": "places", "piece": "arcs"}  # an array that each kind has


def write_problem(stream: BinaryIO, problem: Problem) -> None:
    with warnings.catch_warnings(action="ignore"):  # of labels that become text: a run keeps the caller's
        arrays: Arrays = {"header": as_json(problem_header(problem))}
    for name, values in problem_arrays(problem).items():
        if isinstance(values, list):
            arrays[f"{name}[]"] = np.array(len(values))
            arrays |= {f"{name}[{place}]": part for place, part in enumerate(values)}
        else:
            arrays[name] = values
    np.savez(stream, **arrays)


def read_problem(path: Path) -> Problem:
    arrays = _read(path)
    for name in [name.removesuffix("[]") for name in arrays if name.endswith("[]")]:
        arrays[name] = [arrays.pop(f"{name}[{place}]") for place in range(arrays.pop(f"{name}[]"))]
    return problem_from(json.loads(arrays.pop("header").tobytes()), arrays)


def write_orders(stream: BinaryIO, orders: Orders) -> None:
    np.savez(stream, **orders_arrays(orders))


def read_orders(path: Path) -> Orders:
    return orders_from(_read(path))


def write_piece(stream: BinaryIO, saved: Saved) -> None:
    arrays: Arrays = {"arcs": saved.arcs, "moves": np.array(MOVES)} | prefixed("state/", saved.state)
    arrays |= {f"levels/{name}": getattr(saved.levels, name) for name in DENSE_FIELDS}
    for (kind, name), children in saved.levels.pieces().items():
        arrays |= {f"levels/{kind}/{child}/{name}": values for child, values in enumerate(children)}
    np.savez(stream, **arrays)


def read_piece(path: Path, held: Walkers, wanted: Walkers) -> Saved:
    with np.load(path, allow_pickle=False) as archive:
        state = older.todays_state(under("state/", archive))
        return select(Saved(draws_in(archive, "levels"), archive["arcs"], state), held, wanted)


def is_intact(path: Path) -> bool:
    """Whether the checksums hold, and it is of the kind that its name says."""
    mark = _MARKS[path.name.partition("-")[0]]
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and f"{mark}.npy" in archive.namelist()
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile):
        return False


def _read(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)

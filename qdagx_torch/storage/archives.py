"""A checkpoint's files: NumPy .npz archives, without pickle. `checkpoint` describes them."""

import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..draws import DENSE_FIELDS, MOVES, Draws, Saved
from ..guide.orders import Orders
from .pieces import Cells, select


def write_piece(stream: BinaryIO, saved: Saved) -> None:
    arrays: dict[str, Any] = {"arcs": saved.arcs, "moves": np.array(MOVES)}
    arrays |= {f"state/{name}": values for name, values in saved.state.items()}
    arrays |= {f"levels/{name}": getattr(saved.levels, name) for name in DENSE_FIELDS}
    for (kind, name), children in saved.levels.pieces().items():
        arrays |= {f"levels/{kind}/{child}/{name}": values for child, values in enumerate(children)}
    _write(stream, arrays)


def write_orders(stream: BinaryIO, orders: Orders) -> None:
    _write(stream, {field.name: getattr(orders, field.name) for field in fields(Orders)})


def _write(stream: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, values, allow_pickle=False)


def is_intact(path: Path, array: str) -> bool:
    """Whether the checksums hold, and it has this array."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and f"{array}.npy" in archive.namelist()
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile):
        return False


def read_piece(path: Path, held: Cells, wanted: Cells) -> Saved:
    with np.load(path, allow_pickle=False) as archive:
        state = {name.removeprefix("state/"): archive[name] for name in archive if name.startswith("state/")}
        state.pop("law", None)  # format 1 has it, and it is 0 in every level
        return select(Saved(read_draws(archive, "levels"), archive["arcs"], state), held, wanted)


def read_orders(path: Path) -> Orders:
    with np.load(path, allow_pickle=False) as archive:
        return Orders(**{field.name: archive[field.name] for field in fields(Orders)})


def read_draws(archive: Mapping[str, np.ndarray], stage: str) -> Draws:
    """Its records are read as `select` comes to them, so the cells that are not wanted are never all held."""
    children = range(archive[f"{stage}/loss"].shape[-1])
    return Draws.read(
        lambda name: archive[f"{stage}/{name}"],
        lambda kind, name: (archive[f"{stage}/{kind}/{child}/{name}"] for child in children),
        archive["moves"].tolist(),
        gather=iter,
    )

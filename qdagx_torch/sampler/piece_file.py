"""A saved batch as a NumPy .npz archive, without pickle. docs/runs.md describes it."""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .batch import Saved
from .draws import MOVES, Draws, Records
from .pieces import DENSE_FIELDS, RECORD_FIELDS, Cells, select

_STAGES = ("guide", "levels")


def write_piece(stream: BinaryIO, saved: Saved) -> None:
    arrays: dict[str, Any] = {"arcs": saved.arcs, "moves": np.array(MOVES)}
    arrays |= {f"state/{name}": values for name, values in saved.state.items()}
    for stage in _STAGES:
        if draws := getattr(saved, stage):
            arrays |= {f"{stage}/{name}": getattr(draws, name) for name in DENSE_FIELDS}
            for kind in RECORD_FIELDS:
                for child, records in enumerate(getattr(draws, kind)):
                    arrays |= {f"{stage}/{kind}/{child}/{name}": v for name, v in vars(records).items()}
    with zipfile.ZipFile(stream, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, values, allow_pickle=False)


def is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and "arcs.npy" in archive.namelist()
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile):
        return False


def read_piece(path: Path, held: Cells, wanted: Cells) -> Saved:
    with np.load(path, allow_pickle=False) as archive:
        state = {name.removeprefix("state/"): archive[name] for name in archive if name.startswith("state/")}
        guide, levels = (_draws(archive, stage) if f"{stage}/loss" in archive else None for stage in _STAGES)
        return select(Saved(guide, levels, archive["arcs"], state), held, wanted)


def _draws(archive: Mapping[str, np.ndarray], stage: str) -> Draws:
    """Its records are read as `select` comes to them, so the cells that are not wanted are never all held."""
    parts: dict[str, Any] = {name: archive[f"{stage}/{name}"] for name in DENSE_FIELDS}

    def children(kind: str) -> Iterator[Records]:
        for child in range(parts["loss"].shape[-1]):
            yield Records(*(archive[f"{stage}/{kind}/{child}/{field.name}"] for field in fields(Records)))

    # Counts go by the move's name, so a release may add moves.
    same_move = (archive["moves"][:, None] == np.array(MOVES)).astype(np.int64)
    parts |= {name: parts[name] @ same_move for name in ("proposed", "accepted")}
    parts |= {kind: children(kind) for kind in RECORD_FIELDS}
    return Draws(**parts)

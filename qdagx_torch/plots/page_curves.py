"""Edges as functions of the covariates, on the report's grids: their curves, and draws for the controls.

theta is a sum over sources, each of which is a covariate or a pair of them. So the page can add up theta for
any setting of the controls, from its value at the usual setting and each source's change from there.
"""

import base64
import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..draws import Result
from ..model.shapes import spaced
from ..posterior.level import Level
from ..posterior.strengths import Edge, pooled_draws, unit
from .grid import Grid, grid_of

MASS = 0.9
TOP = 254  # a byte spans [0, 1] in an even number of steps, so that 0.5, and b = 0, are exact


def short(value: Any) -> Any:
    """A float to four digits, or None if it is not finite, which JSON cannot hold. Anything else as it is."""
    if not isinstance(value, float | np.floating):
        return value
    return float(f"{value:.4g}") if np.isfinite(value) else None


def packed(values: np.ndarray) -> str:
    """Numbers in [0, 1], a byte each, as base64. NaN is the byte above `TOP`."""
    steps = np.nan_to_num(np.rint(np.clip(values, 0, 1) * TOP), nan=TOP + 1)
    return base64.b64encode(steps.astype(np.uint8).tobytes()).decode()


def centred(values: np.ndarray, span: float = 1.0) -> np.ndarray:
    """From [-span, span] to [0, 1]."""
    return (values / span + 1) / 2


class Source:
    """A covariate or a pair, with its columns of the design at every combination of its grids' values.

    Attributes:
        columns: (*each member's values, width).
        usual: (width,) the columns at the usual values. If a grid is empty, their mean over everyone, 0.
    """

    def __init__(self, result: Result, source: int, grids: dict[int, Grid]) -> None:
        design, x = result.problem.design, result.problem.data.x
        axes = {k: grids[k] for k in design.members(source)}
        shape, width = tuple(len(grid.values) for grid in axes.values()), design.basis(source).width
        self.columns, self.usual = np.zeros((*shape, width)), np.zeros(width)
        if all(shape):
            table = pd.DataFrame(index=range(math.prod(shape)), columns=range(max(axes) + 1), dtype=float)
            for (k, grid), places in zip(axes.items(), np.indices(shape), strict=True):
                table[k] = pd.Series(grid.values.array[places.ravel()], dtype=x.dtypes.iloc[k])
            self.columns = design.columns(table, source).reshape(*shape, width)
            self.usual = self.columns[*(grid.usual for grid in axes.values())]
        self.members = list(axes)

    @cached_property
    def shapes(self) -> np.ndarray:
        """(combinations, rank), in [-1, 1] and exact in a byte: a basis for theta's changes over the grid.

        The page gets this and not the design, which has a column for each rare category.
        """
        if not self._changes.any():
            return np.zeros((len(self._changes), 0))
        left, sizes, _ = np.linalg.svd(self._changes, full_matrices=False)
        left = left[:, sizes > 1e-6 * sizes[0]]
        peaks = left[np.abs(left).argmax(axis=0), range(left.shape[1])]
        return np.rint(left / peaks * TOP / 2) * 2 / TOP

    @cached_property
    def to_shapes(self) -> np.ndarray:
        """(width, rank): from the coefficients of the design's columns to those of the `shapes`."""
        return (np.linalg.pinv(self.shapes) @ self._changes).T

    @cached_property
    def _changes(self) -> np.ndarray:
        return (self.columns - self.usual).reshape(math.prod(self.columns.shape[:-1]), len(self.usual))


class GridDesign:
    """The design on the covariates' grids, for the edges into some children."""

    def __init__(self, result: Result, children: set[int], fewest: int) -> None:
        self._result, design = result, result.problem.design
        used = sorted({k for child in children for k in design.sources(child)})
        self.grids = {k: grid_of(result.problem.data, k, fewest) for k in used if k < len(design.bases)}
        self.sources = {k: Source(result, k, self.grids) for k in used}

    def curves(self, level: Level, edge: Edge, covariates: list[int]) -> list[np.ndarray]:
        """(4, values) for each covariate, as from `Level.band`. The others are at their usual values."""
        if not covariates:
            return []
        result, matrices = self._result, [self._along(k, edge.child) for k in covariates]
        # A page keeps a byte of each number, and float32 is multiplied twice as fast.
        dtype = np.promote_types(result.levels.edges[edge.child].coefficients.dtype, np.float32)
        lines = level.band(edge, np.vstack(matrices, dtype=dtype), MASS)
        return np.split(lines, np.cumsum([len(matrix) for matrix in matrices[:-1]], dtype=int), axis=1)

    def _along(self, covariate: int, child: int) -> np.ndarray:
        blocks = [np.ones((len(self.grids[covariate].values), 1))]
        for source in self._sources(child).values():
            block = source.usual
            if covariate in source.members and source.columns.size:
                at = (slice(None) if k == covariate else self.grids[k].usual for k in source.members)
                block = source.columns[*at]
            blocks.append(np.broadcast_to(block, (len(blocks[0]), len(source.usual))))
        return np.hstack(blocks)

    def width(self, child: int) -> int:
        """The bytes of one draw of an edge that follows all its sources."""
        return 2 + sum(source.shapes.shape[1] for source in self._sources(child).values())

    def draws(self, edge: Edge, count: int, width: int, first: list[int]) -> dict[str, Any]:
        """Up to `count` draws, each with its threshold, its usual theta, and its coefficients of the shapes.

        If a draw would take more than `width` bytes, sources stay at their usual values; the `first` last.
        `unit` takes the mean of their stored b to the strength that the page shows.
        """
        records, sources = self._result.levels.edges[edge.child], self._sources(edge.child)
        rows = edge.rows[spaced(len(edge.rows), count)]
        coefficients = records.coefficients[rows].astype(float)
        usual = np.concatenate([[1.0], *(source.usual for source in sources.values())])
        starts = np.cumsum([1, *(len(source.usual) for source in sources.values())])
        by_source = dict(zip(sources, np.split(coefficients, starts, axis=1)[1:], strict=False))
        parts, followed, room = [records.threshold[rows], coefficients @ usual], [], width - 2
        for k in dict.fromkeys([*first, *sources]):
            if k in sources and 0 < (rank := sources[k].shapes.shape[1]) <= room:
                parts.append(by_source[k] @ sources[k].to_shapes)
                followed.append(int(k))
                room -= rank
        table = np.column_stack(parts)
        span = float(np.abs(table).max()) or 1.0
        joined = len(edge.rows) * edge.weight / pooled_draws(self._result)
        scale = short(span * joined * unit(self._result, edge))
        return {"sources": followed, "unit": scale, "table": packed(centred(table, span))}

    def _sources(self, child: int) -> dict[int, Source]:
        return {k: self.sources[k] for k in self._result.problem.design.sources(child)}

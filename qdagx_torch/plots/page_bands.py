"""The report's bands of a child against its parent. They hold no value of any one individual.

The parent stands on its `Grid`. A scale that is made of the child's own values (ranks, or the intervals of
a count) would give those back, so such a child stays within its grid too.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..draws import Result
from ..model.scales import Scale
from ..posterior.level import Level
from ..posterior.strengths import Edge
from ..simulation.bands import Bands, measured
from ..simulation.equations import transform_of
from .grid import Grid, people_of, response_grid
from .page_curves import MASS, packed


class GridBands:
    """The bands of the edges among some responses. `fewest` is as in `grid_of`."""

    def __init__(self, result: Result, responses: Iterable[int], fewest: int) -> None:
        self._result, self._bands, self._fewest = result, Bands(result), fewest
        self._grids: dict[int, Grid] = {k: response_grid(result, k, fewest) for k in sorted(responses)}
        self._limits = {k: self._limits_of(k) for k in self._grids}

    def axes(self) -> dict[str, Any]:
        """By response: where its bands stand as a parent, and the labels of those values if it has any."""
        axes = {}
        for k, grid in self._grids.items():
            values, labels = grid.values.tolist(), self._result.problem.data.labels_of(k)
            names = [labels[int(code)] for code in values if code % 1 == 0] if labels else []
            axes[str(k)] = {
                "values": values,
                "discrete": grid.discrete,
                "labels": names * (len(names) == len(values)),
            }
        return axes

    def band(self, level: Level, edge: Edge) -> dict[str, Any] | None:
        """The `lines` of a `Band`, packed over its `range`. The middle is NaN where it is cut off."""
        values, limits = self._grids[edge.parent].values.to_numpy(float), self._limits[edge.child]
        if len(values) < 2 or limits is None:
            return None
        lines = np.array(self._bands.band(level, edge, values, MASS))
        held = lines.clip(*limits)
        if self._result.problem.maps.links[edge.child].steps:
            shared = self._grids[edge.child].values.to_numpy(float)
            held = shared[np.abs(held[..., None] - shared).argmin(axis=-1)]
        low, high = _round_range(held.min(), held.max())
        held[0, np.abs(lines[0] - lines[0].clip(*limits)) > 1e-9 * (high - low)] = np.nan
        return {"range": [low, high], "lines": packed((held - low) / (high - low))}

    def _limits_of(self, response: int) -> tuple[float, float] | None:
        """The range in which a child may be drawn, or None if too few individuals stand behind two values."""
        result, problem = self._result, self._result.problem
        ranked = transform_of(result, response).name == "rank"
        if not ranked and problem.maps.links[response].scale != Scale.NORMAL:
            least, most, _ = problem.supports[response]  # which follow the extremes, so only 0 and 1 serve
            return 0.0 if least >= 0 else -np.inf, 0.0 if most <= 0 else 1.0 if most <= 1 else np.inf
        seen = measured(result, response)
        values, people = problem.data.raw_y[seen, response], people_of(problem.data)[seen]
        ends = [end for end in (values.min(), values.max()) if len({*people[values == end]}) >= self._fewest]
        shown = {*self._grids[response].values, *ends}
        return (min(shown), max(shown)) if len(shown) > 1 and len(self._grids[response].values) else None


def _round_range(low: float, high: float) -> tuple[float, float]:
    """The range rounded outwards, to two digits of its width."""
    width = high - low if high - low > 1e-12 * abs(low) else abs(low) or 1.0
    power = math.floor(math.log10(width)) - 1
    first, last = math.floor(low / 10.0**power), math.ceil(high / 10.0**power)
    return float(f"{first}e{power}"), float(f"{max(last, first + 1)}e{power}")

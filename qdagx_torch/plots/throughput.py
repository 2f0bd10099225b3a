"""The figure of `qdagx bench`."""

from pathlib import Path

import pandas as pd

from .._errors import require
from .style import COLOURS, SHAPES

_MEASURES = {
    "sweeps_per_s": "sweeps / s",
    "edge_updates_per_s": "edge updates / s",
    "ess_per_s": "effective samples / s",
    "peak_memory_mb": "peak memory, MB",
    "state_mb": "sampler state, MB",
}


def save_throughput(table: pd.DataFrame, base: dict[str, object], path: Path) -> None:
    """A column for each setting that was varied from `base`. Bars span the 20th to 80th percentiles."""
    varied = [name for name in base if name != "backend" and table[name].nunique() > 1] or ["batch"]
    figure = require("matplotlib.figure", "plots").Figure(
        figsize=(1 + 2.6 * len(varied), 11), layout="constrained"
    )
    grid = figure.subplots(len(_MEASURES), len(varied), sharey="row", squeeze=False)
    for panels, name in zip(grid.T, varied, strict=True):
        fixed = [other for other in base if other not in (name, "backend")]
        rows = table[(table[fixed] == [base[other] for other in fixed]).all(axis=1)]
        ticks = sorted(rows[name].unique())
        for axes, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
            for k, (backend, runs) in enumerate(rows.sort_values(name).groupby("backend")):
                low, high = (runs.get(f"{measure}_{end}", runs[measure]) for end in ("p20", "p80"))
                bars = runs[measure] - low, high - runs[measure]
                style = {"color": COLOURS[k], "marker": list(SHAPES)[k], "label": backend}
                axes.errorbar(runs[name].map(ticks.index), runs[measure], bars, **style)
            axes.set(yscale="log", xlabel=name, ylabel=label, xticks=range(len(ticks)), xticklabels=ticks)
            axes.grid(alpha=0.3)
            axes.label_outer()
    grid[0, 0].legend()
    others = ", ".join(f"{name} {value}" for name, value in base.items() if name != "backend")
    figure.suptitle(f"{table['device'].iloc[0]}\nunless varied: {others}", fontsize=10)
    figure.savefig(path, dpi=100)

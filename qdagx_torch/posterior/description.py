"""A fit in a few lines."""

import pandas as pd

from ..draws import Result
from ..model.settings import Model

_SHOWN = 5


def describe(result: Result, tau: float, edges: pd.DataFrame) -> str:
    """`edges` is the default selection at `tau`, with labels."""
    settings, (n, p) = result.settings, result.problem.data.y.shape
    model = {Model(): "default", Model.paper(): "paper"}.get(result.problem.model, "custom")
    unsure = edges["direction_open"].sum()
    lines = [
        f"<qdagx_torch.Fit: {n} individuals, {p} responses, {result.problem.data.x.shape[1]} covariates>",
        f"tau: {', '.join(f'{level:g}' for level in settings.taus)}",
        f"{model} model, {settings.chains} chains of {settings.draws} draws, seed {settings.seed}",
        f"edges at tau={tau:g} (FDR 0.1): {len(edges)}, {unsure} with an open direction",
    ]
    for edge in edges.head(_SHOWN).itertuples():
        arrow = "--" if edge.direction_open else "->"
        lines.append(
            f"  {edge.parent} {arrow} {edge.child}: probability {edge.probability:.2f}, "
            f"prevalence {edge.prevalence:.2f}" + (f" ({edge.reason})" if edge.direction_open else "")
        )
    if len(edges) > _SHOWN:
        lines.append(f"  and {len(edges) - _SHOWN} more: see edges()")
    return "\n".join(lines)

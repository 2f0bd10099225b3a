"""Figures, which need the "plots" extra (matplotlib), and the HTML report, which does not."""

from .charts import heatmap, prevalence, traces
from .estimates import forest, subtypes
from .individuals import individual
from .networks import difference, graph, graphs
from .one_edge import across_levels, curve, shape
from .page import report

__all__ = [
    "across_levels",
    "curve",
    "difference",
    "forest",
    "graph",
    "graphs",
    "heatmap",
    "individual",
    "prevalence",
    "report",
    "shape",
    "subtypes",
    "traces",
]

"""Figures, which need the "plots" extra (matplotlib), and the HTML report, which does not."""

from .charts import curve, heatmap, prevalence, traces
from .estimates import across_levels, forest, subtypes
from .individuals import individual
from .networks import difference, graph, graphs
from .page import report
from .shapes import shape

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

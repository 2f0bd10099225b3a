"""Figures, which need the "plots" extra (matplotlib), and the HTML report, which does not."""

from .charts import curve, heatmap, prevalence, traces
from .networks import graph, graphs
from .page import report

__all__ = ["curve", "graph", "graphs", "heatmap", "prevalence", "report", "traces"]

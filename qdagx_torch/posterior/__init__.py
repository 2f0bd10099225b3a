"""Summaries of the draws: edges, graphs and diagnostics."""

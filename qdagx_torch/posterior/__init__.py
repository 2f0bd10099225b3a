"""Summaries of the draws: edges, graphs and diagnostics.

At each quantile *level*, an individual with design row Z has theta = Z @ coefficients for an edge. Its
strength is b = theta if |theta| exceeds the edge's threshold, and the edge is then *on*; otherwise b is 0. b
is in the *sampler's units*, in which the responses are standardised. A pair is *joined* if an edge is on
either way for anyone. The *pooled draws* are those of all chains, end to end.

    strengths.py, summaries.py, quantiles.py: From stored coefficients to b, its means and fitted quantiles.
    directions.py, sandwich.py, level.py: Each pair's arrow, and its estimates with their intervals.
    selection.py, graphs.py: Tables and acyclic graphs of the selected edges.
    traces.py, convergence.py, diagnostics.py: Whether the chains can be relied on.
    arguments.py: Between the user's labels and positions.
"""

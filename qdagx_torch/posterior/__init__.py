"""Summaries of the draws: edges, graphs and diagnostics.

At each quantile *level*, an individual with design row Z has theta = Z @ coefficients for an edge. Its
strength is b = theta if |theta| exceeds the edge's threshold, and the edge is then *on*; otherwise b is 0. b
is in the *sampler's units*, in which the responses are standardised. A pair is *joined* if an edge is on
either way for anyone. The *pooled draws* are those of all chains, end to end.

`strengths.py` turns stored coefficients into b, `level.py` into estimates, and `selection.py` into tables.
"""

"""The model: its settings and priors, its design, its constraints, and its allowances for dependent data.

`density.py` states the log posterior, and `shapes.py` the regression. `tuning.py` holds the tuning values. A
row's *worth* is the share of an independent row that it counts for: one over the design effect.
"""

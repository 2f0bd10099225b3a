"""Tests of differences, and checks of the data.

The tests take the posterior's graph as given, and refit each child by quantile regression. In order:

    evidence.py: Chooses the edges to test, and turns p-values into q-values.
    regression.py: The refit, with its score tests and its standard errors.
    probes.py, interactions.py: Whether an edge varies with a covariate. `covariates.py` tabulates that.
    contrasts.py, cohorts.py: Differences between groups, levels and fits.
"""

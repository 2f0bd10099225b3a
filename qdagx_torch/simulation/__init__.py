"""The fitted model run forwards.

    equations.py: A posterior draw as structural equations: each response from its parents and a noise.
    chains.py: Builds them from the stored draws, and learns the noises' laws from the fitted rows.
    forward.py: `Run`, which takes one draw's equations down its graph.

Each question gives a `Run` its own noises: random ones in `samples.py`, a grid in `effects.py`, those that
fit what was seen in `conditions.py`, an individual's in `counterfactuals.py`, and those of a series in
`forecasts.py`. `root_causes.py` reads the noises off the data. `prediction.py` and `bands.py` need none.
"""

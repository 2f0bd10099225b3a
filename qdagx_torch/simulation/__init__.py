"""The fitted model run forwards.

    equations.py: A posterior draw as structural equations: each response from its parents and a noise.
    chains.py: Builds them from the stored draws, and learns the noises' laws from the fitted rows.
    forward.py: `Run`, which takes one draw's equations down its graph.

A `Run` takes random noises in `samples.py`, a grid of them in `effects.py`, those that fit what was seen in
`conditions.py`, and those of a series in `forecasts.py`. `root_causes.py` reads an individual's noises off
the data, and `counterfactuals.py` keeps them. `prediction.py` and `bands.py` need none.
"""

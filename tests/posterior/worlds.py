"""Data with a known answer, and fits of them that hold a given graph: the tests need no sampling."""

import pandas as pd

import qdagx_torch as qd
from tests.posterior.handmade import make_result

TAUS = (0.1, 0.5, 0.9)


def covariates(rng, n=300):
    return pd.DataFrame({"arm": rng.integers(2, size=n) * 1.0, "age": rng.standard_normal(n)})


def skewed(rng, n=300):
    return rng.exponential(size=n) - 1


def fit_of(y, x=None, edges=None, *, taus=TAUS, **options):
    """Every draw holds `edges`: {(parent, child): b}, by default the first column's edges to all others."""
    y = pd.DataFrame(y)
    edges = edges or {(y.columns[0], child): 0.5 for child in y.columns[1:]}
    return qd.Fit(make_result(y, x, lambda *_: edges, taus=taus, chains=1, draws=1, **options))


def claims(table):
    """The rows of a comparison that are selected, or all rows of `covariate_effects`, without their level."""
    names = [name for name in ("parent", "child", "covariate") if name in table]
    return set(table.loc[table["q_value"] <= 0.1, names].itertuples(index=False, name=None))

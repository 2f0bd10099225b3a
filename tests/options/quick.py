"""A quick fit, and what it selected."""

import warnings

import qdagx_torch as qd

SHORT = {"taus": 0.5, "chains": 2, "warmup": 40, "draws": 20, "thin": 2, "seed": 1, "progress": False}


def fit(y, x=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qd.ConvergenceWarning)
        return qd.fit(y, x, **SHORT | options)


def arrows(table):
    return set(zip(table["parent"], table["child"], strict=True))


def pairs(table):
    return set(map(frozenset, arrows(table)))

"""Linear worlds, and fits of them whose draws are written down."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.guide.orders import Doubt, Shape
from tests.posterior.handmade import INTERCEPT, make_result, with_orders

TAUS = (0.1, 0.5, 0.9)
NAMES = ["u", "a", "b", "c", "z"]
EDGES = {("u", "a"): 0.8, ("u", "c"): -0.7, ("a", "b"): 0.5, ("b", "c"): 0.6, ("a", "c"): 0.4}


def linear_data(edges, names, n=600, seed=0):
    """The noise is exponential less 1."""
    rng = np.random.default_rng(seed)
    y = pd.DataFrame(rng.exponential(size=(n, len(names))) - 1, [f"id{i}" for i in range(n)], names)
    for (parent, child), b in sorted(edges.items(), key=lambda item: names.index(item[0][1])):
        y[child] += b * y[parent]
    return y


def true_fit(y, x=None, edges=EDGES, taus=TAUS):
    def draw(level, chain, number):
        return edges | {(INTERCEPT, name): stats.expon.ppf(taus[level]) - 1 for name in y}

    return qd.Fit(make_result(y, x, draw, taus=taus, order=list(y)))


def pair_fit(orders, doubt, shape=Shape.LINE):
    """a and b, and c as b's settled child. Each chain has the edge between a and b as its order allows."""
    y = linear_data({("a", "b"): 1, ("b", "c"): 2}, ["a", "b", "c"])

    def draw(level, chain, number):
        return {("b", "c"): 2} | ({("a", "b"): 1} if orders[chain][0] == "a" else {("b", "a"): 0.5})

    arrows = {("a", "b"): (0.95, doubt, shape), ("b", "c"): (1, Doubt.NONE)}
    return qd.Fit(
        with_orders(make_result(y, None, draw, chains=len(orders)), arrows, list(map(list, orders)))
    )


def with_data(fit, **fields):
    problem = fit._result.problem
    return qd.Fit(replace(fit._result, problem=replace(problem, data=replace(problem.data, **fields))))

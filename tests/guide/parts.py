"""The guide and its tables without a fit, and data for them."""

import numpy as np
import pandas as pd
import torch

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.profile import profile_of
from qdagx_torch.guide.cache import ScoreCache
from qdagx_torch.guide.orders import Doubt
from qdagx_torch.guide.search import Search
from qdagx_torch.guide.stage import find_orders
from qdagx_torch.guide.tables import make_tables
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.filling import filled
from qdagx_torch.model.problem import make_problem

CPU = torch.device("cpu")


def tables_of(y, x=None):
    data = prepare(y, x)
    return make_tables(data, profile_of(data), CPU)


def orders_of(y, x=None, chains=4, seed=0, missing="error", interventions=None, tick=None, **constraints):
    data = filled(prepare(y, x, missing=missing, interventions=interventions))
    bound = make_constraints(data.responses, **constraints)
    options = {"seed": seed, "chains": chains, "warmup": 100, "draws": 5, "device": CPU, "tick": tick}
    return find_orders(make_problem(data, qd.Model(), bound), **options)


def settled(orders):
    return (orders.doubt == Doubt.NONE) & (orders.direction > 0.5) & (orders.edge + orders.edge.T > 0.5)


def assert_same_verdicts(first, second):
    for name in ("edge", "before", "direction", "low", "doubt", "shape"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), name)


def uniform_pair(seed, n=500):
    cause, noise = np.random.default_rng(seed).uniform(-1.7, 1.7, (2, n))
    return np.column_stack([cause, 0.8 * cause + 0.6 * noise])


def linear_graph(noise, seed):
    """The responses, each with one or two earlier ones as parents, and the (parent, child) edges."""
    rng, y, p = np.random.default_rng(seed), noise.copy(), noise.shape[1]
    edges = np.zeros((p, p), bool)
    for child in range(1, p):
        for parent in rng.choice(child, min(child, rng.integers(1, 3)), replace=False):
            y[:, child] += rng.choice([-1, 1]) * rng.uniform(0.4, 0.8) * y[:, parent]
            edges[parent, child] = True
    return y, edges


def cache_of(y, x=None, **constraints):
    bound = make_constraints(pd.RangeIndex(y.shape[1]), **constraints)
    return ScoreCache(tables_of(y, x), qd.Model(), bound, lambda: None)


def searched(y, x=None, **constraints):
    """The score cache after a whole search."""
    return Search(cache_of(y, x, **constraints), lambda share: None).advance().cache


def problem_of(y, x=None, **options):
    data = filled(prepare(y, x, **options))
    return make_problem(data, qd.Model(), make_constraints(data.responses))

"""The levels' start: least squares on given parents."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.problem import Settings, make_problem
from qdagx_torch.sampler.batch import Batch
from qdagx_torch.sampler.start import make_start
from tests.sampler.problems import orders_of

SETTINGS = Settings((0.2, 0.5), 2, 0, 1, 1, seed=0, moves="default", backend="numba", dtype="float64")
FORWARD = np.triu(np.ones((3, 3), bool), 1)


def world(n=500, model=None, wild=False):
    """0 -> 1 changes sign with the third covariate of five, and 1 -> 2 is constant."""
    rng = np.random.default_rng(0)
    x, y = pd.DataFrame(rng.uniform(-1, 1, (n, 5))), rng.normal(size=(n, 3)) * [1, 0.3, 0.3]
    y[:, 0] += 3
    y[:, 1] += 1.5 * x[2] * (y[:, 0] - 3)
    y[:, 2] += 0.8 * y[:, 1]
    if wild:
        y[:3, 1], y[3:6, 2] = 200, -200
    data = prepare(y, x)
    return make_problem(data, model or qd.Model(), make_constraints(data.responses))


def orders():
    """Chain 0 starts with the true edges, and chain 1, in the reverse order, with none."""
    parents = np.array([np.eye(3, k=1, dtype=bool), np.zeros((3, 3), bool)])
    return orders_of(np.array([FORWARD, FORWARD.T]), parents, np.zeros((3, 3)))


def started(problem, settings=SETTINGS):
    """The start as a draw, and its (chain, level, child, n) residuals."""
    batch = Batch(problem, settings, range(2), torch.device("cpu"), make_start(problem, 2, orders()))
    batch._engine.advance(0, [], measure=True, keep=True)
    batch._recorder.add_draw(int(batch._engine.state.kept_count))
    saved = batch.saved()
    return saved.levels, saved.state["residual"]


def strength(problem, draws, child):
    """In the user's units, of the edge from the response before it, in chain 0 at the first level."""
    records, design = draws.edges[child], problem.design
    theta = design.matrix(problem.data.x, child) @ records.coefficients[0]
    return theta * (np.abs(theta) > records.threshold[0]) * design.scale[child] / design.scale[child - 1]


@pytest.mark.parametrize(
    ("problem", "moves"),
    [
        ({}, "default"),
        ({}, "paper"),
        ({"n": 5000}, "default"),
        ({"model": qd.Model(edge_odds="flat")}, "default"),
        ({"model": qd.Model(standardize=False)}, "default"),
    ],
)
def test_edges_start_on_and_right(problem, moves):
    problem = world(**problem)
    draws, residual = started(problem, replace(SETTINGS, moves=moves))
    for child in (1, 2):
        records = draws.edges[child]
        assert (records.chain.tolist(), records.parent.tolist()) == ([0, 0], [child - 1] * 2)
        assert (records.share > 0.8).all()
    assert np.abs(strength(problem, draws, 1) - 1.5 * problem.data.x[2]).mean() < 0.08
    np.testing.assert_allclose(strength(problem, draws, 2), 0.8, atol=0.05)
    assert np.count_nonzero(draws.edges[1].coefficients[0]) == 2
    assert np.abs((residual < 0).mean(axis=3) - np.array(SETTINGS.taus)[:, None]).max() < 0.02
    np.testing.assert_allclose(draws.scale, draws.loss, rtol=0.03)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_wild_rows_do_not_move_the_start():
    problem = world(wild=True)
    draws, _ = started(problem)
    assert np.abs(strength(problem, draws, 1) - 1.5 * problem.data.x[2]).mean() < 0.15
    np.testing.assert_allclose(strength(problem, draws, 2), 0.8, atol=0.05)

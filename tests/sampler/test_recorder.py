"""What is kept of a draw, and how it reaches the host."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.model.problem import Settings
from qdagx_torch.sampler import layout
from qdagx_torch.sampler.batch import Batch
from qdagx_torch.sampler.start import make_start
from tests.sampler.problems import problem

SETTINGS = Settings((0.2, 0.5), 3, 20, 30, 2, seed=0, moves="default", backend="numba", dtype="float32")


def draws_of(small, settings=SETTINGS, **changes):
    batch = Batch(small, settings, range(3), torch.device("cpu"), make_start(small, 3, None))
    if changes:
        engine = batch._engine
        engine._host, engine._views = engine._host._replace(**changes), []
    while not batch.done:
        batch.step()
    return batch.saved().levels


def assert_same(first, second):
    for one, other in zip(first.edges + first.intercepts, second.edges + second.intercepts, strict=True):
        for name, values in vars(one).items():
            np.testing.assert_array_equal(values, getattr(other, name), err_msg=name)
    for name in ("loss", "scale", "off_coefficients", "off_scores", "accepted"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


@pytest.mark.parametrize("model", [qd.Model(guide=False), qd.Model.paper()], ids=["default", "paper"])
def test_draws_do_not_depend_on_how_often_they_are_fetched(monkeypatch, model):
    small = problem(50, 4, "ragged", model)
    at_once = draws_of(small)
    monkeypatch.setattr(layout, "_KEPT_BYTES", 0)
    assert_same(at_once, draws_of(small))
    assert at_once.loss.shape == (2, 3, 30, 4) and sum(len(records.draw) for records in at_once.edges) > 100


@pytest.mark.parametrize("noise", [1.0, 1e-3], ids=["usual", "nearly exact"])
def test_rounding_is_slight_beside_the_posteriors_spread_and_shares_follow_it(noise):
    small = problem(200, 3, order=[0, 1, 2], model=qd.Model(guide=False, scale_rate=1e-5))
    y = small.data.y.copy()
    y[:, 2] = y[:, 0] + noise * y[:, 2]
    small = replace(small, data=replace(small.data, y=y))
    settings = replace(SETTINGS, warmup=300)
    rounded, exact = draws_of(small, settings), draws_of(small, settings, rounded=False)
    for child in (1, 2):
        ours, theirs = rounded.edges[child], exact.edges[child]
        matrix, rows = small.design.matrix(small.data.x, child), ours.parent == 0
        theta, true = (records.coefficients.astype(float) @ matrix.T for records in (ours, theirs))
        assert 0 < np.mean((theta - true)[rows] ** 2) < 0.01 * true[rows].var(axis=0).mean()
        shares = (np.abs(theta) > ours.threshold[:, None]).mean(axis=1)
        np.testing.assert_allclose(ours.share, shares, atol=1e-6)
        assert ours.share.min() > 0
    assert rounded.edges[1].coefficients.dtype == np.float16
    assert rounded.edges[2].coefficients.dtype == (np.float16 if noise == 1 else np.float32)


def test_a_wild_value_does_not_coarsen_the_draws_of_a_fixed_scale():
    small = problem(200, 3, model=qd.Model.paper())
    small.data.y[0, 1] = 1e4
    matrix, both = small.design.matrix(small.data.x, 1), (draws_of(small), draws_of(small, rounded=False))
    rounded, exact = (draws.intercepts[1].coefficients @ matrix.T for draws in both)
    assert 0 < np.mean((rounded - exact) ** 2) < 0.01 * exact.var(axis=0).mean()

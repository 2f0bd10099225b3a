"""From data to a verdict on each arrow, without the levels."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.guide import verdict
from qdagx_torch.guide.orders import Doubt, Shape
from qdagx_torch.guide.stage import find_orders
from qdagx_torch.model.constraints import make_constraints

pytestmark = pytest.mark.filterwarnings("ignore:Half or more", "ignore:.*40 categories")


def orders_of(y, x=None, chains=4, seed=0, **constraints):
    data = prepare(y, x)
    bound = make_constraints(data.responses, **constraints)
    options = {"seed": seed, "chains": chains, "warmup": 100, "draws": 5, "device": torch.device("cpu")}
    return find_orders(data, qd.Model(), bound, **options)


def settled(orders):
    return (orders.doubt == Doubt.NONE) & (orders.direction > 0.5) & (orders.edge + orders.edge.T > 0.5)


def uniform_pair(seed, n=500):
    cause, noise = np.random.default_rng(seed).uniform(-1.7, 1.7, (2, n))
    return np.column_stack([cause, 0.8 * cause + 0.6 * noise])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "shape"),
    [
        (lambda cause, noise, x: np.sin(2 * cause) + 0.3 * noise, Shape.CURVE),
        (lambda cause, noise, x: cause**2 + 0.5 * noise, Shape.CURVE),
        (lambda cause, noise, x: noise * np.exp(0.8 * cause), Shape.SPREAD),
        (lambda cause, noise, x: x * cause + 0.5 * noise, None),
        (lambda cause, noise, x: cause + 0.5 * noise * np.exp(x), Shape.LINE),
    ],
    ids=["wave", "parabola", "spread", "sign by covariate", "spread by covariate"],
)
def test_what_a_line_would_miss_settles_an_arrow_under_normal_noise(effect, shape):
    cause, noise, x = np.random.default_rng(1).normal(size=(3, 600))
    orders = orders_of(np.column_stack([effect(cause, noise, x), cause]), x[:, None])
    assert settled(orders)[1, 0]
    assert shape is None or orders.shape[1, 0] == shape


def test_exponentiated_values_point_as_their_logs_do():
    assert settled(orders_of(uniform_pair(0)))[0, 1]
    assert settled(orders_of(np.exp(uniform_pair(0))))[0, 1]


@pytest.mark.parametrize("wild", [[[40, 1]], [[-999, 0], [0, -999]], [[30, 25], [28, 31], [35, 22]]])
def test_a_few_wild_rows_neither_turn_nor_make_an_arrow(wild):
    y = uniform_pair(2)
    y[: len(wild)] = wild
    assert settled(orders_of(y))[0, 1]
    y[len(wild) :, 1] = np.random.default_rng(0).permutation(y[len(wild) :, 1])
    assert orders_of(y).edge.sum() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("world", ["counts", "ratings", "binary", "floors", "ceilings", "dropouts"])
def test_a_coarse_effect_is_found_and_not_settled_as_a_cause(world):
    for seed in range(3):
        data = qd.simulate(400, 2, 0, world, seed=seed)
        orders, (cause, effect) = orders_of(data.y), data.y.columns.get_indexer(data.order)
        assert orders.edge.sum() > 0.9
        assert not settled(orders)[effect, cause]


@pytest.mark.slow
@pytest.mark.parametrize("parent_of", [lambda k: k - 1, lambda k: 0], ids=["chain", "star"])
def test_orders_alone_do_not_settle_a_normal_tree(parent_of):
    y = np.random.default_rng(1).normal(size=(400, 10))
    for k in range(1, 10):
        y[:, k] += 0.8 * y[:, parent_of(k)]
    orders = orders_of(y)
    assert (orders.edge + orders.edge.T)[[parent_of(k) for k in range(1, 10)], range(1, 10)].min() > 0.9
    assert not settled(orders).any()


def test_a_collider_shows_under_normal_noise():
    y = np.random.default_rng(0).normal(size=(500, 3))
    y[:, 1] += y[:, 0] - y[:, 2]
    assert np.argwhere(orders_of(y).edge > 0.7).tolist() == [[0, 1], [2, 1]]


def test_unrelated_responses_have_no_arrows():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=300), rng.lognormal(size=300), rng.poisson(2, 300), rng.standard_t(2, 300)
    orders = orders_of(np.column_stack([*columns, rng.random(300) < 0.3]), rng.normal(size=(300, 2)))
    assert orders.edge.max() < 0.25


@pytest.mark.parametrize(("opinion", "doubt"), [(2.0, Doubt.NONE), (-0.5, Doubt.NONE), (-2.0, Doubt.OPPOSED)])
def test_only_a_clear_second_opinion_opens_an_arrow(monkeypatch, opinion, doubt):
    cause, noise = np.random.default_rng(1).normal(size=(2, 600))
    monkeypatch.setattr(verdict, "second_opinions", lambda tables, arrows, *_: np.full(len(arrows), opinion))
    orders = orders_of(np.column_stack([cause, np.sin(2 * cause) + 0.3 * noise]))
    assert orders.doubt[0, 1] == orders.doubt[1, 0] == doubt
    assert (orders.direction[0, 1] >= 0.9) == (doubt == Doubt.NONE)


def test_an_edge_that_could_only_patch_a_curve_is_offseted():
    root, *noise = np.random.default_rng(0).normal(size=(3, 500))
    orders = orders_of(np.column_stack([root, *(root**2 + 0.5 * own for own in noise)]))
    assert max(orders.offset[1, 2], orders.offset[2, 1]) < -20
    assert not orders.offset[0, 1:].any()


@pytest.mark.parametrize(
    "bound", [{"order": ["b", "c", "a"]}, {"tiers": [["b"], ["a"]]}, {"forbidden": [("a", "b")]}], ids=str
)
def test_constraints_overrule_the_data(bound):
    y = pd.DataFrame(uniform_pair(0), columns=["a", "b"]).assign(c=np.random.default_rng(5).normal(size=500))
    orders = orders_of(y, **bound)
    assert orders.edge[0, 1] == 0
    assert settled(orders)[1, 0]
    assert orders.low[1, 0] == 1
    assert orders.arcs()[:, 1, 0].all()


def test_the_first_chains_do_not_depend_on_how_many_follow():
    data = qd.simulate(150, 5, 1, "normal", seed=0)
    few, many = (orders_of(data.y, data.x, chains=chains) for chains in (2, 6))
    for field in fields(few)[:7]:
        np.testing.assert_array_equal(getattr(few, field.name), getattr(many, field.name), field.name)
    np.testing.assert_array_equal(few.places, many.places[:2])
    np.testing.assert_array_equal(few.sets[few.visits], many.sets[many.visits[:2]])
    np.testing.assert_allclose(few.direction + few.direction.T, 1)
    assert (few.low <= few.direction).all()


def test_the_chains_share_each_open_pair_as_its_probability_does():
    y = np.random.default_rng(0).normal(size=(300, 12))
    y[:, 1::2] += y[:, ::2]
    few, many = (orders_of(y, chains=chains) for chains in (17, 32))
    np.testing.assert_array_equal(few.places, many.places[:17])
    joined = many.edge + many.edge.T > 0.9
    assert joined.sum() == 12
    assert np.abs(many.arcs()[:16].mean(axis=0) - many.direction)[joined].max() < 1 / 16


def test_units_change_nothing():
    data = qd.simulate(200, 4, 1, "curved", seed=0)
    first, second = orders_of(data.y, data.x), orders_of(data.y * [1e-9, 1, -3, 1e12], data.x * 1e6 + 5)
    np.testing.assert_allclose(first.edge, second.edge, atol=0.02)


@pytest.mark.slow
def test_nothing_is_made_on_another_device_than_the_one_asked_for():
    """With "meta" as torch's default, a tensor made without naming its device fails when it is used."""
    data = qd.simulate(120, 4, 3, "floors", seed=0)
    y = data.y.assign(spread=np.exp(data.y.y1) * np.random.default_rng(0).exponential(size=120))
    expected = orders_of(y, data.x)
    with pytest.MonkeyPatch.context() as patch, torch.device("meta"):
        patch.setattr("qdagx_torch.guide.batches.in_threads", lambda work, items, *_: map(work, items))
        np.testing.assert_array_equal(orders_of(y, data.x).direction, expected.direction)


@pytest.mark.parametrize("many", ["numbers", "batches"])
def test_many_covariates_do_not_become_a_hidden_cause(many):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(600, 20)))
    shifts = x.to_numpy() @ rng.normal(size=(20, 4))
    if many == "batches":
        x = pd.DataFrame({"batch": pd.Categorical(rng.integers(40, size=600))})
        shifts = rng.normal(0, 2, (40, 4))[x.batch.cat.codes]
    orders = orders_of(np.cumsum(shifts + rng.uniform(-1.7, 1.7, (600, 4)), axis=1), x)
    assert np.argwhere(settled(orders)).tolist() == [[0, 1], [1, 2], [2, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_whose_ties_are_broken_does_not_turn_an_arrow(sign):
    for seed in range(3):
        cause, noise, blur = np.random.default_rng(seed).normal(size=(3, 500))
        effect = sign * np.maximum(cause + 0.7 * noise, 0) + 0.03 * blur
        assert not settled(orders_of(np.column_stack([cause, effect])))[1, 0]


def test_a_large_offset_changes_nothing():
    orders = orders_of(uniform_pair(0) + 1e13)
    assert settled(orders)[0, 1]
    assert orders.offset.min() > -10


@pytest.mark.slow
def test_no_arrow_is_settled_out_of_a_child_with_more_parents_than_are_scored():
    y = np.random.default_rng(0).uniform(-1.7, 1.7, (500, 20))
    y[:, 0] = y.sum(axis=1)
    orders = orders_of(y)
    assert Doubt.CROWDED in orders.doubt[0]
    assert not settled(orders)[0].any()

"""From data to a verdict on each arrow, without the levels."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.guide import directions
from qdagx_torch.guide.orders import Doubt, Shape
from tests.guide.parts import assert_same_verdicts, linear_graph, orders_of, settled, uniform_pair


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
    monkeypatch.setattr(
        directions, "second_opinions", lambda tables, arrows, *_: np.full(len(arrows), opinion)
    )
    orders = orders_of(np.column_stack([cause, np.sin(2 * cause) + 0.3 * noise]))
    assert orders.doubt[0, 1] == orders.doubt[1, 0] == doubt
    assert (orders.direction[0, 1] >= 0.9) == (doubt == Doubt.NONE)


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
    assert_same_verdicts(few, many)
    np.testing.assert_array_equal(few.places, many.places[:2])
    np.testing.assert_array_equal(few.sets[few.visits], many.sets[many.visits[:2]])
    np.testing.assert_allclose(few.direction + few.direction.T, 1)
    assert (few.low <= few.direction).all()


@pytest.mark.parametrize("seed", range(3))
def test_one_order_serves_all_chains_and_seeds_and_makes_no_collider_of_a_normal_path(seed):
    y = np.random.default_rng(seed).normal(size=(400, 8))
    for k in range(1, 8):
        y[:, k] += 0.8 * y[:, k - 1]
    places = np.r_[orders_of(y, chains=3).places, orders_of(y, seed=1).places]
    assert (places == places[0]).all()
    assert (np.diff(np.sign(np.diff(places[0]))) >= 0).all()  # no response follows both its neighbours


def test_the_order_keeps_every_settled_arrow():
    orders = orders_of(linear_graph(np.random.default_rng(0).laplace(size=(300, 10)), 0)[0])
    assert settled(orders).sum() > 5
    assert orders.arcs()[0][settled(orders)].all()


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
    assert orders.shape[0, 1] == Shape.LINE


@pytest.mark.slow
def test_no_arrow_is_settled_out_of_a_child_with_more_parents_than_are_scored():
    doubts = set()
    for seed in range(4):  # in some, no arrow leaves that child at all
        y = np.random.default_rng(seed).uniform(-1.7, 1.7, (500, 20))
        y[:, 0] = y.sum(axis=1)
        orders = orders_of(y)
        doubts.update(orders.doubt[0])
        assert not settled(orders)[0].any()
    assert Doubt.CROWDED in doubts


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_pair_has_one_verdict_under_either_sign(seed):
    cause, noise = np.random.default_rng(seed).gamma(2, size=(2, 500))
    y = np.column_stack([cause, 0.8 * cause + 0.7 * noise])
    orders = orders_of(y)
    assert orders.edge.sum() > 0.99
    assert not settled(orders)[1, 0]
    assert_same_verdicts(orders, orders_of(-y))
    assert_same_verdicts(orders, orders_of(y * [1, -1]))


@pytest.mark.parametrize("world", ["curved", "floors", "exponentiated"])
def test_no_response_s_sign_changes_a_verdict(world):
    data = qd.simulate(200, 4, 1, world, seed=0)
    assert_same_verdicts(orders_of(data.y, data.x), orders_of(data.y * [-1, 1, -1, -1], data.x))


@pytest.mark.slow
def test_lines_are_found_and_directed_under_tails_that_have_no_variance():
    right = backwards = false = edges = 0
    for seed in range(4):
        y, truth = linear_graph(np.random.default_rng(seed).standard_t(1.2, (400, 8)), seed)
        orders = orders_of(y)
        sure, edges = settled(orders), edges + truth.sum()
        right, backwards = right + sure[truth].sum(), backwards + sure[truth.T].sum()
        false += sure[~(truth | truth.T)].sum()
    assert right >= 0.75 * edges
    assert backwards + false <= 0.05 * right


@pytest.mark.parametrize("seed", range(4))
def test_a_parent_that_multiplies_the_noise_is_found(seed):
    cause, noise = np.random.default_rng(seed).normal(size=(2, 500))
    assert orders_of(np.column_stack([cause, cause * noise])).edge[0, 1] > 0.9


def test_a_required_edge_is_in_every_set_and_order():
    y = pd.DataFrame(uniform_pair(0), columns=["a", "b"]).assign(c=np.random.default_rng(5).normal(size=500))
    orders = orders_of(y, required=[("b", "c"), ("c", "a")])
    np.testing.assert_allclose(orders.edge[[1, 2, 1], [2, 0, 0]], 1)
    assert (orders.places == [2, 0, 1]).all()
    assert (orders.sets[orders.visits[..., 2]] == 1).any(axis=-1).all()


def test_more_required_parents_than_are_scored_still_come_first():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 16)))
    orders = orders_of(y, required=[(parent, 0) for parent in range(1, 15)])
    assert orders.arcs()[:, 1:15, 0].all()
    assert not orders.edge[0, 1:15].any()


def test_under_a_complete_order_the_parents_are_still_chosen():
    y, truth = linear_graph(np.random.default_rng(0).normal(size=(500, 7)), 0)
    orders = orders_of(pd.DataFrame(y), order=range(7))
    np.testing.assert_array_equal(orders.edge > 0.5, truth)
    assert (orders.places == np.arange(7)).all()


def test_tiers_leave_the_pairs_within_one_to_the_data():
    y = pd.DataFrame(np.hstack([uniform_pair(0), uniform_pair(1)[:, ::-1]]))
    orders = orders_of(y, tiers=[[2, 3], [0, 1]])
    assert np.argwhere(settled(orders)).tolist() == [[0, 1], [3, 2]]
    assert orders.arcs()[:, 2:, :2].all()


@pytest.mark.parametrize("target", [0, 1], ids=["cause", "effect"])
def test_setting_either_end_directs_a_normal_pair(target):
    cause, noise, doses = np.random.default_rng(0).normal(size=(3, 600))
    is_set = np.zeros((600, 2), bool)
    is_set[:300, target] = True
    cause = np.where(is_set[:, 0], 2 + doses, cause)
    effect = np.where(is_set[:, 1], doses, cause + 0.7 * noise)
    assert settled(orders_of(np.column_stack([cause, effect]), interventions=is_set))[0, 1]


def test_gaps_neither_turn_nor_make_an_arrow():
    rng = np.random.default_rng(0)
    y = np.column_stack([uniform_pair(0, 800), rng.standard_t(3, (800, 3))])
    y[rng.random(y.shape) < 0.15] = np.nan
    orders = orders_of(y, missing="impute")
    assert settled(orders)[0, 1]
    assert orders.edge.sum() < 1.2


def test_responses_that_are_never_observed_together_are_not_joined():
    y = np.column_stack([uniform_pair(0), uniform_pair(1)])
    y[:250, 1] = y[250:, 2] = np.nan
    orders = orders_of(y, missing="impute")
    assert np.argwhere(orders.edge + orders.edge.T > 0.5).tolist() == [[0, 1], [1, 0], [2, 3], [3, 2]]


@pytest.mark.parametrize(("n", "p"), [(5, 2), (6, 9), (12, 3)])
def test_a_few_rows_of_noise_settle_next_to_nothing(n, p):
    rng = np.random.default_rng(0)
    orders = orders_of(rng.normal(size=(n, p)), rng.normal(size=(n, 1)))
    assert settled(orders).sum() <= 0.05 * p * (p - 1) / 2
    np.testing.assert_allclose(orders.direction + orders.direction.T, 1)
    assert np.isfinite(orders.losses).all()


def test_rounding_does_not_turn_an_arrow():
    assert settled(orders_of(uniform_pair(0).round(1)))[0, 1]


def test_a_near_copy_is_joined_to_its_original_and_keeps_the_other_edge():
    y = uniform_pair(0)
    orders = orders_of(np.column_stack([y, y[:, 0] + 1e-4 * np.random.default_rng(1).normal(size=500)]))
    joined = orders.edge + orders.edge.T
    assert joined[0, 2] > 0.99
    assert joined[1].sum() == pytest.approx(1, abs=0.2)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: default_dtype(torch.float64),
        lambda: default_dtype(torch.float16),
        lambda: torch.autocast("cpu"),
    ],
    ids=["float64", "float16", "autocast"],
)
def test_torch_s_default_precision_changes_no_digit(setting, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")  # autocast holds for its own thread alone
    data = qd.simulate(120, 3, 1, "floors", seed=0)
    y = data.y.assign(spread=np.exp(data.y.y1) * np.random.default_rng(0).exponential(size=120))
    y.iloc[:5, 0] = np.nan
    expected = orders_of(y, data.x, missing="impute")
    with setting():
        found = orders_of(y, data.x, missing="impute")
    assert_same_verdicts(found, expected)
    np.testing.assert_array_equal(found.losses, expected.losses)


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_products_are_in_full_precision_while_the_guide_runs(precision):
    seen = set()
    torch.set_float32_matmul_precision(precision)
    try:
        orders_of(uniform_pair(0, 50), tick=lambda _: seen.add(torch.backends.cuda.matmul.allow_tf32))
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {False}


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has this from 2.9")
def test_a_backend_s_own_tf32_setting_is_lifted_and_put_back():
    seen, matmul = set(), torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        orders_of(uniform_pair(0, 50), tick=lambda _: seen.add(matmul.fp32_precision))
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before
    assert seen == {"ieee"}

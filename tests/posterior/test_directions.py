"""What a fit says of directions, with a posterior over orders and without."""

import dataclasses

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.guide.orders import REASONS, Doubt, Shape
from tests.posterior.handmade import make_result, random_tables, with_orders

Y, X = random_tables(n=60)
HIGH = (X["x0"] > 0).to_numpy()
GROUP = X[["x0"]].assign(x0=HIGH * 1.0)
FORWARD, BACKWARD = list(Y), list(Y)[::-1]
COLUMNS = ["parent", "child", "probability", "direction_probability", "direction_open", "reason", "shape"]


def pairs(table):
    return list(zip(table["parent"], table["child"], strict=True))


def split_fit(draw, forward, arrows=None, *, chains=16, x=None, **options):
    """The first `forward` chains run in the columns' order, and the others against it."""
    result = make_result(Y, x, draw, chains=chains, **options)
    return qd.Fit(with_orders(result, arrows or {}, [FORWARD] * forward + [BACKWARD] * (chains - forward)))


def test_the_scores_set_directions_at_every_level_whatever_the_chains_vote():
    def draw(level, chain, draw):
        return {("y0", "y1"): 0.5, ("y2", "y3"): 0.4} if chain < 3 else {("y1", "y0"): 0.9, ("y3", "y2"): 0.4}

    arrows = {("y0", "y1"): (0.97, Doubt.NONE), ("y3", "y2"): (0.95, Doubt.FRAGILE)}
    fit = split_fit(draw, 3, arrows, chains=4, taus=(0.1, 0.9))
    table = fit.edges()
    assert list(table)[-8:] == [
        "q_value",
        "reason",
        "shape",
        "scale",
        "lower",
        "upper",
        "standardized",
        "varies",
    ]
    assert pairs(table) == [("y0", "y1"), ("y3", "y2")] * 2
    assert table["direction_open"].tolist() == [False, True] * 2
    assert table["reason"].tolist() == ["", REASONS[Doubt.FRAGILE]] * 2
    columns = ["probability", "direction_probability", "direction_low", "prevalence", "strength"]
    np.testing.assert_allclose(table[columns], [[1, 0.97, 0.77, 1, 0.5], [1, 0.95, 0.75, 1, 0.4]] * 2)
    assert "y0 -> y1" in repr(fit)
    assert f"y3 -- y2: probability 1.00, strength 0.4 ({REASONS[Doubt.FRAGILE]})" in repr(fit)
    own = fit.individual_edges(tau=0.1, individuals="id0")
    assert dict(zip(pairs(own), own["direction_probability"], strict=True)) == {
        ends: share for ends, (share, _) in arrows.items()
    }


@pytest.mark.parametrize("doubt", [doubt for doubt in Doubt if doubt != Doubt.NONE])
def test_every_doubt_opens_the_arrow_and_has_a_reason(doubt):
    fit = split_fit(lambda *_: {("y0", "y1"): 0.5}, 2, {("y0", "y1"): (1, doubt)}, chains=2)
    for table in (fit.edges(), fit.directions()):
        assert table["direction_open"].item()
        assert table["reason"].item() == REASONS[doubt] != ""


def test_a_doubt_from_a_later_release_is_still_a_doubt():
    fit = split_fit(lambda *_: {("y0", "y1"): 0.5}, 2, {("y0", "y1"): (1, 99)}, chains=2)
    assert fit.edges()["direction_open"].item()


@pytest.mark.parametrize("orders", [[FORWARD] * 2, [FORWARD, BACKWARD]])
@pytest.mark.parametrize(("doubt", "shown"), [(Doubt.OPPOSED, Doubt.OPPOSED), (Doubt.NONE, Doubt.OUTVOTED)])
def test_an_arrow_that_no_draw_has_is_shown_as_the_draws_have_it_and_open(orders, doubt, shown):
    result = make_result(
        Y, None, lambda _, chain, __: {("y1", "y2"): 0.7} if orders[chain] == FORWARD else {}
    )
    fit = qd.Fit(with_orders(result, {("y2", "y1"): (0.9, doubt)}, orders))
    row = fit.edges(1).iloc[0]
    assert row[["parent", "child", "reason"]].tolist() == ["y1", "y2", REASONS[shown]]
    assert row[["direction_probability", "strength"]].tolist() == pytest.approx([0.1, 0.7])


def test_a_faint_pair_points_the_way_with_the_higher_rate_not_the_most_draws():
    def draw(level, chain, draw):
        return {("y1", "y0"): 0.5} if chain >= 12 else {("y0", "y1"): 0.5} if draw < 2 else {}

    row = split_fit(draw, 12).edges(1).iloc[0]
    assert (row["parent"], row["direction_open"], row["direction_low"]) == ("y1", True, 0)
    assert (row["direction_probability"], row["reason"]) == (pytest.approx(2 / 3), REASONS[Doubt.FAINT])
    untried = split_fit(lambda *_: {("y1", "y0"): 0.5}, 0).edges().iloc[0]
    assert (untried["parent"], untried["direction_probability"]) == ("y1", 0.5)


@pytest.mark.parametrize(
    ("forward", "on", "arrows", "expected"),
    [
        (8, 4, {}, 40 / 41),  # odds of 8 / 16 * 8 / 0.1
        (8, 1, {}, 10 / 71),  # odds of 8 / 16 * 2 / 6.1
        (4, 4, {}, 10 / 11),
        (3, 4, {}, 3 / 16),  # too few chains to speak for the rest
        (16, 3, {}, 0.75),
        (8, 4, {("y0", "y1"): (0.5, Doubt.EVEN)}, 0.5),  # the scores see it, so the order is no accident
    ],
)
def test_an_edge_that_the_scores_miss_does_not_pay_for_the_chains_that_bar_it(forward, on, arrows, expected):
    def draw(level, chain, draw):
        return {("y0", "y1"): 0.8 * HIGH} if chain < forward and draw < on else {}

    fit = split_fit(draw, forward, arrows, x=GROUP)
    assert fit.edges(1)["probability"].item() == pytest.approx(expected)
    np.testing.assert_allclose(fit.individual_edges(1)["probability"], np.full(HIGH.sum(), expected))
    assert fit.individual_edges()["individual"].tolist() == (list(Y.index[HIGH]) if expected > 0.9 else [])


def test_a_forbidden_reverse_settles_a_faint_pair():
    def draw(level, chain, draw):
        return {("y1", "y0"): 0.5} if chain >= 8 else {}

    fit = split_fit(draw, 8, forbidden=[("y0", "y1"), ("y2", "y3")])
    row = fit.edges().iloc[0]
    assert row[["parent", "direction_probability", "direction_low", "reason"]].tolist() == ["y1", 1, 1, ""]
    assert pairs(fit.directions()) == [("y1", "y0")]
    assert fit.order().index("y1") < fit.order().index("y0")


def test_directions_list_what_the_scores_or_any_level_relate():
    def draw(level, chain, draw):
        return {("y0", "y1"): 0.5} | ({("y3", "y4"): 0.5} if level and (chain or draw) else {})

    arrows = {
        ("y0", "y1"): (0.7, Doubt.OPPOSED, 0),
        ("y1", "y2"): (0.99, Doubt.NONE, Shape.CURVE | Shape.SPREAD),
        ("y0", "y4"): (0.99, Doubt.NONE),
    }
    result = with_orders(make_result(Y, None, draw, taus=(0.5, 0.9), chains=4), arrows)
    result.orders.shape[0, 1], result.orders.shape[3, 4] = Shape.CURVE, Shape.SPREAD
    result.orders.edge[0, 1], result.orders.edge[1, 2], result.orders.edge[0, 4] = 0.6, 0.8, 0.5
    table = qd.Fit(result).directions()
    assert list(table) == COLUMNS
    assert table.to_numpy().tolist() == [
        ["y0", "y1", 1, 0.7, True, REASONS[Doubt.OPPOSED], "curve"],
        ["y3", "y4", 15 / 16, 0.5, True, REASONS[Doubt.FAINT], "line"],
        ["y1", "y2", 0.8, 0.99, False, "", "curve, spread"],
    ]


def test_without_orders_the_levels_give_the_directions_and_the_reasons():
    def draw(level, chain, draw):
        turning, split = ("y1", "y0") if level else ("y0", "y1"), ("y2", "y3") if chain else ("y3", "y2")
        return {turning: 0.5, split: 0.5, ("y4", "y3"): 0.5}

    fit = qd.Fit(make_result(Y, None, draw, taus=(0.1, 0.5, 0.9), chains=4))
    assert fit.directions().to_numpy().tolist() == [
        ["y4", "y3", 1, 1, False, "", "line"],
        ["y2", "y3", 1, 0.75, True, "the chains disagree on the direction", "line"],
        ["y1", "y0", 1, pytest.approx(2 / 3), True, "the levels disagree on the direction", "line"],
    ]
    assert fit.edges(tau=0.5)["reason"].tolist() == ["", "the chains disagree on the direction", ""]
    assert "too few chains" in qd.Fit(make_result(Y, None, lambda *_: {("y0", "y1"): 1})).edges()["reason"][0]


@pytest.mark.parametrize("ordered", [False, True])
def test_empty_tables_keep_their_columns_and_types(ordered):
    empty, full = (make_result(Y, X, lambda *_, on=on: on) for on in ({}, {("y0", "y1"): X["x0"]}))
    empty, full = (qd.Fit(with_orders(result, {}) if ordered else result) for result in (empty, full))
    for name in ("directions", "edges", "individual_edges", "covariate_effects"):
        pd.testing.assert_frame_equal(getattr(empty, name)(), getattr(full, name)().iloc[:0])
    assert not empty.graph(individual="id0").edges
    assert empty.order() == FORWARD


def test_directions_keep_odd_labels():
    y = Y.set_axis(pd.Index([1, "1", ("a", 2), 2.5, "reason"], tupleize_cols=False), axis=1)
    result = with_orders(make_result(y, None, lambda *_: {}), {(1, ("a", 2)): (1, Doubt.NONE)})
    assert pairs(qd.Fit(result).directions()) == [(1, ("a", 2))]


def test_an_open_pair_is_shared_once_however_the_chains_split():
    def draw(level, chain, draw):
        return {("y0", "y1"): 0.5, ("y2", "y3"): 0.5} if chain < 8 else {("y1", "y0"): 0.5}

    fit = split_fit(draw, 8, {("y1", "y0"): (0.55, Doubt.EVEN), ("y2", "y3"): (1, Doubt.NONE)})
    assert fit.shared_edges().drop(columns=["levels", "taus"]).to_numpy().tolist() == [
        ["y1", "y0", 1, True, REASONS[Doubt.EVEN]],
        ["y2", "y3", 0.5, False, ""],
    ]


def test_the_order_respects_settled_arrows_that_no_level_has():
    arrows = {("y4", "y2"): (0.99, Doubt.NONE, Shape.SPREAD), ("y2", "y0"): (0.99, Doubt.NONE, Shape.CURVE)}
    result = with_orders(make_result(Y, None, lambda *_: {("y0", "y4"): 0.5}), arrows, [FORWARD, BACKWARD])
    assert [label for label in qd.Fit(result).order() if label in ("y0", "y2", "y4")] == ["y4", "y2", "y0"]
    assert qd.Fit(dataclasses.replace(result, orders=None)).order()[-1] == "y4"


def test_an_open_arrow_gives_way_in_a_cycle_and_graphs_carry_the_reason(tmp_path):
    def draw(level, chain, draw):
        forward = [("y0", "y1"), ("y1", "y2"), ("y0", "y2"), ("y3", "y4"), ("y2", "y3")]
        return dict.fromkeys(forward if chain < 15 else [("y2", "y0"), ("y3", "y2")], 0.5)

    arrows = dict.fromkeys([("y0", "y1"), ("y1", "y2"), ("y3", "y2")], (0.92, Doubt.NONE))
    fit = split_fit(draw, 15, arrows | {("y2", "y0"): (0.99, Doubt.OPPOSED)})
    expected = dict.fromkeys(arrows, "") | {("y3", "y4"): REASONS[Doubt.FAINT]}
    assert nx.get_edge_attributes(fit.graph(), "reason") == expected
    fit.export(tmp_path / "graph.graphml")
    assert nx.get_edge_attributes(nx.read_graphml(tmp_path / "graph.graphml"), "reason") == expected
    own = fit.graph(individual="id0", rule="draw")
    assert [ends for ends, edge in own.edges.items() if not edge["direction_open"]] == list(arrows)[:2]
    assert own.edges["y0", "y2"]["reason"] == REASONS[Doubt.OPPOSED]
    assert "against the settled" in own.edges["y2", "y3"]["reason"]
    fit.export(tmp_path / "own.graphml", individual="id0")

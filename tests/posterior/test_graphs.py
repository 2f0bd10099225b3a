"""Graphs, prediction and export."""

import csv

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.posterior.export import write_csv
from qdagx_torch.posterior.graphs import representative_table
from tests.posterior.handmade import INTERCEPT, make_result, noisy_result, random_tables

Y, X = random_tables(p=4)
RING = [("y0", "y1"), ("y1", "y2"), ("y2", "y0")]


def broken_ring(level, chain, draw):
    """Each chain turns one edge of a ring: the last most often, though in under half of the chains."""
    turned = [0, 0, 1, 1, 2, 2, 2][chain]
    return {edge[::-1] if place == turned else edge: 1.0 for place, edge in enumerate(RING)}


def test_the_aggregate_drops_the_weakest_edge_of_a_cycle():
    fit = qd.Fit(make_result(Y, None, broken_ring, chains=7))
    assert set(zip(fit.edges()["parent"], fit.edges()["child"], strict=True)) == set(RING)
    graph = fit.graph(tau=0.5)
    assert (list(graph), list(graph.edges)) == (list(Y), RING[:2])
    assert graph.edges["y0", "y1"]["direction_probability"] == pytest.approx(5 / 7)
    assert [label for label in fit.order() if label != "y3"] == ["y0", "y1", "y2"]
    hubs = fit.hubs().set_index("response")
    assert hubs.index[0] == "y1"
    assert hubs.loc[list(Y), ["in_degree", "out_degree", "open_degree", "in_rank"]].T.to_numpy().tolist() == [
        [0, 1, 1, 0],
        [1, 1, 0, 0],
        [1, 2, 1, 0],
        [3, 1, 1, 3],
    ]


def test_an_individuals_graph_is_the_closest_draw():
    fit = qd.Fit(make_result(Y, None, broken_ring, chains=7))
    assert set(fit.graph(0.5, "id3").edges) == {*RING[:2], ("y0", "y2")}


def test_representative_graphs_against_a_search_of_all_draws():
    rng = np.random.default_rng(1)
    theta = rng.normal(0, 0.3, (2, 9, 4, 4, 1)) + rng.normal(0, 0.3, (4, 4, 1)) * X["x0"].to_numpy()
    theta *= np.triu(np.ones((4, 4)), 1)[..., None]

    def draw(level, chain, draw):
        return {(f"y{j}", f"y{h}"): theta[chain, draw, j, h] for h in range(4) for j in range(h)}

    fit = qd.Fit(make_result(Y, X, draw, draws=9))
    on = (abs(theta) > 0.25).reshape(18, 4, 4, -1)
    mean = on.mean(axis=0)
    best = ((on - mean) ** 2).sum(axis=(1, 2)).min(axis=0)
    everyone = representative_table(fit._result, 0, fit._fitted)
    for place, person in enumerate(Y.index):
        adjacency = nx.to_numpy_array(fit.graph(0.5, person))
        assert ((adjacency - mean[..., place]) ** 2).sum() == pytest.approx(best[place])
        assert (everyone["individual"] == place).sum() == adjacency.sum()
    assert set(fit.graph(0.5, x=X.iloc[[7]]).edges) == set(fit.graph(0.5, "id7").edges)


def test_shared_edges():
    few = (np.arange(40) < 10) * 1.0

    def draw(level, chain, draw):
        return {("y0", "y1"): 1.0 * (level > 0), ("y1", "y2"): few, ("y2", "y3"): 1.0 * (level == 0)}

    fit = qd.Fit(make_result(Y, X[["x0"]].assign(x0=few), draw, taus=(0.1, 0.5, 0.9)))
    assert fit.shared_edges().iloc[:, :4].to_numpy().tolist() == [["y0", "y1", 2, (0.5, 0.9)]]
    assert fit.shared_edges(share=0.25, levels=1)["parent"].tolist() == ["y1", "y0", "y2"]


def test_prediction_adds_intercept_and_parents_in_the_users_units():
    def draw(level, chain, draw):
        return {("y0", "y1"): 0.5 + chain, (INTERCEPT, "y1"): 2.0 * level - 1}

    y = Y * [2, 10, 1, 1] + [5, -3, 0, 0]
    fit = qd.Fit(make_result(y, X, draw, taus=(0.1, 0.9), model=qd.Model()))
    new = y.iloc[:5] * 1.5
    standard = (new["y0"] - y["y0"].mean()) / y["y0"].std(ddof=0)
    expected = y["y1"].mean() + y["y1"].std(ddof=0) * (standard.to_numpy() + np.array([[-1], [1]]))
    predicted = fit.predict(new, X.iloc[:5].iloc[::-1])
    assert predicted.dims == ("tau", "individual", "child")
    np.testing.assert_allclose(predicted.sel(child="y1", individual=new.index), expected)
    residual = new["y1"].to_numpy() - expected
    loss = np.maximum(residual * [[0.1], [0.9]], residual * [[-0.9], [-0.1]]).mean(axis=1)
    np.testing.assert_allclose(fit.check_loss(new, X.iloc[:5]).sel(child="y1"), loss)
    np.testing.assert_allclose(fit.predict(), fit.predict(y, X))


def test_prediction_uses_one_order_and_whole_regressions():
    def draw(level, chain, draw):
        return {("y0", "y1") if chain < 2 else ("y1", "y0"): 0.8}

    predicted = qd.Fit(make_result(Y, None, draw, chains=3)).predict(Y).sel(tau=0.5)
    np.testing.assert_allclose(predicted.sel(child="y0"), 0)
    np.testing.assert_allclose(predicted.sel(child="y1"), 0.8 * Y["y0"])


def test_no_response_is_predicted_from_a_later_one_even_if_every_draw_does_so():
    fit = qd.Fit(make_result(Y, None, lambda level, *_: {RING[level]: 1.0}, taus=(0.2, 0.5, 0.8)))
    order, before = fit.order(), fit.predict(Y)
    for place, label in enumerate(order):
        after = fit.predict(Y.assign(**{label: 9.0}))
        np.testing.assert_array_equal(
            after.sel(child=order[: place + 1]), before.sel(child=order[: place + 1])
        )


def test_rearrangement_uncrosses_and_can_be_switched_off():
    fit = qd.Fit(make_result(Y, None, lambda level, *_: {("y0", "y1"): 1.0 + level}, taus=(0.4, 0.6)))
    lines = np.outer([1, 2], Y["y0"])
    np.testing.assert_allclose(fit.predict(rearrange=False).sel(child="y1"), lines)
    np.testing.assert_allclose(fit.predict().sel(child="y1"), np.sort(lines, axis=0))


def test_exports_keep_text_as_text(tmp_path):
    labels = ["=1+1", "<script>&\x01", 'a,"b"\r=2', 7]
    edges = {(labels[0], labels[1]): -1.0, (labels[2], labels[3]): -1.0}
    fit = qd.Fit(make_result(Y.set_axis(labels, axis=1), None, lambda *_: edges))
    fit.export(tmp_path / "edges.csv")
    with open(tmp_path / "edges.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["parent"], row["child"]) for row in rows] == [("'=1+1", labels[1]), (labels[2], "7")]
    assert float(rows[0]["strength"]) == pytest.approx(-1)
    fit.export(tmp_path / "graph.graphml")
    graph = nx.read_graphml(tmp_path / "graph.graphml")
    assert list(graph.edges) == [("=1+1", "<script>&\ufffd"), (labels[2], "7")]
    assert graph.edges["=1+1", "<script>&\ufffd"]["direction_open"] is True


def test_csv_guards_headers_and_categories_and_leaves_the_frame_alone(tmp_path):
    frame = pd.DataFrame({"@x": pd.Categorical(["-a", " +b"]), "n": [-1, 2]})
    write_csv(frame, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines() == ["'@x,n", "'-a,-1", "' +b,2"]
    assert frame["@x"].tolist() == ["-a", " +b"]


def test_export_of_one_individual(tmp_path):
    fit = qd.Fit(noisy_result(Y, X))
    fit.export(tmp_path / "one.csv", individual="id4", tau=0.9)
    expected = fit.individual_edges(individuals="id4", tau=0.9)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "one.csv"), expected, check_dtype=False)

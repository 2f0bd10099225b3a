"""Acyclic graphs, and the edges that levels share."""

import networkx as nx
import numpy as np
import pytest

import qdagx_torch as qd
from tests.posterior.handmade import make_result, random_tables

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
    assert hubs.loc[list(Y), ["in_degree", "out_degree", "open_degree"]].T.to_numpy().tolist() == [
        [0] * 4,
        [0] * 4,
        [2, 2, 2, 0],
    ]


def test_the_papers_graph_of_an_individual_is_the_closest_draw():
    fit = qd.Fit(make_result(Y, None, broken_ring, chains=7))
    assert set(fit.graph(0.5, "id3", rule="draw").edges) == {*RING[:2], ("y0", "y2")}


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
    for place, person in enumerate(Y.index):
        adjacency = nx.to_numpy_array(fit.graph(0.5, person, rule="draw"))
        assert ((adjacency - mean[..., place]) ** 2).sum() == pytest.approx(best[place])
    assert set(fit.graph(0.5, x=X.iloc[[7]]).edges) == set(fit.graph(0.5, "id7").edges)


def test_shared_edges():
    few = (np.arange(40) < 10) * 1.0

    def draw(level, chain, draw):
        return {("y0", "y1"): 1.0 * (level > 0), ("y1", "y2"): few, ("y2", "y3"): 1.0 * (level == 0)}

    fit = qd.Fit(make_result(Y, X[["x0"]].assign(x0=few), draw, taus=(0.1, 0.5, 0.9)))
    assert fit.shared_edges().iloc[:, :4].to_numpy().tolist() == [["y0", "y1", 2, (0.5, 0.9)]]
    assert fit.shared_edges(share=0.25, levels=1)["parent"].tolist() == ["y1", "y0", "y2"]


def test_an_individuals_selected_edges_leave_out_the_chance_edge_of_a_draw_and_any_cycle():
    def draw(level, chain, draw):
        return {**broken_ring(level, chain, draw), (f"y{chain % 3}", "y3"): 1.0}

    fit = qd.Fit(make_result(Y, None, draw, chains=7))
    assert fit.graph(individual="id0", rule="draw").in_degree("y3") == 1
    graph = fit.graph(individual="id0")
    assert (len(fit.individual_edges(individuals="id0")), list(graph.edges)) == (3, RING[:2])
    assert graph.edges["y0", "y1"]["direction_open"] is True
    assert not qd.Fit(make_result(Y, None, lambda *_: {})).graph(individual="id0").edges

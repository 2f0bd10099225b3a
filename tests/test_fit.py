"""`fit` from end to end: every draw obeys the constraints, and the truth is found."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qdagx_torch as qd
from qdagx_torch.study.metrics import average_precision

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
SHORT = {"taus": (0.2, 0.5), "chains": 2, "warmup": 4, "draws": 8, "thin": 1, "progress": False}


def unions(result):
    """(level, chain, draw) -> the union graph, from the strengths themselves."""
    data, graphs = result.problem.data, {}
    for child, records in enumerate(result.levels.edges):
        theta = records.coefficients @ result.problem.design.matrix(data.x, child).T
        held = np.abs(theta) > records.threshold[:, None]
        np.testing.assert_allclose(held.mean(axis=1), records.share, atol=1e-6)
        assert held.any(axis=1).all()
        for *draw, parent in zip(records.level, records.chain, records.draw, records.parent, strict=True):
            graphs.setdefault(tuple(draw), nx.DiGraph()).add_edge(parent, child)
    return graphs


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_every_draw_is_acyclic_and_obeys_the_constraints(data):
    p, seed = data.draw(st.integers(3, 7)), data.draw(st.integers(0, 1000))
    nodes = data.draw(st.permutations(range(p)))
    cuts = sorted(data.draw(st.lists(st.integers(1, p - 1), min_size=2, max_size=2)))
    tiers = data.draw(
        st.sampled_from([None, [nodes[: cuts[0]], nodes[cuts[1] :]], [[node] for node in nodes]])
    )
    forbidden = data.draw(st.lists(st.permutations(range(p)).map(lambda ends: tuple(ends[:2])), max_size=2))
    options = {
        "model": data.draw(st.sampled_from(["default", "paper", qd.Model(guide=False, edge_odds=5.0)])),
        "moves": data.draw(st.sampled_from(["default", "paper"])),
    }
    rng = np.random.default_rng(seed)
    y = 0.4 * rng.normal(size=(30, p)) + rng.normal(size=(30, 1))  # every edge is wanted, in both directions
    x = rng.normal(size=(30, 1)) if data.draw(st.booleans()) else None
    result = qd.fit(
        y, x, tiers=tiers, forbidden=forbidden, seed=seed, dtype="float64", **options, **SHORT
    )._result
    for (_, chain, _), graph in unions(result).items():
        assert not set(graph.edges) & set(forbidden)
        graph.add_edges_from(np.argwhere(result.arcs[chain]).tolist())
        for early, late in nx.utils.pairwise(tiers or []):
            graph.add_edges_from((a, b) for a in early for b in late)
        assert nx.is_directed_acyclic_graph(graph)


def test_the_backends_give_one_fit():
    data = qd.simulate(40, 3, 1, seed=0)
    options = SHORT | {"warmup": 1, "seed": 3, "dtype": "float64"}
    plain, fused = (qd.fit(data.y, data.x, backend=name, **options) for name in ("torch", "numba"))
    assert float(fused.prevalence().sum()) > 0
    np.testing.assert_allclose(plain.coefficients(), fused.coefficients(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("known", [False, True], ids=["unknown order", "known order"])
def test_the_bounded_design_is_recovered(known):
    data, taus = qd.simulate(250, 10, 2, seed=11), (0.1, 0.5, 0.9)
    order = data.order if known else None
    fit = qd.fit(
        data.y, data.x, taus=taus, order=order, chains=4, warmup=100, draws=50, seed=0, progress=False
    )
    for tau in taus:
        assert average_precision(data.coefficients(tau), fit.edge_probability(tau=tau)) > 0.9
    assert (fit._result.guide is None) == known
    error = (fit.coefficients(tau=0.5) - data.coefficients(0.5)).values[data.coefficients(0.5).values != 0]
    assert np.abs(error).mean() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("law", ["uniform", "laplace", "exponential"])
def test_a_pair_points_the_right_way_at_every_level(law):
    cause, noise = getattr(np.random.default_rng(1), law)(size=(2, 500))
    y = pd.DataFrame({"effect": 0.8 * cause + 0.7 * noise, "cause": cause})
    edges = qd.fit(y, taus=(0.1, 0.5, 0.9), chains=4, warmup=50, draws=30, seed=0, progress=False).edges()
    assert edges.parent.tolist() == ["cause"] * 3


def test_an_edge_in_the_upper_tail_is_found_there_alone():
    rng = np.random.default_rng(3)
    y = pd.DataFrame({"effect": rng.normal(size=500), "cause": rng.uniform(0, 3, 500)})
    y["effect"] += y.effect.clip(lower=0) * y.cause
    edges = qd.fit(y, taus=(0.1, 0.9), chains=6, warmup=50, seed=0, progress=False).edges()
    assert edges[["tau", "parent"]].values.tolist() == [[0.9, "cause"]]


def test_an_edge_in_one_tail_is_found_although_its_direction_is_open():
    rng = np.random.default_rng(20)
    y = pd.DataFrame(rng.normal(size=(500, 4)), columns=["effect", "cause", "one", "other"])
    y["cause"] = rng.uniform(0, 3, 500)
    y["effect"] += y.effect.clip(lower=0) * y.cause
    fit = qd.fit(y, taus=(0.1, 0.9), draws=30, seed=0, progress=False)
    assert fit.edges()[["tau", "parent", "direction_open"]].values.tolist() == [[0.9, "cause", True]]


@pytest.mark.slow
def test_the_chains_share_one_order_that_respects_the_tiers():
    y = np.random.default_rng(0).normal(size=(200, 6)) + np.random.default_rng(1).normal(size=(200, 1))
    result = qd.fit(y, tiers=[[4], [0, 2], [1]], seed=0, **SHORT | {"chains": 5})._result
    np.testing.assert_array_equal(result.arcs, result.orders.arcs())
    assert (result.arcs >= result.problem.constraints.arcs).all()
    assert (result.arcs.sum(axis=(1, 2)) == 15).all()
    assert len(np.unique(result.arcs, axis=0)) == 1


@pytest.mark.slow
def test_a_long_chain_is_untangled():
    y = np.random.default_rng(0).exponential(size=(400, 12))
    for k in range(1, 12):
        y[:, k] += 0.8 * y[:, k - 1]
    arcs = qd.fit(y, seed=0, **SHORT | {"chains": 3, "warmup": 50})._result.arcs
    assert arcs[:, np.arange(11), np.arange(1, 12)].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "guide", "orders"),
    [
        ({}, True, True),
        ({"moves": "paper"}, True, True),
        ({"order": [2, 0, 1]}, False, True),
        ({"order": [2, 0, 1], "moves": "paper"}, False, False),
        ({"model": qd.Model(guide=False)}, False, False),
        ({"model": "paper"}, False, False),
    ],
)
def test_which_fits_have_a_guide_and_orders(options, guide, orders):
    result = qd.fit(qd.simulate(40, 3, 1, seed=0).y.to_numpy(), seed=0, **SHORT, **options)._result
    assert (result.guide is not None, result.orders is not None) == (guide, orders)
    assert not guide or result.guide.loss.shape == (2, 12, 3)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"chains": 0}, "chains"),
        ({"draws": 2.5}, "draws"),
        ({"seed": -1}, "seed"),
        ({"model": "best"}, "model"),
        ({"moves": None}, "moves"),
        ({"dtype": torch.float16}, "dtype"),
        ({"backend": "jax"}, "backend"),
        ({"backend": "triton", "device": "cpu"}, "CUDA"),
        ({"device": "cuda:99"}, "cuda:99"),
        ({"device": []}, "device"),
        ({"order": [0, 1]}, r"leaves out \[2\]"),
        ({"order": [0, 1, 1]}, "1 twice"),
        ({"order": {0, 1, 2}}, "order must be a list"),
        ({"tiers": [[0], ["z"]]}, "'z'"),
        ({"tiers": [0, 1]}, "each tier"),
        ({"order": [0, 1, 2], "tiers": [[2], [0]]}, "2 before 0"),
        ({"forbidden": [(0, 1, 2)]}, "pairs"),
        ({"order": [0, 1, 2], "forbidden": [(0, 1), (0, 2), (1, 2)]}, "every edge"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(qd.InputError, match=named):
        qd.fit(np.random.default_rng(0).normal(size=(30, 3)), **arguments)


@pytest.mark.parametrize(
    ("options", "lengths"),
    [({}, (30, 40, 3)), ({"chains": 8}, (30, 80, 3)), ({"chains": 2, "model": "paper"}, (250, 100, 5))],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_default_lengths_follow_the_model_and_the_number_of_chains(options, lengths):
    settings = qd.fit(qd.simulate(60, 3, 0, seed=0).y, taus=0.5, seed=0, progress=False, **options).settings
    assert (settings["warmup"], settings["draws"], settings["thin"]) == lengths


def test_a_line_whose_noise_grows_towards_both_ends_is_seldom_called_a_curve():
    shapes = []
    for seed in range(12):
        a, noise = np.random.default_rng(seed).normal(size=(2, 300))
        y = pd.DataFrame({"a": a, "b": 0.8 * a + (0.2 + a**2) * noise})
        with warnings.catch_warnings(action="ignore"):
            fit = qd.fit(y, order=["a", "b"], taus=0.5, chains=1, warmup=0, draws=1, seed=0, progress=False)
        shapes += fit.directions()["shape"].tolist()
    assert shapes.count("line, spread") >= 10

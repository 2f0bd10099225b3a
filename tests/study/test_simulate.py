import numpy as np
import pytest
from common.orders import order_agreement, variance_order

import qdagx_torch as qd
from qdagx_torch.study.simulate import true_covariates, true_edges, true_quantiles, true_theta


def graph_of(simulation):
    return (simulation.coefficients([0.5]).values != 0).any(axis=(0, 1))


@pytest.mark.parametrize("design", ["bounded", "paper"])
@pytest.mark.parametrize("q", [0, 1, 5])
def test_shapes_order_and_seed(design, q):
    simulation = qd.simulate(60, 12, q, design, seed=3)
    truth = simulation.coefficients([0.2, 0.5])
    assert truth.dims == ("tau", "individual", "parent", "child")
    assert truth.shape == (2, 60, 12, 12)
    assert list(truth.parent.values) == list(truth.child.values) == list(simulation.y.columns)
    assert simulation.coefficients(0.5).sizes["tau"] == 1
    assert simulation.x is None if q == 0 else simulation.x.shape == (60, q)
    assert order_agreement(simulation.y.columns.get_indexer(simulation.order), graph_of(simulation)) == 1
    assert simulation.y.equals(qd.simulate(60, 12, q, design, seed=3).y)
    assert not simulation.y.equals(qd.simulate(60, 12, q, design, seed=4).y)


def test_bounded_truth_is_the_conditional_quantile_in_the_units_of_y():
    n, taus = 20_000, np.array([0.1, 0.5, 0.9])
    simulation = qd.simulate(n, 12, 2, seed=0)
    np.testing.assert_allclose(simulation.y.std(ddof=0), 1)
    below = (simulation.y.to_numpy() < true_quantiles(simulation, taus)).mean(axis=1)
    assert np.all(np.abs(below - taus[:, None]) < 4.5 * np.sqrt(taus * (1 - taus) / n)[:, None])


def test_bounded_graph_is_sparse_varies_and_hides_its_order():
    simulation = qd.simulate(300, 100, 2, seed=1)
    graph = graph_of(simulation)
    assert np.bincount(graph.sum(axis=0))[0] == 1 and graph.sum(axis=0).max() == 2
    assert 0.3 < order_agreement(range(100), graph) < 0.7
    share = (simulation.coefficients(0.5).values[0] != 0).mean(axis=0)
    varies = true_covariates(simulation).any(axis=-1)
    assert np.all(share[varies] < 1) and np.all(share[graph & ~varies] == 1)


@pytest.mark.parametrize(("q", "threshold"), [(2, 0.5), (5, 1.0)])
def test_paper_design_follows_section_4(q, threshold):
    simulation = qd.simulate(200, 25, q, "paper", seed=2)
    assert graph_of(simulation).sum(axis=0).tolist() == [max(1, (25 - h) // 5) for h in range(1, 25)] + [0]
    theta, x = true_theta(simulation, 0.3)[0], simulation.x.to_numpy()
    for edge in true_edges(simulation):
        columns = x[:, list(edge.covariates)].T
        curves = (np.square, np.exp, lambda v: np.log(abs(v)))
        parts = [f(column) for f, column in zip(curves, columns, strict=False)]
        expected = sum(parts) + np.log(1.09) if parts else 1.09
        np.testing.assert_allclose(theta[:, edge.parent, edge.child], expected)
    assert {len(edge.covariates) for edge in true_edges(simulation)} == set(range(min(q, 3) + 1))
    np.testing.assert_array_equal(simulation.coefficients(0.3)[0], theta * (abs(theta) > threshold))
    assert order_agreement(variance_order(simulation.y.to_numpy()), graph_of(simulation)) > 0.95


def test_paper_design_inverts_the_quantile_function_where_the_parent_is_positive():
    simulation = qd.simulate(20_000, 2, 0, "paper", seed=0)
    child, parent = simulation.y.to_numpy().T
    np.testing.assert_allclose(true_quantiles(simulation, 0.3)[0, :, 0], 0.6 + 1.09 * parent)
    assert np.mean((child < 0.6 + 1.09 * parent)[parent > 0]) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("name", "value"), [("n", 1), ("p", 2.5), ("q", -1), ("q", True), ("design", "other"), ("seed", -1)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(qd.InputError, match=f"{name}="):
        qd.simulate(**{"n": 20, "p": 3, "q": 1, name: value})


@pytest.mark.parametrize("taus", [0, [0.5, 1], [], "median", np.nan])
def test_bad_levels_are_refused(taus):
    with pytest.raises(qd.InputError, match="taus="):
        qd.simulate(20, 3, 1, seed=0).coefficients(taus)


def test_levels_are_labelled_and_sorted_as_in_a_fit():
    truth = qd.simulate(20, 3, 1, seed=0).coefficients(np.arange(0.1, 0.45, 0.1)[::-1])
    assert truth.tau.values.tolist() == [0.1, 0.2, 0.3, 0.4]

"""Means and intervals, against values worked out on paper and against a dense calculation."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.posterior import strengths, summaries
from tests.posterior.handmade import PLAIN, make_result, noisy_result, random_tables

AGE = np.array([-1.0, 0.0, 1.0, 2.0])
PEOPLE = ["ann", "bo", "cy", "di"]
Y = pd.DataFrame({"a": [1.0, -1, 1, -1], "b": [10.0, 10, -10, -10], "c": [0.0, 1, 2, 3]}, PEOPLE)
X = pd.DataFrame({"age": AGE}, PEOPLE)


def two_edges(level, chain, draw):
    """a -> b is 0.5 age in chain 0, and a constant 1 in one draw of chain 1. b -> c is on at level 1."""
    graph = {("b", "c"): -2.0} if level else {}
    if chain == 0:
        graph["a", "b"] = 0.5 * AGE
    elif draw == 0:
        graph["a", "b"] = 1.0
    return graph


@pytest.fixture(scope="module")
def fit():
    return qd.Fit(make_result(Y, X, two_edges, taus=(0.3, 0.7)))


def test_probability_coefficients_and_prevalence(fit):
    probability, b = fit.edge_probability(), fit.coefficients()
    assert probability.dims == b.dims == ("tau", "individual", "parent", "child")
    edge = {"tau": 0.3, "parent": "a", "child": "b"}
    np.testing.assert_allclose(probability.sel(edge), np.array([5, 1, 5, 5]) / 8)
    np.testing.assert_allclose(b.sel(edge), np.array([-1, 1, 3, 5]) / 8)
    np.testing.assert_allclose(b.sel(parent="b", child="c", individual="bo"), [0, -2])
    expected = np.zeros((2, 3, 3))
    expected[:, 0, 1], expected[1, 1, 2] = 0.5, 1
    np.testing.assert_allclose(fit.prevalence(), expected)
    assert fit.prevalence(individuals=["bo"]).sel(edge) == 1 / 8


def test_coefficients_come_in_the_users_units():
    model = qd.Model(guide=False)
    fit = qd.Fit(make_result(Y, None, lambda *_: {("a", "b"): 0.5}, model=model))
    np.testing.assert_allclose(fit.coefficients().sel(parent="a", child="b"), 5)
    np.testing.assert_allclose(fit.coefficient_interval("a", "b")["coefficient"], 5)
    assert fit.edges()["strength"].item() == pytest.approx(5)
    assert fit.graph(0.5, "bo").edges["a", "b"]["strength"] == pytest.approx(5)
    assert fit.to_datatree()["posterior"]["theta_mean"].mean() == pytest.approx(5)


def test_selecting_levels_and_individuals(fit):
    whole = fit.coefficients()
    part = fit.coefficients(tau=0.1 + 0.2, individuals=["di", "ann"])
    assert part.shape == (1, 2, 3, 3)
    np.testing.assert_allclose(part, whole.sel(tau=[0.3], individual=["di", "ann"]))
    backwards_mask = (X["age"] > 0).iloc[::-1]
    for wanted in (backwards_mask, AGE > 0, pd.Index(["cy", "di"]), whole["individual"][2:]):
        assert sorted(fit.coefficients(individuals=wanted)["individual"].values) == ["cy", "di"]
    assert fit.coefficients(tau=whole["tau"][1], individuals="bo").shape == (1, 1, 3, 3)


def test_integer_labels_are_labels_not_positions():
    y, x = Y.set_axis([30, 2, 1], axis=1).set_axis([3, 2, 1, 0]), X.set_axis([3, 2, 1, 0])
    fit = qd.Fit(make_result(y, x, lambda *_: {(2, 1): AGE}))
    assert fit.coefficients(individuals=0).sel(parent=2, child=1).item() == pytest.approx(2)
    assert fit.edges()[["parent", "child"]].to_numpy().tolist() == [[2, 1]]
    assert fit.graph(0.5, 0).edges[2, 1]["strength"] == pytest.approx(2)


def test_new_individuals_are_held_to_the_fitted_range(fit):
    edge = {"tau": 0.3, "parent": "a", "child": "b"}
    inside = fit.coefficients(x=pd.DataFrame({"age": [1.5, 0.25]}, ["new", "newer"]))
    np.testing.assert_allclose(inside.sel(edge).sel(individual=["new", "newer"]), [4 / 8, 1 / 8])
    with pytest.warns(UserWarning, match="1 of 2 new individuals .* 'age'"):
        outside = fit.coefficients(x=pd.DataFrame({"age": [2.0, 90.0]}))
    np.testing.assert_allclose(outside.sel(edge), 5 / 8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.edge_probability(tau=0.5), r"tau=0.5 .* \[0.3, 0.7\]"),
        (lambda fit: fit.edge_probability(tau="0.3"), "not fitted"),
        (lambda fit: fit.edge_probability(tau=float("nan")), "not fitted"),
        (lambda fit: fit.edge_probability(tau=[]), "at least one"),
        (lambda fit: fit.coefficients(individuals=["ann", "zed"]), "'zed'"),
        (lambda fit: fit.coefficients(individuals=0), "individuals names 0"),
        (lambda fit: fit.coefficients(individuals=[True, False]), "length 4"),
        (lambda fit: fit.coefficients(individuals=AGE > 9), "nobody"),
        (lambda fit: fit.coefficients(x=pd.DataFrame({"height": [1.0]})), "'age'"),
        (lambda fit: fit.coefficient_interval("a", "z"), "child names 'z'"),
        (lambda fit: fit.coefficient_interval("a", "b", mass=90), "mass=90"),
        (lambda fit: fit.edges(fdr=10), "fdr=10"),
        (lambda fit: fit.graph([0.3, 0.7]), "single level"),
        (lambda fit: fit.graph(0.3, ["ann", "bo"]), "one individual"),
        (lambda fit: fit.covariate_probability(effect="both"), "effect='both'"),
        (lambda fit: fit.shared_edges(levels=3), "from 1 to 2"),
        (lambda fit: fit.predict(x=X), "y too"),
        (lambda fit: fit.export("edges.txt"), ".graphml"),
    ],
)
def test_bad_arguments_are_named(fit, call, message):
    with pytest.raises(qd.InputError, match=message):
        call(fit)


def test_settings_and_repr(fit):
    assert (fit.seed, fit.settings["taus"], fit.settings["model"]) == (7, (0.3, 0.7), PLAIN)
    with pytest.raises(TypeError):
        fit.settings["seed"] = 1
    assert "4 individuals, 3 responses" in repr(fit)


def test_changing_an_answer_does_not_change_the_next(fit):
    for call in (fit.edges, fit.diagnostics):
        before = call().copy(deep=True)
        table = call()
        table.iloc[:, 3] = 0.0
        pd.testing.assert_frame_equal(call(), before)


def dense_draws(result, child):
    """b as (level, pooled draw, individual, parent), one record at a time."""
    records, problem, settings = result.levels.edges[child], result.problem, result.settings
    matrix, scale = problem.design.matrix(problem.data.x, child), problem.design.scale
    b = np.zeros((len(settings.taus), settings.chains, settings.draws, *problem.data.y.shape))
    for row, parent in enumerate(records.parent):
        theta = matrix @ records.coefficients[row]
        cell = records.level[row], records.chain[row], records.draw[row], slice(None), parent
        b[cell] = np.where(abs(theta) > records.threshold[row], theta, 0) * scale[child] / scale[parent]
    return b.reshape(len(b), -1, *b.shape[3:])


def test_blocks_agree_with_the_dense_draws(monkeypatch):
    monkeypatch.setattr(strengths, "_BLOCK", 1)
    y, x = random_tables(n=37)
    result = noisy_result(y * [1, 5, 0.1, 2, 3], x, covariates_of=[(), (0,), (0, 1), (1,), (0, 1)])
    fit = qd.Fit(result)
    for child in range(y.shape[1]):
        b = dense_draws(result, child)
        np.testing.assert_allclose(fit.coefficients()[..., child], b.mean(axis=1), atol=1e-12)
        np.testing.assert_allclose(fit.edge_probability()[..., child], (b != 0).mean(axis=1))


def test_means_count_off_draws_as_zero_unless_they_were_kept(fit):
    result = fit._result
    theta = result.problem.design.matrix(X, 1) @ summaries.parameter_means(result, 0, 1, "coefficients")[0]
    np.testing.assert_allclose(theta, (2 * AGE + 1) / 8)
    kept = make_result(Y, X, two_edges)
    off = np.zeros((1, 2, 3, 3, 2))
    off[0, 1, 0, 1, 0] = 0.4
    object.__setattr__(kept.levels, "off_coefficients", off)
    gain = summaries.parameter_means(kept, 0, 1, "coefficients") - summaries.parameter_means(
        result, 0, 1, "coefficients"
    )
    np.testing.assert_allclose(gain, [[0.05, 0], [0, 0], [0, 0]], atol=1e-12)


def test_dates_from_an_earlier_answer_select_individuals():
    dates = pd.date_range("2020-01-01", periods=4, unit="ns")
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((4, 2)), dates, ["a", "b"])
    fit = qd.Fit(make_result(y, None, lambda *_: {("a", "b"): 1.0}))
    everyone = fit.edge_probability()
    for wanted in (everyone["individual"][2], everyone["individual"].values[2], everyone["individual"][2:3]):
        assert fit.edge_probability(individuals=wanted).identical(everyone.isel(individual=[2]))

"""Differences between groups, levels and cohorts."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import qdagx_torch as qd
from qdagx_torch.model.shapes import Shapes
from tests.posterior.handmade import make_result, random_tables
from tests.posterior.worlds import claims, covariates, fit_of, skewed

Y, X = random_tables(n=60)
HIGH = (X["x0"] > 0).to_numpy()


def pairs(table):
    return list(zip(table["parent"], table["child"], strict=True))


def test_prevalences_are_compared_by_the_draws():
    def draw(level, chain, draw):
        return {("y1", "y2"): 0.7, ("y3", "y4"): 1.0 * HIGH * level * ((chain, draw) != (0, 0))}

    fit = qd.Fit(make_result(Y, X[["x0"]].assign(x0=HIGH * 1.0), draw, taus=(0.1, 0.9)))
    groups = fit.compare_groups(HIGH, ~HIGH, tau=0.9, quantity="prevalence", mass=1).set_index("child")
    np.testing.assert_allclose(
        groups.loc[["y2", "y4"], "first":"probability"], [[1, 1, 0, 0, 0, 0], [7 / 8, 0, 7 / 8, 0, 1, 7 / 8]]
    )
    levels = fit.compare_levels(0.1, 0.9, quantity="prevalence").set_index("child")
    np.testing.assert_allclose(levels.loc[["y2", "y4"], "difference"], [0, -7 / 8 * HIGH.mean()], atol=1e-12)


@pytest.fixture(scope="module")
def arms():
    """Only the edge to b differs between the arms, and only that to c with age."""
    rng = np.random.default_rng(0)
    x, (a, *noise) = covariates(rng), rng.standard_normal((4, 300))
    slopes = {"b": 0.3 + x["arm"], "c": 1 + 0.5 * x["age"], "d": 0.5}
    y = {"a": a} | {name: slope * a + own for (name, slope), own in zip(slopes.items(), noise, strict=True)}
    return pd.DataFrame(y), x, {("a", child): slope for child, slope in slopes.items()}


@pytest.mark.filterwarnings("error")
def test_groups_that_a_covariate_makes_agree_with_its_effects(arms):
    y, x, edges = arms
    fit, treated = fit_of(y, x, edges), x["arm"] == 1
    table, effects = fit.compare_groups(treated, ~treated), fit.covariate_effects()
    assert claims(table) == {("a", "b")}
    assert claims(effects) == {("a", "b", "arm"), ("a", "c", "age")}
    assert claims(fit.compare_groups(x["age"] > 0.5, x["age"] < -0.5)) == {("a", "c")}
    assert not claims(fit.compare_groups(treated, ~treated, quantity="prevalence"))
    for others in (treated, treated & (x.index < 100)):
        assert not claims(fit.compare_groups(treated, others))


def test_a_grouping_that_is_no_covariate_gets_a_warning_with_what_the_data_suggest(arms):
    y, x, _ = arms
    for fit in (fit_of(y, x[["age"]]), fit_of(y, x, adjust_for=(0,)), fit_of(y)):
        with pytest.warns(UserWarning, match="not a covariate.*Refit.*a -> b") as caught:
            table = fit.compare_groups(x["arm"] == 1, x["arm"] == 0)
        assert caught[0].filename == __file__
        assert not claims(table)
        assert table.set_index("child").loc["b", "reason"].tolist() == ["no covariate"] * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grouping")
@pytest.mark.parametrize("size", [8, 150])
def test_shuffled_groups_seldom_differ(arms, size):
    fit, rng = fit_of(*arms), np.random.default_rng(0)
    masks = [rng.permutation(300) < size for _ in range(60)]
    assert sum(bool(claims(fit.compare_groups(mask, ~mask, tau=0.5))) for mask in masks) <= 6


def test_levels_differ_for_a_parent_that_changes_only_the_spread():
    rng = np.random.default_rng(0)
    x, a, noise = covariates(rng, 600), rng.uniform(0, 3, 600), rng.standard_normal((3, 600))
    y = {"a": a, "b": (0.3 + a) * noise[0], "c": a + noise[1], "d": a + (1 + 2 * a * x["arm"]) * noise[2]}
    fit = fit_of(y, x)
    assert claims(fit.compare_levels(0.1, 0.9, individuals=x["arm"] == 0)) == {("a", "b")}
    assert claims(fit.compare_levels(0.9, 0.5, individuals=x["arm"] == 1)) == {("a", "b"), ("a", "d")}


@pytest.mark.slow
def test_levels_and_halves_of_one_cohort_seldom_differ():
    rng, levels, halves = np.random.default_rng(0), 0, 0
    for _ in range(100):
        x, a = covariates(rng), skewed(rng)
        y = pd.DataFrame(
            {"a": a, "b": a + np.exp(0.5 * x["age"]) * skewed(rng), "c": a + rng.standard_t(3, 300)}
        )
        first, second = fit_of(y[:200], x[:200]), fit_of(y[200:], x[200:])
        levels += bool(claims(first.compare_levels(0.1, 0.9)))
        halves += bool(claims(qd.compare(first, second)))
    assert max(levels, halves) <= 12


@pytest.mark.filterwarnings("ignore:The grouping")
def test_cohorts_are_matched_by_label_and_refitted_on_both_graphs():
    a, b, c = np.random.default_rng(0).standard_normal((3, 2, 1000))
    first = fit_of({"a": a[0], "b": a[0] + b[0], "c": c[0]}, None, {("a", "b"): 1})
    second = fit_of(
        {"c": 0.6 * a[1] + c[1], "b": a[1] + b[1], "a": a[1]}, None, {("a", "c"): 1}, taus=(0.3, 0.5)
    )
    table = qd.compare(first, second)
    assert list(table) == list(first.compare_groups(a[0] > 0, a[0] <= 0))
    assert (pairs(table), claims(table), set(table["tau"])) == ([("a", "c"), ("a", "b")], {("a", "c")}, {0.5})
    np.testing.assert_allclose(
        table[["first", "second", "difference"]], [[0, 0.6, -0.6], [1, 1, 0]], atol=0.15
    )


def test_fits_that_cannot_be_compared():
    fit = fit_of(Y)
    with pytest.warns(UserWarning, match="20 rows are in both fits"):
        qd.compare(fit, fit_of(Y[:20]))
    for other, message in [
        (Y, "second is a DataFrame"),
        (fit_of(Y.iloc[:, 1:]), "'y0'"),
        (fit_of(Y, taus=(0.3,)), "share no level"),
    ]:
        with pytest.raises(qd.InputError, match=message):
            qd.compare(fit, other)


def test_a_curve_or_a_covariates_effect_is_no_difference_between_levels_or_cohorts():
    rng = np.random.default_rng(0)
    x, a, noise = covariates(rng, 2000), rng.exponential(size=2000), rng.standard_normal((2, 2000))
    y = pd.DataFrame({"a": a, "b": 4 * np.tanh(a) + 0.5 * noise[0], "c": (1 + x["age"]) * a + noise[1]})
    assert not claims(fit_of(y, x).compare_levels(0.1, 0.9))
    high = a + rng.standard_normal(2000) > 1
    assert not claims(qd.compare(*(fit_of(y.loc[rows, ["a", "b"]]) for rows in (high, ~high))))


@pytest.mark.slow
def test_cohorts_of_dependent_rows_seldom_differ():
    def series():
        a, noise = lfilter([1], [1, -0.8], rng.standard_normal((2, 300)))
        result = fit_of({"a": a, "b": a + noise}, taus=(0.5,))._result
        return qd.Fit(dataclasses.replace(result, problem=result.problem.with_shapes(Shapes(dependent=True))))

    rng = np.random.default_rng(0)
    assert sum(bool(claims(qd.compare(series(), series()))) for _ in range(50)) <= 7

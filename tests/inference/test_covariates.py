"""Which covariates an edge varies with: found when they act, and only then."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qdagx_torch as qd
from tests.posterior.handmade import make_result
from tests.posterior.worlds import TAUS, claims, covariates, fit_of, skewed


@pytest.fixture(scope="module")
def varying():
    rng = np.random.default_rng(0)
    x = covariates(rng, 600).assign(batch=np.arange(600) % 2 * 1.0)
    a, *noise = rng.standard_normal((5, 600))
    slopes = {"b": 1 + 0.5 * x["age"], "c": 2 * np.cos(np.pi * x["age"].rank() / 300), "d": 1, "e": 1}
    y = pd.DataFrame({"a": a} | {name: b * a + e for (name, b), e in zip(slopes.items(), noise, strict=True)})

    def draw(level, chain, draw):
        return {("a", "b") if chain < 3 else ("b", "a"): slopes["b"], **{("a", h): slopes[h] for h in "cde"}}

    own = [(0, 1)] * 4 + [(0,)]
    return qd.Fit(make_result(y, x, draw, chains=4, covariates_of=own, adjust_for=(2,)))


def test_covariate_probability(varying):
    def values(child, **options):
        return varying.covariate_probability(**options).sel(tau=0.5, parent="a", child=child).values

    np.testing.assert_allclose(values("b"), [0, 0.75, np.nan], atol=0.15)
    np.testing.assert_allclose(values("b", effect="nonlinear"), [0, 0, np.nan], atol=0.15)
    np.testing.assert_allclose(values("c", effect="nonlinear"), [0, 1, np.nan], atol=0.15)
    np.testing.assert_allclose(values("d"), [0, 0, np.nan], atol=0.15)
    np.testing.assert_allclose(values("e"), [0, np.nan, np.nan], atol=0.25)
    np.testing.assert_allclose(varying.covariate_probability()[0, 1, 0, 1], 0.25)  # the reverse edge
    size = 600 * np.var(0.5 * varying._result.problem.data.x["age"])  # handmade scores are size / (1 + size)
    np.testing.assert_allclose(values("b", measure="paper"), [0, 0.75 * size / (1 + size), np.nan], atol=1e-3)


def test_covariate_effects_do_not_pay_for_an_open_direction(varying):
    table = varying.covariate_effects()
    assert list(table)[4:] == ["probability", "linear", "nonlinear", "paper_score", "q_value"]
    assert claims(table) == {("a", "b", "age"), ("a", "c", "age")}
    np.testing.assert_allclose(table["probability"], 1, atol=1e-3)
    assert claims(varying.covariate_effects(effect="nonlinear")) == {("a", "c", "age")}
    assert ("a", "b", "age") in claims(varying.covariate_effects(effect="linear"))
    assert len(varying.covariate_effects(1)) == 7
    varies = varying.edges().set_index("child")["varies"]
    assert varies[["b", "c"]].min() > 0.99 > 0.3 > varies[["d", "e"]].max()


@pytest.mark.slow
def test_an_effect_in_one_tail_is_seldom_claimed_at_other_levels():
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        x, a, noise = covariates(rng, 600)[["arm"]], rng.uniform(0, 3, 600), rng.standard_normal(600)
        fit = fit_of({"a": a, "b": a + noise + 2 * a * x["arm"] * np.maximum(noise, 0)}, x)
        found += fit.covariate_effects()["tau"].tolist()
    assert found.count(0.9) == 20
    assert max(found.count(0.1), found.count(0.5)) <= 4


def test_a_covariate_or_parent_that_only_goes_with_the_one_that_acts_is_not_named():
    rng = np.random.default_rng(0)
    age, a, *noise = rng.standard_normal((5, 1000))
    x, b = pd.DataFrame({"age": age, "proxy": 0.8 * age + 0.6 * noise[0]}), 0.8 * a + 0.6 * noise[1]
    y = {"a": a, "b": b, "c": 2 * a * (age > 0.3) + b + noise[2]}
    fit = fit_of(y, x, {("a", "c"): 1, ("b", "c"): 1})
    assert claims(fit.covariate_effects()) == {("a", "c", "age")}


def test_copies_of_a_covariate_hide_which_acts_but_not_that_the_edge_varies():
    rng = np.random.default_rng(0)
    x, (a, noise) = covariates(rng), rng.standard_normal((2, 300))
    fit = fit_of({"a": a, "b": x["age"] * a + noise}, x.assign(copy=x["age"] + 1e-3 * rng.random(300)))
    assert fit.edges()["varies"].min() > 0.99
    assert len({covariate for *_, covariate in claims(fit.covariate_effects())}) < 2


def test_a_category_that_differs_is_found():
    rng = np.random.default_rng(0)
    x, (a, noise) = covariates(rng), rng.standard_normal((2, 300))
    x["stage"] = pd.Categorical(rng.choice(list("ABCD"), 300))
    fit = fit_of({"a": a, "b": (0.5 + (x["stage"] == "C")) * a + noise}, x)
    assert claims(fit.covariate_effects()) == {("a", "b", "stage")}


@pytest.mark.slow
def test_two_groups_are_told_apart_about_as_often_as_by_least_squares():
    rng, ours, theirs = np.random.default_rng(0), 0, 0
    for _ in range(120):
        x, (a, noise) = covariates(rng)[["arm"]], rng.standard_normal((2, 300))
        b = (0.2 + 0.35 * x["arm"]) * a + noise
        ours += len(fit_of({"a": a, "b": b}, x, taus=(0.5,)).covariate_effects(0.05))
        one, other = (stats.linregress(a[x["arm"] == arm], b[x["arm"] == arm]) for arm in (0, 1))
        theirs += abs(one.slope - other.slope) > 1.96 * np.hypot(one.stderr, other.stderr)
    assert ours >= 0.9 * theirs > 60


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["heavy", "follows a covariate", "follows everything"])
def test_constant_edges_keep_the_error_rate(noise):
    rng, false = np.random.default_rng(0), 0
    for _ in range(100):
        x = covariates(rng)
        a = rng.uniform(0, 3, 300) + x["arm"]
        spread = np.exp(0.6 * x["age"]) if noise == "follows a covariate" else 0.3 + 0.5 * a + x["arm"]
        b = (
            0.5 * a
            + np.sin(2 * x["age"])
            + (rng.standard_t(2, 300) if noise == "heavy" else spread * skewed(rng))
        )
        false += len(fit_of({"a": a, "b": b}, x, taus=TAUS).covariate_effects()) > 0
    assert false <= 17  # at a rate of 0.1, more has a chance of 1%


MIMICS = {
    "square": lambda a, c, step: 0.4 * a**2,
    "plateau": lambda a, c, step: 2 * np.tanh(a),
    "product of parents": lambda a, c, step: 0.6 * a * c,
    "step in parent and child": lambda a, c, step: 3 * step,
}


@pytest.mark.parametrize("mimic", MIMICS)
def test_a_bend_is_no_variation_where_the_parent_goes_with_the_covariate(mimic):
    rng = np.random.default_rng(0)
    x, (a, c, noise) = covariates(rng, 3000), rng.standard_normal((3, 3000))
    step = x["age"] > 0.5
    a = 0.7 * a + (2 * step if "step" in mimic else 0.7 * x["age"])
    b = (0.5 + 0.3 * x["arm"]) * a + 0.5 * c + MIMICS[mimic](a, c, step) + noise
    fit = fit_of({"a": a, "b": b, "c": c}, x, {("a", "b"): 1, ("c", "b"): 1})
    assert claims(fit.covariate_effects(0.01)) == {("a", "b", "arm")}


def test_precise_data_name_a_small_variation_but_not_a_negligible_one():
    rng = np.random.default_rng(0)
    x, (a, *noise) = covariates(rng, 2000), rng.standard_normal((4, 2000))
    y = {
        "a": a,
        "b": (1 + 0.02 * x["arm"]) * a + noise[0] / 50,
        "c": (1 + 0.07 * x["arm"]) * a + noise[1] / 50,
    }
    y["d"] = (1 + 0.3 * np.tanh(x["age"])) * a + noise[2] / 1e4
    assert claims(fit_of(y, x).covariate_effects()) == {("a", "c", "arm"), ("a", "d", "age")}

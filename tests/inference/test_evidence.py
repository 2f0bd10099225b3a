"""Intervals of strengths, q-values of selected edges, and data on which a regression could fail."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.shaping import Shaping
from qdagx_torch.inference.evidence import selection_weights
from qdagx_torch.inference.regression import Refit, child_data
from tests.posterior.handmade import make_problem, make_result, noisy_result
from tests.posterior.worlds import TAUS, claims, covariates, fit_of, skewed


def test_evident_edges_have_equal_weights_and_others_share_the_reserve():
    np.testing.assert_allclose(selection_weights(np.ones(12), 20, 0), 1)
    np.testing.assert_allclose(selection_weights(np.array([0, 1]), 20, 1), [1 / 190, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [stats.norm(), stats.expon(-1), stats.t(3)], ids=["normal", "skewed", "heavy"]
)
def test_intervals_cover_under_unequal_noise_with_correlated_parents(law):
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        a = rng.uniform(0, 3, 300)
        b = 0.7 * a + 0.7 * skewed(rng)
        y = pd.DataFrame({"a": a, "b": b, "c": a - b + (0.5 + 0.5 * a) * law.rvs(300, random_state=rng)})
        problem = make_problem(y)
        fit = Refit(child_data(problem, 2, [0, 1], problem.maps.table))
        for tau in TAUS:
            lower, upper = fit.estimate(fit.at([tau]), fit.influence(fit.data.parents)[None]).bounds(0.9)
            truth = np.array([1 + 0.5 * law.ppf(tau), -1])
            covered.append((lower <= truth) & (truth <= upper))
    np.testing.assert_allclose(np.reshape(covered, (200, 3, 2)).mean(axis=(0, 2)), 0.9, atol=0.05)


def test_the_new_columns_of_edges_follow_the_units():
    rng = np.random.default_rng(0)
    x, (a, noise) = covariates(rng), rng.standard_normal((2, 300))
    y = pd.DataFrame({"a": a, "b": 0.5 * a + noise})
    plain, scaled = fit_of(y, x).edges(), fit_of(y * [1e-3, 1e4] + 7, x, {("a", "b"): 0.5e7}).edges()
    assert ((plain["lower"] < 0.5) & (plain["upper"] > 0.5) & (plain["upper"] - plain["lower"] < 0.5)).all()
    np.testing.assert_allclose(scaled[["lower", "upper"]], 1e7 * plain[["lower", "upper"]], rtol=1e-5)
    np.testing.assert_allclose(scaled["varies"], plain["varies"], rtol=1e-4)
    np.testing.assert_allclose(scaled["standardized"], 0.5 * y["a"].std() / y["b"].std())
    assert (fit_of(y).edges()["varies"] == 0).all()


def test_the_interval_is_of_those_who_have_the_edge():
    rng = np.random.default_rng(0)
    x, (a, noise) = covariates(rng, 2000), rng.standard_normal((2, 2000))
    edges = fit_of({"a": a, "b": x["arm"] * a + noise}, x, {("a", "b"): x["arm"]}).edges()
    np.testing.assert_allclose(edges[["lower", "upper"]], 1, atol=0.2)


def test_an_improbable_edge_gets_an_interval_too_and_no_other_row_changes():
    rng = np.random.default_rng(0)
    a, b, noise = rng.standard_normal((3, 2000))
    y = pd.DataFrame({"a": a, "b": b, "c": a + 0.3 * b + noise})
    result = make_result(
        y, None, lambda _, chain, k: {("a", "c"): 1, ("b", "c"): 0.3 * (chain + k == 0)}, taus=TAUS
    )
    everything = qd.Fit(result).edges(1, tau=0.5)
    np.testing.assert_allclose(everything[["lower", "upper"]], [[1, 1], [0.3, 0.3]], atol=0.12)
    pd.testing.assert_series_equal(everything.iloc[0], qd.Fit(result).edges().iloc[1], check_names=False)


AWKWARD = {
    "eleven rows": lambda y: y[:11],
    "copies": lambda y: y.assign(b=y["a"], c=2 * y["a"]),
    "mostly zeros": lambda y: y * (y > 1.3),
    "binary": lambda y: (y > 0) * 1.0,
    "one wild value": lambda y: y.mask(y == y.max(), 1e9),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*in both fits", "error::RuntimeWarning")
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_numbers(case):
    rng = np.random.default_rng(1)
    y = AWKWARD[case](pd.DataFrame(rng.standard_normal((80, 4)), columns=list("abcd")))
    x = covariates(rng, len(y)).assign(arm=np.arange(len(y)) % 2 * 1.0)
    fit = qd.Fit(noisy_result(y, x, chains=2, draws=4))
    itself = qd.compare(fit, fit)
    assert (itself["q_value"] > 0.5).all()
    young = x["age"] == x["age"].min()
    tables = [fit.edges(1), fit.covariate_effects(1), fit.compare_levels(0.1, 0.9), itself]
    tables += [fit.compare_groups(young, ~young), fit.compare_levels(0.1, 0.5, individuals=x["arm"] == 1)]
    for table in tables:
        assert not np.isinf(table.select_dtypes("number")).any(axis=None)
        assert table["q_value"].between(0, 1).all()
    for table in tables[2:]:
        assert (table.loc[table["difference"].isna(), "q_value"] > 0.5).all()
    assert len(fit.subtypes()) == len(y)


def with_masks(fit, **masks):
    problem = fit._result.problem
    problem = dataclasses.replace(problem, data=dataclasses.replace(problem.data, **masks))
    return qd.Fit(dataclasses.replace(fit._result, problem=problem))


def test_rows_that_were_set_or_not_observed_are_left_out():
    rng = np.random.default_rng(0)
    x, (a, noise) = covariates(rng), rng.standard_normal((2, 300))
    y, rows = pd.DataFrame({"a": a, "b": 0.5 * a + noise}), np.arange(300)[:, None]
    masks = {"intervened": (rows < 30) & [False, True], "missing_y": (rows // 30 == 1) & [True, False]}
    masked = with_masks(fit_of(y, x), **masks, missing_x=(rows // 30 == 2) & [False, True])
    ours, theirs = (fit.compare_levels(0.1, 0.9) for fit in (masked, fit_of(y[90:], x[90:])))
    pd.testing.assert_frame_equal(ours, theirs, atol=0.06)  # the bases are those of all rows


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("left", [0, 3])
def test_too_few_rows_give_no_interval_and_no_claim(left):
    rng = np.random.default_rng(0)
    x, y = covariates(rng, 40), pd.DataFrame(rng.standard_normal((40, 2)))
    fit = with_masks(fit_of(y, x), missing_x=(np.arange(40)[:, None] >= left) & [False, True])
    assert fit.covariate_effects(1).empty
    np.testing.assert_allclose(fit.edges()["varies"], 0.25)
    tables = [fit.compare_levels(0.1, 0.9), qd.compare(fit, fit)]
    for table in [*tables, fit.compare_groups(x["arm"] == 1, x["arm"] == 0)]:
        assert set(table["q_value"]) == {1} and table["difference"].isna().all()


@pytest.mark.filterwarnings("error")
def test_tests_that_lose_most_rows_say_so():
    rng = np.random.default_rng(0)
    x, y = covariates(rng, 60), pd.DataFrame(rng.standard_normal((60, 2)), columns=["a", "b"])
    few, most = (
        with_masks(fit_of(y, x), missing_x=(np.arange(60)[:, None] < lost) & [False, True])
        for lost in (20, 40)
    )
    few.covariate_effects()
    for call in (most.covariate_effects, most.subtypes, lambda: most.compare_levels(0.1, 0.9)):
        with pytest.warns(UserWarning, match="into 'b' use under half of the rows"):
            call()


def in_groups(fit, labels):
    """As if `groups=` had found no level to take out."""
    groups = prepare(fit.y, groups=labels).shaping.groups
    return with_masks(fit, shaping=Shaping(groups=groups))


def test_groups_own_slopes_do_not_pass_for_those_of_a_covariate_that_they_share():
    rng, labels = np.random.default_rng(0), np.arange(3000) % 30
    x = covariates(rng, 30).iloc[labels].reset_index(drop=True).assign(dose=rng.random(3000))
    a, noise = rng.standard_normal((2, 3000))
    slopes = rng.normal(1, 0.5, 30)[labels] + 0.5 * x["dose"]
    plain = fit_of({"a": a, "b": slopes * a + noise}, x, {("a", "b"): 1.25}, taus=(0.5,))
    grouped = in_groups(plain, labels)
    assert claims(plain.covariate_effects()) > claims(grouped.covariate_effects()) == {("a", "b", "dose")}

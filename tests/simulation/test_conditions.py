"""`sample(given=)` against conditional laws that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtri

import qdagx_torch as qd
from tests.options import quick
from tests.posterior.handmade import INTERCEPT, make_result, random_tables
from tests.simulation.linear import TAUS, true_fit

CHAIN = {("a", "b"): 0.9, ("b", "c"): 0.9, ("c", "d"): 0.9}
COVARIANCE = 0.9 ** np.abs(np.subtract.outer(range(4), range(4)))


def normal_fit(edges):
    y = pd.DataFrame(
        np.random.default_rng(0).multivariate_normal(np.zeros(4), COVARIANCE, 3000), columns=list("abcd")
    )
    sds = {name: 0.19**0.5 if name in {child for _, child in edges} else 1 for name in y}

    def draw(level, *_):
        return edges | {(INTERCEPT, name): sd * ndtri(TAUS[level]) for name, sd in sds.items()}

    return qd.Fit(
        make_result(
            y, None, draw, taus=TAUS, chains=1, draws=2, order=list("dcba" if ("b", "a") in edges else "abcd")
        )
    )


@pytest.fixture(scope="module")
def fit():
    return normal_fit(CHAIN)


def drawn(fit, size=3000, **options):
    return fit.sample(size, **{"individuals": fit.y.index[0], "seed": 0} | options)[:, 0].to_pandas()


@pytest.mark.parametrize(
    "edges", [CHAIN, {ends[::-1]: b for ends, b in CHAIN.items()}, {}], ids=["right", "backwards", "copula"]
)
@pytest.mark.parametrize("given", [{"d": -2.0}, {"b": 1.5}, {"a": 1.0, "d": -0.5}], ids=str)
def test_the_conditional_law_is_right_whichever_way_the_arrows_point(edges, given):
    seen = ["abcd".index(name) for name in given]
    slopes = np.linalg.solve(COVARIANCE[np.ix_(seen, seen)], COVARIANCE[seen])
    found = drawn(normal_fit(edges), given=given)
    assert np.allclose(found.mean(), list(given.values()) @ slopes, atol=0.1)
    assert np.allclose(found.cov(), COVARIANCE - COVARIANCE[:, seen] @ slopes, atol=0.06)


def test_few_samples_each_for_many_individuals_follow_their_own_values(fit):
    values = fit.y["d"][:400]
    found = fit.sample(2, given={"d": values[::-1]}, individuals=values.index, seed=0)
    assert (found.sel(response="d") == values.to_numpy()).all()
    residuals = (found.sel(response="a") - 0.9**3 * values.to_numpy()).to_numpy().ravel()
    assert stats.kstest(residuals, stats.norm(0, (1 - 0.9**6) ** 0.5).cdf).statistic < 0.06


def test_seeing_does_not_pass_through_what_was_set(fit):
    found = drawn(fit, do={"b": 0}, given={"d": 1})
    assert np.allclose(found.mean(), [0, 0, 0.9 / 1.81, 1], atol=0.1)
    assert found.equals(drawn(fit, do={"b": 0}, given={"d": 1}))


def test_what_is_seen_tells_as_much_as_the_individuals_edge_allows():
    y, x = random_tables(1000, 2, 1)
    y = (y - y.mean()).set_axis(["a", "b"], axis=1)
    y["b"] += x["x0"] * y["a"]
    fit = true_fit(y, x, {("a", "b"): x["x0"].to_numpy()}, taus=(0.5,))
    found = fit.sample(2000, given={"b": 2}, x=pd.DataFrame({"x0": [-1.0, 0, 1]}), seed=0)
    assert np.allclose(found.sel(response="a").mean("sample"), [-1, 0, 1], atol=0.15)


def test_a_curve_a_label_and_a_floor_tell_of_their_cause():
    a, *noise = np.random.default_rng(0).normal(size=(4, 800))
    y = pd.DataFrame(
        {
            "a": a,
            "u": a**2 + 0.3 * noise[0],
            "b": np.where(a + noise[1] > 0, "yes", "no"),
            "f": (a + noise[2]).clip(0),
        }
    )
    fit = quick.fit(y, order=list(y), hidden_factors=0)
    both = drawn(fit, 1000, given={"u": 2.25})["a"]
    assert 0.35 < np.mean(both > 0) < 0.65 and both.abs().median() == pytest.approx(1.5, abs=0.12)
    assert drawn(fit, 1000, given={"b": "yes"})["a"].mean() == pytest.approx(np.pi**-0.5, abs=0.15)
    assert drawn(fit, 1000, given={"f": 0})["a"].mean() == pytest.approx(-(np.pi**-0.5), abs=0.15)
    for given in ({"f": -0.1}, {"b": 0.5}):
        with pytest.raises(qd.InputError, match=next(iter(given))):
            fit.sample(2, given=given)


def test_what_a_group_shares_is_inferred_too():
    rng, groups = np.random.default_rng(0), np.repeat(range(200), 4)
    y = pd.DataFrame(rng.normal(size=(800, 2)) + 2 * rng.normal(size=(200, 1))[groups], columns=["a", "b"])
    fit = quick.fit(y, groups=groups)
    assert drawn(fit, 1000, given={"a": 3})["b"].mean() == pytest.approx(3 * 0.8, abs=0.35)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": ["a"]}, "given=.*give a dict"),
        ({"given": {"w": 1}}, "given names 'w'"),
        ({"given": {"a": np.nan}}, r"given\['a'\] must be a finite number"),
        ({"given": {"a": 1}, "do": {"a": 1}}, "do and given both name 'a'"),
    ],
)
def test_bad_input_is_refused_by_name(fit, options, message):
    with pytest.raises(qd.InputError, match=message):
        fit.sample(2, **options)

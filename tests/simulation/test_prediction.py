"""Conditional quantiles."""

import numpy as np

import qdagx_torch as qd
from tests.posterior.handmade import INTERCEPT, make_result, random_tables

Y, X = random_tables(p=4)
RING = [("y0", "y1"), ("y1", "y2"), ("y2", "y0")]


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

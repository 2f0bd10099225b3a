"""Curves, scales and coarse values reach every answer."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import qdagx_torch as qd

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")

TAUS = (0.1, 0.5, 0.9)
A, E, F, G = np.random.default_rng(0).normal(size=(4, 500))
SHARP = np.random.default_rng(1).uniform(-1.7, 1.7, (3, 500))


def fit(y, x=None, **options):
    options = {"taus": TAUS, "chains": 8, "warmup": 100, "draws": 30, "seed": 0, "progress": False} | options
    return qd.fit(pd.DataFrame(y), x, **options)


def effect(fitted, low, high, ends="ab"):
    return fitted.effect(*ends, low=low, high=high, individuals=[0]).squeeze("individual")


def pairs(fitted, tau=0.5):
    return {"".join(sorted(ends)) for ends in fitted.edges(tau=tau)[["parent", "child"]].to_numpy()}


@pytest.fixture(scope="module")
def square():
    return fit({"a": A, "b": A**2 + 0.5 * E})


@pytest.fixture(scope="module")
def intensities():
    return fit({"a": np.exp(A), "b": np.exp(-0.8 * A + 0.4 * SHARP[0])})


@pytest.fixture(scope="module")
def coarse():
    rng = np.random.default_rng(2)
    columns = {
        "count": rng.poisson(np.exp(0.7 * A)),
        "yes": A + E > 0,
        "rating": np.digitize(A + F, [-1, 0, 1]) + 1,
    }
    return fit({"a": A, **columns, "share": norm.cdf(A + 0.5 * G)}, order=["a", *columns, "share"])


def test_a_u_is_an_edge_with_no_mean_slope_and_a_large_size(square):
    [edge] = square.edges(tau=0.5).itertuples()
    assert (edge.parent, edge.shape, edge.scale) == ("a", "curve", "given")
    assert edge.lower < 2 * A.mean() < edge.upper and abs(edge.strength) < 0.3
    assert abs(edge.standardized) == pytest.approx(np.std(A**2) / np.std(A**2 + 0.5 * E), abs=0.05)
    assert square.assumptions().empty


def test_effects_predictions_and_samples_follow_the_curve(square):
    found = effect(square, 1, 2)
    assert found.effect.values == pytest.approx([3] * 3, abs=0.4)
    assert (found.upper - found.lower > 0.15).all()  # the curve's own doubt
    new = pd.DataFrame({"a": [-1.5, 0, 1.5], "b": 0.0})
    expected = new.a.to_numpy() ** 2 + 0.5 * norm.ppf(TAUS)[:, None]
    assert square.predict(new).sel(child="b").values == pytest.approx(expected, abs=0.2)
    assert square.sample(400, do={"a": -1.5}, individuals=[0], seed=0).sel(
        response="b"
    ).mean() == pytest.approx(2.25, abs=0.2)


def test_beyond_the_fitted_range_a_curve_goes_on_as_a_line(square):
    steps = np.diff(square.predict(pd.DataFrame({"a": [5.0, 6, 7], "b": 0.0})).sel(child="b", tau=0.5))
    assert steps[0] == pytest.approx(steps[1]) and steps[0] > 2


def test_without_shapes_an_edge_is_a_line_on_the_given_scale():
    lines = fit(
        {"a": np.exp(A), "b": np.exp(A / 2 + 0.2 * E)}, order=["a", "b"], model=qd.Model(shapes=False)
    )
    assert set(lines.edges()["scale"]) == {"given"}
    assert effect(lines, 1, 2).effect.values == pytest.approx(effect(lines, 3, 4).effect.values, rel=1e-3)
    with pytest.raises(qd.InputError, match="shapes"):
        qd.Model(shapes=True)


def test_a_line_in_logs_answers_in_the_users_units(intensities):
    factors = np.exp(0.4 * 3.4 * (np.array(TAUS) - 0.5))
    assert effect(intensities, 0.5, 2).effect.values == pytest.approx(
        factors * (2**-0.8 - 0.5**-0.8), rel=0.1
    )
    edges = intensities.edges()
    assert set(edges["shape"]) == {"line"} and set(edges["scale"]) == {"log"}
    assert edges.strength.values == pytest.approx(factors * np.mean(-0.8 * np.exp(-1.8 * A)), rel=0.15)
    coefficients = intensities.coefficients().sel(parent="a", child="b").mean("individual")
    assert coefficients.values == pytest.approx(edges.strength.values)
    assert intensities.sample(20, seed=0).min() > 0 and intensities.assumptions().empty


def test_a_value_without_a_log_is_still_answered(intensities):
    assert np.isfinite(intensities.predict(pd.DataFrame({"a": [0.0, -1], "b": 1.0}))).all()


def test_the_log_likelihood_is_a_density_in_the_users_units(intensities):
    in_logs = fit(np.log(intensities.y))
    ours, theirs = (
        own.to_datatree(tau=0.5, log_likelihood=True).log_likelihood for own in (intensities, in_logs)
    )
    jacobian = -np.log(intensities.y).sum(axis=1).mean() * ours.attrs["power"][0]
    assert ours.y.values.mean() == pytest.approx(theirs.y.values.mean() + jacobian, abs=0.02)


def test_an_explicit_transform_keeps_its_meaning(intensities):
    edges = fit(intensities.y, transform="log").edges()
    assert edges.strength.values == pytest.approx([-0.8] * 3, abs=0.06) and set(edges["scale"]) == {"log"}


def test_a_parent_that_moves_the_spread_has_a_shape_for_each_level():
    fanning = fit({"a": A, "b": A + (0.2 + A**2 / 2) * E}, order=["a", "b"])
    assert effect(fanning, 0, 1.5).effect.values == pytest.approx(1.5 + 1.125 * norm.ppf(TAUS), abs=0.45)


def test_a_curve_whose_sign_follows_a_covariate():
    arm = pd.DataFrame({"arm": np.tile(["u", "v"], 250)})
    fitted = fit({"a": A, "b": np.tile([1, -1], 250) * 2 * np.tanh(2 * A) + 0.4 * E}, arm, order=["a", "b"])
    near, far = (
        fitted.effect("a", "b", low=low, high=low + 1, tau=0.5, individuals=[0, 1]) for low in (0, 1)
    )
    assert near.effect.values.ravel() == pytest.approx([1.93, -1.93], abs=0.25)
    assert np.abs(far.effect).max() < 0.35 and fitted.edges(tau=0.5).varies.item() > 0.99


@pytest.mark.parametrize("noise", [E, SHARP[0], np.exp(E), E / np.abs(F).clip(0.2)], ids=range(4))
def test_lines_stay_lines_under_any_noise(noise):
    edges = fit({"a": A, "b": 5 + A + noise, "c": noise[::-1] - A}).edges()
    assert len(edges) == 6 and set(edges["shape"]) == {"line"} and set(edges["scale"]) == {"given"}


@pytest.mark.parametrize("do", [None, {"a": 3.5}])
def test_answers_stay_on_each_responses_support(coarse, do):
    drawn = coarse.sample(20, do=do, seed=0).rename(response="child")
    for values in (drawn, coarse.predict()):
        count, yes, rating, share = (values.sel(child=name).values for name in coarse.y.columns[1:])
        assert (count % 1 == 0).all() and count.min() >= 0 and share.min() > 0 and share.max() < 1
        assert set(yes.ravel()) <= {0, 1} and set(rating.ravel()) <= {1, 2, 3, 4}


def test_a_yes_has_the_chance_of_its_probit(coarse):
    chances = [
        coarse.sample(2000, do={"a": a}, individuals=[0], seed=0).sel(response="yes").mean()
        for a in (-1, 0, 1)
    ]
    assert chances == pytest.approx(norm.cdf([-1, 0, 1]), abs=0.08)
    assert set(coarse.edges().query("child == 'yes'")["scale"]) == {"latent"}
    assert pairs(coarse) == {"acount", "ayes", "arating", "ashare"}


def test_children_follow_a_count_by_its_value_also_where_none_was_seen():
    count = np.random.default_rng(3).poisson(np.exp(0.5 * A))
    fitted = fit({"a": count, "b": 0.8 * count + E}, order=["a", "b"], taus=0.5)
    assert effect(fitted, 0.5, count.max() + 2.5).effect.item() == pytest.approx(
        0.8 * (count.max() + 2), rel=0.12
    )


@pytest.mark.parametrize("by_record", [False, True])
def test_a_floor_does_not_join_its_neighbours(by_record):
    hidden = 0.9 * A + 0.5 * SHARP[0]
    seen = hidden.clip(np.quantile(hidden, 0.35))
    cause = seen if by_record else hidden
    # As drawn, the two noises have a correlation of -0.08, which is enough for a weak edge.
    noises = SHARP[1], SHARP[2] - np.corrcoef(SHARP)[1, 2] * SHARP[1]
    fitted = fit({"a": A, "b": seen, "c": cause + 0.5 * noises[0], "d": 0.5 * noises[1] - cause})
    assert pairs(fitted) == {"ab", "bc", "bd"}
    drawn = fitted.sample(20, seed=0).sel(response="b")
    assert drawn.min() == seen.min() and (drawn == seen.min()).mean() == pytest.approx(0.35, abs=0.05)


def test_gaps_are_filled_along_the_curve():
    y = pd.DataFrame({"a": A, "b": A**2 + 0.3 * E, "c": np.where(F > 0.5, np.nan, A**2 + 0.3 * E + 0.3 * G)})
    fitted = fit(y.assign(b=y.b.mask(SHARP[0] > 1)), missing="impute", taus=0.5, order=list("abc"))
    assert pairs(fitted) == {"ab", "bc"}
    assert effect(fitted, 0, 1.5, "ac").effect.item() == pytest.approx(2.25, abs=0.3)


def test_a_saved_fit_answers_and_goes_on_alike(coarse, square, tmp_path):
    for fitted in (coarse, square):
        fitted.save(tmp_path / "fit.nc")
        loaded = qd.load(tmp_path / "fit.nc")
        assert loaded.edges().equals(fitted.edges())
        assert loaded.sample(3, seed=1).identical(fitted.sample(3, seed=1))
        assert (
            loaded.extend(2, progress=False).predict().identical(fitted.extend(2, progress=False).predict())
        )


def test_a_levels_draws_depend_on_neither_the_other_levels_nor_the_other_chains():
    y = {"a": A, "b": A + (0.2 + A**2 / 2) * E, "c": A + F > 0}
    many, few = fit(y, chains=3)._result, fit(y, taus=0.9, chains=2)._result
    assert many.problem.maps.by_level(0, 1)
    np.testing.assert_array_equal(many.levels.loss[2, :2], few.levels.loss[0])


@pytest.mark.slow
def test_weak_edges_are_kept_where_many_are_found_and_noise_stays_empty():
    rng = np.random.default_rng(4)
    noise = rng.normal(size=(500, 30))
    y = noise.copy()
    for k in range(1, 30):
        y[:, k] += 0.18 * y[:, k - 1]
    found = fit(y, taus=0.5).edges()
    near = np.abs(found.parent - found.child) == 1
    assert near.sum() >= 17 and (~near).mean() <= 0.1
    assert fit(noise).edges().empty


def test_a_curves_coefficient_interval_holds_the_doubt_of_its_mean_slope(square):
    band, edges = square.coefficient_interval("a", "b", individuals=[0]).squeeze(), square.edges()
    assert (band.upper - band.lower).values == pytest.approx((edges.upper - edges.lower).values, rel=0.25)


@pytest.mark.parametrize("y", [{"a": A, "b": A**2 + E / 2}, {"a": A.clip(0), "b": A + E / 2}], ids=range(2))
def test_chains_with_their_own_shapes_are_not_called_unsettled_under_a_given_order(y):
    verdict = fit(y, taus=0.5, draws=100, order=["a", "b"]).diagnostics()
    assert verdict.reliable.item() and verdict.rhat_max.item() < 1.2


@pytest.mark.filterwarnings("ignore:The data break the model")
def test_a_fitted_rows_wild_value_predicts_by_its_stand_in():
    fitted = fit({"a": np.r_[999, A[1:]], "b": np.exp(A / 2 + E / 2)}, taus=0.5, order=["a", "b"])
    assert fitted.check_loss().sel(child="b").item() < 0.3


def test_a_knockout_on_the_log_scale_leaves_the_log_likelihood_finite():
    out = np.arange(500) < 60
    y = {"a": np.exp(A) * ~out, "b": np.exp(A) * ~out + E}
    fitted = fit(y, taus=0.5, interventions=pd.DataFrame({"a": out, "b": False}))
    assert np.isfinite(fitted.to_datatree(log_likelihood=True).log_likelihood.y).all()


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_line_far_from_zero_is_followed_until_it_nears_zero(sign):
    fitted = fit({"a": 100 + 10 * A, "b": sign * (100 + 10 * A + 2 * E)}, taus=0.5, order=["a", "b"])
    assert effect(fitted, 15, 100).effect.item() == pytest.approx(sign * 85, abs=4)
    assert (sign * fitted.sample(5, do={"a": -50}, seed=0).sel(response="b") > 0).all()


def test_an_effect_on_a_rounded_measurement_is_neither_rounded_nor_capped():
    many = fit({"a": 10 * A, "b": np.round(3 * A + 20 + 5 * E)}, order=["a", "b"], taus=0.5)
    assert effect(many, 0, 1).effect.item() == pytest.approx(0.3, abs=0.06)
    few = fit({"a": A, "b": np.round(20 + 2 * A + 1.5 * E)}, order=["a", "b"], taus=0.5)
    with pytest.warns(UserWarning, match="far outside"):
        assert effect(few, -7, 7).effect.item() == pytest.approx(28, rel=0.2)
    assert few.edges()["scale"].item() == "latent"


def test_setting_a_floored_parent_sets_its_hidden_value():
    fitted = fit({"a": A.clip(0), "b": A + 0.3 * E}, order=["a", "b"], taus=0.5)
    assert [effect(fitted, low, low + 1).effect.item() for low in (-1, 0)] == pytest.approx([1, 1], abs=0.25)


def test_a_nearly_straight_curve_goes_on_with_its_overall_slope():
    a = SHARP[0]
    fitted = fit({"a": a, "b": a + 0.1 * np.sin(4 * a) + 0.1 * E}, order=["a", "b"], taus=0.5)
    assert fitted.edges()["shape"].item() == "curve"
    assert effect(fitted, 2, 3).effect.item() == pytest.approx(1, abs=0.1)

"""`forecast` against autoregressions that are known, and the other questions under `lags`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from tests.options import quick

LAGGED = np.array([[0.7, 0.0], [0.0, 0.4]])  # (earlier, later), before a acts on b within the step
WITHIN = np.array([[1, 0.6], [0, 1]])


def run(noise, start=(0.0, 0.0)):
    state = np.array(start)
    return pd.DataFrame([state := (state @ LAGGED + own) @ WITHIN for own in noise], columns=["a", "b"])


def noises(count, seed=0):
    return np.random.default_rng(seed).laplace(size=(count, 2)) / 2**0.5


def means(fit, steps=3, **options):
    return fit.forecast(steps, **{"size": 2000, "seed": 0} | options).mean("sample").to_numpy()


@pytest.fixture(scope="module")
def fit():
    return quick.fit(
        run(noises(800)).set_axis(pd.date_range("2020-01-01", periods=800)), lags=1, order=["a", "b"]
    )


def test_paths_and_impulse_responses_follow_the_autoregression(fit):
    paths = fit.forecast(12, size=2000, y=pd.DataFrame({"b": [-1.0], "a": [2.0]}), seed=0)
    assert paths.dims == ("sample", "step", "response") and paths["step"].values.tolist() == [*range(1, 13)]
    assert np.allclose(paths.mean("sample"), run(np.zeros((12, 2)), (2, -1)), atol=0.25)
    assert np.allclose(
        paths.std("sample")[[0, -1]], [(noises(9999) @ WITHIN).std(axis=0), fit.y.std()], rtol=0.12
    )
    low, high = (fit.forecast(5, size=200, do={"a": value}, seed=0) for value in (0, 1))
    assert (high[:, 0, 0] == 1).all() and np.allclose(
        (high - low).mean("sample"), run(np.eye(1, 10).reshape(5, 2)), atol=0.1
    )
    assert (fit.forecast(5, size=200, do={"b": 0}, seed=0) == fit.forecast(5, size=200, seed=0))[..., 0].all()


def test_the_last_row_is_the_latest_and_may_have_a_gap(fit):
    default = fit.forecast(2, size=50, seed=0)
    assert np.allclose(fit.forecast(2, size=50, y=fit.y[::-1], seed=0), default, atol=1e-4)
    known, gap = (fit.forecast(1, y=fit.y[-1:].assign(a=a), seed=0).std("sample")[0, 0] for a in (0, np.nan))
    assert 1.08 * known < gap < fit.y["a"].std()


def test_the_other_questions_take_the_past_as_known(fit):
    y = fit.y[:50].copy()
    assert np.allclose(
        (fit.counterfactual({"a": y["a"] + 1}, y=y)["value"] - y[1:].to_numpy()).mean("individual"),
        [1, 0.6],
        atol=0.1,
    )
    y.iloc[30:] += run(8 * np.eye(1, 40).reshape(20, 2)).to_numpy()
    found = fit.root_causes(y).query("q_value < 0.01")
    assert found[["individual", "response"]].to_numpy().tolist() == [[y.index[30], "a"]]
    who = {"individuals": y.index[5], "seed": 0}
    assert fit.sample(1000, given={"a (lag 1)": 2}, **who).mean("sample")[0, 0] == pytest.approx(1.4, abs=0.2)
    mixed = fit.sample(1000, do={"a (lag 1)": 0}, given={"b": 2}, **who)
    assert 0.2 < mixed.mean("sample")[0, 0] < 1


def test_the_spread_follows_the_recent_volatility():
    sizes = np.repeat(np.tile([1, 4], 8), 50)
    y = run(noises(800) * sizes[:, None])
    fit = quick.fit(y, lags=1, order=["a", "b"])
    calm, wild = (fit.forecast(40, size=400, y=y[:end], seed=0).std("sample")[:, 0] for end in (750, 800))
    assert calm[0] < 1.6 and 3 < wild[0] < 5.5
    far = fit.forecast(1, y=5 * y, seed=0).std("sample")[0, 0]  # beyond any fitted spell
    assert 4 < far / wild[0] < 6 and 0.8 < wild[-1] / wild[0] * (1 - 0.7**2) ** 0.5 < 1.4
    # Where the edge has faded since the fit, b no longer swings with a.
    own = noises(300, 1) * [4, 1]
    drawn = fit.forecast(1, y=run(own - np.outer(own[:, 0], [0, 0.6])), seed=0)[:, 0].to_pandas()
    assert abs(drawn["a"].corr(drawn["b"])) < 0.2


def test_a_series_of_a_panel_keeps_its_level():
    levels = 3 * np.random.default_rng(0).normal(size=(20, 2))
    y = pd.concat({k: run(noises(40, k)) + level for k, level in enumerate(levels)}, names=["firm", "step"])
    fit = quick.fit(y, groups="firm", lags=1, order=["a", "b"])
    new = pd.concat({99: run(noises(200, 99)) + np.array([5, -4])}, names=["firm", "step"])
    assert np.allclose(means(fit, 20, size=500, y=new)[-1], [5, -4], atol=0.8)
    for rows, message in ((None, "Give the rows of the one"), (y, "y holds several series")):
        with pytest.raises(qd.InputError, match=message):
            fit.forecast(2, y=rows)


def test_covariates_may_be_those_of_the_past_or_of_the_steps():
    x = pd.DataFrame(
        {"on": np.random.default_rng(1).integers(2, size=503) * 1.0}, pd.date_range("2020-01-01", periods=503)
    )
    x.iloc[499:, 0] = [0, 1, 0, 1]
    y = run(noises(500) + [6, 0] * x[:500].to_numpy()).set_axis(x.index[:500])
    fit = quick.fit(y, x[:500], lags=1, order=["a", "b"])
    still, switched = (run(np.outer(on, [6, 0]), y.iloc[-1]) for on in ([0, 0, 0], [1, 0, 1]))
    plain = x.reset_index(drop=True)
    for wanted, cases in (
        (still, [{}, {"x": {"on": 0}}, {"y": y, "x": x[:500][::-1]}, {"y": y[-9:], "x": x[:500]}]),
        (
            switched,
            [
                {"x": x[500:]},
                {"y": y[-3:], "x": x[500:]},
                {"y": y, "x": x},
                {"y": y[-9:], "x": plain[-12:].to_numpy()},
            ],
        ),
    ):
        for options in cases:
            assert np.allclose(means(fit, size=300, **options), wanted, atol=0.7), options
    steps = x[500:502]  # not symmetric in time
    for options in ({}, {"y": y}, {"y": y[-1:]}):
        wanted = fit.forecast(2, size=5, seed=0, x=steps, **options)
        for backwards in (steps[::-1], steps[::-1].rename(index=lambda day: f"{day:%Y-%m-%d}")):
            assert fit.forecast(2, size=5, seed=0, x=backwards, **options).equals(wanted)
    for options, message in (
        ({"x": x[:2]}, "x has 2 rows"),
        ({"y": y}, "x is needed"),
        ({"y": y[-3:].to_numpy(), "x": x[-3:].to_numpy()}, "those of y or the steps to come"),
    ):
        with pytest.raises(qd.InputError, match=message):
            fit.forecast(3, **options)


def test_counts_stay_counts_over_two_lags():
    rng, k = np.random.default_rng(0), [2, 2]
    for _ in range(500):
        k.append(rng.poisson(1 + 0.6 * k[-2]))
    y = pd.DataFrame({"k": k, "e": np.exp(rng.normal(size=502))})
    fit = quick.fit(y, lags=2)
    paths = fit.forecast(2, y=pd.DataFrame({"k": [6, 0], "e": 1.0}), seed=0)
    assert (paths[..., 0] % 1 == 0).all() and paths[..., 1].min() > 0
    assert np.allclose(paths[..., 0].mean("sample"), [4.6, 1], atol=0.6)
    with pytest.raises(qd.InputError, match="last 2 rows of y"):
        fit.forecast(2, y=y[-1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "steps=0"),
        (lambda fit: fit.forecast(2, size=1.5), "size=1.5"),
        (lambda fit: fit.forecast(2, do={"a": [1, 2]}), r"do\['a'\] has the shape"),
        (lambda fit: fit.forecast(2, do={"a (lag 1)": 1}), "in an earlier row.*give y"),
        (lambda fit: fit.counterfactual({"a (lag 1)": 1}), "in an earlier row.*use forecast"),
        (lambda fit: quick.fit(noises(50)).forecast(2), "Fit with lags=1"),
    ],
)
def test_bad_input_is_refused_by_name(fit, call, message):
    with pytest.raises(qd.InputError, match=message):
        call(fit)

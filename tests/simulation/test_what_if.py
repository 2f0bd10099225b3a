"""`sample` and `effect` on draws that are written down, and on a real fit against the truth."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtri

import qdagx_torch as qd
from qdagx_torch.data.shaping import Shaping
from qdagx_torch.data.transforms import Transform
from qdagx_torch.data.wild import StandIns
from qdagx_torch.draws import Imputations
from qdagx_torch.guide.orders import Doubt
from qdagx_torch.simulation import chains, effects
from tests.posterior.handmade import INTERCEPT, make_result, noisy_result, random_tables, with_orders
from tests.simulation.linear import EDGES, NAMES, TAUS, linear_data, pair_fit, true_fit, with_data

ESTIMATES = ["effect", "lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    return true_fit(linear_data(EDGES, NAMES))


@pytest.fixture(scope="module")
def varying():
    """a acts on b by the covariate, and so not at all where that is small."""
    y, x = random_tables(60, 2, 1)
    return true_fit(y.set_axis(["a", "b"], axis=1), x, {("a", "b"): x["x0"].to_numpy()}), x


def pooled(samples):
    return samples.stack(row=["sample", "individual"]).T.to_pandas()


@pytest.mark.slow
@pytest.mark.parametrize("taus", [(0.5,), (0.9,), (0.45, 0.55), TAUS])
def test_samples_match_held_out_rows_into_their_tails(taus):
    samples = true_fit(linear_data(EDGES, NAMES, 2000), taus=taus).sample(10, seed=0)
    assert samples.dims == ("sample", "individual", "response") and samples.shape == (10, 2000, 5)
    made, new = pooled(samples), linear_data(EDGES, NAMES, 20_000, seed=1)
    assert stats.ks_2samp(made, new, method="asymp").statistic.max() < 0.035
    assert np.abs(made.corr() - new.corr()).max(axis=None) < 0.06
    assert np.allclose((new > made.quantile(0.99)).mean(), 0.01, atol=0.006)


def test_samples_keep_a_correlation_that_the_graph_leaves_out():
    y = linear_data({("a", "b"): 0.5}, ["a", "b", "z"])
    found = pooled(true_fit(y, edges={}).sample(20, seed=0)).corr("spearman")
    assert np.abs(found - y.corr("spearman")).max(axis=None) < 0.05 and found.at["a", "b"] > 0.3


def test_a_spread_that_follows_a_parent_moves_only_the_tails():
    rng = np.random.default_rng(0)
    a = rng.uniform(1, 3, 3000)
    y = pd.DataFrame({"a": a, "b": a * rng.standard_normal(3000)})
    fit = qd.Fit(
        make_result(y, None, lambda k, *_: {("a", "b"): ndtri(TAUS[k])}, taus=TAUS, order=["a", "b"])
    )
    effect = fit.effect("a", "b", low=1, high=3, individuals=0)["effect"]
    assert np.allclose(effect[:, 0], 2 * ndtri(TAUS), atol=0.15)
    for value in (1, 3):
        assert fit.sample(4, do={"a": value}, seed=0).sel(response="b").std() == pytest.approx(
            value, rel=0.08
        )
    # At a < 0 the levels cross, and the quantiles are theirs in rising order.
    with pytest.warns(UserWarning, match="low holds -1, far outside"):
        crossed = fit.effect("a", "b", low=-1, high=1, individuals=0)["effect"]
    assert np.abs(crossed).max() < 0.2


def test_with_one_level_the_spread_still_follows_a_covariate():
    y, x = random_tables(2000, 2, 1)
    y["y0"] *= 1 + 0.3 * x["x0"].clip(-2.5, 2.5)
    fit = qd.Fit(make_result(y, x, lambda *_: {}))
    found = fit.sample(4000, x=pd.DataFrame({"x0": [-1.5, 1.5]}), seed=0).std("sample")
    assert np.allclose(found, [[0.55, 1], [1.45, 1]], rtol=0.12)


def test_do_cuts_the_paths_into_a_response_and_keeps_the_noise(fit):
    low, high = (fit.sample(9, do={"a": value}, seed=3) for value in (0.1, 1.1))
    assert (high.sel(response="a") == 1.1).all()
    assert np.allclose(high - low, [0, 1, 0.5, 0.7, 0])
    assert (fit.sample(9, seed=3) == low).sel(response=["u", "z"]).all()


def test_a_seed_fixes_the_samples(fit):
    first, rng = fit.sample(3, seed=5), np.random.default_rng(5)
    assert first.identical(fit.sample(3, seed=5)) and first.identical(fit.sample(3, seed=rng))
    assert not first.equals(fit.sample(3, seed=rng)) and not fit.sample(3).equals(fit.sample(3))


def test_a_value_for_each_individual_is_matched_by_label(varying):
    fit, x = varying
    values, who = x["x0"] / 2, ["id7", "id3"]
    for given in (values[::-1], values[who].to_numpy(), values.to_dict(), xr.DataArray(values)):
        held = fit.sample(2, do={"a": given}, individuals=who, seed=0).sel(response="a")
        assert (held == values[who].to_numpy()).all() and held["individual"].values.tolist() == who


def test_an_effect_adds_up_its_paths_and_ignores_a_common_cause(fit):
    found, y = fit.effect("a", "c"), linear_data(EDGES, NAMES)
    assert list(found) == [*ESTIMATES, "open"] and found["effect"].dims == ("tau", "individual")
    assert np.allclose(found[ESTIMATES].to_dataarray(), 0.7 * stats.iqr(y["a"]))
    assert np.allclose(fit.effect("u", "c", low=1, high=0, tau=0.9)["effect"], 0.7 - 0.8 * 0.7)
    for ends in (("c", "a"), ("z", "c"), ("b", "a")):
        assert not fit.effect(*ends).to_dataarray().any()


def test_an_effect_is_the_individuals_own(varying):
    fit, x = varying
    high = pd.Series(np.linspace(0.5, 1, len(x)), x.index)
    wanted = x["x0"].where(x["x0"].abs() > 0.25, 0) * high
    found = fit.effect("a", "b", low=0, high=high[::-1])["effect"]
    assert np.allclose(found, wanted) and ((found == 0) == (wanted == 0).to_numpy()).all()
    new = pd.DataFrame({"x0": [1.0, 0.1, 1.0, -0.5]}, list("pqrs"))
    found = fit.effect("a", "b", low=0, high=1, x=new, tau=0.5)["effect"].to_pandas()
    assert found.loc[0.5].to_dict() == pytest.approx({"p": 1, "q": 0, "r": 1, "s": -0.5})
    low, high = (fit.sample(2, do={"a": value}, x=new, seed=0).sel(response="b") for value in (0, 1))
    assert np.allclose(high - low, [1, 0, 1, -0.5])


def test_the_levels_errors_do_not_average_out_along_a_path():
    rng, taus = np.random.default_rng(0), tuple(np.arange(1, 10) / 10)
    y = linear_data({("a", "b"): 1, ("b", "c"): 1}, ["a", "b", "c"])
    y["c"] += 3 * rng.standard_normal(len(y))  # so that a quantile of c draws on every level of b

    def draw(level, chain, number):
        knots = {(INTERCEPT, "b"): stats.expon.ppf(taus[level]) - 1, (INTERCEPT, "c"): 3 * ndtri(taus[level])}
        return knots | {("a", "b"): rng.normal(1, 0.1), ("b", "c"): 1}

    fit = qd.Fit(make_result(y, None, draw, taus=taus, chains=1, draws=48, order=list(y)))
    found = fit.effect("a", "c", low=0, high=1, tau=0.5, individuals="id0")
    assert (found["upper"] - found["lower"]).item() == pytest.approx(2 * 1.645 * 0.1, rel=0.3)


def bounds(fit, cause, outcome):
    return (
        fit.effect(cause, outcome, low=0, high=1, individuals="id0")[ESTIMATES].to_dataarray().values.ravel()
    )


def test_each_draw_is_simulated_under_its_own_chains_order():
    fit = pair_fit(["abc", "abc", "abc", "bac"], Doubt.EVEN)
    assert bounds(fit, "a", "c")[:2] == pytest.approx([2, 0])  # the estimate is for the arrow as shown
    low, high = (fit.sample(8, do={"a": value}, seed=0).sel(response="c") for value in (0, 1))
    assert np.sort((high - low)[:, 0]) == pytest.approx([0] * 2 + [2] * 6)


def test_several_outcomes_and_the_average_are_those_of_the_single_calls():
    fit = qd.Fit(noisy_result(*random_tables(), draws=4, order=[f"y{j}" for j in range(5)]))
    every, mean = fit.effect("y1"), fit.effect("y1", ["y4", "y2"], average=True)
    assert every["outcome"].values.tolist() == ["y0", "y2", "y3", "y4"]
    assert every.sel(outcome="y4", drop=True).identical(fit.effect("y1", "y4"))
    assert mean["effect"].dims == ("tau", "outcome")
    xr.testing.assert_allclose(mean["effect"], every["effect"].sel(outcome=["y4", "y2"]).mean("individual"))
    widths = (own["upper"] - own["lower"] for own in (mean, every.mean("individual")))
    assert (next(widths) <= next(widths) + 1e-6).all()


@pytest.mark.parametrize(
    ("cause", "outcome", "is_open"),
    [
        ("u", "c", False),
        ("u", "z", True),
        ("z", "c", True),
        ("z", "b", True),
        ("c", "z", False),
        ("a", "u", False),
    ],
)
def test_an_effect_is_open_if_an_open_arrow_lies_on_a_path_either_way_round(cause, outcome, is_open):
    edges = {("u", "a"): 0.8, ("a", "b"): 0.5, ("b", "c"): 0.6, ("a", "z"): 0.7}
    arrows = dict.fromkeys(edges, (1, Doubt.NONE)) | {("a", "z"): (0.6, Doubt.EVEN)}
    fit = qd.Fit(with_orders(make_result(linear_data(edges, NAMES), None, lambda *_: edges), arrows))
    found = fit.effect(cause, outcome, low=0, high=1, average=True).squeeze()
    assert found["open"] == is_open
    assert (found["lower"] <= 0 < 0.1 < found["upper"]) == is_open


def test_an_open_arrow_counts_both_ways_although_every_chain_takes_one():
    settled, unsure = (pair_fit(["abc"] * 4, doubt) for doubt in (Doubt.NONE, Doubt.FRAGILE))
    assert bounds(settled, "a", "c") == pytest.approx([2, 2, 2]) and not bounds(settled, "b", "a").any()
    assert bounds(unsure, "a", "c") == pytest.approx([2, 0, 2.1], abs=0.25)
    assert bounds(unsure, "b", "a") == pytest.approx([0, 0, 0.55], abs=0.08)
    assert bounds(unsure, "b", "c") == pytest.approx([2, 2, 2]) and not bounds(unsure, "c", "a").any()


def test_levels_with_graphs_of_their_own_are_separate_models():
    y = linear_data({("a", "b"): 1}, ["a", "b"])
    graphs = [{("b", "a"): 0.5}, {("a", "b"): 1}, {("a", "b"): 2}]
    fit = qd.Fit(make_result(y, None, lambda level, *_: graphs[level], taus=TAUS, chains=4))
    assert bounds(fit, "a", "b")[:3] == pytest.approx([0, 1, 2])
    low, high = (fit.sample(3, do={"a": value}, seed=0).sel(response="b") for value in (0, 1))
    assert np.allclose(high - low, 1)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_fits_answer(version):
    fit = qd.load(Path(__file__).parents[1] / "posterior" / f"format{version}.nc")
    y = fit._result.problem.data.y
    assert np.allclose(pooled(fit.sample(20, seed=0)).std(), y.std(axis=0), rtol=0.25)
    edge = fit.edges().iloc[0]
    found = fit.effect(edge["parent"], edge["child"], tau=edge["tau"])
    assert found["effect"].mean() * edge["strength"] > 0 and (found["lower"] <= found["upper"]).all()


def test_an_effect_depends_on_neither_the_call_nor_the_batches(monkeypatch):
    result = noisy_result(*random_tables(), draws=4, order=[f"y{j}" for j in range(5)])
    whole = qd.Fit(result).effect("y0", "y4")
    assert whole["effect"].all() and whole.identical(qd.Fit(result).effect("y0", "y4"))
    part = qd.Fit(result).effect("y0", "y4", tau=[0.9, 0.1], individuals=["id9", "id2"])
    xr.testing.assert_allclose(part, whole.sel(tau=[0.9, 0.1], individual=["id9", "id2"]), atol=1e-5)
    monkeypatch.setattr(chains, "_ROOM", 10_000)
    monkeypatch.setattr(effects, "_BATCH", 17)
    xr.testing.assert_allclose(qd.Fit(result).effect("y0", "y4"), whole, atol=1e-5)


def test_memory_does_not_grow_with_the_individuals(varying, monkeypatch):
    monkeypatch.setattr(chains, "_ROOM", 100_000)
    new = pd.DataFrame({"x0": np.linspace(0.5, 1, 4000)})
    tracemalloc.start()
    try:
        found, samples = varying[0].effect("a", "b", x=new), varying[0].sample(8, x=new, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found["effect"].all() and samples.all() and peak < 8e6  # all at once, a draw's points take 8 MB


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.sample(0), "size=0"),
        (lambda fit: fit.sample(10**13), "needs .* GB"),
        (lambda fit: fit.sample(2, seed=-1), "seed=-1"),
        (lambda fit: fit.sample(2, seed="1"), "seed='1'"),
        (lambda fit: fit.sample(2, do=["a"]), "do=.*give a dict"),
        (lambda fit: fit.sample(2, do={"w": 1}), "do names 'w'"),
        (lambda fit: fit.sample(2, do=pd.Series([0, 1], ["a", "a"])), "do names 'a' twice"),
        (lambda fit: fit.sample(2, do={"a": np.nan}), r"do\['a'\] must be a finite number"),
        (lambda fit: fit.sample(2, do={"a": "1"}), r"do\['a'\] must be a finite number"),
        (lambda fit: fit.sample(2, do={"a": None}), r"do\['a'\] must be a finite number"),
        (lambda fit: fit.sample(2, do={"a": [1, [2]]}), r"do\['a'\] must be a finite number"),
        (lambda fit: fit.sample(2, do={"a": [1, 2]}), "each of the 600 individuals"),
        (lambda fit: fit.sample(2, do={"a": pd.Series(np.ones(600))}), "no value for 'id0'"),
        (lambda fit: fit.sample(2, do={"a": 1e30}), "Check its units"),
        (lambda fit: fit.effect("w", "a"), "cause names 'w'"),
        (lambda fit: fit.effect("a", ["b", "w"]), "outcome names 'w'"),
        (lambda fit: fit.effect("a", ["b", "b"]), "each only once"),
        (lambda fit: fit.effect("a", average="yes"), "average='yes'"),
        (lambda fit: fit.effect("a", "a"), "both 'a'"),
        (lambda fit: fit.effect("a", "b", tau=0.3), "tau=0.3 was not fitted"),
        (lambda fit: fit.effect("a", "b", high=np.inf), "high must be a finite number"),
        (lambda fit: fit.effect("a", "b", low=pd.Series([0, 1], ["id1"] * 2), individuals="id1"), "several"),
    ],
)
def test_bad_input_is_refused_by_name(fit, call, message):
    with pytest.raises(qd.InputError, match=message):
        call(fit)


def test_equal_quartiles_are_no_default():
    y = linear_data({}, ["a", "b"]).assign(a=(np.arange(600) % 20 - 17).clip(0))
    with pytest.raises(qd.InputError, match=r"Both quartiles of 'a' are 0\. Give low="):
        true_fit(y, edges={}).effect("a", "b")


def test_values_go_in_and_come_out_in_the_users_units(fit):
    logs = linear_data(EDGES, NAMES)
    y = np.exp(logs)
    ranks = Transform("rank", np.sort(y["z"]), np.sort(logs["z"]))
    fit = with_data(fit, shaping=Shaping(y.to_numpy(), (*[Transform("log")] * 4, ranks)))
    assert stats.ks_2samp(pooled(fit.sample(20, seed=0)), y, method="asymp").statistic.max() < 0.05
    low, high = (fit.sample(20, do={"a": value}, seed=0) for value in (1, 2))
    assert np.allclose(high / low, [1, 2, 2**0.5, 2**0.7, 1])
    found = fit.effect("a", "c", low=1, high=2, individuals="id0")["effect"][:, 0]
    assert np.allclose(found, low.sel(response="c").quantile(TAUS).values * (2**0.7 - 1), rtol=0.1)
    quartiles = dict(zip(("low", "high"), y["a"].quantile([0.25, 0.75]), strict=True))
    xr.testing.assert_allclose(fit.effect("a", "c"), fit.effect("a", "c", **quartiles))
    with pytest.raises(qd.InputError, match='low holds 0, which has no value under transform="log"'):
        fit.effect("a", "c", low=0)
    with pytest.warns(UserWarning, match="nearest end"):
        fit.sample(1, do={"z": 0})


def test_a_wild_value_comes_back_neither_as_a_noise_nor_through_a_child(fit):
    y = fit._result.problem.data.y.copy()
    stand_ins, y[0, 1] = StandIns(np.array([0]), np.array([1]), y[:1, 1].copy()), 9999
    result = with_data(fit, y=y)._result
    tamed = qd.Fit(replace(result, problem=replace(result.problem, stand_ins=stand_ins)))
    assert np.abs(tamed.sample(20, seed=0)).max() < 20


def test_values_that_were_set_or_filled_in_are_no_residuals(fit):
    y = fit._result.problem.data.y.copy()
    intervened, missing = np.zeros((2, *y.shape), bool)
    intervened[:200, 3] = missing[400:, 1] = True
    own = Imputations(np.tile(y[missing], (2, 1)), *np.empty((2, 2, 0)))  # the true values
    y[intervened], y[missing] = 30, -30
    result = with_data(fit, y=y, intervened=intervened, missing_y=missing)._result
    found = qd.Fit(replace(result, imputations=own))
    assert np.allclose(pooled(found.sample(20, seed=0)).std(), pooled(fit.sample(20, seed=0)).std(), rtol=0.1)
    assert np.allclose(found.effect("a", "c")["effect"], 0.7 * stats.iqr(y[:400, 1]))


def test_a_missing_covariate_is_each_chains_own(varying):
    fit, x = varying
    missing = np.arange(len(x))[:, None] == 0
    own = Imputations(np.empty((2, 0)), np.array([[0.5], [-1.0]]), np.empty((2, 0)))
    fit = qd.Fit(replace(with_data(fit, missing_x=missing)._result, imputations=own))
    assert bounds(fit, "a", "b")[::3] == pytest.approx([-0.25, -1, 0.5])


def real_fit(y, x=None, **options):
    return qd.fit(y, x, **{"taus": TAUS, "chains": 4, "draws": 40, "seed": 0, "progress": False} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
def test_a_real_fit_finds_the_effects_in_any_units():
    units = pd.Series([1, 100, 1, 0.01, 1], NAMES)
    y = 7 + units * linear_data(EDGES, NAMES)
    fit = real_fit(y)
    assert stats.ks_2samp(pooled(fit.sample(20, seed=0)), y, method="asymp").statistic.max() < 0.06
    covered = []
    for (cause, outcome), slope in {("a", "c"): 0.7, ("u", "b"): 0.4, ("b", "c"): 0.6}.items():
        found = fit.effect(cause, outcome, low=7, high=7 + units[cause], individuals="id0") / units[outcome]
        assert (found["lower"] > 0).all() and (found["upper"] < 2 * slope).all()
        covered.append((found["lower"] < slope) & (slope < found["upper"]))
    assert np.mean(covered) > 0.6

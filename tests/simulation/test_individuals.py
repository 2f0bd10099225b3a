"""`counterfactual` and `root_causes`, on draws that are written down and on short fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtri

import qdagx_torch as qd
from qdagx_torch.guide.orders import Doubt
from qdagx_torch.simulation import chains
from tests.options import quick
from tests.posterior.handmade import make_result, noisy_result, random_tables
from tests.simulation.linear import EDGES, NAMES, TAUS, linear_data, pair_fit, true_fit, with_data


@pytest.fixture(scope="module")
def fit():
    return true_fit(linear_data(EDGES, NAMES))


def changes(fit, do, y=None, **options):
    """(bound, individual, response)"""
    return fit.counterfactual(do, y=y, **options).to_dataarray().to_numpy() - np.array(
        fit.y if y is None else y
    )


def first_of(table):
    return table.groupby("individual", sort=False).first()


def shocked(count, size, seed=1):
    """New rows with a shock to one response each, which its descendants follow."""
    hit = np.arange(count) % len(NAMES)
    total = np.linalg.inv(np.eye(5) - [[EDGES.get((j, h), 0) for h in NAMES] for j in NAMES])
    return linear_data(EDGES, NAMES, count, seed) + size * total[hit], np.take(NAMES, hit)


def test_a_counterfactual_moves_the_descendants_alone(fit):
    found = fit.counterfactual({"a": fit.y["a"] + 1})
    assert list(found) == ["value", "lower", "upper"] and found["value"].dims == ("individual", "response")
    assert np.allclose(moved := changes(fit, {"a": fit.y["a"] + 1}), [0, 1, 0.5, 0.7, 0])
    assert not moved[..., [0, 4]].any()
    assert np.allclose(changes(fit, {"a": fit.y["a"] + 1, "b": fit.y["b"]}), [0, 1, 0, 0.4, 0])


def test_its_own_value_returns_the_row_whatever_the_draws_and_the_batches(monkeypatch):
    y, x = random_tables()
    fit = qd.Fit(noisy_result(y, x, draws=4, order=list(y)))
    assert not changes(fit, {"y0": y["y0"][::-1]}).any()
    whole = fit.counterfactual({"y0": 1})
    assert (whole["lower"] <= whole["value"]).all() and (whole["value"] <= whole["upper"]).all()
    monkeypatch.setattr(chains, "_ROOM", 1000)
    again = fit.counterfactual({"y0": 1}, y=y.iloc[::-1, ::-1], x=x, individuals=["id9", "id2"])
    xr.testing.assert_allclose(again, whole.sel(individual=["id9", "id2"]), atol=1e-5)


def test_a_response_keeps_its_level_where_a_parent_moves_its_spread():
    rng = np.random.default_rng(0)
    a, noise = rng.uniform(1, 3, 2000), rng.standard_normal(2000)
    y = pd.DataFrame({"a": a, "b": a * noise})
    fit = qd.Fit(
        make_result(y, None, lambda k, *_: {("a", "b"): ndtri(TAUS[k])}, taus=TAUS, order=["a", "b"])
    )
    inner = np.abs(noise) < ndtri(0.9)
    assert np.allclose(fit.counterfactual({"a": 2})["value"][inner, 1], 2 * noise[inner], atol=1e-5)
    table = fit.root_causes().query("response == 'b'")
    assert np.abs(table["level"] - stats.norm.cdf(noise)).max() < 0.03


def test_an_open_arrow_widens_the_interval_and_leaves_the_value():
    settled, unsure = (pair_fit(["abc"] * 4, doubt) for doubt in (Doubt.NONE, Doubt.FRAGILE))
    y = settled.y
    assert np.allclose(changes(settled, {"a": y["a"] + 1}), [1, 1, 2])
    assert np.allclose(changes(unsure, {"a": y["a"] + 1})[:, 0, 2], [2, 0, 2.1], atol=0.25)
    assert np.allclose(
        changes(unsure, {"b": y["b"] + 1})[:, 0], [[0, 1, 2], [0, 1, 2], [0.55, 1, 2]], atol=0.08
    )
    assert unsure.root_causes(individuals="id0").set_index("response")["open"].to_dict() == {
        "a": True,
        "b": True,
        "c": False,
    }


def test_a_value_that_was_set_stays_and_is_no_root_cause(fit):
    intervened = np.zeros(fit.y.shape, bool)
    intervened[:50, 2] = True
    fit = with_data(fit, intervened=intervened)
    moved = changes(fit, {"a": fit.y["a"] + 1})
    assert np.allclose(moved[:, :50], [0, 1, 0, 0.4, 0]) and np.allclose(moved[:, 50:, 2], 0.5)
    assert fit.root_causes()["response"].value_counts()["b"] == 550


def test_a_shock_ranks_first_and_quiet_rows_seldom_have_a_finding(fit):
    new, hit = shocked(500, 7)
    table = fit.root_causes(new)
    assert list(table) == ["individual", "response", "level", "q_value", "open"]
    assert table.groupby("individual")["q_value"].is_monotonic_increasing.all()
    assert np.mean(first_of(table)["response"] == hit) > 0.95 and first_of(table)["level"].median() > 0.995
    quiet = fit.root_causes(linear_data(EDGES, NAMES, 4000, seed=2))
    assert stats.kstest(quiet["level"], "uniform").statistic < 0.02
    assert all(np.mean(first_of(quiet)["q_value"] <= rate) <= rate for rate in (0.01, 0.1))


def test_the_rate_holds_under_very_heavy_tails():
    shares = []
    for y in map(pd.DataFrame, np.random.default_rng(0).standard_t(2, (8, 800, 10))):
        found = qd.Fit(make_result(y[:300], None, lambda *_: {}, chains=1, draws=1)).root_causes(y[300:])
        shares.append(np.mean(first_of(found)["q_value"] <= 0.1))
    assert np.mean(shares) < 0.12


def test_rows_are_read_by_label_and_each_for_itself(fit):
    y = fit.y.mask(np.random.default_rng(0).random(fit.y.shape) < 0.1)[:40]
    turned = y.iloc[::-1, ::-1]
    tables = [fit.root_causes(own).set_index(["individual", "response"]).sort_index() for own in (y, turned)]
    pd.testing.assert_frame_equal(*tables)
    assert len(tables[0]) == y.count().sum()
    pd.testing.assert_frame_equal(fit.root_causes(fit.y), fit.root_causes())
    assert fit.root_causes(fit.y.loc["id3"]).equals(fit.root_causes(individuals="id3"))
    assert fit.root_causes(fit.y[:2] * np.nan).empty


def test_a_gap_gets_an_interval_and_makes_no_false_finding(fit):
    whole = linear_data(EDGES, NAMES, 1000, seed=3)
    new = whole.assign(a=np.nan)
    assert np.mean(first_of(fit.root_causes(new))["q_value"] <= 0.1) <= 0.1
    value, lower, upper = fit.counterfactual({"a": 0}, y=new).sel(response="b").values()
    wanted = (whole["b"] - 0.5 * whole["a"]).to_numpy()
    assert 0.8 < np.mean((lower <= wanted) & (wanted <= upper)) < 0.97 and np.isfinite(value).all()
    coded = fit.y[:3].assign(a=[-999, np.nan, 0])
    with pytest.warns(UserWarning, match="codes in 'a'"):
        assert fit.root_causes(coded).query("response == 'a'")["individual"].tolist() == ["id2"]


def test_a_wild_value_is_the_finding_and_its_children_are_not(fit):
    new = fit.y[:4].copy()
    new.loc["id0", "a"] = 1e40
    new.loc["id1", ["a", "b", "c"]] += 40 * np.array([1, 0.5, 0.7])
    found = fit.root_causes(new).query("q_value < 0.01")
    assert found[["individual", "response"]].to_numpy().tolist() == [["id0", "a"], ["id1", "a"]]
    with pytest.warns(UserWarning, match="wild values in 'a'"):
        assert not changes(fit, {"z": new["z"]}, new).any()


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.filterwarnings("ignore:.*outside the fitted")
def test_stored_fits_answer(version):
    fit = qd.load(Path(__file__).parents[1] / "posterior" / f"format{version}.nc")
    cause, y = fit.order()[0], fit.y
    known = y[cause].dropna()
    found = fit.counterfactual({cause: known}, individuals=known.index)["value"].to_pandas()
    assert (found == y.loc[known.index])[y.notna()].all(axis=None)
    assert 0.4 < fit.root_causes()["level"].mean() < 0.6
    assert np.isfinite(fit.sample(4, given={cause: known.iloc[0]}, individuals=known.index[:2], seed=0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.counterfactual({}), "do sets nothing"),
        (lambda fit: fit.counterfactual(None), "do sets nothing"),
        (lambda fit: fit.counterfactual({"w": 1}), "do names 'w'"),
        (lambda fit: fit.counterfactual({"a": 1}, x=fit.y), "Give their y too"),
        (lambda fit: fit.counterfactual({"a": [1, 2]}, y=fit.y[:3]), "each of the 3 individuals"),
        (lambda fit: fit.root_causes(fit.y.drop(columns="b")), "'b'"),
        (lambda fit: fit.root_causes(fit.y[:3], individuals="id9"), "individuals names 'id9'"),
    ],
)
def test_bad_input_is_refused_by_name(fit, call, message):
    with pytest.raises(qd.InputError, match=message):
        call(fit)


def test_logs_counts_labels_and_floors_keep_to_their_values():
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=500), rng.normal(size=(4, 500))

    def world(a):
        hidden = 0.8 * a + 0.6 * noise
        counts = stats.poisson.ppf(stats.norm.cdf(hidden[1]), 2)
        return pd.DataFrame(
            {"a": a, "e": np.exp(hidden[0]), "k": counts, "b": 1.0 * (hidden[2] > 0), "f": hidden[3].clip(0)}
        )

    y, wanted = world(a), world(np.ones(500))
    labelled = y.assign(b=np.where(y["b"], "yes", "no"))
    fit = quick.fit(labelled, order=list(y), taus=TAUS, hidden_factors=0)
    value, lower, upper = (own.to_pandas() for own in fit.counterfactual({"a": 1}).values())
    assert (value[["k", "b"]] % 1 == 0).all(axis=None) and (lower >= 0).all(axis=None)
    assert ((value - wanted).abs().mean() < 0.45 * (y - wanted).abs().mean()).all()
    assert ((lower <= wanted) & (wanted <= upper)).mean(axis=None) > 0.85
    for name in y:
        assert not changes(fit, {name: labelled[name]}).any()
    assert not changes(fit, {"a": y["a"]}, y).any()
    # A yes is surprising only as far as it was unlikely, and a count of 0 or a floor likewise.
    new = pd.DataFrame({"a": -2.0, "e": 0.2, "k": [0, 0, 6], "b": ["no", "yes", "no"], "f": 0.0})
    table = fit.root_causes(new).query("response != 'a' and q_value < 0.15")
    assert table[["individual", "response"]].to_numpy().tolist() == [[1, "b"], [2, "k"]]


@pytest.mark.parametrize("transform", [None, "rank"])
@pytest.mark.filterwarnings("ignore:Some values of", "ignore:The data break")
def test_a_value_beyond_the_end_of_a_scale_keeps_its_distance_and_is_found(transform):
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=400), rng.normal(size=(2, 400))
    y = pd.DataFrame({"a": a, "k": (a + noise[0] + 2).round().clip(0, 4), "f": (a + noise[1]).clip(0)})
    fit = quick.fit(y, order=list(y), transform=transform, hidden_factors=0)
    new = pd.DataFrame({"a": 0.5, "k": [9, -5, 2], "f": [1, 1, -4.5]})
    assert (changes(fit, {"a": 1.5}, new)[0] > -1e-6).all()
    assert (changes(fit, {"a": -0.5}, new)[0] < 1e-6).all()
    assert (np.abs(changes(fit, {"a": 1.5}, new)[0]) < 2.5).all()
    first = first_of(fit.root_causes(new))
    assert first["response"].tolist() == ["k", "k", "f"] and (first["q_value"] < 0.05).all()


def test_doubt_about_the_spread_does_not_cap_a_shock():
    rng = np.random.default_rng(0)
    a = rng.uniform(0.2, 3, 150)
    y = pd.DataFrame({"a": a, "b": a * (1 + rng.laplace(size=150))})
    fit = quick.fit(y, order=["a", "b"], taus=TAUS, model=qd.Model(shapes=False))
    found = (first_of(fit.root_causes({"a": 0.3, "b": b})).iloc[0] for b in (100, 10_000))
    near, far = (1 - own["level"] for own in found)
    assert far < near / 10


def test_new_rows_of_a_series_are_selected_among_all_that_were_given():
    y = linear_data(EDGES, NAMES, 120).reset_index(drop=True)
    fit, new = quick.fit(y[:100], lags=1, order=NAMES), y[100:]
    for mask in (pd.Series(new.index < 103, new.index), new.index < 103):
        assert fit.root_causes(new, individuals=mask)["individual"].unique().tolist() == [101, 102]
    with pytest.raises(qd.InputError, match="whose past is not in y"):
        fit.root_causes(new, individuals=100)


def test_a_hidden_factor_stays_in_a_counterfactual_and_is_no_root_cause():
    rng = np.random.default_rng(0)
    noise, factor = rng.laplace(size=(700, 10)) / 2**0.5, rng.normal(size=(700, 1))
    y = pd.DataFrame(noise + 2 * factor)
    y[1] += 0.8 * y[0]
    fit = quick.fit(y[:400], order=list(y))
    assert fit.settings["hidden_factors"] == 1
    assert np.allclose(changes(fit, {0: fit.y[0] + 1})[0].mean(axis=0), [1, 0.8, *[0] * 8], atol=0.15)
    new = y[400:] + 5 * (np.arange(10) == 4)  # only 2.2 sds of the response, given its parents alone
    assert np.mean(first_of(fit.root_causes(new))["response"] == 4) > 0.85
    assert np.mean(first_of(fit.root_causes(y[400:]))["q_value"] <= 0.1) < 0.12


def test_groups_keep_their_levels_and_a_new_group_is_no_finding():
    rng, groups = np.random.default_rng(0), np.repeat(range(200), 5)
    y = linear_data({("a", "b"): 0.8}, ["a", "b", "c"], 1000) + 2 * rng.normal(size=(200, 3))[groups]
    y.loc["id7", "c"] += 9
    fit, new = quick.fit(y[:500], groups=groups[:500], order=list(y)), y[500:]
    assert np.allclose(changes(fit, {"a": fit.y["a"] + 1})[0], [1, 0.8, 0], atol=0.12)
    assert np.allclose(changes(fit, {"a": new["a"] + 1}, new)[0], [1, 0.8, 0], atol=0.12)
    assert fit.root_causes().sort_values("q_value").iloc[0, :2].tolist() == ["id7", "c"]
    assert np.mean(first_of(fit.root_causes(new))["q_value"] <= 0.1) < 0.12


def test_a_transform_and_imputed_values_go_through():
    logs = linear_data(EDGES, NAMES, 400) / 2
    y = np.exp(logs).mask(np.random.default_rng(0).random(logs.shape) < 0.1)
    fit = quick.fit(y, transform="log", missing="impute", order=NAMES, hidden_factors=0)
    value = fit.counterfactual({"a": 2 * np.exp(logs["a"])})["value"].to_pandas()
    assert np.allclose((value / y).median(), [1, 2, 2**0.5, 2**0.7, 1], rtol=0.08) and value.notna().all(
        axis=None
    )
    assert (
        len(table := fit.root_causes()) == y.count().sum()
        and np.mean(first_of(table)["q_value"] <= 0.1) <= 0.1
    )


def test_a_shock_beyond_the_range_of_a_rank_transform_is_found():
    fit, (new, hit) = quick.fit(linear_data(EDGES, NAMES), transform="rank", order=NAMES), shocked(100, 9)
    first = first_of(fit.root_causes(new))
    assert np.mean((first["response"] == hit) & (first["q_value"] <= 0.1)) > 0.75


def test_few_effective_rows_keep_the_rate():
    shares = []
    for noise in np.random.default_rng(0).normal(size=(4, 1300, 6)):
        y = pd.DataFrame(noise).ewm(alpha=0.1).mean()[50:]
        found = quick.fit(y[:300], hidden_factors=0).root_causes(y[300:].sample(frac=1, random_state=0))
        shares.append(np.mean(first_of(found)["q_value"] <= 0.1))
    assert np.mean(shares) < 0.12


def test_draws_of_one_chain_may_differ_in_direction():
    y = linear_data({("a", "b"): 1, ("b", "c"): 1}, ["a", "b", "c"], 50)
    graphs = [{("a", "b"): 1, ("b", "c"): 2}, {("a", "c"): 3, ("c", "b"): 2}]
    for most, change in enumerate([[1, 1, 2], [1, 6, 3]]):
        fit = qd.Fit(make_result(y, None, lambda _, __, k, most=most: graphs[most ^ (k == 0)], draws=5))
        np.testing.assert_allclose(fit.counterfactual({"a": y["a"] + 1})["value"] - y, [change] * 50)

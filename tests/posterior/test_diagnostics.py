"""Diagnostics on series whose behaviour is known."""

import dataclasses
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter
from scipy.special import ndtri
from scipy.stats import rankdata

import qdagx_torch as qd
from qdagx_torch.posterior.convergence import across_chains, agreement, within_chains
from qdagx_torch.posterior.diagnostics import warn_if_unreliable
from tests.posterior.handmade import make_result, noisy_result, random_tables, with_orders

Y, X = random_tables(p=4)


def awkward_series(chains, draws):
    """(series, chain, draw): antithetic to sticky, apart, tied, mostly 0, and constant in part or in all."""
    rng = np.random.default_rng([chains, draws])
    noise = rng.standard_normal((6, chains, draws))
    plain = np.concatenate([lfilter([1], [1, -rho], noise) for rho in (-0.9, -0.3, 0, 0.6, 0.99)])
    chain = np.arange(chains)[:, None]
    return np.concatenate(
        [
            plain,
            plain + chain,
            plain.round(),
            plain * (plain > 1),
            plain * (chain == 0),
            0 * noise + chain,
            0 * noise,
        ]
    )


SIZES = [(2, 4), (2, 5), (3, 7), (2, 11), (4, 21), (16, 100), (2, 333)]


@pytest.mark.parametrize(("chains", "draws"), SIZES)
def test_across_chains_is_arviz(chains, draws):
    series = awkward_series(chains, draws)
    found, varying = np.array(across_chains(series)), np.ptp(series, axis=(1, 2)) > 0
    assert np.isnan(found[:, ~varying]).all()
    series, found = series[varying], found[:, varying]
    with np.errstate(all="ignore"):
        rhat, bulk = array_stats.rhat(series), array_stats.ess(series)
        tail = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(1 / found[0], 1 / rhat, atol=1e-9)  # it is infinite if no chain moves
    np.testing.assert_allclose(found[1:], [bulk, tail], rtol=1e-9)


@pytest.mark.parametrize(("chains", "draws"), [(1, 30), *SIZES])
def test_within_chains_is_arviz_on_each_chains_centred_scores(chains, draws):
    series = awkward_series(chains, draws)
    for own, found in zip(series, np.transpose(within_chains(series)), strict=True):
        if not len(values := own[np.ptp(own, axis=1) > 0]):
            assert np.isnan(found).all()
            continue
        low, high = np.quantile(values, (0.05, 0.95), axis=1, keepdims=True)
        normal = ndtri((rankdata(values, axis=1) - 3 / 8) / (draws + 1 / 4))
        scores = np.array([normal, values <= low, values >= high])
        with np.errstate(all="ignore"):
            sizes = array_stats.ess(scores - scores.mean(axis=2, keepdims=True), method="mean")
        np.testing.assert_allclose(found[1:] * len(values) / chains, [sizes[0], sizes[1:].min()], rtol=1e-9)


def test_within_chains_ignores_each_chains_own_target_and_recovers_the_ess():
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -0.6], rng.standard_normal((16, 1000)))
    mixing = within_chains(series * rng.uniform(1, 9, (16, 1)) + 50 * rng.standard_normal((16, 1)))
    assert mixing.rhat < 1.01
    assert mixing.ess_bulk == pytest.approx(16000 * 0.4 / 1.6, rel=0.15)


def test_within_chains_is_the_mean_of_each_chains_split_rhat():
    series = np.random.default_rng(0).standard_normal((8, 100)) + np.linspace(0, 2, 100)
    each = [array_stats.rhat(chain.reshape(2, 50), method="identity") for chain in series]
    assert within_chains(series).rhat == pytest.approx(np.mean(each), abs=0.02)
    assert within_chains(series[:1]).rhat == pytest.approx(each[0], abs=0.02)
    assert np.mean(each) > 1.15
    assert np.isfinite(within_chains(series[:, :4])).all()


def test_agreement_is_the_correlation_off_the_diagonal():
    prevalence = np.random.default_rng(0).random((4, 5, 5)) ** 3
    cells = prevalence[:, ~np.eye(5, dtype=bool)]
    splits = [
        np.corrcoef(cells[one].sum(axis=0), cells[other].sum(axis=0))[0, 1]
        for one, other in (([0, 1], [2, 3]), ([1, 2], [0, 3]))
    ]
    chain, pool, _ = agreement(prevalence)
    assert chain == pytest.approx(np.corrcoef(cells)[np.triu_indices(4, 1)].mean())
    assert pool == pytest.approx(np.mean(splits))


def test_empty_graphs_agree_with_each_other_only():
    prevalence = np.zeros((5, 3, 3))
    assert agreement(prevalence) == (1, 1, 1)
    prevalence[:2, 0, 1] = 1
    assert agreement(prevalence)[0] == pytest.approx((1 + 3) / 10)


def test_agreement_holds_no_matrix_of_all_pairs_of_chains():
    prevalence = np.random.default_rng(0).random((2000, 5, 5))
    tracemalloc.start()
    try:
        agreement(prevalence)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2000**2


def test_the_table_does_not_depend_on_how_many_series_are_held_at_once(monkeypatch):
    result = noisy_result(Y, X, taus=(0.5,))
    whole = qd.Fit(result).diagnostics()
    monkeypatch.setattr("qdagx_torch.posterior.diagnostics._HELD_VALUES", 1)
    pd.testing.assert_frame_equal(qd.Fit(result).diagnostics(), whole)


def guided(draw, **options):
    """The levels follow a guide, so that each chain has a target of its own."""
    result = make_result(Y, None, draw, **{"chains": 8, "draws": 60, **options})
    return qd.Fit(
        dataclasses.replace(result, guide=make_result(Y, None, lambda *_: {}, chains=8, draws=60).levels)
    )


def wobble(*key):
    return 1 + 0.1 * np.random.default_rng(key).standard_normal()


@pytest.mark.parametrize(
    "make",
    [
        lambda: qd.Fit(noisy_result(Y, X, draws=60, taus=(0.5,))),
        lambda: guided(lambda *key: {("y0", "y1") if key[1] < 4 else ("y1", "y0"): wobble(*key)}),
        lambda: guided(
            lambda level, chain, draw: {("y0", f"y{chain % 3 + 1}"): 1.0} if draw == chain else {}
        ),
    ],
    ids=["sound", "open direction", "no edges"],
)
def test_quiet(make):
    fit = make()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_if_unreliable(fit)
    assert fit.diagnostics()["reliable"].all()


def test_a_drifting_level_is_named():
    fit = guided(lambda *key: {("y0", "y1"): wobble(*key) + key[0] * key[2] / 30}, taus=(0.2, 0.8))
    fit._result.levels.loss[1] += np.linspace(0.1, 0, 60)[:, None]
    with pytest.warns(qd.ConvergenceWarning, match=r"At tau=0\.8: .*not settled.*Raise warmup"):
        warn_if_unreliable(fit)
    assert fit.diagnostics()["reliable"].tolist() == [True, False]


def test_a_drifting_guide_spoils_every_level():
    fit = guided(lambda *key: {("y0", "y1"): wobble(*key)}, taus=(0.2, 0.8))
    fit._result.guide.loss[0] += np.linspace(0.1, 0, 60)[:, None]
    with pytest.warns(qd.ConvergenceWarning, match=r"At tau=0\.2, 0\.8: the guide.*Raise warmup"):
        warn_if_unreliable(fit)


def with_order_chains(log_likelihood, edges=lambda *_: {("y0", "y1"): 0.7}):
    """A sound fit whose order chains have this (chain, draw) log likelihood."""
    result = guided(lambda *key: {("y0", "y1"): wobble(*key)})._result
    guide = make_result(Y, None, edges, chains=8, draws=log_likelihood.shape[1]).levels
    guide.loss[0] = -0.3
    guide.loss[0, ..., 1] -= log_likelihood / len(Y)
    return qd.Fit(with_orders(dataclasses.replace(result, guide=guide), {}))


CHAIN, DRAW = np.indices((8, 60))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "log_likelihood",
    [
        0 * DRAW,
        1e-13 * DRAW,
        5 * CHAIN,
        8 * (DRAW == 7 * CHAIN),
        30 * (CHAIN == 0) * (DRAW >= 30),
        3 * (DRAW > 40),
    ],
    ids=["constant", "rounding", "constant in each chain", "spikes", "one chain jumps", "a small step"],
)
@pytest.mark.parametrize("turning", [False, True])
def test_order_chains_at_rest_are_no_fault(log_likelihood, turning):
    fit = with_order_chains(
        log_likelihood, lambda _, chain, draw: {("y1", "y0") if turning and chain % 2 else ("y0", "y1"): 0.7}
    )
    warn_if_unreliable(fit)
    row = fit.diagnostics().iloc[0]
    assert row["reliable"]
    assert 1 <= row["guide_drift"] < 1.1
    assert "guide" in fit.to_datatree()


@pytest.mark.parametrize(
    "log_likelihood",
    [DRAW, 40 * (DRAW > 20 + 3 * CHAIN), 3 * DRAW * (CHAIN < 3), 0 * DRAW[:, :3]],
    ids=["steadily", "in steps", "a few chains", "too short to tell"],
)
def test_order_chains_that_still_climb_are_named(log_likelihood):
    with pytest.warns(qd.ConvergenceWarning, match=r"search of orders.*guide_drift.*Raise warmup"):
        warn_if_unreliable(with_order_chains(log_likelihood))


def test_chains_that_hold_different_pairs_are_named():
    def draw(*key):
        pairs = [("y0", "y1"), ("y2", "y3")] if key[1] < 4 else [("y0", "y2"), ("y1", "y3")]
        return dict.fromkeys(pairs, wobble(*key))

    with pytest.warns(qd.ConvergenceWarning, match="tau=0.5: .*different edges"):
        warn_if_unreliable(guided(draw))


@pytest.mark.parametrize(
    ("chains", "draws", "remedy"), [(1, 1, "draws"), (3, 1, "draws"), (2, 5, "draws"), (1, 60, "chains")]
)
def test_runs_too_small_to_check(chains, draws, remedy):
    fit = qd.Fit(noisy_result(Y, X, chains=chains, draws=draws, taus=(0.5,)))
    with pytest.warns(qd.ConvergenceWarning, match=f"Raise {remedy}") as caught:
        warn_if_unreliable(fit)
    assert len(caught) == 1
    assert fit.to_datatree()["posterior"].sizes["draw"] == draws


def test_a_rare_edge_counts_in_the_extremes_but_not_in_the_verdict(monkeypatch):
    def lasting(*key):
        return {("y0", "y1"): wobble(*key)}

    def with_rare(*key):
        # It has a stand-in, so that the number of edges does not give it away.
        rare = ("y2", "y3") if key[2] < 30 else ("y1", "y3")
        return lasting(*key) | ({rare: wobble(*key)} if key[1] == 0 else {})

    fit = guided(with_rare)
    assert guided(lasting).diagnostics().loc[0, "rhat_max"] < 1.1
    row = fit.diagnostics().iloc[0]
    assert row["reliable"]
    assert row["rhat_median"] < 1.1
    assert row["rhat_max"] > 1.5
    assert fit.to_datatree()["posterior"]["edge"].values.tolist() == ["y0 -> y1", "y1 -> y3", "y2 -> y3"]
    monkeypatch.setattr("qdagx_torch.posterior.traces._MOST_VALUES", 1)
    assert fit.to_datatree()["posterior"]["edge"].values.tolist() == ["y0 -> y1"]


def test_the_table_and_the_tree_agree(tmp_path):
    fit = qd.Fit(noisy_result(Y, X, order=list(Y), taus=(0.5,)))
    tree, row = fit.to_datatree(), fit.diagnostics().iloc[0]
    posterior = tree["posterior"].to_dataset().drop_vars("scale")
    assert "guide" not in tree
    assert posterior["loss"].dims == ("chain", "draw", "tau", "child")
    rhats = [array_stats.rhat(array.values, chain_axis=0, draw_axis=1) for array in posterior.values()]
    assert row["rhat_max"] == pytest.approx(max(map(np.nanmax, rhats)))
    assert row["accept_birth"] == 0.25
    assert posterior["edge_count"].sum() == sum(len(records.draw) for records in fit._result.levels.edges)
    assert set(posterior.coords) == set(posterior.dims)  # or az.summary fails
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")

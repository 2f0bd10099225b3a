"""The table of diagnostics and its verdict, on fits whose behaviour is known."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import qdagx_torch as qd
from qdagx_torch.draws import GuideTrace
from qdagx_torch.posterior.diagnostics import warn_if_unreliable
from tests.posterior.handmade import make_result, noisy_result, random_tables, trace_of, with_orders

Y, X = random_tables(p=4)


def test_the_table_does_not_depend_on_how_many_series_are_held_at_once(monkeypatch):
    result = noisy_result(Y, X, taus=(0.5,))
    whole = qd.Fit(result).diagnostics()
    monkeypatch.setattr("qdagx_torch.posterior.diagnostics._HELD_VALUES", 1)
    pd.testing.assert_frame_equal(qd.Fit(result).diagnostics(), whole)


def guided(draw, **options):
    """The levels follow a guide, so that each chain has a target of its own."""
    result = make_result(Y, None, draw, **{"chains": 8, "draws": 60, **options})
    guide = trace_of(make_result(Y, None, lambda *_: {}, chains=8, draws=60).levels)
    return qd.Fit(dataclasses.replace(result, guide=guide))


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
        warn_if_unreliable(fit._verdicts)
    assert fit.diagnostics()["reliable"].all()


def test_a_drifting_level_is_named():
    fit = guided(lambda *key: {("y0", "y1"): wobble(*key) + key[0] * key[2] / 30}, taus=(0.2, 0.8))
    fit._result.levels.loss[1] += np.linspace(1, 0, 60)[:, None]
    with pytest.warns(qd.ConvergenceWarning, match=r"At tau=0\.8: .*not settled.*Raise warmup"):
        warn_if_unreliable(fit._verdicts)
    assert fit.diagnostics()["reliable"].tolist() == [True, False]


def test_a_drifting_guide_spoils_every_level():
    fit = guided(lambda *key: {("y0", "y1"): wobble(*key)}, taus=(0.2, 0.8))
    fit._result.guide.loss[:] += np.linspace(1, 0, 60)[:, None]
    with pytest.warns(qd.ConvergenceWarning, match=r"At tau=0\.2, 0\.8: the guide.*Raise warmup"):
        warn_if_unreliable(fit._verdicts)


def with_order_chains(log_likelihood, edges=lambda *_: {("y0", "y1"): 0.7}):
    """A sound fit whose order chains have this (chain, draw) log likelihood."""
    result = guided(lambda *key: {("y0", "y1"): wobble(*key)})._result
    guide = make_result(Y, None, edges, chains=8, draws=log_likelihood.shape[1]).levels
    guide.loss[0] = -0.3
    guide.loss[0, ..., 1] -= log_likelihood / len(Y)
    return qd.Fit(with_orders(dataclasses.replace(result, guide=trace_of(guide)), {}))


CHAIN, DRAW = np.indices((8, 60))


@pytest.mark.slow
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
    warn_if_unreliable(fit._verdicts)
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
        warn_if_unreliable(with_order_chains(log_likelihood)._verdicts)


def test_chains_that_hold_different_pairs_are_named():
    def draw(*key):
        pairs = [("y0", "y1"), ("y2", "y3")] if key[1] < 4 else [("y0", "y2"), ("y1", "y3")]
        return dict.fromkeys(pairs, wobble(*key))

    with pytest.warns(qd.ConvergenceWarning, match="tau=0.5: .*not settled"):
        warn_if_unreliable(guided(draw)._verdicts)
    labels = [f"y{j}" for j in range(len(guided(draw).order()))]
    older = with_orders(guided(draw)._result, {}, [labels] * 4 + [["y0", "y2", "y1", *labels[3:]]] * 4)
    with pytest.warns(qd.ConvergenceWarning, match="tau=0.5: .*different edges"):
        warn_if_unreliable(qd.Fit(older)._verdicts)


@pytest.mark.parametrize(
    ("chains", "draws", "remedy"), [(1, 1, "draws"), (3, 1, "draws"), (2, 5, "draws"), (1, 60, "chains")]
)
def test_runs_too_small_to_check(chains, draws, remedy):
    fit = qd.Fit(noisy_result(Y, X, chains=chains, draws=draws, taus=(0.5,)))
    with pytest.warns(qd.ConvergenceWarning, match=f"Raise {remedy}") as caught:
        warn_if_unreliable(fit._verdicts)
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
    monkeypatch.setattr("qdagx_torch.posterior.traces._TREE_VALUES", 1)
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


def test_the_table_prints_its_main_columns_and_keeps_them_all():
    table = qd.Fit(noisy_result(Y, X, draws=5, taus=(0.5,))).diagnostics()
    assert isinstance(table, pd.DataFrame) and list(table)[:3] == ["tau", "reliable", "problem"]
    assert list(table.filter(like="guide")) == ["guide_drift"]
    for text in (str(table), table._repr_html_()):
        assert "rhat_median" in text and "reliable" in text and table["problem"][0] in text
        assert "accept_" not in text and "rhat_max" not in text and "..." not in text
    assert all(name in str(table.T) and name in table.to_csv() for name in table.columns)
    assert "rhat_max" in str(table[["tau", "rhat_max"]])


def test_the_guide_group_holds_the_visited_graphs_and_no_coefficients():
    result = with_orders(make_result(Y, None, lambda *_: {}), {})
    sets = np.array([[-1, -1], [0, -1], [1, 0]], np.int32)
    visits = np.array([[[0, 1, 2, 0], [0, 0, 0, 0]], [[0, 0, 1, 0], [0, 1, 0, 0]]], np.int32)
    orders = dataclasses.replace(result.orders, sets=sets, visits=visits, losses=np.array([0, -1, -3.0]))
    fit = qd.Fit(dataclasses.replace(result, guide=GuideTrace.of(orders)))
    guide = fit.to_datatree()["guide"].dataset
    assert set(guide) == {"loss", "edge_count", "edge_on"}
    assert guide["edge_count"].values.tolist() == [[3, 0], [1, 1]]
    assert guide["loss"].sum("child").values.tolist() == [[-4, 0], [-1, -1]]
    assert guide["edge"].values.tolist() == ["y0 -> y1", "y0 -> y2", "y1 -> y2"]
    assert guide["edge_on"].values.tolist() == [[[1, 1, 1], [0, 0, 0]], [[0, 1, 0], [1, 0, 0]]]

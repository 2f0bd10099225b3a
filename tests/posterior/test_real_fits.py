"""Answers and warnings on fits that the sampler made."""

import warnings

import networkx as nx
import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch.study.simulate import true_covariates
from tests.storage.test_fits import assert_same

DATA = qd.simulate(1250, 5, 2, seed=3)
Y, X = DATA.y[:250], DATA.x[:250]
TAUS = (0.1, 0.5, 0.9)


def quiet_fit(y, x=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", qd.ConvergenceWarning)
        return qd.fit(y, x, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(Y, X, taus=TAUS, chains=8)


@pytest.mark.slow
def test_the_samplers_shares_match_the_rebuilt_draws(fit):
    np.testing.assert_allclose(fit.edge_probability().mean("individual"), fit.prevalence(), atol=1e-4)
    for tau in TAUS:
        assert all(nx.is_directed_acyclic_graph(fit.graph(tau, person)) for person in (None, *Y.index[:5]))


def test_driving_covariates_outrank_the_others_and_constant_edges_do_not_vary(fit):
    on = DATA.coefficients(0.5).to_numpy()[0].any(axis=0)
    drives, score = true_covariates(DATA)[on], fit.covariate_probability(tau=0.5).to_numpy()[0][on]
    assert np.mean(score[drives][:, None] > score[~drives]) >= 0.9
    assert score[~drives.any(axis=1)].max() < 0.5


def test_held_out_coverage(fit):
    with pytest.warns(UserWarning, match="outside the fitted range"):
        quantiles = fit.predict(DATA.y[250:], DATA.x[250:]).to_numpy()
    np.testing.assert_allclose((DATA.y[250:].to_numpy() <= quantiles).mean(axis=(1, 2)), TAUS, atol=0.05)


def test_an_open_direction_is_reported_and_is_no_cause_for_a_warning():
    cause, noise = np.random.default_rng(0).standard_normal((2, 500))
    edges = quiet_fit(np.column_stack([cause, 0.8 * cause + 0.7 * noise]), taus=0.5).edges()
    assert edges[["probability", "direction_open"]].to_numpy().tolist() == [[1, True]]


def test_independent_responses_are_no_cause_for_a_warning():
    noise = np.random.default_rng(0).standard_normal((250, 6))
    assert quiet_fit(noise[:, :5], noise[:, 5:], taus=(0.1, 0.5), chains=8).edges().empty


def test_a_short_run_warns_at_the_callers_line():
    with pytest.warns(qd.ConvergenceWarning, match=r"tau=0\.5: .*Raise") as caught:
        qd.fit(Y, X, taus=0.5, chains=4, warmup=1, draws=12, thin=1, seed=1, progress=False)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
@pytest.mark.parametrize("model", ["default", "paper"])
def test_a_saved_fit_extends_to_the_longer_run(tmp_path, model):
    options = {"taus": (0.3, 0.5), "model": model, "chains": 2, "warmup": 3, "seed": 1, "progress": False}
    short = qd.fit(Y[:60], X[:60], draws=3, **options)
    short.save(tmp_path / "fit.nc")
    loaded = qd.load(tmp_path / "fit.nc")
    longer = loaded.extend(4, progress=False)
    assert_same(loaded._result, short._result)
    assert longer.coefficients().identical(qd.fit(Y[:60], X[:60], draws=7, **options).coefficients())
    with pytest.raises(qd.InputError, match="draws=0"):
        short.extend(0)


def test_an_open_direction_is_read_from_all_the_orders():
    cause, noise = np.random.default_rng(2).normal(size=(2, 300))
    fit = quiet_fit(np.column_stack([cause, cause + noise]), taus=(0.3, 0.5), chains=12)
    [pair] = fit.directions().itertuples()
    assert pair.direction_open
    assert pair.direction_probability == fit._result.orders.direction[pair.parent, pair.child]
    columns = ["parent", "child", "probability", "direction_probability", "direction_open", "reason"]
    assert fit.edges()[columns].to_numpy().tolist() == fit.directions()[columns].to_numpy().tolist() * 2
    np.testing.assert_allclose(fit.edges()["prevalence"], 1, atol=0.01)


@pytest.mark.filterwarnings("error", "ignore::qdagx_torch.AssumptionWarning")
def test_an_easy_fit_whose_orders_hardly_move_is_reliable():
    cause, noise = np.random.default_rng(0).uniform(-2, 2, (2, 400))
    fit = quiet_fit(np.column_stack([cause**2 + noise / 2, cause]), taus=0.5)
    assert fit.diagnostics()["reliable"].all()
    assert fit.directions()[["parent", "child", "reason", "shape"]].to_numpy().tolist() == [
        [1, 0, "", "curve"]
    ]
    assert fit.order() == [1, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
@pytest.mark.parametrize("used", [["x2"], []])
def test_a_covariate_that_no_child_has_is_nan(tmp_path, used):
    roles = {name: [] for name in Y.columns} | {Y.columns[0]: used}
    qd.fit(Y, X, covariates_of=roles, taus=0.5, chains=1, warmup=2, draws=2, progress=False).save(
        tmp_path / "fit.nc"
    )
    answer = qd.load(tmp_path / "fit.nc").covariate_probability()
    assert answer.covariate.values.tolist() == ["x1", "x2"]
    assert answer.notnull().any(["tau", "parent", "child"]).values.tolist() == [False, bool(used)]

"""`Model(dependent_rows=)`: rows that resemble their neighbours."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import NOISES, dependent
from qdagx_torch.data.dataset import prepare
from qdagx_torch.model.dependence import find_dependence
from qdagx_torch.model.neighbours import earlier_rows, whole_cluster
from qdagx_torch.model.options import with_lags, without_groups
from tests.guide.parts import orders_of, settled
from tests.options.quick import fit, pairs

pytestmark = pytest.mark.filterwarnings("error::qdagx_torch.AssumptionWarning")


@pytest.mark.parametrize(("decay", "skip"), [(0.0, 0), (0.7, 0), (1.0, 0), (0.7, 2)])
def test_the_mean_of_earlier_rows_is_the_plain_one(decay, skip):
    rng = np.random.default_rng(0)
    order, runs, values = rng.permutation(30), rng.integers(3, size=30), rng.normal(size=30)
    found, centred = earlier_rows(order, runs, decay, skip)(values), values - values.mean()
    for place, row in enumerate(order):
        before = order[:place][runs[:place] == runs[place]][::-1][skip:]
        weights = decay ** np.arange(len(before))
        assert found[row] == pytest.approx(weights @ centred[before] / max(weights.sum(), 1))


def test_the_mean_of_a_cluster_is_the_plain_one():
    values, clusters = pd.Series(np.arange(12.0) ** 2), np.arange(12) % 3
    expected = values.groupby(clusters).transform("mean") - values.mean()
    np.testing.assert_allclose(whole_cluster(clusters)(values.to_numpy()), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_the_graph_among_dependent_rows_is_found_without_a_warning(kind):
    world = dependent(400, 8, kind, "random", seed=1)
    fitted = fit(world.y)
    found, table = pairs(fitted.edges()), fitted.assumptions()
    assert len(found & world.pairs()) >= 0.8 * len(world.pairs()) and len(found - world.pairs()) <= 1
    assert set(table["check"]) == {"dependent rows"} and table["action"].all()
    assert fitted.y.equals(world.y) and fitted.order() and fitted.settings["lags"] == 0


@pytest.mark.slow
def test_unrelated_series_are_joined_only_if_the_rows_are_taken_as_independent():
    y = dependent(400, 8, "AR(0.9)", "empty", seed=0).y
    assert fit(y).edges().empty
    with pytest.warns(qd.AssumptionWarning, match="default model"):
        assert len(fit(y, model=qd.Model(dependent_rows=False)).edges()) > 3


@pytest.mark.slow
def test_curves_and_counts_are_followed_among_series_and_stored(tmp_path):
    y = dependent(400, 4, "AR(0.9)", "empty", seed=0).y.set_axis(list("abcd"), axis=1)
    y /= y.std()
    y = y.assign(b=y["a"] ** 2 + y["b"] / 2, d=np.random.default_rng(0).poisson(np.exp(y["c"] + y["d"] / 2)))
    (fitted := fit(y, chains=4)).save(tmp_path / "fit.nc")
    assert pairs(fitted.edges()) == {frozenset("ab"), frozenset("cd")}
    assert fitted.effect("a", "b", low=1, high=2, individuals=[0])["effect"].item() == pytest.approx(
        3, abs=0.5
    )
    assert (fitted.sample(2, seed=0).sel(response="d") % 1 == 0).all()
    loaded = qd.load(tmp_path / "fit.nc")
    assert loaded.assumptions().equals(fitted.assumptions())
    assert (
        loaded.extend(2, progress=False)
        .coefficients()
        .identical(fitted.extend(2, progress=False).coefficients())
    )


@pytest.mark.slow
def test_quantiles_for_new_batches_cover_their_levels():
    y = dependent(3000, 6, "batches", "random", seed=0).y
    predicted = fit(y[:1500], taus=(0.1, 0.9)).predict(y[1500:])
    assert (y[1500:].to_numpy() < predicted.to_numpy()).mean(axis=(1, 2)) == pytest.approx(
        (0.1, 0.9), abs=0.04
    )


@pytest.mark.slow
def test_predicted_quantiles_follow_a_spell_of_volatility():
    y = dependent(1500, 4, "volatility", "empty", seed=0).y
    wild = 3 * y[1000:]
    predicted = fit(y[:1000], taus=(0.1, 0.5, 0.9), lags=1).predict(wild).to_numpy()
    assert (wild[1:].to_numpy() < predicted).mean(axis=(1, 2)) == pytest.approx((0.1, 0.5, 0.9), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["response", "sum", "covariate", "class and response"])
def test_sorting_the_rows_changes_no_verdict(key):
    data = qd.simulate(300, 6, 1, seed=1)
    y, x = data.y.reset_index(drop=True), data.x.reset_index(drop=True)
    keys = {"response": y.iloc[:, 2], "sum": y.sum(axis=1), "covariate": x.iloc[:, 0]}
    order = keys.get(key, y.iloc[:, 2] + 100 * (np.arange(300) % 2)).argsort().to_numpy()
    plain, ordered = fit(y, x), fit(*(table.iloc[order].reset_index(drop=True) for table in (y, x)))
    assert pairs(ordered.edges()) == pairs(plain.edges()) and not ordered._result.problem.shapes.shifts
    np.testing.assert_allclose(ordered._result.orders.edge, plain._result.orders.edge, atol=0.02)


@pytest.mark.parametrize("visits", [3, 4])
def test_a_short_panel_has_no_spells_of_volatility(visits):
    """The rows of a small group mirror each other once its level is gone, and so share their size."""
    groups = np.arange(600) // visits
    for rng in map(np.random.default_rng, range(4)):
        y = rng.normal(size=(600, 5)) + rng.normal(size=(600, 5))[groups]
        data = without_groups(with_lags(prepare(y, groups=groups, timed=True), 1))
        assert not find_dependence(data, data.y).sizes


@pytest.mark.slow
def test_groups_that_are_noisier_than_others_make_few_edges_in_the_tails():
    """Without the allowance, about five pairs are false in each data set."""
    groups, false = np.arange(600) // 5, 0
    for rng in map(np.random.default_rng, range(3)):
        y = rng.laplace(size=(600, 6)) * np.exp(0.5 * rng.normal(size=(120, 1)))[groups]
        y[:, 1] += 0.7 * y[:, 0]
        fitted = fit(y + rng.normal(size=(120, 6))[groups], groups=groups, taus=0.1)
        assert fitted.assumptions()["finding"].str.startswith("Volatility").any()
        assert frozenset([0, 1]) in pairs(fitted.edges())
        false += len(fitted.edges()) - 1
    assert false <= 2


@pytest.mark.parametrize("kind", ["AR(0.9)", "random walks"])
def test_arrows_among_series_are_settled_as_among_their_innovations(kind):
    """A series can be cut into runs that look like batches, whose means would blur its noise's law."""
    world = dependent(400, 8, kind, "random", seed=57)
    found, true = settled(orders_of(world.y)), world.slopes != 0
    assert (found & true).sum() >= 0.7 * true.sum() and not (found & ~true).any()


def test_the_first_row_of_a_lone_series_takes_the_second():
    found = earlier_rows(np.array([2, 0, 1]), np.zeros(3, int), 0.5)(np.array([3.0, -1.0, -2.0]))
    np.testing.assert_allclose(found, [-2, (3 - 1) / 1.5, 3])


@pytest.mark.slow
def test_rows_sorted_by_a_covariate_keep_its_effect_in_the_predictions():
    rng, rows = np.random.default_rng(0), np.arange(400)
    by_type = 2 * rng.normal(size=(4, 6))[rows // 100]
    y = rng.laplace(size=(400, 6)) + by_type + 0.6 * rng.normal(size=(16, 6))[rows // 25]
    x = pd.DataFrame({"type": pd.Categorical(rows // 100)})
    fitted = fit(y, x)
    assert "dependent rows" in set(fitted.assumptions()["check"])
    assert np.abs(fitted.predict().to_numpy().reshape(y.shape) - by_type).mean() < 0.4

"""Tables, arrays, effects and figures of one fit agree, and its intervals hold the truth."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.posterior.sandwich import corrected, score_line

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"taus": 0.5, "chains": 4, "warmup": 60, "draws": 40, "thin": 2, "seed": 0, "progress": False}


@pytest.fixture(
    scope="module", params=[("normal", 0, "default"), ("linear", 1, "default"), ("normal", 1, "paper")]
)
def fit(request):
    world, q, model = request.param
    data = qd.simulate(200, 6, q, world, seed=q)
    return qd.fit(data.y, data.x, **QUICK | {"taus": (0.2, 0.5), "model": model})


def test_tables_and_arrays_give_each_arrow_the_same_numbers(fit):
    b, held, own = fit.coefficients(), fit.edge_probability(), fit.individual_edges(1)
    assert len(fit.edges())
    for row in fit.edges(1).itertuples():
        at = {"tau": row.tau, "parent": row.parent, "child": row.child}
        assert b.sel(at).sum() / held.sel(at).sum() == pytest.approx(row.strength, rel=1e-3)
        assert row.prevalence == pytest.approx(held.sel(at).mean().item(), abs=1e-4)
        assert row.prevalence == pytest.approx(fit.prevalence().sel(at).item())
        assert not held.sel(tau=row.tau, parent=row.child, child=row.parent).any()
        assert row.lower < row.strength == pytest.approx((row.lower + row.upper) / 2)
        interval = fit.coefficient_interval(row.parent, row.child, tau=row.tau).squeeze("tau")
        np.testing.assert_allclose(interval["coefficient"], b.sel(at), atol=1e-12)
        assert (interval["lower"] < interval["coefficient"]).all()
        if fit.x is None and row.probability == 1:
            np.testing.assert_allclose(
                interval[["lower", "upper"]].to_dataarray().T, [[row.lower, row.upper]] * 200
            )
    cells = {name: own[name].to_xarray() for name in ("tau", "individual", "parent", "child")}
    np.testing.assert_allclose(own["probability"] * own["strength"], b.sel(cells), atol=1e-12)


def test_degrees_lose_no_edge_and_the_figures_draw_the_tables(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from qdagx_torch import plots
    from tests.plots.reading import arrows

    edges, hubs, person = fit.edges(tau=0.5), fit.hubs(tau=0.5).set_index("response"), fit.y.index[3]
    settled, unsure = edges[~edges["direction_open"]], edges[edges["direction_open"]]
    ends = {
        "in": settled["child"],
        "out": settled["parent"],
        "open": pd.concat([unsure["parent"], unsure["child"]]),
    }
    for kind, own in ends.items():
        assert hubs[f"{kind}_degree"].to_dict() == {label: (own == label).sum() for label in hubs.index}
    for table, individual in ((edges, None), (fit.individual_edges(tau=0.5, individuals=person), person)):
        pairs = set(zip(table["parent"], table["child"], strict=True))
        assert set(arrows(plots.graph(fit, individual=individual), list(fit.y))) == pairs
        if fit.settings["model"].guide:
            assert set(fit.graph(0.5, individual).edges) == pairs
            assert all(fit.order().index(j) < fit.order().index(h) for j, h in pairs)
    pyplot.close("all")


def test_an_effect_along_one_arrow_is_its_coefficient(fit):
    graph, checked = fit.graph(0.5), 0
    for row in (
        fit.edges(tau=0.5).query("shape == 'line' and scale == 'given' and probability > 0.9").itertuples()
    ):
        if len(list(nx.all_simple_paths(graph, row.parent, row.child))) == 1:
            found = fit.effect(row.parent, row.child, low=0, high=1, tau=0.5, average=True).squeeze()
            assert found["effect"] == pytest.approx(row.strength * row.prevalence, abs=row.upper - row.lower)
            assert found["open"] == row.direction_open or not fit.settings["model"].guide
            assert found["lower"] <= 0 <= found["upper"] or not row.direction_open
            checked += 1
    assert checked


def test_an_interval_says_how_large_an_absent_edge_could_be():
    y = pd.DataFrame(np.random.default_rng(0).uniform(-1.7, 1.7, (300, 4)), columns=list("abcd"))
    y["d"] = y["c"] ** 2 + 0.5 * y["d"]
    fit = qd.fit(y, forbidden=[("a", "c")], **QUICK)
    for ends in ("ab", "ba"):
        edge, effect = fit.coefficient_interval(*ends), fit.effect(*ends, low=0, high=1)
        assert (edge["lower"] < -0.05).all() and (edge["upper"] > 0.05).all() and (edge["upper"] < 0.4).all()
        np.testing.assert_allclose(
            effect[["lower", "upper"]].to_dataarray(), edge[["lower", "upper"]].to_dataarray(), atol=0.05
        )
    for barred in (
        fit.coefficient_interval("a", "c"),
        fit.coefficient_interval("d", "c"),
        fit.effect("d", "c"),
    ):
        assert not barred.to_dataarray().any()


@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("law", [stats.norm(), stats.t(2.5), stats.expon()])
def test_the_scores_line_gives_a_quantile_slope_and_its_error_under_unequal_noise(law, tau):
    rng, scores = np.random.default_rng(0), []
    for _ in range(300):
        column = rng.uniform(-1.7, 1.7, 400)
        residuals = (law.rvs(400, random_state=rng) - law.ppf(tau)) * (0.5 + np.abs(column)) + 0.3 * column
        root, sparsity, variance = score_line(residuals, column, tau)
        scores.append((root - 0.3) / (sparsity * np.sqrt(variance)))
    assert 0.85 < np.mean(np.abs(scores) < 1.645) < 0.97


def test_the_correction_leaves_what_the_chains_differ_by():
    np.testing.assert_allclose(
        corrected(np.array([0.0, 2, 10, 14, 7]), np.array([0, 0, 1, 1, 3]), 2), [-1, 3, 8, 16, 7]
    )


def test_the_width_follows_the_noises_density_and_the_groups_own_slopes():
    rng, groups = np.random.default_rng(0), np.arange(1500) % 30
    a, noise = rng.normal(size=1500), rng.exponential(size=1500)

    def errors(b, **options):
        fit = qd.fit(np.c_[a, b], order=[0, 1], model=qd.Model(shapes=False), **QUICK | options)
        return fit.edges().eval("upper - lower").to_numpy() / 3.29

    taus = np.array([0.1, 0.9])
    np.testing.assert_allclose(errors(a + noise, taus=taus), np.sqrt(taus / (1 - taus) / 1500), rtol=0.35)
    b = rng.normal(1, 0.5, 30)[groups] * a + rng.normal(size=1500)
    assert errors(b, groups=groups) > 1.7 * errors(b)


def test_an_effect_follows_paths_through_earlier_rows():
    y = np.random.default_rng(0).uniform(-1.7, 1.7, (500, 4))
    for t in range(1, len(y)):
        y[t, 1] += 0.8 * y[t - 1, 0] + 0.5 * y[t - 1, 1]
        y[t, 2] += 0.7 * y[t, 1]
        y[t, 3] += 0.8 * y[t - 1, 2]
    fit = qd.fit(pd.DataFrame(y * [1, 1, 1, 10], columns=list("ABCD")), lags=2, **QUICK)
    found = fit.effect("A (lag 2)", low=0, high=1, average=True)["effect"].squeeze()
    np.testing.assert_allclose(found / [1, 1, 1, 10], [0, 0.4, 0.28, 0.448], atol=0.12)
    low, high = (fit.sample(40, do={"A (lag 2)": value}, seed=0) for value in (0, 1))
    np.testing.assert_allclose(
        ((high - low).mean(["sample", "individual"]) - found.values) / [1, 1, 1, 10], 0, atol=0.05
    )

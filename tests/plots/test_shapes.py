"""A child against its parent: the figure, and the report's bands."""

import html
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.special import ndtri

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.plots.grid import FEWEST
from tests.options import quick
from tests.plots.examples import TAUS, A, B, C, D
from tests.plots.reading import arrows, assert_tidy, legend, plt
from tests.plots.test_report import unpacked, written
from tests.posterior.handmade import make_result, random_tables

pytestmark = pytest.mark.usefixtures("closing")
AT = np.array([-1.0, 0.0, 1.0])
TRUTH = {
    "u": lambda a, q: a**2 + q / 2,
    "spread": lambda a, q: np.exp(0.6 * a) * q,
    "log": lambda a, q: np.exp(0.8 * a + 0.6 * q),
}


def lines(ax, at=AT):
    return np.array([np.interp(at, *line.get_data()) for line in ax.lines])


def test_a_line_stands_at_typical_values_and_its_dots_keep_their_residuals():
    y, x = random_tables(n=41, p=3, q=1)
    slope = 2 + x["x0"]
    fit = qd.Fit(make_result(y, x, lambda *_: {("y0", "y2"): slope, ("y1", "y2"): -3.0}))
    ax = plots.shape(fit, "y0", "y2")
    typical = y.assign(y1=y["y1"].median()), x.assign(x0=x["x0"].median())
    expected = fit.predict(*typical).sel(child="y2")[0].to_numpy()
    np.testing.assert_allclose(lines(ax, y["y0"])[0], expected, atol=1e-6)
    moved = expected + y["y2"] - fit.predict().sel(child="y2")[0].to_numpy()
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), np.c_[y["y0"], moved], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("child", TRUTH)
def test_the_lines_are_the_true_quantiles_in_the_users_units(shaped, child):
    ax = plots.shape(shaped, "a", child)
    np.testing.assert_allclose(lines(ax), TRUTH[child](AT, ndtri(TAUS)[:, None]), rtol=0.2, atol=0.25)
    assert legend(ax) == ["τ = 0.9", "τ = 0.5", "τ = 0.1", "90% interval", "partial residuals"]
    parents, dots = np.array(ax.collections[-1].get_offsets()).T
    np.testing.assert_allclose(np.mean(dots < lines(ax, parents), axis=1), TAUS, atol=0.05)
    assert_tidy(ax.figure)


@pytest.mark.slow
def test_coarse_ends_keep_their_values_and_labels(shaped):
    assert all((line.get_ydata() % 1 == 0).all() for line in plots.shape(shaped, "a", "count").lines)
    ax = plots.shape(shaped, "ill", "after", tau=0.5)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["no", "<i>ill</i>"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [1, 2]], atol=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_transform_and_a_lag_leave_the_users_units():
    y = np.exp(random_tables(n=300, p=2)[0]).reset_index(drop=True)
    y["y1"] = y["y1"] ** 0.2 * y["y0"].shift(fill_value=1)
    fit = quick.fit(y, transform="log", lags=1, taus=0.5, model="paper", warmup=100)
    at = np.array([0.5, 1, 3])
    np.testing.assert_allclose(lines(plots.shape(fit, "y0 (lag 1)", "y1"), at)[0], at, rtol=0.15)


def test_open_arrows_older_fits_and_bad_arguments(known, ordered):
    ax = plt.subplots()[1]
    assert plots.shape(known, D, C, tau=[0.5, 0.9], ax=ax) is ax and "direction open" in ax.get_title()
    np.testing.assert_allclose(np.diff(lines(ax)), 0.5, rtol=1e-3)  # without the draws that point back
    assert plots.shape(ordered, C, B, tau=0.9).get_xlabel() == B  # the way that the chains hold
    older = qd.load(Path(__file__).parents[1] / "posterior" / "format1.nc")
    assert np.isfinite(lines(plots.shape(older, *older.edges(1).iloc[0][["parent", "child"]]))).all()
    for ends, options, message in (
        ((B, A), {}, "Swap the two"),
        ((A, A), {}, "two different"),
        ((A, "nobody"), {}, "unknown"),
        ((A, B), {"tau": 0.4}, "not fitted"),
        ((A, B), {"mass": 2}, "mass"),
        ((A, B), {"ax": 1}, "Axes"),
    ):
        with pytest.raises(qd.InputError, match=message):
            plots.shape(known, *ends, **options)


@pytest.mark.slow
def test_a_u_has_both_signs_and_a_size_that_is_sure(shaped, tmp_path):
    for options in ({}, {"individual": 0}):
        drawn = arrows(plots.graph(shaped, **options), list(shaped.y))
        assert (drawn["a", "u"][0], drawn["a", "log"][0]) == ("both signs", "positive")
    (segment,) = plots.forest(shaped, [("a", "u")]).collections[0].get_segments()
    np.testing.assert_allclose(np.abs(segment[:, 0]), 0.94, atol=0.1)
    shaped.export(tmp_path / "graph.graphml", tau="all")
    edges = nx.read_graphml(tmp_path / "graph.graphml").edges(data=True)
    found = {(child, own["shape"], own["scale"], own["sign"]) for _, child, own in edges}
    assert {("u", "curve", "given", "both signs"), ("log", "line", "log", "positive")} <= found


@pytest.mark.slow
def test_the_report_has_the_figures_lines_on_a_grid_with_no_rare_value(shaped, tmp_path):
    text, data = written(shaped, tmp_path)

    def band(level, child):
        ends = 0, list(shaped.y).index(child)
        (own,) = [e["band"] for e in data["levels"][level]["edges"] if (e["parent"], e["child"]) == ends]
        shares = unpacked(own["lines"], data).reshape(3, -1)
        return own["range"][0] + np.ptp(own["range"]) * np.where(shares > 1, np.nan, shares)

    grid, a = np.array(data["axes"]["0"]["values"]), shaped.y["a"].to_numpy()
    assert (grid == grid.round(1)).all() and np.bincount(grid.searchsorted(a)).min() >= FEWEST
    for child in TRUTH:
        middle, lower, upper = band(2, child)
        np.testing.assert_allclose(middle, lines(plots.shape(shaped, "a", child), grid)[2], atol=0.05)
        assert (lower <= middle).all() and (middle <= upper).all() and (lower < upper).any()
    counts = band(2, "count")
    assert np.nanmax(counts) <= shaped.y["count"].nlargest(FEWEST).min() + 0.05
    assert data["axes"]["5"]["labels"] == ["no", "<i>ill</i>"] and "<i>ill" not in text
    for words in (
        "natural spline",
        "the logarithm for log",
        "0 for no and 1 for <i>ill</i>",
        "latent normal",
    ):
        assert words in html.unescape(text)


def test_a_page_names_no_value_of_a_parent_that_few_have(tmp_path):
    y, _ = random_tables(n=100, p=2)
    y["y0"] = np.r_[np.resize([0.0, 1.0], 98), 7.125, 7.125]
    fit = qd.Fit(make_result(y, None, lambda *_: {("y0", "y1"): 1.0}))
    assert written(fit, tmp_path)[1]["axes"]["0"]["values"] == [0, 1]
    assert written(fit, tmp_path, individuals="all")[1]["axes"]["0"]["values"][:2] == [0, 1]

"""The figures that rest on tests."""

import re

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.guide.orders import Doubt
from qdagx_torch.plots.style import DIFFERENCE_COLOURS
from tests.plots.examples import DOSE, NAMES, SITE, A, B, C, D, E, planted_fit
from tests.plots.reading import arrows, assert_tidy, heads, legend, places, plt
from tests.posterior.handmade import make_result, random_tables, with_orders

pytestmark = pytest.mark.usefixtures("closing")
SIDES = dict(zip(("first", "second", "neither"), DIFFERENCE_COLOURS, strict=True))
VARIES = "differs between individuals"


@pytest.fixture(scope="module")
def untested():
    """Its draws give the individuals different signs, and the tails different edges. Its data do not."""
    y, x = random_tables(n=200, p=3)
    edges = [{("y0", "y1"): x["x0"] + 0.2}, {("y0", "y1"): x["x0"] + 0.2, ("y1", "y2"): 1.0}]
    return qd.Fit(make_result(y, x, lambda level, *_: edges[level], taus=(0.2, 0.8)))


def rows(ax):
    return [text.get_text().replace("\\$", "$") for text in ax.get_yticklabels()]


def test_only_a_test_marks_an_edge_as_varying(planted, untested):
    ax = plots.graph(planted)
    assert (arrows(ax)[A, B], VARIES in legend(ax)) == (("both signs", False), True)
    (mark,) = ax.collections[-1].get_offsets()
    np.testing.assert_allclose(mark, np.mean(places(ax)[:2], axis=0))
    assert plots.curve(planted, A, B).get_legend().get_title().get_text() == "test of variation:\nq < 0.001"
    assert (
        plots.curve(planted, A, B, DOSE)
        .get_legend()
        .get_title()
        .get_text()
        .startswith("test of variation:\nq = ")
    )
    assert not {VARIES, "both signs"} & set(legend(plots.graph(untested)))
    assert plots.forest(untested).get_legend().get_texts()[-1].get_text() != VARIES
    assert not plots.subtypes(untested).images
    assert "no edge is shown" in plots.difference(untested, untested.compare_levels(0.2, 0.8)).get_title()


@pytest.mark.parametrize("standardized", [True, False])
def test_a_forest_has_the_fits_intervals(planted, standardized):
    ax, value = (
        plots.forest(planted, tau=0.9, standardized=standardized),
        ("strength", "standardized")[standardized],
    )
    table = planted.edges(tau=0.9).sort_values(value, ascending=False)
    assert rows(ax) == [
        f"{e.parent} {'—' if e.direction_open else '→'} {e.child}" for e in table.itertuples()
    ]
    bars, steady, varying = ax.collections
    bounds = table[["lower", "upper"]].mul(table[value] / table["strength"], axis=0)
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], bounds)
    np.testing.assert_allclose(steady.get_offsets()[:, 0], table.loc[table["child"] != B, value])
    np.testing.assert_allclose(varying.get_offsets()[:, 0], table.loc[table["child"] == B, value])
    hollow = (steady.get_facecolor() == 1).all(axis=1)
    assert hollow.tolist() == table.loc[table["child"] != B, "direction_open"].tolist()
    assert rows(plots.forest(planted, [(D, C), (B, C)])) == [f"{C} — {D}", f"{B} → {C}"]


def test_an_effect_across_levels_is_drawn_where_it_is_not_selected_too(planted):
    ax = plots.across_levels(planted, A, E)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [1.15, 0, -1.15], atol=0.3)
    np.testing.assert_allclose(ax.collections[1].get_offsets(), [[0.1, 1.15], [0.9, -1.15]])
    edges = planted.edges().query("child == @E")
    np.testing.assert_allclose(np.array(ax.collections[2].get_segments())[..., 1], edges[["lower", "upper"]])
    assert ax.get_title().endswith("τ = 0.1 against 0.9: q < 0.001")
    assert "direction open" in plots.across_levels(planted, C, D).get_title()
    backwards = plots.across_levels(planted, C, B).get_title()
    assert "against the settled direction" in backwards
    assert backwards.endswith("tested only the other way round")
    assert plots.across_levels(planted, D, E).get_title().endswith("not tested")


def test_the_heat_map_orders_individuals_by_subtype_or_by_given_labels(planted):
    ax = plots.subtypes(planted)
    strengths = np.repeat([-0.4, 1.2], [200, 100]) * planted.y[A].std() / planted.y[B].std()
    assert rows(ax) == [f"{A} → {B} (mean {strengths.mean():.2f})"]
    assert legend(ax) == ["subtype 0 (200)", "subtype 1 (100)"]
    np.testing.assert_allclose(ax.images[0].get_array()[0], strengths - strengths.mean())
    assert ax.images[0].norm(0) == 0.5
    stage = planted.x[SITE].map({"south": "$a$", "north": "b"}).astype(str)[::-1]  # matched by label
    ax = plots.subtypes(planted, stage)
    assert legend(ax) == ["\\$a\\$ (100)", "b (200)"]
    assert (ax.images[0].get_array()[0] > 0).tolist() == [True] * 100 + [False] * 200


def test_a_difference_network_of_groups_or_levels_keeps_the_graphs_layout(planted):
    south = planted.x[SITE] == "south"
    table = planted.compare_groups(south, ~south)
    ax = plots.difference(planted, table, names=("south", "north"))
    assert arrows(ax, colours=SIDES) == {
        (A, B): ("first", False),
        (B, C): ("neither", False),
        (C, D): ("neither", True),
    }
    assert legend(ax)[0] == "higher in south"
    assert places(ax) == places(plots.graph(planted))
    assert (A, E) in arrows(plots.difference(planted, table, tau=0.9), colours=SIDES)
    ax = plots.difference(planted, planted.compare_levels(0.9, 0.1), fdr=0.001, around=E)
    assert arrows(ax, [A, E], SIDES) == {(A, E): ("second", False)}


def test_two_cohorts_get_a_head_only_where_both_settle_the_arrow(planted):
    arrows_of_other = {(A, B): (0.99, Doubt.NONE), (B, C): (0.6, Doubt.EVEN), (C, D): (0.99, Doubt.NONE)}
    other = qd.Fit(with_orders(planted_fit(1, steady=1.2)._result, arrows_of_other))
    ax = plots.difference([planted, other], qd.compare(planted, other), fdr=0.001)
    assert {ends: side for ends, (side, _) in arrows(ax, NAMES, SIDES).items() if side != "neither"} == {
        (B, C): "second"
    }
    assert heads(ax) == {(A, B)}
    assert places(ax) == places(plots.graph(other, positions=[planted, other]))


FIGURES = {
    "forest": plots.forest,
    "subtypes": plots.subtypes,
    "across_levels": lambda fit, ax: plots.across_levels(fit, C, D, ax=ax),
    "curve": lambda fit, ax: plots.curve(fit, C, D, ax=ax),
    "heatmap": plots.heatmap,
    "difference": lambda fit, ax: plots.difference(fit, fit.compare_levels(0.1, 0.9), names=(D, D), ax=ax),
}


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("name", FIGURES)
def test_no_text_overlaps_or_is_cut(planted, name, given):
    ax = FIGURES[name](planted, ax=plt.subplots()[1] if given else None)
    assert len(plt.get_fignums()) == 1
    assert_tidy(ax.figure)


@pytest.mark.slow
def test_very_long_names_stay_apart_and_inside_the_figure():
    long = "Phosphorylated extracellular kinase {}, normalised to total protein (arbitrary units)".format
    y, x = (table.rename(columns=long) for table in random_tables(n=120, p=3, q=1))
    (a, b, c), dose = y.columns, x.iloc[:, 0]
    y[b] += 3 * dose * y[a]
    fit = qd.Fit(make_result(y, x, lambda *_: {(a, b): dose, (b, c): 0.5}, taus=(0.2, 0.8)))
    graph = plots.graphs(fit, groups={name: name for name in y})[-1]
    assert len({text.get_text() for text in graph.texts}) == len(set(legend(graph)[-3:])) == 3
    forest, stage = plots.forest(fit), (dose > 0).map(long)
    assert {re.sub(r"\D", "", row) for row in rows(forest)} == {"01", "12"}
    others = plots.subtypes(fit, stage), plots.across_levels(fit, a, b), plots.traces(fit, (a, b))
    for ax in (graph, forest, *others):
        assert_tidy(ax.figure)


@pytest.mark.slow
def test_a_forest_at_the_lung_size_says_what_it_leaves_out(large):
    ax = plots.forest(large)
    assert ax.get_title() == f"τ = 0.5: the 30 surest of {len(large.edges(tau=0.5))} edges"
    assert {text.get_fontsize() for text in ax.get_yticklabels()} == {8}
    assert_tidy(ax.figure)


def test_a_fit_with_one_level_and_no_edges():
    fit = qd.Fit(make_result(random_tables(p=2)[0], None, lambda *_: {}))
    assert plots.forest(fit).get_title().endswith("no edge is selected")
    assert "No edge" in plots.subtypes(fit).texts[0].get_text()
    assert not plots.difference(
        [fit, fit],
        pd.DataFrame(columns=["tau", "parent", "child", "first", "second", "difference", "q_value"]),
    ).patches
    with pytest.raises(qd.InputError, match="several taus"):
        plots.across_levels(fit, "y0", "y1")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, _: plots.forest(fit, [(A, E)]), "not selected at tau=0.5"),
        (lambda fit, _: plots.forest(fit, [(B, A)]), "Swap"),
        (lambda fit, _: plots.across_levels(fit, A, "EGFR"), "'EGFR'"),
        (lambda fit, _: plots.subtypes(fit, ["a"] * 300), "keyed by individual"),
        (lambda fit, _: plots.subtypes(fit, {"<b>0</b>": "a"}), "no group for '<b>1</b>'"),
        (lambda fit, _: plots.subtypes(fit, fit.x[DOSE]), "300 groups"),
        (lambda fit, _: plots.difference(fit, fit.edges()), "no comparison"),
        (lambda _, table: plots.difference("fit.nc", table), "qd.load"),
        (lambda fit, table: plots.difference(fit, table, names="ab"), "two names"),
        (lambda fit, table: plots.difference(fit, table, tau=0.5), "Leave tau out"),
        (lambda fit, table: plots.difference(fit, table.assign(parent="EGFR")), "table names 'EGFR'"),
    ],
)
def test_bad_arguments_are_named_before_a_figure_opens(planted, call, message):
    with pytest.raises(qd.InputError, match=message):
        call(planted, planted.compare_levels(0.1, 0.9))
    assert not plt.get_fignums()

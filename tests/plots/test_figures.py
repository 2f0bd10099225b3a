import itertools

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.guide.orders import Doubt
from qdagx_torch.plots import layout
from qdagx_torch.plots.labels import short_names
from tests.plots.examples import DOSE, DOSES, NAMES, PEOPLE, SITE, TAUS, THRESHOLD, A, B, C, D, E
from tests.plots.reading import areas, arrows, assert_tidy, heads, legend, places, plt
from tests.posterior.handmade import make_result, noisy_result, random_tables, with_orders

pytestmark = pytest.mark.usefixtures("closing")


def test_the_aggregate_shows_each_level_in_one_layout(known):
    low, middle, high = plots.graphs(known)
    always = {(A, B): ("both signs", False), (C, D): ("positive", True)}
    assert arrows(low) == always
    assert arrows(middle) == always | {(A, E): ("positive", False)}
    assert arrows(high) == always | {(B, C): ("negative", False)}
    assert places(low) == places(high) == places(plots.graph(known, individual=PEOPLE[3]))
    assert arrows(plots.graph(known, cutoff=0.5)) == always


def test_an_individual_has_their_own_edges_and_signs(known):
    assert arrows(plots.graph(known, individual=PEOPLE[20])) == {(C, D): ("positive", True)}
    assert arrows(plots.graph(known, individual=PEOPLE[0]))[A, B] == ("negative", False)
    new = arrows(plots.graph(known, x=pd.DataFrame({SITE: ["<i>south</i>"], DOSE: [0.9]})))
    assert new[A, B] == new[A, E] == ("positive", False)


def test_nodes_are_sized_by_degree(known):
    out, into = areas(plots.graph(known)), areas(plots.graph(known, size="in"))
    assert out[A] > out[C] == out[B] == out[E]  # C - D is open
    assert into[B] == into[E] > into[A] == into[D]
    total = areas(plots.graph(known, size="total"))
    assert total[A] > total[B] == total[C] == total[D]


@pytest.mark.parametrize("individual", [None, PEOPLE[1]])
def test_only_a_settled_arrow_has_a_head(known, ordered, individual):
    assert heads(plots.graph(known, individual=individual)) == {(A, B), (A, E)}
    for ax in plots.graphs(ordered, individual=individual):
        assert len(arrows(ax)) > 1
        assert heads(ax) == {ends for ends, (_, dashed) in arrows(ax).items() if not dashed} == {(A, B)}


def test_an_overruled_arrow_keeps_its_sign_and_its_curve(ordered):
    assert arrows(plots.graph(ordered, tau=0.9))[B, C] == ("negative", True)
    ax = plots.curve(ordered, C, B, tau=0.9)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), -0.8)
    assert ax.get_title() == f"{B} — {C}, τ = 0.9\ndirection open: drawn as the effect of {B} on {C}"
    assert plots.curve(ordered, A, B).get_title() == f"{A} → {B}, τ = 0.5"
    with pytest.raises(qd.InputError, match="Swap"):
        plots.curve(ordered, B, A)


@pytest.mark.parametrize("individual", [None, "id0"])
def test_an_open_arrow_that_would_close_a_cycle_is_still_drawn(individual):
    y, _ = random_tables(p=3)
    result = make_result(y, None, lambda *_: dict.fromkeys(itertools.combinations(y, 2), 1.0))
    settled = dict.fromkeys(itertools.pairwise(y), (1, Doubt.NONE))
    fit = qd.Fit(with_orders(result, settled | {("y2", "y0"): (0.6, Doubt.OPPOSED)}))
    ax = plots.graph(fit, individual=individual)
    assert (len(arrows(ax, y)), heads(ax, y)) == (3, set(settled))


def test_the_charts_show_an_open_pair_as_undirected(known, ordered):
    ax = plots.prevalence(ordered, [(C, B), (C, D), (A, B)])
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], [[0, 0, 1], [1, 1, 1]])
    assert ["→" in text for text in legend(ax)] == [False, False, True]
    assert "→" not in legend(plots.prevalence(known, [(C, D)]))[0]
    rings = plots.heatmap(ordered).collections[-1].get_offsets()
    assert sorted(map(tuple, rings.tolist())) == [(0, 4), (2, 3), (3, 2), (4, 0)]


def test_groups_differ_in_both_colour_and_shape_and_are_named(known):
    ax = plots.graph(
        known, groups=pd.Series({A: "_one", B: "_one", C: "two", D: None, "not fitted": "three"})
    )
    assert legend(ax)[-3:] == ["_one", "two", "no group"]
    one, two, rest = ax.collections[:3]
    assert [len(nodes.get_offsets()) for nodes in (one, two, rest)] == [2, 1, 2]
    assert not np.array_equal(one.get_facecolor(), two.get_facecolor())
    assert len(one.get_paths()[0]) != len(two.get_paths()[0])


def test_given_positions_are_kept_up_to_scale(known):
    drawn = np.array(places(plots.graph(known, positions={name: (k, -k) for k, name in enumerate(NAMES)})))
    np.testing.assert_allclose(drawn / drawn[1, 0], [[k, -k] for k in range(5)])


def test_a_neighbourhood_keeps_its_places_whoever_is_in_it(known):
    middle, high = plots.graph(known, around=B), plots.graph(known, around=B, tau=0.9)
    assert arrows(middle, [A, B]) == {(A, B): ("both signs", False)}
    assert set(arrows(high, [A, B, C])) == {(A, B), (B, C)}
    assert places(middle) == places(high)[:2]
    assert [text.get_fontweight() for text in high.texts] == ["normal", "bold", "normal"]
    assert places(plots.graph(known, around=B, individual=PEOPLE[20])) == places(middle)[1:]


def test_chosen_nodes_have_the_edges_among_them(known):
    ax = plots.graph(known, nodes=[D, C, A], groups={A: "shown", B: "not shown"})
    assert arrows(ax, [A, C, D]) == {(C, D): ("positive", True)}
    assert legend(ax)[-2:] == ["shown", "no group"]
    assert set(arrows(plots.graph(known, nodes=[B], around=A), [A, B])) == {(A, B)}
    assert len(plots.graph(known, nodes=[B, E], positions={B: (0, 0), E: (0, 1)}).texts) == 2


def test_two_cohorts_share_a_layout_whatever_their_columns():
    y, _ = random_tables(p=7)
    tables = y.iloc[:, :6], y.iloc[:, :0:-1]
    fits = [qd.Fit(noisy_result(table, taus=(0.5,), draws=2, seed=k)) for k, table in enumerate(tables)]
    one, other = ({t.get_text(): tuple(t.xy) for t in plots.graph(fit, positions=fits).texts} for fit in fits)
    assert (set(one) - set(other), set(other) - set(one)) == ({"y0"}, {"y6"})
    assert all(one[label] == other[label] for label in y.columns[1:6])


@pytest.mark.slow
@pytest.mark.parametrize(("given", "font"), [(False, 7), (True, 5)])
def test_at_the_lung_size_all_is_legible_and_nothing_overlaps_or_is_cut(large, given, font):
    groups = {label: f"pathway {k % 11}" for k, label in enumerate(large.order())}
    ax = plots.graph(large, groups=groups, ax=plt.subplots(figsize=(7, 7))[1] if given else None)
    assert (len(ax.texts), ax.figure.get_figwidth() <= 7.5) == (67, True)
    assert min(text.get_fontsize() for text in ax.texts) >= font
    assert_tidy(ax.figure)
    nodes = ax.transData.transform(places(ax))
    assert not any(part.get_window_extent().count_contains(nodes) for part in (*ax.texts, ax.get_legend()))


def test_a_legend_beside_the_axes_stays_in_a_figure_without_a_layout_engine(known):
    ax = plots.prevalence(known, ax=plt.subplots()[1])
    assert_tidy(ax.figure)


def test_long_names_that_would_read_alike_show_where_they_differ():
    long = "Expression of {} in the tumour, in arbitrary units".format
    assert short_names(["TP53", long("KRAS")]) == ["TP53", "Expression of …bitrary units"]
    assert short_names(map(long, ["KRAS", "KRT5"])) == ["Expressi…KRAS…ry units", "Expressi…KRT5…ry units"]
    names = short_names(map(long, ["A", "the long one, left", "the long one, right"]))
    assert len(set(names)) == 3
    assert max(map(len, names)) <= 28


def test_the_layout_untangles_a_chain_and_keeps_nodes_apart():
    chain, weight = np.random.default_rng(1).permutation(30), np.zeros((30, 30))
    weight[chain[1:], chain[:-1]] = 1
    at = layout.node_positions(weight + weight.T)[chain]
    gaps = (at[:, None] - at)[np.triu_indices(30, 1)]
    assert np.maximum(abs(gaps.real), abs(gaps.imag) / layout.ROW).min() > 0.999
    assert abs(np.diff(at)).mean() < 0.45 * abs(gaps).mean()
    side = ((at - at[:-1, None]) / np.diff(at)[:, None]).imag.round(6)
    parts = side[:, 1:] * side[:, :-1] < 0
    assert not (parts & parts.T).any()


def test_an_edge_bends_round_a_node_in_its_way():
    at, ends = np.array([0, 1.5, 3, 3j]), np.array([[0, 2], [2, 0], [0, 3]])
    bends = layout.bends(at, ends)
    paths = layout.arcs(*at[ends].T, bends, np.linspace(0, 1, 21))
    assert abs(paths[0] - at[1]).min() > 0.25
    np.testing.assert_allclose(paths[0], paths[1, ::-1], atol=1e-12)
    assert bends[2] == 0


def test_a_curve_has_its_mean_band_and_off_region(known):
    ax = plots.curve(known, A, B)
    assert ax.get_xlabel() == DOSE  # the covariate that it varies with, which is not the first
    theta = DOSES[:, None] * np.linspace(0.9, 1.1, 5)
    b = theta * (np.abs(theta) > THRESHOLD)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.column_stack([DOSES, b.mean(axis=1)]), atol=1e-6)
    band, dots = ax.collections
    outline = band.get_paths()[0].vertices
    interval = known.coefficient_interval(
        A, B, tau=0.5, mass=0.9, x=known.x.assign(**{known.x.columns[0]: "north"})
    )
    for dose, *bounds in zip(DOSES, interval["lower"][0], interval["upper"][0], strict=True):
        heights = outline[np.isclose(outline[:, 0], dose), 1]
        np.testing.assert_allclose([heights.min(), heights.max()], bounds, atol=1e-6)
    np.testing.assert_allclose(dots.get_offsets()[:, 1], b.mean(axis=1), atol=1e-6)
    (off,) = ax.patches
    corners = off.get_patch_transform().transform(off.get_path().vertices)[:, 0]
    np.testing.assert_allclose([corners.min(), corners.max()], [-0.325, 0.325])


def test_a_curve_is_in_the_users_units_and_agrees_with_the_fit():
    y, x = random_tables(p=2, q=1)
    fit = qd.Fit(noisy_result(y * [1e-3, 50], np.exp(x), seed=3))
    ax = plots.curve(fit, "y0", "y1", mass=0.5, ranks=True)
    expected = fit.coefficient_interval("y0", "y1", tau=0.5, mass=0.5).isel(
        tau=0, individual=x["x0"].argsort().values
    )
    assert abs(expected["coefficient"]).max() > 1000
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected["coefficient"])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), np.linspace(0, 1, len(y)))
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(
        [heights.min(), heights.max()], [expected["lower"].min(), expected["upper"].max()]
    )


def test_an_open_direction_does_not_shrink_a_curve(known):
    ax = plots.curve(known, C, D, DOSE)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 0.5)


def test_a_category_gets_a_point_each_and_is_otherwise_held_at_its_commonest(known):
    ax = plots.curve(known, A, E)
    shown = dict(
        zip([text.get_text() for text in ax.get_xticklabels()], ax.lines[1].get_ydata(), strict=True)
    )
    assert shown == pytest.approx({"<i>south</i>": 1, "north": 0})
    assert not plots.curve(known, A, E, DOSE).lines[1].get_ydata().any()


def test_prevalence_against_level(known):
    lines = plots.prevalence(known, [(B, C), (C, D), (A, E)]).lines
    np.testing.assert_allclose(lines[0].get_xdata(), TAUS)
    np.testing.assert_allclose([line.get_ydata() for line in lines], [[0, 0, 1], [1] * 3, [0, 10 / 41, 0]])
    np.testing.assert_allclose(plots.prevalence(known, [(D, C)], directed=False).lines[0].get_ydata(), 1)
    assert plots.prevalence(known, [(A, E)], individuals=PEOPLE[1]).lines[0].get_ydata()[1] == 1
    assert len(plots.prevalence(known, known.edges()).lines) == 4
    assert legend(plots.prevalence(known))[:2] == [f"{B} → {C}", f"{A} →\n{E}"]


def test_the_heat_map_has_parents_in_rows(known):
    expected = np.zeros((5, 5))
    expected[0, 1], expected[1, 2], expected[2, 3] = -1, -0.8, 0.5
    image = plots.heatmap(known, tau=0.9, quantity="coefficient", individuals=PEOPLE[0]).images[0]
    np.testing.assert_allclose(image.get_array(), expected)
    assert image.norm(0) == 0.5
    np.testing.assert_allclose(plots.heatmap(known).images[0].get_array(), known.prevalence(tau=0.5)[0])


def test_traces_have_a_line_for_each_chain(known):
    def chains(ax):
        return np.array([line.get_ydata() for line in ax.lines[:-1]])

    np.testing.assert_array_equal(chains(plots.traces(known, tau=0.1)), np.full((8, 5), 2))
    np.testing.assert_allclose(chains(plots.traces(known, (C, D)))[:, 0], [0.5, 0.5, 0.5, 0] * 2)
    guided = noisy_result(*random_tables())
    shown = chains(plots.traces(qd.Fit(guided), "loss", guide=True))
    np.testing.assert_allclose(shown, guided.guide.loss.mean(axis=-1))
    on = qd.Fit(guided).to_datatree()["guide"]["edge_on"].sel(edge="y0 -> y1")
    np.testing.assert_array_equal(chains(plots.traces(qd.Fit(guided), ("y0", "y1"), guide=True)), on)


FIGURES = {
    "graph": plots.graph,
    "heatmap": plots.heatmap,
    "prevalence": plots.prevalence,
    "curve": lambda fit, ax: plots.curve(fit, C, D, ax=ax),
    "traces": lambda fit, ax: plots.traces(fit, (C, D), ax=ax),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_uses_the_given_axes_and_renders_any_label(known, name):
    figure, ax = plt.subplots()
    assert FIGURES[name](known, ax=ax) is ax
    assert plt.get_fignums() == [figure.number]
    figure.draw_without_rendering()  # one label is a broken formula, if it is read as one


@pytest.mark.parametrize("draw", [plots.graph, plots.heatmap, plots.prevalence, plots.traces])
def test_a_fit_with_no_edges_no_covariates_and_numbered_columns(draw):
    fit = qd.Fit(make_result(pd.DataFrame(random_tables(p=2)[0].to_numpy()), None, lambda *_: {}))
    ax = draw(fit)
    ax.figure.draw_without_rendering()
    assert not ax.patches


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.graph("fit.nc"), "qd.load"),
        (lambda fit: plots.graph(fit, tau=0.3), "not fitted"),
        (lambda fit: plots.graph(fit, individual="nobody"), "nobody"),
        (lambda fit: plots.graph(fit, size="big"), "size="),
        (lambda fit: plots.graph(fit, groups=["a"] * 5), "keyed by response"),
        (lambda fit: plots.graph(fit, groups={"pathway": [A, B]}), "names no response"),
        (lambda fit: plots.graph(fit, groups=pd.Series(["a", "b"], [B, B])), "more than once"),
        (lambda fit: plots.graph(fit, positions={A: (0, 0)}), "no place for '=1"),
        (lambda fit: plots.graph(fit, nodes=A), "around="),
        (lambda fit: plots.graph(fit, nodes=[A, "EGFR"]), "nodes names 'EGFR'"),
        (lambda fit: plots.graph(fit, nodes=[]), "nodes names none"),
        (lambda fit: plots.graph(fit, around=[A]), "around names"),
        (lambda fit: plots.graph(fit, ax="left"), "Axes"),
        (lambda fit: plots.graphs(fit, axes=[]), "for 3 levels"),
        (lambda fit: plots.curve(fit, B, A), "Swap"),
        (lambda fit: plots.curve(fit, A, A), "two different"),
        (lambda fit: plots.curve(fit, A, B, "age"), "'age'"),
        (lambda fit: plots.prevalence(fit, (A, B)), "no edge"),
        (lambda fit: plots.heatmap(fit, quantity="b"), "quantity="),
        (lambda fit: plots.traces(fit, guide=True), "no guide"),
    ],
)
def test_bad_arguments_are_named_before_a_figure_opens(known, call, message):
    with pytest.raises(qd.InputError, match=message):
        call(known)
    assert not plt.get_fignums()


def test_a_curve_needs_a_covariate_of_the_child():
    fit = qd.Fit(noisy_result(*random_tables(p=3), covariates_of=[[0], [1], []]))
    with pytest.raises(qd.InputError, match=r"Choose from \['x1'\]"):
        plots.curve(fit, "y0", "y1", "x0")
    with pytest.raises(qd.InputError, match="no covariates"):
        plots.curve(fit, "y0", "y2")

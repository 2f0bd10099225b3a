"""The report as a person uses it, in headless Chromium."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.guide.orders import REASONS, Doubt
from qdagx_torch.plots import page_data
from tests.options import quick
from tests.plots.examples import DOSE, NAMES, PEOPLE, SITE, A, B, C, D, E
from tests.posterior.handmade import make_result, random_tables

playwright = pytest.importorskip("playwright.sync_api", reason='playwright, of the "test" extra, is missing')
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="no Chromium on the PATH: apt-get install chromium"),
]


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(scope="module")
def path(known, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    return plots.report(known, path, groups={A: "<u>group</u>"}, individuals="all")


@pytest.fixture
def page(browser, path):
    """Every test also fails on a script error, a dialog, a blocked load, or a request for anything else."""
    page, faults = browser.new_page(viewport={"width": 1300, "height": 900}, offline=True), []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.endswith("/report.html") or faults.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert not faults


def drawn(page):
    """The edges in the picture: {(parent, child): dashed}."""
    edges = {}
    for edge in page.locator("#graph .edge").all():
        ends = tuple(NAMES[int(edge.get_attribute(f"data-{end}"))] for end in ("from", "to"))
        edges[ends] = bool(edge.locator(".line").get_attribute("stroke-dasharray"))
    return edges


def point_at(page, name):
    """Move the mouse to a node, by number, or to the middle of an edge, by pair. Returns the place."""
    page.locator("#graph").scroll_into_view_if_needed()
    place = page.locator(f"#graph [data-id='{name}'] path").first.evaluate(
        """(path) => {
          const onEdge = path.closest(".edge"), middle = path.getPointAtLength(path.getTotalLength() / 2);
          const { x, y } = (onEdge ? middle : new DOMPoint()).matrixTransform(path.getScreenCTM());
          return [x, y];
        }"""
    )
    page.mouse.move(*place)
    return np.array(place)


def click_on(page, name):
    page.mouse.click(*point_at(page, name))


def tooltip(page, name):
    point_at(page, name)
    assert page.is_visible("#graph .tip")
    return page.text_content("#graph .tip")


def scale(page):
    return page.locator("#graph svg").evaluate("(picture) => picture.getScreenCTM().a")


def drag(page, start, shift):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*(start + shift), steps=3)
    page.mouse.up()


def test_the_graph_redraws_for_a_level_and_an_individual(page):
    assert drawn(page) == {(A, B): False, (C, D): True, (A, E): False}
    before = page.locator("#graph").screenshot()
    page.select_option("#level", label="0.9")
    assert set(drawn(page)) == {(A, B), (C, D), (B, C)}
    assert page.locator("#graph").screenshot() != before
    page.select_option("#individual", label=PEOPLE[20])
    assert set(drawn(page)) == {(C, D), (B, C)}
    for person, sign in ((0, "negative"), (40, "positive")):
        page.select_option("#individual", label=PEOPLE[person])
        cells = page.locator("#edges tbody tr", has_text=A).locator("td").all_inner_texts()
        assert cells[4:7] == ["1" if person else "-1", sign, DOSE]


def test_an_open_arrow_has_no_head_and_gives_its_reason(page, ordered, tmp_path):
    page.goto(plots.report(ordered, tmp_path / "report.html", individuals=[PEOPLE[40]]).as_uri())
    page.select_option("#level", label="0.9")
    for person in ("Everyone", PEOPLE[40]):
        page.select_option("#individual", label=person)
        heads = [edge.get_attribute("data-id") for edge in page.locator(".edge:has(.head)").all()]
        assert (heads, set(drawn(page))) == (["0 1"], {(A, B), (B, C), (C, D)})
    reason = REASONS[Doubt.OPPOSED]
    assert tooltip(page, "1 2") == f"{B} — {C}: {reason}"
    assert tooltip(page, 1) == f"{B}: 1 in, 0 out, 1 open"
    assert reason in page.inner_text("#main-edges")
    page.locator("#edges tbody tr", has_text=reason).click()
    assert reason in page.inner_text("#detail")
    assert f"{reason}\t1\tLook for a hidden cause" in page.inner_text("#reasons")


def test_clicking_an_edge_shows_its_shape_without_dots(page, shaped, tmp_path):
    page.goto(plots.report(shaped, tmp_path / "report.html").as_uri())
    page.locator("#edges tbody tr", has_text="a → u").click()
    steps = page.get_attribute("#detail .shape .mean", "d")[1:].split("L")
    heights = [-float(step.split(",")[1]) for step in steps]
    assert len(heights) / 3 < np.argmin(heights) < 2 * len(heights) / 3
    assert [page.locator(f"#detail .shape {part}").count() for part in (".band", ".level", "circle")] == [
        1,
        2,
        0,
    ]
    assert "rises and falls" in page.inner_text("#detail")
    page.locator("#edges tbody tr", has_text="ill → after").click()
    assert "<i>ill</i>" in page.text_content("#detail .shape svg")


def test_clicking_an_edge_shows_its_curve(page):
    assert not page.locator("#detail svg").count()
    click_on(page, "0 1")
    assert page.inner_text("#detail h3") == f"{A} → {B}, τ = 0.5"
    curve = page.locator("#detail .curve").first
    assert curve.locator("h4").inner_text() == f"Strength against {DOSE}"
    heights = [float(point.split(",")[1]) for point in curve.locator(".mean").get_attribute("points").split()]
    assert heights[0] > heights[8] == heights[12] > heights[-1]  # it rises, and is flat where it is off
    assert curve.locator(".band").count() == 1
    assert curve.locator(".off").count() == 7  # the doses -0.3, -0.2, ..., 0.3
    page.select_option("#individual", label=PEOPLE[40])
    assert float(curve.locator(".marked").get_attribute("cy")) == pytest.approx(heights[-1], abs=1)


def test_a_row_of_the_summary_opens_its_edge_which_is_followed_across_levels(page):
    assert page.locator("#main-edges tbody td:first-child").all_inner_texts() == [
        f"{C} — {D}",
        f"{A} → {B}",
        f"{B} → {C}",
        f"{A} → {E}",
    ]
    assert page.locator("#varying-edges tbody td:nth-child(2)").all_inner_texts() == [DOSE, "site"]
    page.locator("#main-edges tbody tr").nth(2).click()
    assert page.inner_text("#detail h3") == f"{B} → {C}, τ = 0.9"
    page.select_option("#level", label="0.1")
    assert "not among the edges at τ = 0.1" in page.inner_text("#detail")


def test_a_node_and_the_slider_narrow_the_graph(page):
    click_on(page, 0)
    assert set(drawn(page)) == {(A, B), (A, E)}
    page.locator("#cutoff").fill("50")
    assert set(drawn(page)) == {(A, B)}
    page.select_option("#focus", label="All responses")
    assert set(drawn(page)) == {(A, B), (C, D)}
    with page.expect_download() as download:
        page.click("#save")
    assert download.value.path().read_bytes().startswith(b"\x89PNG")


def test_dragging_moves_a_node_or_the_view_and_clicks_nothing(page):
    before, edges = [point_at(page, name) for name in (0, 1)], drawn(page)
    shift, middle = np.array([30, -20]), point_at(page, "0 1")
    drag(page, before[0], shift)
    np.testing.assert_allclose([point_at(page, 0), point_at(page, 1)], [before[0] + shift, before[1]], atol=1)
    assert np.abs(point_at(page, "0 1") - middle).max() > 5
    box = page.locator("#graph").bounding_box()
    drag(page, np.array([box["x"] + 20, before[1][1]]), shift)
    page.select_option("#size", "in")  # a redraw keeps both changes
    np.testing.assert_allclose(point_at(page, 0), before[0] + 2 * shift, atol=1)
    assert drawn(page) == edges


def test_ctrl_and_the_wheel_or_a_pinch_zoom_about_the_pointer(page):
    whole, place = scale(page), point_at(page, 0)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_function("() => document.querySelector('#graph svg').getScreenCTM().a > 1.1")
    np.testing.assert_allclose(point_at(page, 0), place, atol=1)
    page.click("#reset")
    (x, y), top = point_at(page, 0), page.evaluate("scrollY")
    touch = page.context.new_cdp_session(page)
    for kind, gap in (("touchStart", 30), ("touchMove", 60), ("touchEnd", None)):
        fingers = [{"x": x + side * gap, "y": y} for side in (-1, 1) if gap]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert scale(page) == pytest.approx(2 * whole, rel=0.05)
    page.mouse.wheel(0, -100)
    page.wait_for_function("(top) => scrollY < top", arg=top)
    assert scale(page) == pytest.approx(2 * whole, rel=0.05)


def test_a_large_graph_zooms_to_the_edge_that_is_opened(page, tmp_path):
    fit = qd.Fit(make_result(random_tables(p=130)[0], None, lambda *_: {("y0", "y1"): 1.0}, draws=1))
    page.goto(plots.report(fit, tmp_path / "report.html").as_uri())
    page.click("#reset")
    whole = scale(page)
    page.click("#main-edges tbody tr")
    assert scale(page) > 1.2 * whole


def column(page, table, number):
    return page.locator(f"#{table} tbody tr:visible td:nth-child({number})").all_inner_texts()


def downloaded(page, table):
    with page.expect_download() as download:
        page.click(f"[data-for={table}] button")
    assert download.value.suggested_filename == f"{table}.csv"
    return pd.read_csv(download.value.path(), keep_default_na=False)


def test_a_table_sorts_and_searches_and_keeps_both_when_it_is_redrawn(page):
    page.select_option("#level", label="0.9")
    heading = page.locator("#edges th", has_text="Strength")
    heading.locator("button").click()
    rising = [float(text) for text in column(page, "edges", 5)]
    assert (rising[0], rising[-1], heading.get_attribute("aria-sort")) == (-0.8, 0.5, "ascending")
    page.keyboard.press("Enter")
    page.fill("[data-for=edges] input", "ALERT(1) <script>")
    assert column(page, "edges", 1) == [f"{A} → {B}"]
    page.select_option("#level", label="0.5")
    assert column(page, "edges", 1) == [f"{A} → {E}", f"{A} → {B}"]
    assert page.inner_text("[data-for=edges] span") == "2 of 3 rows"
    assert downloaded(page, "edges")["strength"].tolist()[0] == 1
    page.fill("[data-for=edges] input", "nothing")
    assert page.is_disabled("[data-for=edges] button")


def test_a_download_keeps_labels_as_text_and_numbers_as_numbers(page, tmp_path):
    y, _ = random_tables(p=7)
    y.columns = names = ["=1+1", "+a", " -b", "@c", "\td", 'e,"f"\n=g', "β'"]
    y.index = [f"={label}" for label in y.index]
    fit = qd.Fit(make_result(y, None, lambda *_: dict.fromkeys(itertools.pairwise(names), -1.0)))
    page.goto(plots.report(fit, tmp_path / "report.html", individuals="=id3").as_uri())
    page.select_option("#individual", label="=id3")
    fit.export(tmp_path / "edges.csv")
    exported = pd.read_csv(tmp_path / "edges.csv")
    assert set(exported["parent"]) == {f"'{name}" for name in names[:5]} | {names[5]}
    for table in ("main-edges", "edges"):
        found = downloaded(page, table)
        assert set(zip(found.parent, found.child, strict=True)) == set(
            zip(exported.parent, exported.child, strict=True)
        )
    assert (set(found["strength"]), set(found["individual"])) == ({-1}, {"'=id3"})


def test_the_contrasts_are_the_fits_own_with_their_q_values(page, planted, tmp_path):
    south = planted.x[SITE] == "south"
    groups = planted.compare_groups(south, ~south)
    comparisons = {"<u>Sites</u>": groups, "Nothing": groups.assign(q_value=1.0)}
    page.goto(plots.report(planted, tmp_path / "report.html", comparisons=comparisons).as_uri())
    assert page.locator("#varying-edges tbody td").all_inner_texts() == [
        f"{A} → {B}",
        SITE,
        "0.1, 0.5, 0.9",
        "< 0.001",
    ]
    for name, table in (("level-differences", planted.compare_levels(0.1, 0.9)), ("comparison-1", groups)):
        found = downloaded(page, name)[["difference", "q_value"]]
        expected = table[table["q_value"] <= 0.1].sort_values("q_value", kind="stable")
        np.testing.assert_allclose(found, expected[found.columns], rtol=1e-3)
    assert "<u>Sites</u>" in page.locator("h2").all_inner_texts()
    assert "No edge is shown to differ" in page.inner_text("h2:text-is('Nothing') + p")
    assert [edge.get_attribute("data-id") for edge in page.locator(".edge:has(.varies)").all()] == ["0 1"]
    page.click("#varying-edges tbody tr")
    assert "It varies with this: q < 0.001" in page.inner_text("#detail")
    page.locator("#level-differences tbody tr", has_text=E).click()
    assert page.inner_text("#detail h3").startswith(f"{A} → {E}")
    assert "no difference shown" in page.inner_text("#detail")


def test_an_individuals_graph_is_that_of_their_selected_edges(page, tmp_path):
    """One edge is likelier than not for everyone, but too doubtful for some. Another closes a cycle."""
    y, x = random_tables(p=5, q=1)
    y.columns, x["x0"] = NAMES, np.arange(40) % 2.0

    def draw(level, chain, number):
        cycle = [
            ends for k, ends in enumerate([(A, B), (B, C), (C, A)]) if number not in ([0], [1], [2, 3])[k]
        ]
        return dict.fromkeys(cycle, 1.0) | {(D, E): x["x0"] + (number < 7)}

    fit = qd.Fit(make_result(y, x, draw, chains=8, draws=12))
    page.goto(plots.report(fit, tmp_path / "report.html", fdr=0.15, individuals="all").as_uri())
    for person, count in (("id0", 2), ("id1", 3)):
        page.select_option("#individual", label=person)
        graph = fit.graph(individual=person, fdr=0.15, rule="selected")
        assert (set(drawn(page)), len(graph.edges)) == (set(graph.edges), count)


def test_setting_the_covariates_changes_the_graph_of_a_page_that_holds_nobody(page, known, tmp_path):
    page.goto(plots.report(known, tmp_path / "report.html").as_uri())
    assert page.locator("#individual option").all_text_contents() == ["Everyone", "The covariates set below"]
    assert page.locator("#graph").bounding_box()["y"] < 350
    page.get_by_label(SITE).select_option("<i>south</i>")
    assert set(drawn(page)) == {(C, D), (A, E)}
    page.get_by_label(SITE).select_option("north")
    for key, sign in (("Home", "negative"), ("End", "positive")):
        page.get_by_label(DOSE).press(key)
        assert page.locator("#edges tbody tr", has_text=B).locator("td").all_inner_texts()[5] == sign
    page.get_by_label(DOSE).press("ArrowLeft")
    assert (page.inner_text("#covariates output:not(:empty)"), set(drawn(page))) == ("0", {(C, D)})
    assert set(downloaded(page, "edges")["individual"]) == {f"site = north; {DOSE} = 0"}
    page.click("#varying-edges tbody tr")
    assert (page.locator("#detail .marked").count(), page.locator("#detail .individual").count()) == (1, 0)
    page.select_option("#individual", label="Everyone")
    assert set(drawn(page)) == {(A, B), (C, D), (A, E)}


def at_random_settings(page, count):
    """The settings as a table of covariates, and for each the page's [parent, child, probability, b]."""
    rng, covariates, rows, edges = np.random.default_rng(0), page.evaluate("data.covariates"), [], []
    for _ in range(count):
        rows.append({})
        for k, covariate in covariates.items():
            place, control = rng.integers(len(covariate["values"])), page.locator(f"#covariate-{k}")
            (control.select_option if covariate["discrete"] else control.fill)(str(place))
            rows[-1][covariate["label"]] = covariate["values"][place]
        views = "data.levels[0].edges.map((e) => [e.parent, e.child, ...Object.values(covariates.edgeAt(e))])"
        edges.append(page.evaluate(views))
    return pd.DataFrame(rows), edges


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", ["default", "paper"])
def test_the_edges_for_set_covariates_are_the_fits_own(page, tmp_path, model):
    """With a pair of covariates that act together, a rare category, and edges that point either way."""
    y, x = random_tables(n=200, p=4, q=2)
    x["stage"] = ["IV"] * 3 + ["I", "II", "III"] * 65 + ["I"] * 2
    y["y1"] += (3 + x["x0"]) * (x["stage"] == "II") * y["y0"]
    y["y2"] += x["x1"] * y["y1"]
    y["y3"] += 0.5 * y["y0"]
    fit = quick.fit(
        y, x, taus=0.5, interactions=[("x0", "stage")], model=model, chains=4, warmup=60, draws=40
    )
    page.goto(plots.report(fit, tmp_path / "report.html").as_uri())
    settings, found = at_random_settings(page, 8)
    on, b = fit.edge_probability(x=settings).to_numpy()[0], fit.coefficients(x=settings).to_numpy()[0]
    assert np.ptp(on, axis=0).max() > 0.5
    for row, edges in enumerate(found):
        for j, h, probability, strength in edges:
            assert probability == pytest.approx(on[row, j, h], abs=0.05)
            assert strength == pytest.approx(b[row, j, h], abs=0.03 * abs(b[:, j, h]).max())


def test_many_covariates_fold_away_and_a_cramped_page_says_what_its_edges_follow(page, tmp_path, monkeypatch):
    y, x = random_tables(n=100, p=3, q=9)
    y["y1"] += 3 * x["x8"] * y["y0"]
    fit = qd.Fit(make_result(y, x, lambda *_: {("y0", "y1"): (x["x8"], 0.5)}))
    page.goto(plots.report(fit, tmp_path / "report.html").as_uri())
    assert page.locator("#covariates label:visible").count() == 5 and "4 more" in page.inner_text(
        "#covariates"
    )
    assert page.locator("#covariates label").first.inner_text().startswith("◆ x8")
    monkeypatch.setattr(page_data, "DRAW_BYTES", 32 * 8)
    page.goto(plots.report(fit, tmp_path / "report.html").as_uri())
    assert "follows only those" in page.inner_text("#omissions")
    page.get_by_label("x8").press("End")
    assert float(column(page, "edges", 5)[0]) == pytest.approx(float(page.inner_text("output")), abs=0.05)


def test_the_methods_can_be_copied(page):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.click("#copy")
    playwright.expect(page.locator("#copy")).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == page.inner_text("#methods")


def test_at_the_lung_size_labels_stand_clear_and_the_tables_work(page, large, tmp_path):
    page.goto(plots.report(large, tmp_path / "report.html").as_uri())
    frame, *boxes = page.locator("#graph, #graph text").evaluate_all(
        "(all) => all.map((e) => e.getBoundingClientRect()).map((b) => [b.left, b.top, b.right, b.bottom])"
    )
    low, high = np.array(boxes)[:, :2] + 1, np.array(boxes)[:, 2:] - 1
    assert (low >= frame[:2]).all()
    assert (high <= frame[2:]).all()
    np.testing.assert_array_equal(((low[:, None] < high) & (low < high[:, None])).all(axis=2), np.eye(67))
    assert 16 * scale(page) > 10  # pixels of a label's font
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    pairs = large.edges().groupby(["parent", "child"]).size()
    page.click("#main-edges th[data-key=levels] button")
    found = downloaded(page, "main-edges").set_index(["parent", "child"])["levels"]
    assert found.is_monotonic_increasing
    assert found.to_dict() == pairs.to_dict()
    page.fill("[data-for=main-edges] input", "serpin14")
    assert len(column(page, "main-edges", 1)) == sum("SERPIN14" in pair for pair in pairs.index) > 0
    name = column(page, "main-edges", 1)[0]
    page.locator("#main-edges tbody tr:visible").first.click()
    assert page.inner_text("#detail h3").startswith(name)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_earlier_row_is_a_node_only_if_it_has_an_edge(page, tmp_path):
    y, _ = random_tables(n=100, p=3)
    y["y0"] += 3 * y["y2"].shift(2, fill_value=0)
    fit = quick.fit(y, lags=2, order=list(y), warmup=20, draws=10)
    page.goto(plots.report(fit, tmp_path / "report.html").as_uri())
    labels = sorted({*y, *fit.edges()["parent"]})
    assert "y2 (lag 2)" in labels and len(labels) < 9
    assert sorted(page.locator("#graph .node").all_text_contents()) == labels
    assert sorted(page.locator("#focus option").all_text_contents()[1:]) == labels
    page.locator("#main-edges tbody tr", has_text="y2 (lag 2) → y0").click()
    assert page.inner_text("#detail h3").startswith("y2 (lag 2) → y0")


def test_very_long_names_stretch_nothing(page, tmp_path):
    y, x = (table.add_prefix("W" * 300) for table in random_tables(p=3, q=1))
    y.iloc[0, 2] = -999
    fit = qd.Fit(make_result(y, x, lambda *_: {tuple(y.columns[:2]): x.iloc[:, 0].to_numpy()}))
    page.goto(plots.report(fit, tmp_path / "report.html", groups={y.columns[0]: "g" * 300}).as_uri())
    page.click("#main-edges tbody tr")
    boxes = page.locator("html, .scroll, #detail")
    assert (
        boxes.evaluate_all("(boxes) => boxes.filter((box) => box.scrollWidth > box.clientWidth).length") == 0
    )


def test_labels_stay_text(page):
    page.locator("#edges tbody tr", has_text=E).click()
    labels = page.locator("#graph .node").all_text_contents()  # a line break takes the place of a space
    assert [label.replace(" ", "") for label in labels] == [name.replace(" ", "") for name in NAMES]
    assert sorted(page.locator("#focus option").all_text_contents()[1:]) == sorted(NAMES)
    assert page.locator("#individual option").all_text_contents()[2:] == PEOPLE
    assert DOSE in page.inner_text("#covariates") and "<i>south</i>" in page.inner_text("#covariates")
    assert "<u>group</u>" in page.inner_text("#groups")
    assert "<i>south</i>" in page.text_content("#detail .curve svg")
    assert tooltip(page, 0).startswith(A)
    assert page.locator("script").count() == 6
    assert not page.locator("img, u, #detail i, option b").count()


@pytest.mark.parametrize(("edges", "text"), [({}, "No edges"), ({("y0", "y1"): 1.0}, "no covariate")])
def test_one_level_without_covariates(page, tmp_path, edges, text):
    fit = qd.Fit(make_result(random_tables(p=2)[0], None, lambda *_: edges))
    page.goto(plots.report(fit, tmp_path / "report.html").as_uri())
    for row in page.locator("#main-edges tbody tr").all():
        row.click()
    assert text in page.inner_text("#detail")

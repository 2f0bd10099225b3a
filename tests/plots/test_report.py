import base64
import html
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.plots import page_data
from tests.options import quick
from tests.plots.examples import PEOPLE, B, C
from tests.posterior.handmade import make_result, noisy_result, random_tables


def written(fit, folder, **options):
    """The page's text without its scripts, and its data."""
    page = plots.report(fit, folder / "report.html", **options).read_text(encoding="utf-8")
    data = re.search(r'<script id="data"[^>]*>(.*?)</script>', page, re.DOTALL)
    return page[: data.start()], json.loads(data[1])


def unpacked(text, data):
    return np.frombuffer(base64.b64decode(text), np.uint8) / data["top"]


@pytest.fixture(scope="module")
def noisy():
    y, x = random_tables(n=50, p=6, q=6)
    y["y1"] += 3 * x["x4"] * y["y0"]
    return qd.Fit(noisy_result(y * 10.0 ** np.arange(6), x, taus=(0.2, 0.8), chains=4, draws=40))


def test_the_page_holds_the_fits_own_numbers(noisy, tmp_path):
    text, data = written(noisy, tmp_path, fdr=0.3, individuals="all")
    assert "The chains agreed" in text
    probability, b = noisy.edge_probability().to_numpy(), noisy.coefficients().to_numpy()
    rows, effects = [], set()
    for level, content in enumerate(data["levels"]):
        for edge in content["edges"]:
            cell = level, slice(None), edge["parent"], edge["child"]
            np.testing.assert_allclose(unpacked(edge["held"], data), probability[cell], atol=0.002)
            shown = (2 * unpacked(edge["b"], data) - 1) * edge["reach"]
            np.testing.assert_allclose(shown, b[cell], atol=edge["reach"] / 200)
            rows.append([content["tau"], f"y{edge['parent']}", f"y{edge['child']}"])
            effects |= {(*rows[-1], f"x{k}") for k, _, chosen, _ in edge["curves"] if chosen}
    assert rows == noisy.edges(0.3)[["tau", "parent", "child"]].to_numpy().tolist()
    assert effects
    assert effects == set(noisy.covariate_effects(0.3).iloc[:, :4].itertuples(index=False, name=None))


def test_the_page_opens_with_the_verdict_and_then_the_graph(known, tmp_path):
    text, _ = written(known, tmp_path)
    marks = [
        "did not pass",
        'id="graph"',
        "Raise draws",
        "no hidden common cause",
        "no feedback",
        "Main edges",
    ]
    assert sorted(marks, key=text.index) == marks
    assert "The chains agreed" not in text
    assert "Left out" not in text


def test_what_does_not_fit_is_left_out_and_the_page_says_so(noisy, tmp_path, monkeypatch):
    monkeypatch.setattr(page_data, "MOST_EDGES", 6)
    monkeypatch.setattr(page_data, "INDIVIDUAL_BYTES", 10 * (2 * 6 + 6))
    text, data = written(noisy, tmp_path, individuals="all")
    assert [len(level["edges"]) for level in data["levels"]] == [3, 3]
    assert data["individuals"][::9] == ["id0", "id49"]
    assert "10 of the 50 individuals" in text
    assert f"have {len(noisy.edges()) - 6} more" in text


def test_the_page_says_if_an_edge_has_more_curves_than_it_holds(tmp_path, monkeypatch):
    y, x = random_tables(n=150, p=2, q=2)
    y["y1"] += 3 * x.sum(axis=1) * y["y0"]
    fit = qd.Fit(make_result(y, x, lambda *_: {("y0", "y1"): x.sum(axis=1)}))
    assert "Left out" not in written(fit, tmp_path)[0]
    monkeypatch.setattr(page_data, "MOST_CURVES", 1)
    assert "of the covariates that it varies with" in written(fit, tmp_path)[0]


def test_doubt_about_everyone_is_not_called_a_difference(tmp_path):
    y, x = random_tables(n=100, p=2)
    y["y1"] += y["y0"]
    fit = qd.Fit(make_result(y, x, lambda _, chain, draw: {("y0", "y1"): 1.0} if draw else {}, draws=11))
    text, data = written(fit, tmp_path)
    (edge,) = data["levels"][0]["edges"]
    assert (data["shares"]["0 1"], edge["varies"]) == ([0.909], None)
    assert "No edge is shown to differ" in text
    assert "91%" not in text


def test_a_fit_of_the_first_format_has_a_report(tmp_path):
    fit = qd.load(Path(__file__).parents[1] / "posterior" / "format1.nc")
    text, data = written(fit, tmp_path, fdr=1)
    assert sum(len(level["edges"]) for level in data["levels"]) == len(fit.edges(1)) > 0
    assert "Directions came from the chains' votes" in html.unescape(text)


def test_only_the_chosen_individuals_are_in_the_file(known, tmp_path):
    text, data = written(known, tmp_path, individuals=[PEOPLE[40], PEOPLE[20]])
    assert text.index("holds personal data") < text.index("graphs of 2 individuals") < text.index("<nav>")
    assert "Left out" not in text
    assert data["individuals"] == [PEOPLE[40], PEOPLE[20]]
    (varying,) = [edge for edge in data["levels"][0]["edges"] if edge["parent"] == 0]
    assert unpacked(varying["held"], data).tolist() == [1, 0]
    assert varying["sign"] == "both signs"  # still judged on everyone


def test_an_open_arrow_has_the_numbers_of_its_row(ordered, tmp_path, monkeypatch):
    monkeypatch.setattr("qdagx_torch.plots.page._MOST_ROWS", 1)
    text, data = written(ordered, tmp_path, individuals="all")
    (edge,) = [edge for edge in data["levels"][2]["edges"] if edge["parent"] == 1]
    row = ordered.edges(tau=0.9).set_index(["parent", "child"]).loc[B, C]
    assert (edge["parent"], edge["sign"], edge["reason"]) == (1, "negative", row["reason"])
    np.testing.assert_allclose(
        (2 * unpacked(edge["b"], data) - 1) * edge["reach"], row["strength"], rtol=1e-3
    )
    assert "1 of the 4 selected pairs" in text


def methods_of(fit, folder, **options):
    return html.unescape(re.search(r'<p id="methods">(.*?)</p>', written(fit, folder, **options)[0])[1])


def test_the_methods_give_this_fits_settings_and_name_nobody(known, tmp_path):
    y, x = random_tables(p=4, q=3)
    options = {"covariates_of": [[0], [0, 1], [], [1]], "adjust_for": [2], "forbidden": [("y3", "y0")]}
    fit = qd.Fit(noisy_result(y, x, draws=40, model=qd.Model(edge_odds=0.05), **options))
    text, other = methods_of(fit, tmp_path, fdr=0.05), methods_of(known, tmp_path)
    for words in (
        "4 responses in 40 individuals",
        "vary with x0 and x1 (0 to 2 for each response)",
        "adjusted for x2",
        "default likelihood and priors, except for edge_odds=0.05.",
        "ruled out 1 edge ",
        "4 Markov chains, each with 10 warm-up sweeps and 40 kept draws (seed 7",
        "chains passed",
        "rate of 5%",
    ):
        assert words in text
        assert words not in other
    assert "did not pass the convergence checks at τ = 0.1, 0.5 and 0.9" in other
    assert f"NumPy {np.__version__}" in text
    assert "id0" not in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.AssumptionWarning")
def test_the_methods_name_a_wild_value_once(tmp_path):
    y, _ = random_tables(n=100, p=2)
    y.iloc[0, 1] = 1e4 / 3
    text = methods_of(quick.fit(y, order=list(y), warmup=5, draws=4), tmp_path)
    assert text.count("We treated 1 ") == 1
    assert "found signs of wild values" not in text  # it was mended


def test_a_fit_without_edges(tmp_path):
    text, _ = written(qd.Fit(make_result(random_tables()[0], None, lambda *_: {})), tmp_path)
    assert "No edge was selected" in text


def test_bad_arguments_leave_an_earlier_report_alone(known, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    for options in (
        {"fdr": 10},
        {"individuals": "nobody"},
        {"groups": {"nothing": 1}},
        {"comparisons": {"a": 1}},
    ):
        with pytest.raises(qd.InputError, match=next(iter(options))):
            plots.report(known, path, **options)
    with pytest.raises(qd.InputError, match="does not exist"):
        plots.report(known, tmp_path / "missing" / "report.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_the_report_needs_no_matplotlib_and_a_figure_names_the_extra(known, tmp_path):
    known.save(tmp_path / "fit.nc")
    script = """
import sys
sys.modules["matplotlib"] = None
import qdagx_torch as qd, qdagx_torch.plots as plots
fit = qd.load("fit.nc")
plots.report(fit, "report.html")
plots.graph(fit)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert 'pip install ".[plots]"' in run.stderr.splitlines()[-1]
    # Another process, so this also shows that the same fit gives the same file.
    assert (tmp_path / "report.html").read_bytes() == plots.report(
        known, tmp_path / "again.html"
    ).read_bytes()

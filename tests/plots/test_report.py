import base64
import json
import re
import subprocess
import sys

import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch.plots import page_data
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
    return qd.Fit(noisy_result(y * 10.0 ** np.arange(6), x, taus=(0.2, 0.8), chains=4, draws=40))


def test_the_page_holds_the_fits_own_numbers(noisy, tmp_path):
    text, data = written(noisy, tmp_path, fdr=0.3)
    assert "The chains agreed" in text
    probability, b = noisy.edge_probability().to_numpy(), noisy.coefficients().to_numpy()
    rows, effects = [], set()
    for level, content in enumerate(data["levels"]):
        for edge in content["edges"]:
            cell = level, slice(None), edge["parent"], edge["child"]
            np.testing.assert_allclose(unpacked(edge["held"], data), probability[cell], atol=0.002)
            shown = (2 * unpacked(edge["b"], data) - 1) * edge["span"]
            np.testing.assert_allclose(shown, b[cell], atol=edge["span"] / 200)
            rows.append([content["tau"], f"y{edge['parent']}", f"y{edge['child']}"])
            effects |= {(*rows[-1], f"x{k}") for k, _, chosen, _ in edge["curves"] if chosen}
    assert rows == noisy.edges(0.3)[["tau", "parent", "child"]].to_numpy().tolist()
    assert effects
    assert effects == set(noisy.covariate_effects(0.3).iloc[:, :4].itertuples(index=False, name=None))


def test_the_page_opens_with_the_verdict(known, tmp_path):
    text, _ = written(known, tmp_path)
    marks = ["did not pass", "Raise draws", "no hidden common cause", "no feedback", "Main edges", "Explore"]
    assert sorted(marks, key=text.index) == marks
    assert "The chains agreed" not in text
    assert "Left out" not in text


def test_what_does_not_fit_is_left_out_and_the_page_says_so(noisy, tmp_path, monkeypatch):
    monkeypatch.setattr(page_data, "MOST_EDGES", 6)
    monkeypatch.setattr(page_data, "INDIVIDUAL_BYTES", 10 * (2 * 6 + 6))
    text, data = written(noisy, tmp_path)
    assert [len(level["edges"]) for level in data["levels"]] == [3, 3]
    assert data["individuals"][::9] == ["id0", "id49"]
    assert "10 of the 50 individuals" in text
    assert f"have {len(noisy.edges()) - 6} more" in text
    assert "4 likeliest covariates" in text


def test_only_the_chosen_individuals_are_in_the_file(known, tmp_path):
    _, data = written(known, tmp_path, individuals=[PEOPLE[40], PEOPLE[20]])
    assert data["individuals"] == [PEOPLE[40], PEOPLE[20]]
    (varying,) = [edge for edge in data["levels"][0]["edges"] if edge["parent"] == 0]
    assert unpacked(varying["held"], data).tolist() == [1, 0]
    assert varying["sign"] == "both signs"  # still judged on everyone


def test_an_overruled_arrow_is_in_the_units_of_the_way_shown(ordered, tmp_path, monkeypatch):
    monkeypatch.setattr("qdagx_torch.plots.page._OTHER_PAIRS", 1)
    text, data = written(ordered, tmp_path)
    (edge,) = [edge for edge in data["levels"][2]["edges"] if edge["turned"]]
    row = ordered.edges(tau=0.9).set_index(["parent", "child"]).loc[C, B]
    assert (edge["parent"], edge["sign"], data["reasons"][edge["reason"]]) == (2, "negative", row["reason"])
    np.testing.assert_allclose((2 * unpacked(edge["b"], data) - 1) * edge["span"], row["strength"], rtol=1e-3)
    assert "1 of the 2 pairs without a linear edge" in text


def test_a_fit_without_edges(tmp_path):
    text, _ = written(qd.Fit(make_result(random_tables()[0], None, lambda *_: {})), tmp_path)
    assert "No edge was selected" in text


def test_bad_arguments_leave_an_earlier_report_alone(known, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    for options in ({"fdr": 10}, {"individuals": "nobody"}, {"groups": {"nothing": 1}}):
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

"""Unless asked to, the report holds nothing of any one individual."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.data.dataset import Dataset
from qdagx_torch.plots.grid import FEWEST, grid_of
from tests.plots.examples import SECRETS, patients
from tests.plots.test_report import written
from tests.posterior.handmade import make_result


def fit_of(y, x):
    edges = {
        ("a", "b"): x["hiv"],
        ("b", "c"): (x["age"].clip(0, 90) - 60) / 10,
        ("a", "d"): x["site"] == "York",
    }
    return qd.Fit(make_result(y, x, lambda *_: edges))


def test_no_planted_value_is_in_the_page_until_everyone_is_asked_for(tmp_path):
    y, x = patients()
    text, data = written(fit_of(y, x), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search(SECRETS, page) and "personal data" not in page and "Wild values" in text
    assert not [age for age in x["age"] if f"{age:.2f}" in page and age != round(age)]
    grids = {covariate["label"]: covariate["values"] for covariate in data["covariates"].values()}
    assert (grids["hiv"], grids["site"]) == ([0, 1], ["Hull", "Leeds", "York"])
    assert len(grids["age"]) > 8 and set(grids["age"]) <= set(range(40, 82, 2))
    written(fit_of(y, x), tmp_path, individuals="all")
    assert len(set(re.findall(SECRETS, (tmp_path / "report.html").read_text(encoding="utf-8")))) == 4


def test_the_page_is_the_same_whoever_stands_in_which_row(tmp_path):
    """So no string in it, however it is packed, runs over the individuals."""
    y, x = patients()
    order = np.random.default_rng(1).permutation(len(y))
    tables = [(y, x), tuple(table.iloc[order].set_axis(y.index + "x") for table in (y, x))]

    def packed(**options):
        pages = (written(fit_of(*own), tmp_path, **options)[1] for own in tables)
        return [re.findall(r"'[A-Za-z0-9+/=]{8,}'", str(data)) for data in pages]

    first, second = packed()
    assert first == second and len(first) > 20
    first, second = packed(individuals=np.arange(len(y)) < 9)
    assert sum(map(str.__ne__, first, second)) > 9


def test_someone_who_is_asked_for_brings_in_no_rare_category_and_no_finding(tmp_path):
    y, x = patients()
    _, data = written(fit_of(y, x), tmp_path, individuals=y.index[7])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(SECRETS, page) == ["MRN"] and data["individuals"] == [y.index[7]]


def dataset(values, **fields):
    x = pd.DataFrame({"x": values})
    return dataclasses.replace(Dataset(np.zeros((len(x), 1)), x, pd.Index(["y"]), ((0,),), ()), **fields)


@pytest.mark.parametrize("seed", range(40))
def test_a_grid_is_round_and_has_a_crowd_behind_every_value(seed):
    rng = np.random.default_rng(seed)
    n, scale = rng.choice([60, 300, 3000]), 10.0 ** rng.integers(-8, 9)
    laws = rng.normal(5, 1, n), rng.lognormal(0, 2, n), rng.standard_cauchy(n), rng.normal(0, 1, n).clip(0)
    values = scale * laws[seed % 4]
    grid = grid_of(dataset(values), 0).values.to_numpy()
    assert 2 <= len(grid) <= 40 and all(point == float(f"{point:.2e}") for point in grid)
    assert np.diff([0, *(np.sum(values <= point) for point in grid)]).min() >= FEWEST
    assert np.sum(values >= grid[-1]) >= FEWEST
    values[values.argmax()] *= 1000
    np.testing.assert_array_equal(grid_of(dataset(values), 0).values, grid)


@pytest.mark.parametrize(
    ("values", "grid"),
    [
        ([0.0] * 50 + [1.0] * 9, [0]),
        ([1.0, 2.0] * 20 + [7.5], [1, 2]),
        (pd.Categorical(["a"] * 9 + ["b"] * 10 + ["c"] * 30), ["b", "c"]),
        (np.arange(15.0), []),
        (np.r_[np.zeros(90), 1:10], []),
    ],
)
def test_a_value_that_few_have_is_left_out(values, grid):
    assert grid_of(dataset(values), 0).values.tolist() == grid


def test_imputed_values_and_repeated_rows_do_not_make_a_crowd(monkeypatch):
    values, missing = np.r_[np.zeros(40), np.ones(12)], np.arange(52)[:, None] > 45
    assert grid_of(dataset(values), 0).values.tolist() == [0, 1]
    assert grid_of(dataset(values, missing_x=missing), 0).values.tolist() == [0]
    monkeypatch.setattr(Dataset, "group_codes", np.arange(52) // 4)
    assert grid_of(dataset(values), 0).values.tolist() == [0]
    assert grid_of(dataset(np.arange(52.0)), 0).values.empty


def test_too_few_individuals_get_a_graph_without_curves_and_the_reason(tmp_path):
    y, x = (table.iloc[:12] for table in patients())
    text, data = written(fit_of(y, x.assign(site=x["site"].cat.remove_unused_categories())), tmp_path)
    assert data["levels"][0]["edges"] and not data["covariates"] and "No covariate can be set" in text

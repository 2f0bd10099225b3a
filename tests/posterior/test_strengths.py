"""Answers do not depend on how the draws are held, nor on the number of threads."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import qdagx_torch as qd
from qdagx_torch import _threads as threads
from qdagx_torch.plots import page_curves, report
from qdagx_torch.posterior import strengths, summaries
from tests.posterior.handmade import noisy_result, random_tables, with_orders

Y, X = random_tables(p=4)
RESULT = with_orders(noisy_result(Y, X), {})


def with_coefficients(result, stage, change):
    draws = getattr(result, stage)
    records = {
        kind: tuple(
            dataclasses.replace(each, coefficients=change(child, each.coefficients))
            for child, each in enumerate(getattr(draws, kind))
        )
        for kind in ("edges", "intercepts")
    }
    return dataclasses.replace(result, **{stage: dataclasses.replace(draws, **records)})


def assert_same_answers(one, other):
    for name in ("edges", "individual_edges", "covariate_effects", "diagnostics"):
        pd.testing.assert_frame_equal(getattr(one, name)(), getattr(other, name)(), rtol=1e-12)
    for name in ("coefficients", "covariate_probability", "predict"):
        xr.testing.assert_allclose(getattr(one, name)(), getattr(other, name)(), rtol=1e-12, atol=1e-9)
    for group in ("posterior", "guide"):
        xr.testing.assert_allclose(
            one.to_datatree()[group].dataset, other.to_datatree()[group].dataset, rtol=1e-12
        )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("size", [1, 3000])  # sums and squares of the larger overflow a float16
@pytest.mark.parametrize("types", [["f2"] * 4, ["f2", "f4", "f2", "f8"]])
def test_narrow_coefficients_answer_as_wide_ones(size, types):
    narrow = with_coefficients(
        RESULT, "levels", lambda k, values: (size * values).astype("f2").astype(types[k])
    )
    wide = with_coefficients(narrow, "levels", lambda _, values: values.astype(float))
    assert_same_answers(qd.Fit(narrow), qd.Fit(wide))


def test_the_short_cut_for_fitted_individuals_gives_the_plain_means():
    cohort = qd.Fit(RESULT)._fitted
    for edge in strengths.edges_at(RESULT, 0):
        short, plain = (
            summaries.fitted_means(RESULT, edge, cohort),
            summaries.edge_means(RESULT, edge, cohort),
        )
        np.testing.assert_allclose(short, plain, atol=1e-12)


def test_any_number_of_threads_gives_the_same(monkeypatch, tmp_path):
    found = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        fit = qd.Fit(RESULT)
        page = report(fit, tmp_path / "report.html").read_bytes()
        found.append((page, fit.edges().to_numpy().tolist(), fit.diagnostics().to_csv()))
    assert found[0] == found[1]


def test_blas_is_serial_within_tasks_and_as_before_after_a_failure(monkeypatch):
    def blas_threads(_=None):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    with threadpool_limits(2):
        before = blas_threads()
        assert all(1 in found for found in threads.in_threads(blas_threads, [1] * 3)) or not before
        with pytest.raises(ZeroDivisionError):
            list(threads.in_threads(lambda share: 1 / share, [1, 0, *[1] * 20]))
        assert blas_threads() == before


def test_the_reports_curves_are_those_of_the_figures():
    x = X.assign(stage=pd.Categorical(np.tile(["II", "I", "III", "I"], 10)), batch=np.arange(40) % 2 * 1.0)
    result = with_coefficients(noisy_result(Y, x), "levels", lambda _, values: values.astype("f2"))
    design, among = page_curves.GridDesign(result, {0}, fewest=5), tuple(range(x.shape[1]))
    usual = {x.columns[k]: grid.values[grid.usual] for k, grid in design.grids.items()}
    level = qd.Fit(result)._level(0)
    for edge in level.edges():
        for k, lines in enumerate(design.curves(level, edge, list(among))):
            along = strengths.cohort_of(
                result, x=pd.DataFrame(usual | {x.columns[k]: design.grids[k].values})
            )
            np.testing.assert_allclose(
                lines, level.band(edge, along.matrix(edge.child), page_curves.MASS), atol=1e-5
            )

"""A table's own labels and masks select its rows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from tests.posterior.handmade import make_result

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
N = 12
INDEXES = {
    "row numbers": pd.RangeIndex(N),
    "text": pd.Index([f"P{k}" for k in range(N)]),
    "two levels": pd.MultiIndex.from_product([range(N // 2), ["before", "after"]]),
    "levels with dates": pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=N // 2)]),
    "a time zone": pd.date_range("2021-10-30 23:00", periods=N, freq="h", tz="Europe/Berlin"),
    "dates": pd.date_range("2020", periods=N),
    "months": pd.period_range("2020-01", periods=N, freq="M"),
}


def tables(index):
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), index, ["a", "b"])
    return y, pd.DataFrame({"row": np.arange(1.0, N + 1) + 0.5}, index)


def fit_of(y, x, **options):
    """The strength of the one edge gives away each individual's row."""
    data = prepare(y, x, **options)
    strength = data.x["row"].to_numpy()
    result = make_result(
        pd.DataFrame(data.y, data.individuals, data.responses), data.x, lambda *_: {("a", "b"): strength}
    )
    return qd.Fit(dataclasses.replace(result, problem=dataclasses.replace(result.problem, data=data)))


def rows(fit, wanted):
    strength = fit.coefficients(individuals=wanted).sel(parent="a", child="b")
    return (strength.to_numpy()[0] - 1.5).round().tolist()


@pytest.mark.parametrize("kind", ["two levels", "levels with dates"])
def test_a_fits_tables_keep_several_levels_of_labels(kind, tmp_path):
    y, x = tables(INDEXES[kind].set_names(["who", "when"]))
    y.iloc[1, 0] = np.nan
    fit_of(y, x[::-1], missing="drop").save(tmp_path / "fit.nc")
    fit, kept = qd.load(tmp_path / "fit.nc"), y["a"].notna()
    pd.testing.assert_frame_equal(fit.y, y[kept], check_index_type=False)
    pd.testing.assert_frame_equal(fit.x, x[kept], check_index_type=False)
    assert fit.subtypes().index.equals(y.index[kept])
    held = fit.sample(1, do={"a": x["row"][::-1] / 20}).sel(response="a")
    np.testing.assert_allclose(held[0], x["row"][kept] / 20)


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [[], [1, 4]], ids=["whole", "dropped"])
@pytest.mark.parametrize("kind", INDEXES)
def test_a_tables_own_labels_and_masks_select_its_rows(kind, dropped, tmp_path):
    y, x = tables(INDEXES[kind])
    y.iloc[dropped[:1], 0] = np.nan
    fit_of(y, x.drop(x.index[dropped[1:]]), missing="drop").save(tmp_path / "fit.nc")
    fit, mask = qd.load(tmp_path / "fit.nc"), x["row"] < 7
    expected = [row for row in range(6) if row not in dropped]
    own = fit.coefficients()["individual"][: len(expected)]
    for wanted in (
        mask,
        mask.astype(object),
        mask.to_numpy(),
        y.index[:6],
        list(y.index[:6]),
        y.index[:6].to_numpy(),
        own,
    ):
        assert rows(fit, wanted) == expected
    assert rows(fit, mask[::-1]) == expected[::-1]
    assert rows(fit, y.index[3]) == [3]
    assert fit.graph(individual=y.index[3]).edges["a", "b"]["strength"] == pytest.approx(4.5)


def test_those_who_were_dropped_are_told_from_the_unknown():
    y, x = tables(INDEXES["text"])
    fit = fit_of(y[2:], x, missing="drop")
    assert rows(fit, x["row"] < 5) == [2, 3]
    with pytest.raises(qd.InputError, match=r"'P0', whom missing=.drop., lags or groups left out"):
        rows(fit, "P0")
    with pytest.raises(qd.InputError, match="'Q0', which is unknown"):
        rows(fit, ["P3", "Q0"])


def test_a_moment_is_one_label_in_every_time_zone():
    y, x = tables(INDEXES["a time zone"])
    fit = fit_of(y, x.tz_convert("Asia/Tokyo")[::-1])
    assert rows(fit, y.index[2:5].tz_convert("UTC")) == [2, 3, 4]
    assert rows(fit, y.index[2:5].to_numpy("datetime64[ns]")) == [2, 3, 4]


def test_a_mask_under_row_numbers_is_not_taken_for_ids():
    y, x = (table.reset_index() for table in tables(pd.RangeIndex(1, N + 1, name="id")))
    fit, mask = fit_of(y, x), x["row"] > 10
    with pytest.raises(qd.InputError, match=r"only counts rows.*to_numpy"):
        rows(fit, mask)
    assert rows(fit, mask.to_numpy()) == [9, 10, 11]

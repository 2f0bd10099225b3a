"""Checked data, for a fit and for new individuals."""

import numpy as np
import pandas as pd
import pytest
import torch

from qdagx_torch import InputError
from qdagx_torch.data.dataset import check_levels, prepare
from qdagx_torch.data.new_rows import new_covariates, new_data
from tests.data.samples import CLEAN, N, X, Y, plain, tables, with_cell

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_dataset_holds_what_was_given():
    np.testing.assert_array_equal(CLEAN.y, Y)
    assert list(CLEAN.individuals) == list(Y.index)
    assert [*map(str, CLEAN.x.dtypes)] == ["category", "float64", "float64"]
    assert CLEAN.x.to_dict("list") == X.to_dict("list")
    assert CLEAN.covariates_of == ((0, 1, 2),) * 3


@pytest.mark.parametrize(
    "convert",
    [np.array, np.asfortranarray, np.ndarray.tolist, lambda a: torch.tensor(a, requires_grad=True) * 1],
)
def test_arrays_and_tensors_are_labelled_by_position(convert):
    data = prepare(convert(Y.to_numpy().copy()), convert(X["purity"].to_numpy().copy()))
    np.testing.assert_array_equal(data.y, Y)
    assert (list(data.responses), list(data.individuals)) == ([0, 1, 2], list(range(N)))
    assert data.x.to_dict("list") == {0: X["purity"].tolist()}


def test_the_callers_data_are_neither_changed_nor_shared():
    y, x = Y.to_numpy().copy(), X[["purity"]].to_numpy().copy()
    data = prepare(y, x)
    assert not np.shares_memory(data.y, y)
    assert not np.shares_memory(data.x[0].to_numpy(), x)
    frames = tables()
    prepare(*frames, adjust_for="sex")
    pd.testing.assert_frame_equal(frames[0], Y)
    pd.testing.assert_frame_equal(frames[1], X)


def test_roles():
    mapping = {"AKT": ["purity"], "Müller, B": [], "TP53": "purity"}
    with pytest.warns(UserWarning, match="covariates 'age' are not used"):
        data = prepare(Y, X.assign(age=np.nan), covariates_of=mapping, adjust_for="sex")
    assert (list(data.x), data.covariates_of, data.adjust_for) == (["sex", "purity"], ((1,), (), (1,)), (0,))
    assert prepare(Y, X, adjust_for=["age"]).covariates_of == ((0, 2),) * 3


def test_a_response_left_out_of_the_map_has_no_covariates(tmp_path):
    (tmp_path / "map.csv").write_text(
        'Response;Covariate\nAKT;age\nAKT;sex\n"Müller, B";\n', encoding="utf-8"
    )
    with pytest.warns(UserWarning, match="leaves out 'TP53':"):
        assert prepare(Y, X[["sex", "age"]], covariates_of=tmp_path / "map.csv").covariates_of == (
            (0, 1),
            (),
            (),
        )


@pytest.mark.parametrize(
    "row",
    [
        X[3:4],
        X[3:4].iloc[:, ::-1].assign(other=np.nan),
        plain(X[3:4]),
        X.iloc[3],
        X.iloc[3].to_dict(),
        X.to_numpy()[3],
        X.to_numpy()[3:4],
    ],
)
def test_one_new_individual_gets_the_fitted_columns_and_categories(row):
    pd.testing.assert_frame_equal(plain(new_covariates(CLEAN, row)), plain(CLEAN.x[3:4]))


def test_a_category_leading_a_file_of_one_row_is_no_id(tmp_path):
    X[3:4].to_csv(tmp_path / "new.csv", index=False)
    pd.testing.assert_frame_equal(new_covariates(CLEAN, tmp_path / "new.csv"), plain(CLEAN.x[3:4]))


def test_a_new_array_may_keep_the_columns_that_the_fit_ignored():
    x = np.random.default_rng(0).normal(size=(N, 3))
    with pytest.warns(UserWarning, match="covariates 0, 1 are not used"):
        data = prepare(Y, x, covariates_of={name: [2] for name in Y})
    assert new_covariates(data, x[:2])[2].tolist() == x[:2, 2].tolist()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (with_cell(X, "sex", "other"), r"'sex'.*not seen: 'other'"),
        (X.drop(columns="age"), r"absent.*'age'"),
        (with_cell(X, "age", None), r"1 in column 'age'"),
        (with_cell(X, "age", "old"), r"'age'.*'old'"),
        (np.zeros((4, 2)), r"2 columns, but the fit has 3"),
        (X[:0], r"no rows"),
    ],
)
def test_bad_new_covariates(x, message):
    with pytest.raises(InputError, match=message):
        new_covariates(CLEAN, x)


def test_new_data_are_matched_by_id_and_label():
    y, x = new_data(CLEAN, Y[:2].iloc[:, ::-1].reset_index(), X[1::-1])
    np.testing.assert_array_equal(y, CLEAN.y[:2])
    pd.testing.assert_frame_equal(x, CLEAN.x[:2])
    with pytest.raises(InputError, match="x is needed"):
        new_data(CLEAN, Y, None)
    with pytest.raises(InputError, match=r"IDs do not match.*'P000'") as refusal:
        new_data(CLEAN, Y, X[1:])
    assert "missing=" not in str(refusal.value)
    assert list(new_data(prepare(Y), Y[:1], None)[1].index) == ["P000"]


@pytest.mark.parametrize("taus", [np.arange(0.1, 0.95, 0.1)[::-1], torch.arange(1, 10) / 10])
def test_levels_are_sorted_and_freed_of_rounding(taus):
    assert check_levels(taus, 17) == check_levels(taus, 10) == tuple(k / 10 for k in range(1, 10))


def test_a_single_level_is_kept_exactly():
    assert check_levels(1 / 3, 17) == (1 / 3,)


@pytest.mark.parametrize("taus", [0, 1, 50, -0.1, np.nan, True, "0.5", None, [], [0.5, 0.5], [[0.5]], 0.99])
def test_bad_levels(taus):
    with pytest.raises(InputError, match="taus"):
        check_levels(taus, 99)


REFUSED = {
    r"Duplicate column names.*'AKT'": {"y": Y.set_axis(["AKT", "AKT", "B"], axis=1)},
    r"several levels": {"y": pd.concat({"a": Y}, axis=1)},
    r"at least 2 columns": {"y": Y[["AKT"]]},
    r"Too few individuals": {"y": Y[:2], "x": None},
    r"shape \(2, 3, 4\)": {"y": np.zeros((2, 3, 4))},
    r"Cannot make a table": {"y": [[1, 2], [3]]},
    r"'akt', which is no response": {"covariates_of": {"akt": ["age"]}},
    r"'ages'.*Did you mean 'age'": {"covariates_of": {"AKT": ["ages"]}},
    r"covariates_of must be": {"covariates_of": ["age"]},
    r"columns response and covariate": {"covariates_of": X},
    r"adjust_for names 'age'.*Give the covariates": {"x": None, "adjust_for": ["age"]},
    r"Both covariates_of and adjust_for name 'age'": {"covariates_of": {"AKT": "age"}, "adjust_for": "age"},
    r"missing must be": {"missing": "ignore"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_the_cause(message):
    with pytest.raises(InputError, match=message):
        prepare(**{"y": Y, "x": X, **REFUSED[message]})

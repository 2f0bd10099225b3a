"""Checking tables that are already in Python."""

import numpy as np
import pandas as pd
import pytest
import torch

from qdagx_torch import InputError, simulate
from qdagx_torch.data.levels import check_levels
from qdagx_torch.data.prepare import new_covariates, new_data, prepare
from tests.data.samples import N, assert_same, tables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y, X = tables()
CLEAN = prepare(Y, X)


def with_cell(frame, column, value, row=3):
    frame = frame.astype({column: object})
    frame.iloc[row, frame.columns.get_loc(column)] = value
    return frame


def plain(frame):
    return frame.reset_index(drop=True)


def test_the_dataset_holds_what_was_given():
    np.testing.assert_array_equal(CLEAN.y, Y)
    assert list(CLEAN.individuals) == list(Y.index)
    assert [*map(str, CLEAN.x.dtypes)] == ["category", "float64", "float64"]
    assert CLEAN.x.to_dict("list") == X.to_dict("list")
    assert CLEAN.covariates_of == ((0, 1, 2),) * 3


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.astype(object),
        lambda t: t.astype(str),
        lambda t: t.convert_dtypes(),
        lambda t: t.reset_index(),
        lambda t: t.reset_index().to_dict("list"),
        lambda t: t.reset_index().set_index("patient", drop=False),
        lambda t: t.reset_index().rename(columns={"patient": "who"}),
        lambda t: t.reset_index().astype({"patient": "category"}),
        lambda t: t.reset_index().reset_index(names="Unnamed: 0"),
    ],
)
def test_types_and_places_of_ids_do_not_matter(change):
    assert_same(prepare(change(Y), change(X[::-1])), CLEAN)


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


def test_a_leading_category_is_no_id():
    assert prepare(plain(Y), plain(X)).x["sex"].tolist() == X["sex"].tolist()


def test_integer_ids_match_across_types():
    ids = np.arange(N) * 7 + 100
    y, x = plain(Y).assign(SampleID=ids), plain(X).assign(SampleID=ids.astype(str))
    data = prepare(y, x[::-1])
    assert (list(data.responses), list(data.individuals)) == (list(Y), list(ids))
    assert data.x["age"].tolist() == X["age"].tolist()


@pytest.mark.parametrize(("in_y", "in_x"), [("tube", "tube"), ("patient", "tube"), ("tube", "patient")])
def test_the_other_table_reveals_an_id_of_any_name(in_y, in_x, recwarn):
    ids = np.random.default_rng(0).choice(10**6, N, replace=False)
    y, x = (t.set_axis(pd.Index(ids, name=name)).reset_index() for t, name in ((Y, in_y), (X, in_x)))
    data = prepare(y, plain(x[::-1]))
    assert len(recwarn) == (in_y != in_x)
    assert list(data.responses) == list(Y)
    assert data.x.to_dict("list") == X.to_dict("list")


def test_genes_that_sound_like_ids_are_responses():
    counts = pd.DataFrame(np.random.default_rng(1).poisson(20, (N, 3)), columns=["BID", "ID1", "PID"])
    assert list(prepare(counts).responses) == list(counts)


def test_the_integer_index_aligns_as_in_pandas():
    assert prepare(plain(Y), plain(X)[::-1]).x["age"].tolist() == X["age"].tolist()


def test_numeric_ids_are_not_mistaken_for_the_other_tables_row_numbers():
    with pytest.warns(UserWarning, match="matched by position"):
        data = prepare(plain(Y).assign(id=np.arange(N)[::-1]), plain(X))
    assert data.x["age"].tolist() == X["age"].tolist()


def test_roles():
    mapping = {"AKT": ["purity"], "Müller, B": [], "TP53": "purity"}
    data = prepare(Y, X.assign(age=np.nan), covariates_of=mapping, adjust_for="sex")
    assert (list(data.x), data.covariates_of, data.adjust_for) == (["sex", "purity"], ((1,), (), (1,)), (0,))
    assert prepare(Y, X, adjust_for=["age"]).covariates_of == ((0, 2),) * 3


def test_a_response_left_out_of_the_map_has_no_covariates(tmp_path):
    (tmp_path / "map.csv").write_text(
        'Response;Covariate\nAKT;age\nAKT;sex\n"Müller, B";\n', encoding="utf-8"
    )
    with pytest.warns(UserWarning, match="leaves out 'TP53':"):
        assert prepare(Y, X, covariates_of=tmp_path / "map.csv").covariates_of == ((0, 1), (), ())


def test_two_responses_may_have_equal_covariates():
    mapping = {"AKT": "age", "Müller, B": "again", "TP53": []}
    assert prepare(Y, X.assign(again=X["age"]), covariates_of=mapping).x.shape == (N, 2)


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA, "", "NA", "[Not Available]", "#N/A"])
def test_missing_values_are_counted_or_dropped(blank):
    y, x = with_cell(Y, "AKT", blank), with_cell(with_cell(X, "sex", blank), "sex", blank, row=5)
    with pytest.raises(InputError, match=r"1 in column 'AKT'.*'P003'.*2 in column 'sex'.*drop 2 of 24"):
        prepare(y, x)
    with pytest.warns(UserWarning, match="Dropped 2 of 24"):
        assert_same(prepare(y, x, missing="drop"), prepare(*(t.drop(["P003", "P005"]) for t in (Y, X))))


def test_unmatched_individuals_can_be_dropped():
    with pytest.warns(UserWarning, match=r"Dropped 3 .*'P023'.*'P000', 'P001'"):
        assert_same(prepare(Y[2:], X[:-1], missing="drop"), prepare(Y[2:-1], X[2:-1]))


def test_none_and_minus_are_categories_among_words():
    x = X.assign(treatment=["None", "drug", "-"] * 8, dose=pd.Categorical([1, 2] * 12, categories=[3, 2, 1]))
    data = prepare(Y, x)
    assert list(data.x["treatment"].cat.categories) == ["-", "None", "drug"]
    assert list(data.x["dose"].cat.categories) == ["2", "1"]


REFUSED = {
    r"'AKT'.*infinite.*'P003'": {"y": with_cell(Y, "AKT", -np.inf)},
    r"'purity'.*infinite": {"x": with_cell(X, "purity", np.inf)},
    r"'AKT'.*too large": {"y": with_cell(Y, "AKT", 1e200)},
    r"'TP53'.*'high' in row 'P003'": {"y": with_cell(Y, "TP53", "high")},
    r"'AKT'.*'<0.1' in row 3": {"y": plain(with_cell(Y, "AKT", "<0.1")), "x": None},
    r"'sex' of the responses.*text": {"y": Y.assign(sex=X["sex"])},
    r"'age'.*'old' in row 'P003'": {"x": with_cell(X, "age", "old")},
    r"'note'.*24 categories": {"x": X.assign(note=Y.index + "!")},
    r"'day'.*datetime": {"x": X.assign(day=pd.date_range("2020", periods=N))},
    r"'AKT'.*complex": {"y": Y.astype({"AKT": complex})},
    r"1 in column 1": {"y": np.ma.masked_equal(Y.to_numpy(), Y.iat[0, 1])},
    r"Constant.*responses.*'TP53'": {"y": Y.assign(TP53=[0.3, 0.1 + 0.2] * 12)},
    r"Constant.*covariates.*'sex'": {"x": X.assign(sex="male")},
    r"'copy'.*duplicate.*'AKT'": {"y": Y.assign(copy=Y["AKT"])},
    r"'copy'.*duplicate.*'age'": {"x": X.assign(copy=X["age"])},
    r"'AKT' of the covariates.*duplicate.*responses": {"x": Y[["AKT"]]},
    r"Duplicate column names.*'AKT'": {"y": Y.set_axis(["AKT", "AKT", "B"], axis=1)},
    r"several levels": {"y": pd.concat({"a": Y}, axis=1)},
    r"at least 2 columns": {"y": Y[["AKT"]]},
    r"Too few individuals": {"y": Y[:2], "x": None},
    r"shape \(2, 3, 4\)": {"y": np.zeros((2, 3, 4))},
    r"Cannot make a table": {"y": [[1, 2], [3]]},
    r"24 rows .* but 23": {"x": X.to_numpy()[1:]},
    r"3 rows .* but 24.*transposed": {"y": Y.to_numpy().T},
    r"1 only in the responses.*'P000'.*--missing drop": {"x": X[1:]},
    r"24 only in.*Spell the IDs alike": {"x": X.rename(str.lower), "missing": "drop"},
    r"only counts its rows": {"y": plain(Y), "x": X.set_axis(range(1, N + 1)), "missing": "drop"},
    r"Repeated IDs in the covariates.*'P001'": {"x": X.rename({"P002": "P001"}).reset_index()},
    r"Repeated IDs in the responses.*'P001'": {"y": Y.rename({"P002": "P001"}), "x": None},
    r"IDs are missing.*rows 4": {"y": with_cell(Y.reset_index(), "patient", None)},
    r"'n' .*may be an ID": {"y": plain(Y).reset_index(names="n"), "x": None},
    r"'case_id' .*may be an ID": {"y": Y.assign(case_id=np.arange(N)[::-1] * 3)},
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


WARNED = {
    r"Wild outliers.*-999 in column 'AKT', row 'P003'": (with_cell(Y, "AKT", -999), X),
    r"Half or more.*'AKT'": (Y.assign(AKT=Y["AKT"].clip(lower=Y["AKT"].quantile(0.7))), X),
    r"'rare' are nearly constant": (Y, X.assign(rare=np.arange(N) == 2)),
    r"look alike: 'Male', 'male'": (Y, with_cell(X, "sex", "Male")),
    r"more responses \(24\) than individuals \(3\).*transposed": (Y.T.to_numpy() % 1.37, None),
    r"Only the responses.*by position": (Y, plain(X)),
    r"Column 0 .*may be an ID": (plain(Y).reset_index().to_numpy(), None),
}


@pytest.mark.parametrize("message", WARNED)
def test_doubtful_data_are_kept_with_a_warning_at_the_callers_line(message):
    y, x = WARNED[message]
    with pytest.warns(UserWarning, match=message) as caught:
        assert prepare(y, x).y.shape == y.shape
    assert caught[0].filename == __file__


@pytest.mark.usefixtures("recwarn")
def test_the_papers_exploding_design_is_kept_as_it_is():
    truth = simulate(100, 50, 5, design="paper", seed=0)
    np.testing.assert_array_equal(prepare(truth.y, truth.x).y, truth.y)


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

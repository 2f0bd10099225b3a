"""Finding the IDs, and pairing rows by them."""

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from tests.data.samples import CLEAN, N, X, Y, assert_same, plain, with_cell

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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


def test_unmatched_individuals_can_be_dropped():
    with pytest.warns(UserWarning, match=r"Dropped 3 .*'P023'.*'P000', 'P001'"):
        assert_same(prepare(Y[2:], X[:-1], missing="drop"), prepare(Y[2:-1], X[2:-1]))


@pytest.mark.parametrize("ids", [["007", "08", "9"], ["12345678901234567890", "2", "3"], [10, 7, 9]])
def test_ids_keep_their_spelling(saved, ids):
    path = saved(Y[:3].set_axis(pd.Index(ids, name="id")).to_csv())
    assert read_table(path).index.tolist() == ids


def test_the_id_column_can_be_named_or_denied(saved):
    path = saved(Y.set_axis(pd.RangeIndex(100, 124, name="tube")).to_csv())
    with pytest.raises(InputError, match=r"'tube'.*may be an ID.*--id-column"):
        prepare(path)
    for column in ("tube", 0):
        assert prepare(read_table(path, id_column=column)).individuals[0] == 100
    assert list(prepare(read_table(path, id_column=False)).responses) == ["tube", *Y]


@pytest.mark.usefixtures("recwarn")
@pytest.mark.parametrize("labels", [np.arange(1, 25), np.arange(24)[::-1]])
@pytest.mark.parametrize("name", [None, "id"])
def test_a_file_without_ids_is_matched_by_position(saved, labels, name):
    y, x = saved(Y.set_axis(pd.Index(labels, name=name)).to_csv(), "y"), saved(X.to_csv(index=False), "x")
    assert prepare(y, read_table(x), missing="drop").x["age"].tolist() == X["age"].tolist()


@pytest.mark.parametrize("first", [0, 1])
def test_unnamed_row_numbers_in_both_files_are_ids(saved, first):
    y, x = (table.set_axis(range(first, first + len(Y))) for table in (Y, X))
    assert (
        prepare(saved(y.to_csv(), "y"), saved(x[::-1].to_csv(), "x")).x["age"].tolist() == X["age"].tolist()
    )


REFUSED = {
    r"24 rows .* but 23": {"x": X.to_numpy()[1:]},
    r"3 rows .* but 24.*transposed": {"y": Y.to_numpy().T},
    r"1 only in the responses.*'P000'.*--missing drop": {"x": X[1:]},
    r"24 only in.*Spell the IDs alike": {"x": X.rename(str.lower), "missing": "drop"},
    r"only counts its rows": {"y": plain(Y), "x": X.set_axis(range(1, N + 1)), "missing": "drop"},
    r"Repeated IDs in the covariates.*'P001'": {"x": X.rename({"P002": "P001"}).reset_index()},
    r"Repeated IDs in the responses.*'P001'": {"y": Y.rename({"P002": "P001"}), "x": None},
    r"IDs are missing.*rows 4": {"y": with_cell(Y.reset_index(), "patient", None)},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_the_cause(message):
    with pytest.raises(InputError, match=message):
        prepare(**{"y": Y, "x": X, **REFUSED[message]})

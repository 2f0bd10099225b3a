"""Finding the column of IDs."""

import warnings

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.new_rows import new_data
from tests.data.samples import CLEAN, N, X, Y, assert_same, plain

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


SPARSE = np.random.default_rng(0).choice(9000, N, replace=False)
KINDS = {
    "sparse": SPARSE,
    "from one": SPARSE.argsort() + 1,
    "from 1001": SPARSE.argsort() + 1001,
    "negative": -SPARSE,
    "floats": SPARSE * 1.0,
    "decimals": SPARSE + 0.5,
    "padded": [f"{number:05}" for number in SPARSE],
    "text": [f"m{number}" for number in SPARSE],
    "categorical": pd.Categorical([f"m{number}" for number in SPARSE]),
    "dates": pd.to_datetime(SPARSE, unit="D"),
}


@pytest.mark.parametrize("places", [(3, 3), (0, 2), (1, 0)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_an_id_of_any_type_is_found_wherever_it_stands(saved, kind, places):
    warnings.filterwarnings("ignore", "Column 'mouse'.*taken as IDs")
    y, x = plain(Y), plain(X)
    for table, place in zip((y, x), places, strict=True):
        table.insert(place, "mouse", KINDS[kind])
    x = plain(x[::-1])
    files = saved(y.to_csv(index=False), "y"), saved(x.to_csv(index=False), "x")
    for given in ((y, x), files, (files[0], x)):
        data = prepare(*given)
        assert list(data.responses) == list(Y)
        assert data.x.to_dict("list") == X.to_dict("list")
    assert new_data(data, y[:2], plain(x[-2:]))[1]["age"].tolist() == X["age"][:2].tolist()


def test_ids_under_two_names_are_taken_aloud():
    y, x = plain(Y).assign(tube=SPARSE), plain(plain(X).assign(vial=SPARSE)[:1:-1])
    with pytest.warns(UserWarning, match="'tube'.*taken as IDs|Dropped 2"):
        data = prepare(y, x, missing="drop")
    assert (list(data.individuals), data.x["age"].tolist()) == (list(SPARSE[2:]), X["age"][2:].tolist())


def test_numbers_that_may_be_ids_or_ranks_are_doubted():
    y, x = plain(Y).assign(animal=SPARSE.argsort() + 1), plain(X).assign(order=np.arange(N) + 1)
    with pytest.warns(UserWarning, match="'animal'.*'order'.*same values.*--id-column"):
        assert list(prepare(y, x).responses) == list(y)


@pytest.mark.parametrize("n", [6, 12, 40])
@pytest.mark.parametrize("mean", [3, 15, 200, 1e5])
def test_counts_of_the_same_genes_are_no_ids(recwarn, n, mean):
    rng = np.random.default_rng(n)
    y, x = (pd.DataFrame(rng.poisson(mean, (n, 5))).add_prefix("g") for _ in range(2))
    data = prepare(y, x)
    assert (list(data.responses), list(data.x)) == (list(y), list(x))
    assert not [warning for warning in recwarn if "taken as IDs" in str(warning.message)]


def test_two_tables_of_ranks_have_no_ids():
    rng = np.random.default_rng(0)
    y, x = (pd.DataFrame(rng.normal(size=(N, 3)), columns=list("abc")).rank() for _ in range(2))
    assert prepare(y, x).x.to_dict("list") == x.to_dict("list")


def test_a_column_of_text_labels_the_responses_wherever_it_stands():
    assert list(prepare(plain(Y).assign(who=Y.index)).individuals) == list(Y.index)


@pytest.mark.parametrize("place", [0, 2])
def test_a_count_named_index_is_data(saved, place):
    y, x, rng = plain(Y), plain(X), np.random.default_rng(0)
    y.insert(place, "index", rng.poisson(20, N))
    x.insert(place, "index", rng.poisson(40, N))
    data = prepare(saved(y.to_csv(index=False)), x)
    assert (list(data.responses), list(data.x)) == (list(y), list(x))


def test_an_index_of_different_counts_is_data_with_a_warning():
    with pytest.warns(UserWarning, match="'index'.*may be an ID.*fitted as data"):
        assert "index" in prepare(Y.set_axis(SPARSE).reset_index()).responses


@pytest.mark.parametrize("rows", [np.arange(N), SPARSE.argsort(), np.sort(SPARSE)])
def test_row_numbers_named_index_are_ids(rows):
    assert list(prepare(Y.set_axis(rows).reset_index()).individuals) == list(rows)


def test_a_leading_category_is_never_refused_as_repeated_ids():
    with pytest.raises(InputError, match=r"'sex' of the responses.*belongs in the covariates"):
        prepare(plain(X).assign(sex=np.resize(["F", "M", "X"], N)))
    y, x = plain(Y)[:3], plain(X)[:3]
    y.insert(0, "Sex", ["F", "M", "F"])
    np.testing.assert_array_equal(new_data(CLEAN, y, x)[0], Y[:3])


CLINICAL = "#Patient\tSample\tSex\tAge\tPurity\n" * 2 + "#STRING\tSTRING\tSTRING\tNUMBER\tNUMBER\n"


@pytest.mark.parametrize(
    "notes", ["", "#1\t1\t1\t1\t1\n", "#PATIENT\tSAMPLE\tSAMPLE\tSAMPLE\tSAMPLE\n#1\t1\t1\t1\t1\n"]
)
@pytest.mark.parametrize("samples_each", [1, 1.2, 2, 4])
def test_a_clinical_file_is_matched_by_sample(saved, notes, samples_each):
    x = X.rename_axis("SAMPLE_ID").reset_index()
    x.insert(0, "PATIENT_ID", [f"person-{k // samples_each:.0f}" for k in range(N)])
    path = saved(CLINICAL + notes + x[::-1].to_csv(sep="\t", index=False))
    for given in (path, read_table(path), x):
        assert_same(prepare(Y, given), CLEAN)


def test_a_clinical_file_is_matched_by_patient_unless_one_has_two_samples():
    x = X.rename_axis("PATIENT_ID").reset_index()
    x.insert(0, "SAMPLE_ID", X.index + "-01")
    assert_same(prepare(Y, x[::-1]), CLEAN)
    with pytest.raises(InputError, match=r"Repeated IDs.*'PATIENT_ID'.*'P001'"):
        prepare(Y, x.replace({"P002": "P001", "P003": "P001"}))


def test_the_users_choice_of_ids_stands(saved):
    path = saved(X.assign(tube=X.index + "t").to_csv())
    with pytest.raises(InputError, match="IDs do not match"):
        prepare(Y, read_table(path, id_column="tube"))

"""Pairing the rows of two tables."""

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from tests.data.samples import N, X, Y, assert_same, plain, with_cell

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_integer_ids_match_across_types():
    ids = np.arange(N) * 7 + 100
    y, x = plain(Y).assign(SampleID=ids), plain(X).assign(SampleID=ids.astype(str))
    data = prepare(y, x[::-1])
    assert (list(data.responses), list(data.individuals)) == (list(Y), list(ids))
    assert data.x["age"].tolist() == X["age"].tolist()


def test_the_integer_index_aligns_as_in_pandas():
    y, x = plain(Y).sort_values("AKT"), plain(X).sort_values("purity")
    assert prepare(y, x).x["age"].tolist() == plain(X)["age"][y.index].tolist()


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", [None, "index", "X"])
def test_row_numbers_that_re_pair_a_sorted_table_are_doubted(first, name):
    y, x = (table.set_axis(pd.RangeIndex(first, first + N, name=name)) for table in (Y, X))
    for pair in ((y.sort_values("AKT"), x), (y, x.sort_values("age"))):
        with pytest.warns(UserWarning, match="re-paired by their row numbers.*reset_index"):
            assert prepare(*pair).x.sort_index()["age"].tolist() == X["age"].tolist()
    prepare(y.sort_values("AKT").rename_axis("mouse"), x.rename_axis("mouse"))  # IDs raise no doubt


def test_a_sorted_table_beside_a_file_without_ids_is_doubted(saved):
    y, x = plain(Y).sort_values("AKT"), saved(X.to_csv(index=False))
    with pytest.warns(UserWarning, match="responses.*out of order.*by position.*sort_index"):
        prepare(y, x)
    prepare(y.sort_index(), x)
    prepare(y, plain(X).to_numpy()[y.index])


def test_ids_in_two_columns_that_stand_in_different_orders_are_doubted():
    seats = {"cage": np.arange(N) // 5, "seat": np.arange(N) % 5}
    y, x = plain(Y).assign(**seats), plain(X).assign(**seats)[::-1].reset_index(drop=True)
    with pytest.warns(UserWarning, match="'cage'.*same values in different orders"):
        prepare(y, x)


@pytest.mark.parametrize("cut", [slice(12), slice(15), slice(None)])
def test_tcga_samples_find_their_patients(cut):
    barcodes = pd.Index([f"TCGA-05-{4200 + k}-01A-11R" for k in range(N)])
    y, x = Y.set_axis(barcodes.str.replace("-", ".")), X.set_axis(barcodes.str[cut])
    with pytest.warns(UserWarning, match="TCGA barcodes"):
        data = prepare(y, x[::-1])
    assert (list(data.individuals), data.x["age"].tolist()) == (list(y.index), X["age"].tolist())


@pytest.mark.parametrize(
    "in_both", [[], ["LOCAL_PATIENT_1"], ["LOCAL_PATIENT_1", "LOCAL_PATIENT_2"]], ids=len
)
def test_other_ids_do_not_stop_barcodes_from_matching(in_both):
    patients = [f"TCGA-05-{4200 + k}" for k in range(N - 2)]
    y = Y[: N - 2 + len(in_both)].set_axis([f"{patient}-01" for patient in patients] + in_both)
    x = X.set_axis([*patients, "LOCAL_PATIENT_1", "LOCAL_PATIENT_2"])
    with pytest.warns(UserWarning, match="TCGA barcodes|Dropped"):
        data = prepare(y, x[::-1], missing="drop")
    assert data.x["age"].tolist() == X["age"][: len(y)].tolist()


def test_a_patient_with_two_samples_is_matched_to_neither():
    patients = [f"TCGA-05-{4200 + k}" for k in range(N - 1)]
    x = X.set_axis([*(f"{patient}-01" for patient in patients), f"{patients[0]}-11"])
    with (
        pytest.warns(UserWarning, match="TCGA barcodes"),
        pytest.raises(InputError, match=r"1 only in the resp.*4200"),
    ):
        prepare(Y[:-1].set_axis(patients), x)


def test_numeric_ids_are_not_mistaken_for_the_other_tables_row_numbers():
    with pytest.warns(UserWarning, match="matched by position"):
        data = prepare(plain(Y).assign(id=np.arange(N)[::-1]), plain(X))
    assert data.x["age"].tolist() == X["age"].tolist()


def test_unmatched_individuals_can_be_dropped():
    with pytest.warns(UserWarning, match=r"Dropped 3 .*'P023'.*'P000', 'P001'"):
        assert_same(prepare(Y[2:], X[:-1], missing="drop"), prepare(Y[2:-1], X[2:-1]))


@pytest.mark.usefixtures("recwarn")
@pytest.mark.parametrize("labels", [np.arange(1, 25), np.arange(24)[::-1]])
@pytest.mark.parametrize("name", [None, "id"])
def test_a_file_without_ids_is_matched_by_position(saved, labels, name):
    y, x = saved(Y.set_axis(pd.Index(labels, name=name)).to_csv(), "y"), saved(X.to_csv(index=False), "x")
    assert prepare(y, read_table(x), missing="drop").x["age"].tolist() == X["age"].tolist()


@pytest.mark.parametrize("first", [0, 1])
def test_unnamed_row_numbers_in_both_files_are_ids(saved, first):
    y, x = (table.set_axis(range(first, first + len(Y))) for table in (Y, X))
    with pytest.warns(UserWarning, match="re-paired"):
        data = prepare(saved(y.to_csv(), "y"), saved(x[::-1].to_csv(), "x"))
    assert data.x["age"].tolist() == X["age"].tolist()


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

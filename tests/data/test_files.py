"""Encodings, separators, sheets and paths."""

import unicodedata

import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data import files
from qdagx_torch.data.dataset import prepare
from tests.data.samples import X, Y, assert_same, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("tumour purity\n1,5\n2,25\n3,5\n", [1.5, 2.25, 3.5]),
        ("tumour stage\nstage 1\nstage 2\nstage 1\nstage 2\n", ["stage 1", "stage 2"] * 2),
    ],
)
def test_a_lone_column_is_not_split(saved, text, values):
    assert read_table(saved(text)).to_dict("list") == {text.splitlines()[0]: values}


def test_a_lone_column_may_be_aligned_with_spaces(saved):
    assert read_table(saved(" dose (mg)\n      1.5\n      NaN\n    12.25\n")).count().to_dict() == {
        "dose (mg)": 2
    }


def test_commas_in_every_row_name_do_not_split_a_table_from_r(saved):
    table = Y.rename("lung, {}".format).rename_axis(None)
    pd.testing.assert_frame_equal(read_table(saved(table.to_csv(sep="\t", index_label=False))), table)


def test_other_encodings(saved):
    with pytest.warns(UserWarning, match="Windows-1252.*Müller"):
        assert list(read_table(saved(Y.to_csv().encode("cp1252")))) == list(Y)
    russian = Y.rename(columns={"Müller, B": "белок"})
    assert list(read_table(saved(russian.to_csv().encode("cp1251")), encoding="cp1251")) == list(russian)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_is_the_same_in_any_number_of_pieces(saved, monkeypatch, encoding):
    monkeypatch.setattr(files, "_CHUNK", 50)
    text = unicodedata.normalize("NFD", Y.to_csv(lineterminator="\r\n")).rstrip()
    pd.testing.assert_frame_equal(read_table(saved(text.encode(encoding))), Y)


def test_sheets(saved):
    path = saved(workbook({"proteins": Y, "clinical": X}))
    with pytest.raises(InputError, match=r"'proteins', 'clinical'.*--sheet"):
        read_table(path)
    assert_same(
        prepare(read_table(path, sheet="proteins"), read_table(path, sheet="clinical")), prepare(Y, X)
    )


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=f"Cannot read .*{path.name}"):
            read_table(path)

"""Files as people save them give the clean table, or a message that names the cause."""

import bz2
import csv
import gzip
import lzma
import unicodedata
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from tests.data.samples import X, Y, assert_same, parquet, workbook, zipped

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHARED = Path(__file__).parents[3] / "shared" / "data"


def grouped(frame):
    return frame.map(lambda cell: f"{cell:,.4f}" if isinstance(cell, float) else cell)


def numbered(frame):
    return frame.reset_index().set_axis(range(1, len(frame) + 1))


SAME = {
    "clean": lambda t: t.to_csv(),
    "semicolon": lambda t: t.to_csv(sep=";"),
    "tab": lambda t: t.to_csv(sep="\t"),
    "bar": lambda t: t.to_csv(sep="|"),
    "space": lambda t: t.to_csv(sep=" "),
    "decimal comma": lambda t: t.to_csv(sep=";", decimal=","),
    "decimal comma with tabs": lambda t: t.to_csv(sep="\t", decimal=","),
    "decimal comma in quotes": lambda t: t.to_csv(decimal=","),
    "thousands": lambda t: grouped(t).to_csv(),
    "minus sign": lambda t: t.to_csv().replace("-", "\N{MINUS SIGN}"),
    "declared separator": lambda t: "sep=;\n" + t.to_csv(sep=";"),
    "all quoted": lambda t: t.to_csv(quoting=csv.QUOTE_ALL),
    "padded": lambda t: t.to_csv(sep=";").replace(";", " ; "),
    "windows line ends": lambda t: t.to_csv(lineterminator="\r\n"),
    "mac line ends": lambda t: t.to_csv(lineterminator="\r"),
    "bom": lambda t: t.to_csv().encode("utf-8-sig"),
    "utf-16": lambda t: t.to_csv(sep="\t").encode("utf-16"),
    "utf-16 without bom": lambda t: t.to_csv().encode("utf-16-be"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t.to_csv()),
    "titles": lambda t: "Lung study, batch 2\nExported 2024,,,\n\n" + t.to_csv(),
    "comments": lambda t: "# made by hand\n" + t.to_csv() + "# end\n",
    "cBioPortal": lambda t: "#ID,a,b,c\n#STRING,NUMBER,NUMBER,NUMBER\n#1,1,1,1\n" + t.to_csv(),
    "empty rows": lambda t: t.to_csv(lineterminator="\n,,,\n\n"),
    "empty columns": lambda t: "".join(f",{line},,\n" for line in t.to_csv().splitlines()),
    "unnamed IDs": lambda t: t.rename_axis(None).to_csv(),
    "unnamed IDs below a title": lambda t: "Lung study\n" + t.rename_axis(None).to_csv(),
    "write.table": lambda t: t.rename_axis(None).to_csv(sep="\t").lstrip("\t"),
    "row numbers before the IDs": lambda t: numbered(t).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "IDs last": lambda t: t.assign(patient=t.index).to_csv(index=False),
    "gzip": lambda t: gzip.compress(t.to_csv().encode()),
    "bzip2": lambda t: bz2.compress(t.to_csv().encode()),
    "xz": lambda t: lzma.compress(t.to_csv().encode()),
    "zip": lambda t: zipped(t.to_csv()),
    "xlsx": lambda t: workbook({"data": t}),
    "xlsx offset": lambda t: workbook({"data": t}, startrow=2, startcol=1),
    "xlsx with notes": lambda t: workbook({"notes": pd.DataFrame(index=["Read me"]), "data": t}),
    "parquet": parquet,
    "parquet with an ID column": lambda t: parquet(t.reset_index()),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_data(saved, form):
    y, x = saved(SAME[form](Y), "y"), saved(SAME[form](X[::-1]), "x")
    assert_same(prepare(y, str(x)), prepare(Y, X))


@pytest.mark.parametrize("form", ["clean", "unnamed IDs", "unnamed IDs below a title", "write.table"])
@pytest.mark.parametrize("column", ["sex", "purity"])
def test_a_single_covariate_keeps_its_header(saved, form, column):
    assert_same(prepare(Y, saved(SAME[form](X[[column]]))), prepare(Y, X[[column]]))


def test_a_note_below_the_table_is_skipped_aloud(saved):
    with pytest.warns(UserWarning, match="line 26: 'Source: the lung study'"):
        assert read_table(saved(Y.to_csv() + "Source: the lung study\n")).shape == Y.shape


@pytest.mark.parametrize("columns", [["sex", "age"], ["age", "sex", "purity"], ["purity", "age"]], ids=str)
@pytest.mark.parametrize("label", ["", "-", "Units"])
@pytest.mark.parametrize("blank", ["", "-", "m/f"])
def test_a_row_of_units_is_named_as_such(saved, columns, label, blank):
    units = pd.DataFrame({"sex": blank, "age": "years", "purity": "1"}, pd.Index([label], name="patient"))
    with pytest.raises(InputError, match=r"Line 2 .*row of units.*'years'"):
        read_table(saved(pd.concat([units, X])[columns].to_csv()))


def test_a_first_individual_below_every_limit_is_no_row_of_units(saved):
    with pytest.raises(InputError, match="limit of detection"):
        prepare(saved("id,a,b\nP1,<LOD,<LOD\nP2,1.5,2.5\nP3,2.5,1.5\nP4,3.5,0.5\n"))


@pytest.mark.parametrize(
    ("late", "message"),
    [("P,1.5", "Line 502 .* has 2 cells"), ("P,1,5,2", "Line 502 .* has 4"), ("id,a,b", "again in line 502")],
)
def test_faults_far_down_a_file_are_found(saved, late, message):
    rows = [f"P{k},{k}.5,2.25" for k in range(500)]
    with pytest.raises(InputError, match=message):
        read_table(saved("\n".join(["id,a,b", *rows, late, "Q,1.5,2.5"])))


def test_ids_far_down_a_file_keep_their_spelling(saved):
    ids = [f"P{k}" for k in range(1024)] + [f"{k:05}" for k in range(99)]  # pandas types 1,024 rows at a time
    table = pd.DataFrame(0.5, pd.Index(ids, name="id"), [f"g{k}" for k in range(600)])
    assert list(read_table(saved(table.to_csv())).index) == ids


@pytest.mark.parametrize(
    ("table", "index"), [(Y, True), (Y, False), (X, True), (Y.round().astype(int), False)]
)
def test_a_file_without_a_header_keeps_its_first_row(saved, table, index):
    path = saved(table.to_csv(header=False, index=index))
    with pytest.raises(InputError, match=r"no header.*--no-header"):
        read_table(path)
    found = read_table(path, header=False)
    assert found.to_numpy().tolist() == table.to_numpy().tolist()
    assert list(found.columns) == [0, 1, 2]
    assert list(found.index) == list(table.index if index else range(len(table)))


@pytest.mark.parametrize("names", [[0, 1, 2], [1017, 5290, 7157]])
@pytest.mark.parametrize("index", [True, False])
def test_whole_numbers_above_measurements_are_names(saved, names, index):
    found = read_table(saved(Y.set_axis(names, axis=1).to_csv(index=index)))
    assert list(found) == [*map(str, names)]
    assert len(found) == len(Y)


def test_header_can_be_insisted_on(saved):
    found = read_table(saved("400.5,410.5\n1.5,2.5\n3.5,4.5\n"), header=True)
    assert found.to_dict("list") == {"400.5": [1.5, 3.5], "410.5": [2.5, 4.5]}


SPECTRA = Y.set_axis([400.5, 410.5, 420.5], axis=1).rename_axis(None)


@pytest.mark.parametrize("header", [True, None])
@pytest.mark.parametrize("rows", [SPECTRA, SPECTRA.reset_index(drop=True)], ids=["IDs", "row numbers"])
@pytest.mark.parametrize("form", ["clean", "titles", "comments", "write.table", "decimal comma", "xlsx"])
def test_wavelengths_are_names(saved, form, rows, header):
    found = read_table(saved(SAME[form](rows)), header=header)
    assert [name.replace(",", ".") for name in found] == ["400.5", "410.5", "420.5"]
    assert list(found.index) == list(rows.index)
    np.testing.assert_array_equal(found, rows)


def test_a_header_of_numbers_with_a_gap_is_not_skipped(saved):
    with pytest.raises(InputError, match=r"Column 2 .* no name in line 1"):
        read_table(saved("400.5,,420.5\n1.5,2.5,1\n3.5,4.5,2\n5.5,6.5,3\n"), header=True)


@pytest.mark.parametrize("corner", [None, "Wavelength (nm)", "m/z"])
def test_wavelengths_in_rows_are_no_individual(saved, corner):
    found = read_table(saved(SPECTRA.T.rename_axis(corner).to_csv()), transpose=True)
    assert (list(found), list(found.index)) == (["400.5", "410.5", "420.5"], list(Y.index))


def test_transposed_files(saved):
    y, x = saved(Y.T.to_csv(), "y"), saved(X.T.to_csv(), "x")
    assert_same(prepare(read_table(y, transpose=True), read_table(x, transpose=True)), prepare(Y, X))
    with pytest.raises(InputError, match=r"looks transposed.*--transpose"):
        prepare(y, X)
    with pytest.raises(InputError, match=r"'gene'.*--transpose"):
        prepare(saved(Y.T.rename_axis("gene").to_csv()))
    with pytest.raises(InputError, match=r"'Entrez_Gene_Id'.*no individual"):
        prepare(read_table(saved(Y.T.assign(Entrez_Gene_Id=[1, 2, 3]).to_csv()), transpose=True))


REFUSED = {
    "": "is empty",
    "a,b\n": "lacks the header or the data",
    "a,b\n1.5,2\n3\n4,5\n6,7\n": r"Line 3 .* has 1 cells",
    "a,b\n1.5,2\n3,5,4\n4,5\n6,7\n": r"Line 3 .* has 3 cells",
    'a,b\n1.5,2\n"3,4\n4,5\n6,7\n8,9\n': r"line 3 .*quote is not closed",
    "a,,c\n1.5,2,3\n4,5,6\n": r"Column 2 .* no name",
    "a,b\n1.5,2\na,b\n3,4\n5,6\n": "comes again in line 3",
    "a,b\nmg,kg\n1.5,2\n3,4\n5,6\n": "Line 2 .*units",
    "a,a\n1.5,2\n3,4\n5,7\n": "Duplicate column names.*'a'",
    "a;b\n1.5;2\n3,5;4\n5;7\n": "mixes decimal marks",
    "a,b,c\n1.5 mg,2,1\n3.5 mg,4,3\n5.1 mg,7,2\n": r"Column 'a'.*'1.5 mg'",
    "a,b\n20%,2\n0.3,4\n40%,7\n": r"Column 'a'.*mixes percentages.*'40%' and '0.3'",
    'id,a,b\nP1,"x, y",2\nP2,"x, y"\nP3,"x, z",2\nP4,z,1\n': "Line 3 .* has 2 cells",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\x00\x00": "not a table.*Save it as",
    gzip.compress(Y.to_csv().encode(), mtime=0)[:-20]: "cut short",
    b"PK\x03\x04 and no more": "cut short",
    pd.concat([Y, Y.sum().to_frame("Total").T]).to_csv(): "'Total'.*no individual",
    pd.concat([Y, Y.sum().to_frame().T]).to_csv(index=False): "last row.*total",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=REFUSED.values())
def test_faulty_files_are_refused_with_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        prepare(saved(content))


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"header": 0}, {"id_column": "nobody"}, {"sheet": "first"}, {"encoding": "klingon"}],
)
def test_bad_options_are_named(saved, options):
    with pytest.raises(InputError, match=str(*options.values())):
        read_table(saved(Y.to_csv()), **options)


CELLS = st.sampled_from(["", "1", "2", "0.5", "1,5", "NA", "a", "b", "id", "#", '"', "a b c", "-3e2"])


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(st.lists(CELLS, max_size=4), max_size=7),
    st.sampled_from(",;\t "),
    st.sampled_from([None, True, False]),
    st.booleans(),
)
def test_any_text_gives_finite_data_or_an_input_error(tmp_path_factory, rows, separator, header, transpose):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(map(separator.join, rows)))
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            data = prepare(read_table(path, header=header, transpose=transpose))
    except InputError:
        return
    assert np.isfinite(data.y).all()


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public data sets are not in ../shared/data")
def test_the_public_data_pass_without_a_warning():
    luad = SHARED / "luad"
    data = prepare(luad / "responses.csv", luad / "covariates.csv", covariates_of=luad / "covariates_of.csv")
    assert (data.y.shape, data.x.shape) == ((306, 67), (306, 198))
    bare = read_table(SHARED / "LUAD_Data" / "protein_RPPA.csv", header=False)
    np.testing.assert_allclose(bare, data.y)
    assert prepare(SHARED / "sachs" / "responses.csv").y.shape == (853, 11)
    assert prepare(SHARED / "tunnel" / "responses.csv").y.shape == (2000, 20)

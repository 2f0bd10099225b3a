"""Matrices of genes by samples, as their repositories publish them."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.new_rows import new_data
from tests.data.samples import N, X, Y, assert_same

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENES = ["AKT1", "MTOR", "TP53"]
TCGA = [f"TCGA-05-{4200 + k}-01" for k in range(N)]
PLAIN = Y.set_axis(GENES, axis=1)
BARCODED = PLAIN.set_axis(TCGA)


def matrix(table, corner, **annotations):
    frame = table.T.rename_axis(corner)
    return pd.concat([pd.DataFrame(annotations, frame.index), frame], axis=1).rename_axis(corner)


def tsv(table, corner, **annotations):
    return matrix(table, corner, **annotations).to_csv(sep="\t")


def gct13(table, counts=f"3\t{N}\t2\t2"):
    header, body = tsv(table, "id", pr_gene_id=[207, 2475, 7157], title="a, b").split("\n", 1)
    return (
        f"#1.3\n{counts}\n{header}\ndose\tna\tna"
        + "\t0.5" * N
        + "\ncell\t-666\t"
        + "\tA549" * N
        + f"\n{body}"
    )


def geo(table):
    notes = (
        '!Series_title\t"The 5" end, again"\n!Series_summary\t"Open\n\n'
        + '!Series_contributor\t"A,,B"\n' * 150
    )
    samples = "!Sample_title" + '\t"dose: 1"' * N + "\n"
    body = matrix(table, "ID_REF").to_csv(sep="\t", quoting=csv.QUOTE_NONNUMERIC)
    return f"{notes}{samples}!series_matrix_table_begin\n{body}!series_matrix_table_end\n"


PUBLISHED = {
    "GCT 1.2": lambda t: f"#1.2\n3\t{N}\n" + tsv(t, "Name", Description=["na", "a kinase", ""]),
    "GCT 1.2 with numbers for descriptions": lambda t: f"#1.2\n3\t{N}\n" + tsv(t, "NAME", x=[1, 2, 3]),
    "GCT 1.2 from a spreadsheet": lambda t: (
        f"#1.2{',' * (N + 1)}\r\n3,{N}{',' * N}\r\n" + matrix(t, "Name", Description="na").to_csv()
    ),
    "GCT 1.3": gct13,
    "GCT 1.3 without annotations": lambda t: f"#1.3\n3\t{N}\t0\t0\n" + tsv(t, "id"),
    "GEO": geo,
    "GEO in gzip": lambda t: gzip.compress(geo(t).replace("\n", "\r\n").encode()),
    "cBioPortal": lambda t: tsv(t, "Hugo_Symbol", Entrez_Gene_Id=[207, None, 7157]),
    "cBioPortal with Entrez IDs first": lambda t: tsv(
        t.set_axis([207, 2475, 7157], axis=1), "Entrez_Gene_Id", Hugo_Symbol=GENES
    ),
    "cBioPortal with symbols only": lambda t: "#version 1\n" + tsv(t, "Hugo_Symbol"),
    "cBioPortal copy numbers": lambda t: tsv(t, "Hugo_Symbol", Entrez_Gene_Id=1, Cytoband="1p36"),
    "cBioPortal proteins": lambda t: tsv(t, "Composite.Element.REF"),
    "cBioPortal assay": lambda t: tsv(t, "ENTITY_STABLE_ID", NAME="a", PHOSPHOSITE=["S1", "T2", "Y3"]),
    "cBioPortal with row numbers": lambda t: matrix(t, "Hugo_Symbol").reset_index().to_csv(),
    "Firehose": lambda t: tsv(t, "Hybridization REF").replace("\n", "\ngene_id" + "\tcount" * N + "\n", 1),
}
BY_ACCESSION = {
    "Xena": lambda t: tsv(t, "sample"),
    "Xena proteins": lambda t: tsv(t, "Sample_description"),
    "GISTIC": lambda t: tsv(t, "Gene Symbol", **{"Locus ID": [1, 2, 3], "Cytoband": "1p36"}),
    "write.csv": lambda t: matrix(t, None).to_csv(),
    "write.table": lambda t: tsv(t, None).lstrip("\t"),
}
CASES = [(form, PLAIN) for form in PUBLISHED] + [(form, BARCODED) for form in PUBLISHED | BY_ACCESSION]


@pytest.mark.parametrize(("form", "table"), CASES, ids=[f"{form} {t.index[0]}" for form, t in CASES])
def test_a_published_matrix_is_turned_once(saved, form, table):
    path, x = saved((PUBLISHED | BY_ACCESSION)[form](table)), X.set_axis(table.index)
    pd.testing.assert_frame_equal(read_table(path), table.rename_axis("id"))
    pd.testing.assert_frame_equal(read_table(path, transpose=True), table.rename_axis("id"))
    data = prepare(read_table(path, transpose=True), x[::-1])
    assert_same(data, prepare(table, x))
    np.testing.assert_array_equal(new_data(data, path, x)[0], table)


def test_a_matrix_may_hold_the_covariates_or_one_new_sample(saved):
    data = prepare(BARCODED, saved(tsv(X.set_axis(TCGA)[::-1], "sample")))
    assert_same(data, prepare(BARCODED, X.set_axis(TCGA)))
    one = new_data(prepare(BARCODED), saved(tsv(BARCODED[:1], "sample")), None)
    np.testing.assert_array_equal(one[0], BARCODED[:1])


def test_xena_needs_no_accessions_if_rows_and_columns_agree(saved):
    assert list(read_table(saved(tsv(PLAIN, "sample")))) == GENES


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize("form", ["cBioPortal", "cBioPortal proteins", "Xena", "write.csv"])
def test_a_dataframe_of_genes_by_samples_is_turned_aloud(form, index_col):
    text = io.StringIO((PUBLISHED | BY_ACCESSION)[form](BARCODED))
    frame = pd.read_csv(text, sep="," if form == "write.csv" else "\t", index_col=index_col)
    with pytest.warns(UserWarning, match="table was transposed"):
        assert_same(prepare(frame), prepare(BARCODED))


def test_a_matrix_that_the_user_turns_again_is_turned_back(saved):
    with pytest.warns(UserWarning, match="table was transposed"):
        assert_same(prepare(read_table(saved(gct13(PLAIN))).T), prepare(PLAIN))


@pytest.mark.parametrize("form", ["Xena", "GCT 1.3"])
def test_the_samples_can_be_made_the_responses(saved, form):
    table = read_table(saved((PUBLISHED | BY_ACCESSION)[form](BARCODED)), transpose=False)
    with pytest.warns(UserWarning, match=r"more responses \(24\) than individuals \(3\)\.$"):
        assert list(prepare(table).responses) == TCGA


def test_another_column_can_name_the_genes(saved):
    path = saved(f"#1.2\n3\t{N}\n" + tsv(PLAIN, "Name", Description=list("abc")))
    assert list(read_table(path, id_column="Description")) == list("abc")


def test_a_stated_matrix_loses_its_annotations_too(saved):
    path = saved(tsv(PLAIN, "gene", Description="na", product=["a kinase", "a kinase", "a guardian"]))
    assert_same(prepare(read_table(path, transpose=True)), prepare(PLAIN))
    assert_same(prepare(Y, read_table(saved(tsv(X, "variable")), transpose=True)), prepare(Y, X))


def test_repeated_and_empty_symbols_lose_no_row(saved):
    table = PLAIN.set_axis(["AKT1", "", "AKT1"], axis=1)
    with pytest.warns(UserWarning, match="Duplicate names.*'AKT1'"):
        found = read_table(saved(tsv(table, "Hugo_Symbol", Entrez_Gene_Id=[207, 2475, 7157])))
    assert list(found) == ["AKT1", "2475", "AKT1 (2)"]
    np.testing.assert_array_equal(found, table)


@pytest.mark.parametrize("corner", ["Entrez_Gene_Id", "ID_REF"])
def test_genes_and_samples_may_be_numbers(saved, corner):
    table = PLAIN.round().set_axis([207, 2475, 7157], axis=1).set_axis(range(101, 101 + N))
    found = read_table(saved(tsv(table.astype(int), corner)))
    assert (list(found), list(found.index)) == (list(table), [*map(str, table.index)])


LINES = ["22RV1", "A549", "MCF7", "HELA", "KMS11", "RKO", "SW480", "CAKI1"]
OF_LINES = PLAIN[:8].set_axis(LINES)


@pytest.mark.parametrize(
    ("table", "corner", "notes"),
    [
        (BARCODED, "gene", {"baseMean": [1.5, 2.5, 3.5]}),
        (BARCODED, "ENTITY_STABLE_ID", {"NAME": "a", "IC50": [1.5, 2.5, 3.5]}),
        (PLAIN, "ENTITY_STABLE_ID", {"NAME": "a", "CONFIDENCE": [0.5, 0.9, 0.7], "TIER2": [1, 2, 1]}),
        (OF_LINES, "ENTITY_STABLE_ID", {"CHARGE": [0.5, 0.9, 0.7], "DESCRIPTION": "a drug"}),
        (OF_LINES, "ENTITY_STABLE_ID", {"NAME": "a", "PUBCHEM": [5291, 176870, 123631]}),
    ],
)
def test_numbers_that_describe_the_genes_are_left_out_aloud(saved, table, corner, notes):
    numeric = ", ".join(repr(name) for name, cells in notes.items() if isinstance(cells, list))
    with pytest.warns(UserWarning, match=f"{numeric} .*left out"):
        found = read_table(saved(tsv(table, corner, **notes)), transpose=True)
    pd.testing.assert_frame_equal(found, table.rename_axis("id"))


@pytest.mark.parametrize("corner", ["gene", "Hugo_Symbol"])
def test_a_sample_with_a_name_of_its_own_is_kept(saved, corner):
    table = PLAIN.rename({"P000": "Control", "P023": "Pool"})
    assert list(read_table(saved(tsv(table, corner)), transpose=True).index) == list(table.index)


@pytest.mark.parametrize("samples", [3, N])
def test_a_geo_data_set_loses_every_annotation(saved, samples):
    table = PLAIN[:samples].set_axis([f"GSM{k}" for k in range(100, 100 + samples)])
    after = {
        "Gene title": "a kinase",
        "GI": [62241010, 206725550, 371502114],
        "GO:Function ID": 5,
        "UniGene2": 1.5,
    }
    body = matrix(table, "ID_REF", IDENTIFIER=GENES).assign(**after).to_csv(sep="\t")
    path = saved(f"^DATABASE = Geo\n#ID_REF = Platform\n!dataset_table_begin\n{body}!dataset_table_end\n")
    pd.testing.assert_frame_equal(read_table(path), table.rename_axis("id"))


@pytest.mark.parametrize("lines", [LINES, [f"{line}_LUNG" for line in LINES]], ids=["plain", "CCLE"])
def test_a_xena_matrix_of_cell_lines_is_turned(saved, lines):
    table = OF_LINES.set_axis(lines)
    pd.testing.assert_frame_equal(read_table(saved(tsv(table, "sample"))), table.rename_axis("id"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gct13(PLAIN, f"4\t{N}\t2\t2"), "declares 4 rows .* has 3 and 24"),
        (gct13(PLAIN, f"3\t{N}\t2\t1"), "declares 3 rows .* has 4 and 24"),
        (gct13(PLAIN, f"3\t{N}\t1\t2"), "24 samples.* has 3 and 25"),
        (gct13(PLAIN, f"3\t{N}"), "second line must count"),
        ("#1.2\n" + tsv(PLAIN, "Name"), "second line must count"),
        (gct13(BARCODED, f"3\t{N - 1}\t3\t2"), "'TCGA-05-4200-01' are annotations"),
        (geo(PLAIN)[:-40], "cut short"),
        (geo(PLAIN).split("!series_matrix")[0].replace('"', ""), "cut short"),
        (geo(PLAIN.iloc[:, :0]), "no values"),
    ],
    ids=range(9),
)
def test_a_matrix_that_contradicts_itself_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))


def labelled(rows, columns, name=None):
    values = np.random.default_rng(0).normal(size=(len(rows), len(columns)))
    return pd.DataFrame(values, pd.Index(rows, name=name), columns)


def numbered(pattern, count):
    return [pattern.format(k) for k in range(1, count + 1)]


SYMBOLS = ["ZNF12", "SOX9", "FOXA2", "LRP1B", "KLF4", "GATA3", "NFIB", "TTN"]
CELL_LINES = ["A549", "MCF7", "HELA", "HCT116", "K562", "U2OS", "PC3", "HT29"]


@pytest.mark.parametrize(
    "table",
    [
        labelled([*GENES, *SYMBOLS], ["left", "right", "middle"]),
        labelled(numbered("ENSG0000000000{}", 9), list("abc")),
        labelled(numbered("20{}_s_at", 9), list("abc"), "id"),
        labelled(SYMBOLS, numbered("S{}", 4)),
        labelled(range(9), numbered("Sample_{}", 4)),
        labelled(numbered("Q1234{}", 9), list("abc"), "Majority protein IDs"),
        labelled(list("abcdefghi"), CELL_LINES[:4]),
        labelled(SYMBOLS, ["KMS11", "RKO", "SW480", "CAKI-1", "769P"], "sample"),
        labelled(numbered("peak {}", 9), list("abc"), "Compound"),
    ],
)
def test_a_doubtful_orientation_is_refused_until_it_is_stated(saved, table):
    path, stated = saved(table.to_csv()), table.copy()
    for given in (path, table):
        with pytest.raises(InputError, match=r"looks transposed.*transpose=True.*transpose=False"):
            prepare(given)
    stated.attrs["transpose"] = False
    for given in (read_table(path, transpose=False), stated):
        assert list(prepare(given).responses) == list(table)


def test_covariates_of_the_same_rows_settle_the_orientation():
    y = labelled([*GENES, *SYMBOLS], ["growth", "size"])
    assert list(prepare(y, labelled(y.index, ["dose"])).individuals) == list(y.index)


@pytest.mark.parametrize(
    "table",
    [
        labelled(TCGA, GENES, "sample"),
        labelled(TCGA[:5], TCGA[:5]),
        labelled(CELL_LINES, SYMBOLS[:5], "sample"),
        labelled(CELL_LINES, numbered("P0{}637", 5)),
        labelled(CELL_LINES, numbered("y{}", 5)),
        labelled(numbered("IL{}", 9), numbered("S{}", 5), "sample"),
        labelled(numbered("S{}", 9), numbered("P{}", 5)),
        labelled([*GENES, "PTEN"], ["MYC", "SOX9"], "sample"),
    ],
)
def test_ordinary_tables_raise_no_doubt(saved, table):
    for given in (table, saved(table.to_csv())):
        assert list(prepare(given).responses) == list(table)

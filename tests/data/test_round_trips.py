"""A random table, written in a random dialect, reads back equal."""

import bz2
import csv
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qdagx_torch import read_table
from tests.data.samples import parquet, workbook, zipped

pytestmark = pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
NAMES = [
    "AKT1",
    "age",
    "weight, kg",
    "dose (µg/l)",
    "Größe",
    "TP53|7157",
    "a;b",
    "5' UTR",
    'the "score"',
    "p 53",
]
WORDS = [
    "male",
    "lung, upper lobe",
    "stage II",
    "None",
    "TRUE",
    "FALSE",
    "São Paulo",
    '5" disc',
    "a;b",
    "two\nlines",
]
IDS = ["P{}", "{:04}", "TCGA-05-{:04}-01", "mouse {}"]


@st.composite
def tables(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.sampled_from([6, 20, 250]))
    kinds = {
        "all digits": lambda: rng.normal(size=n) * 10.0 ** rng.integers(-12, 12),
        "rounded": lambda: rng.normal(50, 30, n).round(2),
        "counts": lambda: rng.poisson(20, n).astype(float),
        "words": lambda: np.resize(rng.choice(WORDS, 3, replace=False), n),
    }
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=6, unique=True))
    chosen = ["rounded", *(draw(st.sampled_from([*kinds])) for _ in names[1:])]
    table = pd.DataFrame({name: kinds[kind]() for name, kind in zip(names, chosen, strict=True)})
    gaps = rng.random(table.shape) < draw(st.sampled_from([0, 0.1]))
    gaps[:3] = gaps[:, 0] = False
    ids = draw(st.sampled_from([None, *IDS]))
    return table.mask(gaps).set_axis(pd.Index(map(ids.format, range(n)), name="id") if ids else table.index)


DIALECTS = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "na_rep": st.sampled_from(["", "NA", "#N/A", "[Not Available]"]),
    }
)


def assert_reads_back(folder, content, table):
    (folder / "table").write_bytes(content)
    found = read_table(folder / "table")
    pd.testing.assert_frame_equal(found, table, check_exact=True, check_dtype=False, check_index_type=False)
    assert list(found.dtypes == "float64") == list(table.dtypes == "float64")


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    tables(),
    DIALECTS,
    st.sampled_from(["", "Lung study\n\n", "# exported, by hand\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress, zipped]),
)
def test_text(tmp_path_factory, table, dialect, above, encoding, compress):
    text = above + table.to_csv(index=bool(table.index.name), **dialect)
    assert_reads_back(tmp_path_factory.getbasetemp(), compress(text.encode(encoding)), table)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(tables())
def test_parquet_and_workbooks(tmp_path_factory, table):
    assert_reads_back(tmp_path_factory.getbasetemp(), parquet(table), table)
    # Excel keeps 15 digits.
    table = table.map(lambda cell: float(f"{cell:.15g}") if isinstance(cell, float) else cell)
    content = workbook({"data": table}, index=bool(table.index.name))
    assert_reads_back(tmp_path_factory.getbasetemp(), content, table)

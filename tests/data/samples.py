"""Small tables, and a comparison of what was made of them."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from qdagx_torch.data.dataset import prepare

N = 24


def tables():
    """Responses and covariates, indexed by the same text IDs."""
    rng = np.random.default_rng(0)
    ids = pd.Index([f"P{k:03}" for k in range(N)], name="patient")
    y = pd.DataFrame(
        {
            "AKT": rng.normal(size=N).round(4),
            "Müller, B": (3000 * rng.normal(size=N)).round(2),
            "TP53": rng.poisson(2000, N).astype(float),
        },
        index=ids,
    )
    x = pd.DataFrame(
        {
            "sex": np.array(["female", "male"])[rng.permutation(N) % 2],
            "age": rng.integers(40, 80, N),
            "purity": rng.random(N).round(2),
        },
        index=ids,
    )
    return y, x


Y, X = tables()
CLEAN = prepare(Y, X)


def with_cell(frame, column, value, row=3):
    frame = frame.astype({column: object})
    frame.iloc[row, frame.columns.get_loc(column)] = value
    return frame


def plain(frame):
    return frame.reset_index(drop=True)


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


def parquet(frame):
    pytest.importorskip("pyarrow", reason="needs the tables extra")
    return frame.to_parquet()


def workbook(sheets, **options):
    pytest.importorskip("openpyxl", reason="needs the tables extra")
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, **options)
    return buffer.getvalue()


def assert_same(found, expected):
    """Two datasets hold the same values under the same labels."""
    np.testing.assert_array_equal(found.y, expected.y)
    assert list(found.responses) == list(expected.responses)
    pd.testing.assert_frame_equal(found.x, expected.x, check_names=False, check_exact=True)
    assert (found.covariates_of, found.adjust_for) == (expected.covariates_of, expected.adjust_for)

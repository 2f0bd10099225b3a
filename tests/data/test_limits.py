"""A table past a limit is refused, in every format, before it is expanded."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.limits import LIMITS
from tests.data.samples import Y, parquet, workbook, zipped

FORMS = {
    "csv": lambda t: t.to_csv(),
    "gzip": lambda t: gzip.compress(t.to_csv().encode()),
    "zip": lambda t: zipped(t.to_csv()),
    "xlsx": lambda t: workbook({"data": t}),
    "parquet": parquet,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("unit", "enough", "short"),
    [("rows", 25, 23), ("columns", 4, 2), ("cells", 100, 70), ("bytes when expanded", 5000, 500)],
)
def test_each_limit_holds_in_each_format(saved, monkeypatch, form, unit, enough, short):
    path = saved(FORMS[form](Y))
    monkeypatch.setitem(LIMITS, unit, max(enough, path.stat().st_size * ("bytes" in unit)))
    assert read_table(path).shape == Y.shape
    monkeypatch.setitem(LIMITS, unit, short)
    with pytest.raises(InputError, match=f"more than {short} {unit}.*Save only"):
        read_table(path)


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lambda text: lzma.compress(text, preset=0), zipped]
)
def test_expansion_stops_at_the_limit(saved, monkeypatch, compress):
    path = saved(compress(b"1" * 20_000_000))
    read_table(saved(Y.to_csv(), "clean"))  # for the imports
    monkeypatch.setitem(LIMITS, "bytes when expanded", 10**6)
    tracemalloc.start()
    with pytest.raises(InputError, match="1,000,000 bytes when expanded"):
        read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_a_workbook_is_measured_before_it_is_opened(saved, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes of workbook XML", 10_000)
    with pytest.raises(InputError, match="10,000 bytes of workbook XML"):
        read_table(saved(workbook({"data": Y})))


def test_a_want_of_memory_names_the_file(saved, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(pd, "read_csv", exhausted)
    with pytest.raises(InputError, match=r"not enough memory to read .*table\.csv"):
        read_table(saved(Y.to_csv()))


def test_too_many_categories():
    x = pd.DataFrame({"town": [f"t{k % 1001}" for k in range(3003)]})
    with pytest.raises(InputError, match=r"'town'.*more than 1,000 categories.*--groups"):
        prepare(np.random.default_rng(0).normal(size=(3003, 2)), x)

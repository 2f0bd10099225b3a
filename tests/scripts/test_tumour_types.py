"""The example of groups with their own graphs, on a planted difference."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.mark.slow
def test_the_one_edge_that_differs_replicates_and_helps_to_predict(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    types, (a, b, c) = rng.integers(3, size=600), rng.laplace(size=(3, 600))
    y = pd.DataFrame({"a": a, "b": b + types * a, "c": c + a + 2 * types})
    y.to_csv(tmp_path / "responses.csv", index_label="row")
    pd.DataFrame({"tumour": np.array(list("ABC"))[types]}).to_csv(
        tmp_path / "covariates.csv", index_label="row"
    )
    script = str(Path(__file__).parents[2] / "scripts" / "tumour_types.py")
    monkeypatch.setattr("sys.argv", [script, str(tmp_path), "--out", str(tmp_path / "fits")])
    runpy.run_path(script, run_name="__main__")
    text = capsys.readouterr().out
    slopes = re.search(r"^ *a +b +\S+ +\S+ (.*)$", text, re.M)[1].split()
    np.testing.assert_allclose([*map(float, slopes)], [0, 1, 2], atol=0.25)
    assert "1 differ in both" in text and "shuffled: 0 of" in text
    # c differs only in its intercepts, which the shared graph has too.
    assert 5 < float(re.search(r"remove (\S+)%", text)[1]) < 15

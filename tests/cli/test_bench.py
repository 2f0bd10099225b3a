import importlib.util
from unittest.mock import Mock

import pandas as pd
import pytest

from qdagx_torch._cli import main, timing

TINY = ["--batch", "2", "--n", "30", "--p", "2,3", "--q", "0", "--dtype", "float32", "--repeats", "2"]


@pytest.mark.slow
def test_bench_writes_a_row_for_each_case_and_keeps_earlier_results(tmp_path, capsys, monkeypatch):
    ordered, timed = [], timing.timed
    monkeypatch.setattr(timing, "timed", lambda e, *rest: ordered.append(e.state.ordered) or timed(e, *rest))
    words = ["bench", "--device", "cpu", "--out", str(tmp_path), *TINY]
    assert main(words) == 0
    table = pd.read_csv(tmp_path / "bench.csv")
    assert list(zip(table.backend, table.p, strict=True)) == [("numba", 2), ("torch", 2), ("numba", 3)]
    assert (
        (table.sweeps_per_s_p20 <= table.sweeps_per_s) & (table.sweeps_per_s <= table.sweeps_per_s_p80)
    ).all()
    assert (table.edge_updates_per_s / table.sweeps_per_s).round().tolist() == [2, 2, 6]
    assert table.ess_per_s.between(0, 3 * table.sweeps_per_s, inclusive="right").all()
    assert table[["device", "torch", "peak_memory_mb"]].notna().all(axis=None)
    assert (tmp_path / "bench.png").exists() == bool(importlib.util.find_spec("matplotlib"))
    phases = pd.read_csv(tmp_path / "bench-fit.csv", index_col="phase")
    assert {"orders", "diagnostics"} <= set(phases.index) and set(phases.backend) == {"numba"}
    assert phases.wall_s["whole fit"] == pytest.approx(phases.wall_s.drop("whole fit").sum(), rel=1e-3)
    assert set(ordered) == {True}
    assert main(words) == 2
    assert "--overwrite" in capsys.readouterr().err
    monkeypatch.setattr("qdagx_torch._cli.bench.measure", Mock(side_effect=[{"p": 2}, KeyboardInterrupt]))
    assert main([*words, "--overwrite"]) == 130
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "bench.csv"), table)


def test_bench_names_a_bad_size(tmp_path, capsys):
    assert main(["bench", "--out", str(tmp_path), "--p", "1"]) == 2
    assert "--p" in capsys.readouterr().err

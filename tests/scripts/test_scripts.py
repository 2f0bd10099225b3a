"""The two study scripts, end to end on tiny settings."""

import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from common.paper_metrics import METRICS

import qdagx_torch as qd
from tests.scripts.cohorts import write_cohort

pytest.importorskip("highspy")
pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")

SHORT = ["--chains", 2, "--warmup", 40, "--draws", 10, "--thin", 1, "--taus", "0.3,0.5"]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments, may_fit=True):
        path = Path(__file__).parents[2] / "scripts" / script
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", [str(part) for part in (path, *SHORT, *arguments)])
            for name in () if may_fit else ("fit", "fit_many"):
                patch.setattr(qd, name, lambda *_, **__: pytest.fail("a finished study was fitted again"))
            runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_simulation_study(run, tmp_path):
    arguments = ["simulation_study.py", "--settings", "80,5,2", "--replicates", 1, "--out", tmp_path]
    printed = run(*arguments)
    rows = pd.read_csv(tmp_path / "simulation.csv")
    assert len(rows) == (2 * 3 + 2) * 2  # models x orders, and two baselines, at two levels
    assert rows[rows.model != "baseline"][list(METRICS)].notna().all(axis=None)
    told = rows[rows.method.isin(["oracle", "lasso"])]
    assert (told.order_agreement == 1).all() and (told.auc_y > 0.8).all()
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert run(*arguments, may_fit=False) == printed


@pytest.mark.slow
def test_lung_study(run, tmp_path, capsys):
    out = tmp_path / "out"
    arguments = ["lung_study.py", write_cohort(tmp_path / "LUAD_Data"), "--out", out]
    arguments += ["--variants", "seed", "sparser"]
    printed = run(*arguments)
    (edge,) = pd.read_csv(out / "paper-edges.csv").itertuples()
    assert (edge.parent, edge.child) == ("BID", "BAK1")
    assert "absent" not in (edge.verdict, edge.seed, edge.sparser)
    assert len(list(out.glob("*.png"))) == 4
    assert run(*arguments, may_fit=False) == printed
    with pytest.raises(SystemExit, match="2"):
        run(*arguments, "--chains", 3)
    assert "has chains=2" in capsys.readouterr().err


@pytest.mark.slow
def test_a_benchmark_finds_what_it_shares_with_the_scripts(tmp_path):
    script = Path(__file__).parents[2] / "benchmarks" / "departures.py"
    done = subprocess.run([sys.executable, script, "--help"], cwd=tmp_path, capture_output=True, text=True)
    assert "passed to fit" in done.stdout, done.stderr

"""The study scripts, end to end on tiny settings."""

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

SCRIPTS = Path(__file__).parents[2] / "scripts"
SHORT = ["--chains", 2, "--warmup", 40, "--draws", 10, "--thin", 1]
LEVELS = ["--taus", "0.3,0.5"]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments, may_fit=True):
        path = SCRIPTS / script
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", [str(part) for part in (path, *SHORT, *arguments)])
            for name in () if may_fit else ("fit", "fit_many"):
                patch.setattr(qd, name, lambda *_, **__: pytest.fail("a finished study was fitted again"))
            runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_simulation_study(run, tmp_path):
    arguments = ["simulation_study.py", "--settings", "80,5,2", "--replicates", 1, "--out", tmp_path, *LEVELS]
    printed = run(*arguments)
    rows = pd.read_csv(tmp_path / "simulation.csv")
    assert len(rows) == (2 * 3 + 2) * 2  # models x orders, and two baselines, at two levels
    assert rows[rows.model != "baseline"][list(METRICS)].notna().all(axis=None)
    told = rows[rows.method.isin(["oracle", "lasso"])]
    assert (told.order_agreement == 1).all() and (told.auc_y > 0.8).all()
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert run(*arguments, may_fit=False) == printed


@pytest.mark.slow
def test_the_papers_design_overflows_with_many_responses():
    paper_design = runpy.run_path(str(SCRIPTS / "simulation_study.py"))["paper_design"]
    few, many = paper_design((20, 10, 1)), paper_design((20, 120, 1))
    assert few["overflows"] == 0 and many["overflows"] > 0.5  # where the study takes the bounded design
    assert many["sorted_forwards"] > 0.95


@pytest.mark.slow
def test_oracle_and_lasso(run, tmp_path):
    arguments = ["oracle_and_lasso.py", "--size", 80, 5, 2, "--replicates", 2, "--out", tmp_path]
    printed = run(*arguments)
    table = pd.read_csv(tmp_path / "summary.csv").set_index(["design", "method"])
    assert len(table) == 6 + 5 and (table.replicates == 2).all()
    assert (table.auc_y > 0.7).all() and (table.auc_y_se > 0).any()
    assert (table.xs("the true graph, for everyone", level="method").tpr_y == 1).all()
    assert run(*arguments, may_fit=False) == printed


@pytest.mark.slow
def test_lung_experiments(run, tmp_path):
    folders = write_cohort(tmp_path / "LUAD_Data"), write_cohort(tmp_path / "LUSC_Data", n=90, slope=-1)
    arguments = ["lung_experiments.py", *folders, "--out", tmp_path, *LEVELS]
    arguments += ["--experiments", "standardised", "shuffled-proteins", "default"]
    printed = run(*arguments)
    rows = pd.read_csv(tmp_path / "experiments.csv").set_index("experiment")
    assert rows.absent.to_dict() == {"standardised": 0, "shuffled-proteins": 1, "default": 0}
    differing = pd.read_csv(tmp_path / "cohorts.csv").query("levels_differing > 0")
    assert [{*ends} for ends in zip(differing.parent, differing.child, strict=True)] == [{"BID", "BAK1"}]
    assert (differing["LUAD slope"] > 0).all() and (differing["LUSC slope"] < 0).all()
    assert differing[["LUAD", "LUSC"]].notna().all(axis=None)
    assert run(*arguments, may_fit=False) == printed


@pytest.mark.slow
def test_lung_study(run, tmp_path, capsys):
    out = tmp_path / "out"
    arguments = ["lung_study.py", write_cohort(tmp_path / "LUAD_Data"), "--out", out, *LEVELS]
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

"""The command `qdagx`."""

import errno
import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch._cli import main
from qdagx_torch._files import replacing
from qdagx_torch.data.dataset import prepare
from qdagx_torch.guide.orders import REASONS, Doubt, Shape
from tests.plots.examples import SECRETS, patients
from tests.posterior.handmade import make_result, with_orders

SHORT = [
    "--taus",
    "0.25,0.5",
    "--chains",
    "2",
    "--warmup",
    "20",
    "--draws",
    "6",
    "--thin",
    "1",
    "--seed",
    "3",
]
FIT = ["fit", "y.csv", "--covariates", "x.csv", "--out", "out", "--quiet", *SHORT]
RESULTS = {"fit.nc", "edges.csv", "directions.csv", "report.html"}
TRUTH = qd.simulate(100, 4, 2, seed=0)
IDS = pd.Index([f"P{k}" for k in range(100)], name="patient")
Y, X = TRUTH.y.set_axis(IDS), TRUTH.x.set_axis(IDS)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y.to_csv("y.csv")
    X[::-1].to_csv("x.csv", sep=";", decimal=",")


@pytest.fixture
def instead_of_fit(monkeypatch):
    """Put `change(real fit, y, x, options)` in the place of `qd.fit`, for one call."""
    real = qd.fit

    def install(change):
        @functools.wraps(real)
        def fit(y, x, **options):
            monkeypatch.setattr(qd, "fit", real)
            return change(real, y, x, options)

        monkeypatch.setattr(qd, "fit", fit)

    return install


def written(folder="out"):
    return set(os.listdir(folder))


def keep_checkpoint(options):
    options["checkpoint"].mkdir(exist_ok=True)
    (options["checkpoint"] / "kept").touch()


@pytest.mark.slow
@pytest.mark.filterwarnings("always::UserWarning")
def test_the_command_gives_pythons_fit(capsys):
    assert main([word for word in FIT if word != "--quiet"]) == 0
    out, err = capsys.readouterr()
    assert written() == RESULTS
    with pytest.warns(qd.ConvergenceWarning):
        fit = qd.fit(Y, X, taus=(0.25, 0.5), chains=2, warmup=20, draws=6, thin=1, seed=3, progress=False)
    assert qd.load("out/fit.nc").coefficients().equals(fit.coefficients())
    edges, directions = (
        pd.read_csv(f"out/{name}.csv", keep_default_na=False) for name in ("edges", "directions")
    )
    pd.testing.assert_frame_equal(directions, fit.directions(), check_dtype=False)
    pd.testing.assert_frame_equal(edges, fit.edges(), check_dtype=False)
    assert re.search(rf"{edges['parent'][0]} +-[->] +{edges['child'][0]} ", out)
    assert "rhat_median" in out
    assert err.count("qdagx: warning: This fit cannot be relied on") == 1
    assert "100%" in err
    assert "%" not in out


def test_the_summary_draws_an_open_arrow_as_undirected_and_says_why(instead_of_fit, capsys):
    def draw(level, chain, draw):
        return {("y1", "y2"): 0.5, ("y3", "y2"): 0.5}

    y, orders = Y.rename(columns={"y4": "=4"}), [["y1", "y3", "y2", "=4"]] * 2
    arrows = {
        ("y1", "y2"): (0.99, Doubt.NONE),
        ("y3", "y2"): (0.6, Doubt.OPPOSED),
        ("y1", "=4"): (0.95, Doubt.NONE, Shape.CURVE | Shape.SPREAD),
    }
    instead_of_fit(lambda *_: qd.Fit(with_orders(make_result(y, None, draw, draws=6), arrows, orders)))
    assert main(FIT) == 0
    edges = " ".join(capsys.readouterr().out.split())
    assert "y1 -> y2 line 1 1.00 0.99 1.00 y3 -- y2 line 1 1.00 0.60 1.00 [1]" in edges
    assert f"[1] The direction is open: {REASONS[Doubt.OPPOSED]}." in edges
    assert "A test shows no edge to differ between individuals." in edges
    assert pd.read_csv("out/directions.csv")["child"].tolist() == ["y2", "'=4", "y2"]


def test_flags_reach_the_fit():
    Y.rename(columns={"y1": "A, B"}).T.to_csv("y.csv")
    X.assign(x1=X["x1"].mask(IDS == "P7")).to_csv("x.csv", header=False)
    Path("map.csv").write_text("response,covariate\ny2,0\n")
    flags = ["--transpose", "--no-x-header", "--covariates-of", "map.csv", "--adjust-for", "1"]
    flags += ["--missing", "drop", "--tier", '"A, B"', "--tier", "y2,y3,y4", "--forbid", "y3,y2"]
    assert main([*FIT, *flags, "--model", "paper", "--checkpoint", "mine", "--fdr", "0.5"]) == 0
    fit = qd.load("out/fit.nc")
    assert fit.settings["model"] == qd.Model.paper()
    probability = fit.edge_probability()
    assert list(probability["individual"]) == list(IDS.drop("P7"))
    assert not probability.sel(child="A, B").any()
    assert not probability.sel(parent="y3", child="y2").any()
    assert fit.covariate_probability().sel(child="y3").isnull().all()
    assert len(pd.read_csv("out/edges.csv")) == len(fit.edges(0.5))


@pytest.mark.slow
def test_order_names_the_columns_of_a_file_without_a_header():
    Y.to_csv("y.csv", header=False, index=False)
    assert main(["fit", "y.csv", "--no-header", "--order", "3,1,0,2", "--out", "out", *SHORT]) == 0
    assert qd.load("out/fit.nc").order() == [3, 1, 0, 2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--covariates", "absent.csv"], "absent.csv"),
        (["--covariates-of", "y.csv"], "response and covariate"),
        (["--adjust-for", "stage"], "'stage'"),
        (["--taus", "0.5,1.5"], "--taus: '1.5'"),
        (["--taus", "0.001"], "Too few individuals"),
        (["--chains", "0"], "chains"),
        (["--chains", "many"], "--chains"),
        (["--report-individuals", "P7,P700"], "names 'P700', which is no ID"),
        (["--fdr", "10"], "--fdr"),
        (["--order", "y1,y2"], "order leaves out"),
        (["--device", "cuda:99"], "cuda:99"),
        (["--out", "y.csv"], "is a file"),
        (["--out", "y.csv/below"], "Cannot write to --out"),
        (["--chain", "2"], "unrecognized"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(capsys, flags, message):
    assert main([*FIT, "--out", "new/out", *flags]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert written(".") == {"y.csv", "x.csv"}


@pytest.mark.slow
def test_earlier_results_are_replaced_only_on_request(capsys):
    Path("out").mkdir()
    for name in ("edges.csv", "notes.txt"):
        Path("out", name).write_text("mine")
    assert main(FIT) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert Path("out/edges.csv").read_text() == "mine"
    assert main([*FIT, "--overwrite"]) == 0
    assert written() == {*RESULTS, "notes.txt"}
    assert main(FIT) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("short", "message"), [({"draws": 2}, "2 of 6 draws"), ({"chains": 1}, "1 of 2 chains")]
)
def test_an_interrupted_run_is_saved_and_the_same_command_finishes_it(instead_of_fit, capsys, short, message):
    def stop_early(fit, y, x, options):
        keep_checkpoint(options)
        return fit(y, x, **{**options, **short, "checkpoint": None})

    instead_of_fit(stop_early)
    assert main(FIT) == 130
    assert message in capsys.readouterr().err
    assert written() == {*RESULTS, "qdagx-checkpoint", "UNFINISHED.txt"}
    Path("out/qdagx-checkpoint/kept").unlink()
    assert main([*FIT, "--seed", "4"]) == 2
    assert main(FIT) == 0
    assert written() == RESULTS
    assert qd.load("out/fit.nc").settings["draws"] == 6


def handmade(draws=6, strength=0.5):
    """What `qd.fit` might return for `FIT`, which asks for 6 draws."""
    return lambda *_: qd.Fit(make_result(Y, None, lambda *_: {("y1", "y2"): strength}, draws=draws))


def contents():
    return {name: Path("out", name).read_bytes() for name in RESULTS}


def strengths():
    return [qd.load("out/fit.nc").edges()["strength"][0], pd.read_csv("out/edges.csv")["strength"][0]]


@pytest.fixture
def earlier(instead_of_fit):
    instead_of_fit(handmade())
    assert main(FIT) == 0
    return contents()


@pytest.mark.parametrize(
    ("draws", "error", "status"), [(2, None, 130), (6, KeyboardInterrupt, 130), (6, OSError, 1)]
)
def test_overwrite_keeps_earlier_results_until_the_new_are_whole(
    earlier, instead_of_fit, monkeypatch, draws, error, status
):
    Path("out/fit.nc").chmod(0o600)
    instead_of_fit(handmade(draws, 0.9))
    with monkeypatch.context() as patch:
        if error:
            patch.setattr("qdagx_torch.plots.report", mock.Mock(side_effect=error))
        assert main([*FIT, "--overwrite"]) == status
    assert contents() == earlier and written() == {*RESULTS, "qdagx-unfinished"}
    assert qd.load("out/qdagx-unfinished/fit.nc").settings["draws"] == draws
    assert main(FIT) == 2
    instead_of_fit(handmade(6, 0.9))
    assert main(shlex.split(Path("out/qdagx-unfinished/UNFINISHED.txt").read_text().splitlines()[1])[1:]) == 0
    assert written() == RESULTS and strengths() == pytest.approx([0.9, 0.9])
    assert Path("out/fit.nc").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit], ids=["Ctrl-C", "killed"])
def test_a_stop_while_the_results_change_places_leaves_no_mixture(earlier, instead_of_fit, monkeypatch, stop):
    instead_of_fit(handmade(6, 0.9))
    moves = mock.Mock(wraps=shutil.move, side_effect=[mock.DEFAULT, stop, *[mock.DEFAULT] * 3])
    monkeypatch.setattr(shutil, "move", moves)
    main([*FIT, "--overwrite"])
    if stop is SystemExit:  # the next run ends the move
        assert strengths() == pytest.approx([0.9, 0.5]) and main(FIT) == 2
    assert written() == RESULTS and strengths() == pytest.approx([0.9, 0.9])


@pytest.mark.parametrize(
    ("flags", "named"),
    [([], []), (["--report-individuals"], list(IDS)), (["--report-individuals", "P7,P31"], ["P7", "P31"])],
)
def test_the_report_holds_those_who_were_asked_for_and_the_command_says_so(
    instead_of_fit, capsys, flags, named
):
    instead_of_fit(handmade())
    assert main([*FIT, *flags]) == 0
    assert re.findall(r'"(P\d+)"', Path("out/report.html").read_text(encoding="utf-8")) == named
    line = capsys.readouterr().out.splitlines()[-1]
    assert line.startswith("fit.nc holds the data") and ("report.html holds" in line) == bool(named)


@pytest.mark.slow
@pytest.mark.filterwarnings("always::UserWarning")
def test_only_the_saved_fit_holds_anything_of_a_patient(capsys):
    y, x = patients()
    y.iloc[20, 0] = None
    y.to_csv("y.csv")
    x.to_csv("x.csv")
    assert main([*FIT, "--missing", "drop"]) == 0
    out, err = capsys.readouterr()
    assert "Wild values" in out and "Dropped 1 " in err
    fit = qd.load("out/fit.nc")
    fit.export("out/graph.graphml", tau="all")
    assert len(set(re.findall(SECRETS, str([*fit.assumptions()["finding"], *fit.x["site"]])))) == 4
    texts = {name: Path("out", name).read_text(encoding="utf-8") for name in written() - {"fit.nc"}}
    for name, text in {"out": out, "err": err, "notebook": repr(fit) + fit._repr_html_(), **texts}.items():
        assert not re.search(SECRETS, text), name


@pytest.mark.filterwarnings("always::UserWarning")
def test_warnings_about_the_tables_name_nobody(instead_of_fit, capsys):
    barcodes = pd.Index([f"TCGA-ZZ-{k:04d}" for k in range(100)], name="patient")
    towns = [f"Z\N{LATIN SMALL LETTER U WITH DIAERESIS}rich {k % 30}" for k in range(99)]
    Y.set_axis(barcodes + "-01").to_csv("y.csv")
    X[1:].set_axis(barcodes[1:]).assign(town=towns).to_csv("x.csv", encoding="cp1252")
    instead_of_fit(lambda _, y, x, options: (prepare(y, x, missing="drop"), handmade()())[1])
    assert main(FIT) == 0
    err = capsys.readouterr().err
    assert all(word in err for word in ("barcodes", "unmatched", "Windows-1252", "30 categories"))
    assert not re.search("TCGA-ZZ|rich", err)


def test_asking_for_someone_who_is_then_dropped_costs_no_results(instead_of_fit, capsys):
    instead_of_fit(lambda *_: qd.Fit(make_result(Y.drop("P7"), None, lambda *_: {}, draws=6)))
    assert main([*FIT, "--report-individuals", "P7"]) == 0
    assert "lacks 1 of --report-individuals" in capsys.readouterr().err and written() == RESULTS


def test_an_interruption_before_any_draw_keeps_the_checkpoint(instead_of_fit):
    def stop(fit, y, x, options):
        keep_checkpoint(options)
        raise KeyboardInterrupt

    instead_of_fit(stop)
    assert main(FIT) == 130
    assert written() == {"qdagx-checkpoint"}


def test_a_full_disk_keeps_the_checkpoint(instead_of_fit, monkeypatch, capsys):
    def fill_disk(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def run(fit, y, x, options):
        keep_checkpoint(options)
        return fit(y, x, **{**options, "checkpoint": None})

    instead_of_fit(run)
    monkeypatch.setattr(qd.Fit, "save", fill_disk)
    assert main(FIT) == 1
    assert "No space left" in capsys.readouterr().err
    assert written("out/qdagx-checkpoint") == {"kept"}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--no-checkpoint"], ["--checkpoint", "mine"]])
def test_a_second_run_into_one_folder_is_refused(instead_of_fit, flags, capsys):
    def meanwhile(fit, y, x, options):
        assert main([*FIT, "--overwrite", "--no-checkpoint"]) == 2
        return fit(y, x, **options)

    instead_of_fit(meanwhile)
    assert main([*FIT, *flags]) == 0
    assert "Another run is writing" in capsys.readouterr().err and written() == RESULTS


@pytest.mark.slow
def test_a_run_deletes_only_what_it_made_and_what_dead_runs_left():
    assert main([*FIT, "--checkpoint", "out/qdagx-checkpoint"]) == 0
    checkpoint = written("out/qdagx-checkpoint")
    for name in (f".{'0' * 32}.partial", "mine.partial", "qdagx-checkpoint/notes.txt"):
        Path("out", name).write_text("something")
    for flags in (["--no-checkpoint"], ["--checkpoint", "other"]):
        assert main([*FIT, "--overwrite", *flags]) == 0
        assert (
            written("out/qdagx-checkpoint") == {*checkpoint, "notes.txt"} and "checkpoint.json" in checkpoint
        )
    with replacing("out/living.txt") as stream:
        stream.write(bytes(1 << 16))
        assert main([*FIT, "--overwrite"]) == 0
    assert written() == {*RESULTS, "mine.partial", "living.txt", "qdagx-checkpoint"}
    assert written("out/qdagx-checkpoint") == {"notes.txt"}


@pytest.mark.slow
def test_the_demo_recovers_its_truth(capsys):
    assert main(["demo", "--out", "out", "--taus", "0.5", "--chains", "4"]) == 0
    header, row = re.search(r"^( *tau +average_precision.*)\n(.*)", capsys.readouterr().out, re.M).groups()
    scores = dict(zip(header.split(), map(float, row.split()), strict=True))
    assert scores["average_precision"] > 0.8 > 4 * scores["by_chance"]
    assert scores["found"] + scores["open"] + scores["reversed"] <= scores["true_edges"]
    assert written() == {*RESULTS, "responses.csv", "covariates.csv"}


@pytest.mark.slow
def test_as_a_program_in_an_ascii_terminal():
    Y.add_prefix("\N{GREEK SMALL LETTER BETA}\x1b").to_csv("y.csv")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    run = subprocess.run([sys.executable, "-m", "qdagx_torch", *FIT], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert b"\\u03b2 y" in run.stdout


def test_help(capsys):
    assert main(["fit", "--help"]) == 0
    assert "--covariates-of" in capsys.readouterr().out

"""The checks of the data against the model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import qdagx_torch as qd
from qdagx_torch import plots
from qdagx_torch._cli.terminal import show_fit
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.wild import NO_STAND_INS
from qdagx_torch.inference.assumptions import findings_table
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.options import with_transform
from qdagx_torch.model.problem import make_problem
from qdagx_torch.plots.methods import methods
from tests.posterior.format_fixture import FOLDER
from tests.posterior.handmade import make_result

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning", "error::RuntimeWarning")
N, RNG = 240, np.random.default_rng(0)
Y = pd.DataFrame(RNG.laplace(size=(N, 8)), [f"P{i:03}" for i in range(N)], list("abcdefgh"))
Y["b"] = Y["a"] + 0.5 * Y["b"]
X = pd.DataFrame({"age": RNG.normal(60, 9, N).round(), "site": RNG.choice(["u", "v", "w"], N)}, Y.index)
SERIES = Y.apply(lambda column: lfilter([1], [1, -0.7], column))
SUBJECTS, FACTOR = RNG.normal(0, 1.5, (N, 8)), RNG.normal(0, 1.5, (N, 1))
SHUFFLED, ROW = RNG.permutation(N), np.arange(N)
TREND = Y + np.linspace(0, 6, N)[:, None]
SHORT = {"taus": (0.1, 0.5), "chains": 2, "warmup": 40, "draws": 20, "thin": 2, "seed": 0, "progress": False}


def findings(y, x=None, transform=None):
    data = with_transform(prepare(y, x), transform)
    return findings_table(make_problem(data, qd.Model(), make_constraints(data.responses)))


def changed(table, rows, columns, value):
    table = table.copy()
    table.loc[rows, columns] = value
    return table


def bare(table):
    return table.reset_index(drop=True)


FAULTS = {
    "-999 in 'a', rows 'P003', 'P100'.": (
        "wild values",
        changed(Y, ["P003", "P100"], "a", -999),
        X,
    ),
    "0 in 'a', 'b', 'c', 'd', 'e' and 3 more, row 7 (counting from 0)": (
        "wild values",
        changed(bare(Y + 30), [7], slice(None), 0),
        None,
    ),
    "9999 in 'c', row 'P009'": ("wild values", changed(np.exp(Y + 3), ["P009"], "c", 9999), X, "log"),
    "9999 in the covariate 'age', row 'P005'": ("wild values", Y, changed(X, ["P005"], "age", 9999)),
    "in 'c', rows 'P000', 'P001'": ("far group", Y.assign(c=Y["c"] + 60 * (ROW < 30)), X),
    "'a' and 'cm' are copies": ("copy", Y.assign(cm=(7.62 * Y["a"]).round()), X),
    "'a' and 'slip' are copies": ("copy", Y.assign(slip=2 * Y["a"].mask(ROW < 3, -Y["a"] + 1)), X),
    "'c' and 'odds' are copies": ("copy", Y.assign(odds=-np.exp(Y["c"] / 9)), X),
    "'c' and the covariate 'F' are copies": ("copy", Y, X.assign(F=(1.8 * Y["c"] + 32).round(1))),
    "'total' is a weighted sum of 'c', 'd'": ("sum", Y.assign(total=Y["c"] + Y["d"]).round(2), X),
    "Neighbouring rows depend": ("dependent rows", SERIES, X),
    "in 'g', 'h'. This model": ("dependent rows", Y.assign(g=TREND["g"], h=TREND["h"]), None),
    "in the order of their labels": ("dependent rows", SERIES.iloc[SHUFFLED], None),
    "in the order of 'day'": (
        "dependent rows",
        bare(SERIES.iloc[SHUFFLED]),
        pd.DataFrame({"day": SHUFFLED / 7}),
    ),
    "Rows 120 apart": ("dependent rows", Y + SUBJECTS[ROW % 120], X),
    "as replicates do": ("dependent rows", bare(0.2 * Y + SUBJECTS[SHUFFLED // 2]), None),
    "238, 239 (counting from 0)": ("dependent rows", bare(Y.iloc[ROW % 230]), None),
    "hidden common cause": ("common factor", Y + FACTOR, X),
    "Very long tails in 'c'.": ("long tail", Y.assign(c=-np.exp(1.7 * SUBJECTS[:, 0])), X),
    "Very long tails in 'd'.": ("long tail", Y.assign(d=np.sinh(2.2 * SUBJECTS[:, 0])), X, "rank"),
    "rows of 'c'.": ("floor", Y.assign(c=Y["c"].clip(-1)), X),
    "5 in 'c'": ("few values", Y.assign(c=SUBJECTS[:, 0].round().clip(-2, 2)), X),
}


@pytest.mark.slow
@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_gives_its_one_finding(text):
    check, *tables = FAULTS[text]
    table = findings(*tables)
    assert table["check"].tolist() == [check]
    assert text in table["finding"][0]
    assert not re.search(r"P\d{3}|999|rows? \d+(,| \()|-1 in", table["anonymous"][0])


SOUND = {
    "as simulated": (Y, X),
    "rounded": (Y.round(1), X),
    "sorted by a cause": (bare(Y.sort_values("a")), None),
    "sorted by a covariate that acts": (
        (Y + FACTOR).iloc[FACTOR[:, 0].argsort()],
        pd.DataFrame(FACTOR, Y.index),
    ),
    "a trend in a covariate": (TREND, X.assign(time=np.sqrt(ROW))),
    "batches that are a covariate": (
        Y + SUBJECTS[ROW // 24],
        X.assign(batch=[f"B{row // 24}" for row in ROW]),
    ),
    "tails of t(2)": (Y.assign(c=np.random.default_rng(1).standard_t(2, N)), X),
    "ranks of what logs would mend": (Y.assign(c=np.exp(1.7 * SUBJECTS[:, 0])), X, "rank"),
    "one series": (Y.assign(c=SERIES["c"]), X),
    "a hub": ((Y + FACTOR).assign(hub=FACTOR), X),
    "doses": (Y, X.assign(dose=10.0 ** (ROW % 4))),
    "labels of two types": (Y.set_axis([i if i % 2 else f"P{i}" for i in ROW]), None),
    "three rows": (Y.iloc[:3, :2], None),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SOUND)
def test_sound_data_give_none(case):
    assert findings(*SOUND[case]).empty


@pytest.mark.slow
def test_simulated_data_seldom_give_one():
    sets = [qd.simulate(40 + 15 * seed, 2 + seed % 14, seed % 3, seed=seed) for seed in range(40)]
    assert sum(not findings(data.y, data.x).empty for data in sets) <= 2


def test_the_command_and_the_report_begin_with_the_findings_as_text_and_name_nobody(tmp_path, capsys):
    y = changed(Y, ["P003"], "c", -987.654).rename(columns={"c": "<b>\x1b"})
    fit = qd.Fit(make_result(y, None, lambda *_: {("a", "b"): 1.0}))
    show_fit(fit, 0.1)
    page = plots.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    for text, label in ((capsys.readouterr().out, "'<b>\\x1b'"), (page, "&lt;b&gt;\\x1b")):
        marks = ["break the model", label, "1 row", "fitted as they are", "What to do", "Main edges"]
        assert sorted(marks, key=text.index) == marks
        assert "987.6" not in text and not re.search("row[^.]*P003", text)
    assert re.search("-987.654.*P003", fit.assumptions()["finding"][0])
    assert not re.search("987.6|P003", fit._repr_html_())


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format*.nc")), ids=lambda path: path.name)
def test_a_fit_of_any_format_is_checked(path):
    assert list(qd.load(path).assumptions()) == ["check", "subject", "finding", "action", "remedy"]


SPOILT = changed(changed(Y.iloc[:, :4], ["P003", "P100"], "a", -999), ["P007"], ["c", "d"], [40.5, 37.2])


def pairs_of(fit):
    return {"".join(sorted(ends)) for ends in fit.edges()[["parent", "child"]].to_numpy()}


@pytest.mark.slow
def test_wild_values_neither_make_nor_break_an_edge(tmp_path):
    with warnings.catch_warnings(action="error", category=qd.AssumptionWarning):
        fit = qd.fit(SPOILT, **SHORT)
    table = fit.assumptions()
    assert re.search("-999.*'P100'.*'P007'", " ".join(table["finding"]))
    assert table["action"].str.contains("missing").all() and not table["remedy"].any()
    assert pairs_of(fit) == {"ab"}
    assert fit.directions()[["parent", "child", "direction_open"]].to_numpy().tolist() == [["a", "b", False]]
    assert fit.edges()["strength"].to_numpy() == pytest.approx(1, abs=0.1)
    assert "2 wild values" in methods(fit, 0.1) and "2 missing values" in methods(fit, 0.1)
    assert fit.predict().sizes["individual"] == N
    fit.save(tmp_path / "fit.nc")
    loaded = qd.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.y, SPOILT.replace(-999, np.nan))
    pd.testing.assert_frame_equal(loaded.assumptions(), fit.assumptions())
    assert (
        loaded.extend(2, progress=False)
        .coefficients()
        .identical(fit.extend(2, progress=False).coefficients())
    )


@pytest.mark.slow
def test_the_papers_model_fits_wild_values_as_they_are_and_says_so():
    with pytest.warns(qd.AssumptionWarning, match="fitted as they are") as caught:
        [(_, fit)] = qd.fit_many([SHORT | {"y": SPOILT, "model": "paper", "warmup": 2}], progress=False)
    assert [one.filename for one in caught if one.category is qd.AssumptionWarning] == [__file__]
    np.testing.assert_array_equal(fit._result.problem.y, SPOILT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.AssumptionWarning")
@pytest.mark.parametrize("began_with_stand_ins", [False, True])
def test_a_checkpoint_goes_on_with_the_values_that_it_began_with(began_with_stand_ins, tmp_path, monkeypatch):
    def fit(stand_ins, **options):
        with monkeypatch.context() as patch:
            if not stand_ins:
                patch.setattr("qdagx_torch.model.problem.stand_ins_for", lambda *_: NO_STAND_INS)
            return qd.fit(SPOILT, **SHORT | options, checkpoint=tmp_path)

    begun = fit(began_with_stand_ins, draws=18)
    assert bool(len(begun._result.problem.stand_ins.rows)) == began_with_stand_ins
    resumed = fit(not began_with_stand_ins)
    assert resumed.coefficients().identical(begun.extend(2, progress=False).coefficients())
    assert bool(len(resumed._result.problem.stand_ins.rows)) == began_with_stand_ins


@pytest.mark.slow
def test_a_fit_of_sound_data_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", qd.AssumptionWarning)
        assert qd.fit(Y.iloc[:, :3], X, **SHORT).assumptions().empty

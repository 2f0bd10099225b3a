"""`qdagx ask` gives what the calls give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qdagx_torch._cli import main
from tests.options import quick


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, (a, u, *noise) = tmp_path_factory.mktemp("ask"), np.random.default_rng(0).laplace(size=(4, 120))
    y = pd.DataFrame({"a=1, x": a, "step": a + noise[0], "c": np.where(a + noise[1] > 0, "yes", "no")})
    y, x = (
        own.set_axis([f"P{k}" for k in range(120)]).rename_axis("id") for own in (y, pd.DataFrame({"u": u}))
    )
    fit = quick.fit(y, x, lags=1, order=list(y))
    fit.save(folder / "fit.nc")
    y[:5].to_csv(folder / "y.csv")
    x[1:].clip(-1, 1)[:4].reindex(y.index[:5]).fillna(0).to_csv(folder / "x.csv")
    return fit, folder


@pytest.fixture
def ask(saved, monkeypatch):
    monkeypatch.chdir(saved[1])

    def answer(*words):
        assert main(["ask", "fit.nc", *words, "--out", "answer.csv", "--overwrite"]) == 0
        return pd.read_csv("answer.csv")

    return answer


def test_each_question_is_written_as_a_table(saved, ask, capsys):
    fit, new = saved[0], ["--responses", "y.csv", "--covariates", "x.csv"]
    table = ask("counterfactual", "--do", "a=1, x=-1.5", "--individuals", "P3,P2", *new)
    wanted = fit.counterfactual({"a=1, x": -1.5}, y="y.csv", x="x.csv", individuals=["P3", "P2"])
    assert list(table) == ["individual", "response", "value", "lower", "upper"]
    assert table["individual"].tolist() == ["P3"] * 3 + ["P2"] * 3 and "IDs" in capsys.readouterr().out
    assert np.allclose(table["upper"], wanted["upper"].to_numpy().ravel())
    pd.testing.assert_frame_equal(ask("root-causes"), fit.root_causes(), check_dtype=False)

    table = ask("effect", "--cause", "a=1, x", "--low", "-1e0", "--high", "1", "--average", "--taus", "0.5")
    assert np.allclose(table["effect"], fit.effect("a=1, x", low=-1, high=1, average=True)["effect"][0])
    assert table["outcome"].tolist() == ["step", "c"] and "individual" not in table

    table = ask("sample", "--size", "3", "--given", "c=yes", "--individuals", "P7", "--seed", "0")
    assert np.allclose(table.iloc[:, 2:], fit.sample(3, given={"c": "yes"}, individuals="P7", seed=0)[:, 0])
    table = ask("forecast", "--steps", "2", "--size", "4", "--seed", "0", "--do", "step=2", *new)
    wanted = fit.forecast(2, size=4, y="y.csv", x="x.csv", do={"step": 2}, seed=0)
    assert table["step"].tolist() == [1, 2] * 4 and np.allclose(
        table.iloc[:, 2:], wanted.to_numpy().reshape(8, 3)
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit.nc counterfactual --out new.csv", "--do"),
        ("fit.nc counterfactual --do step --out new.csv", "like EGFR=-1.5"),
        ("fit.nc counterfactual --do step=high --out new.csv", "must be a finite number"),
        ("fit.nc counterfactual --do step=1 --do step=2 --out new.csv", "names a response twice"),
        ("fit.nc root-causes --out y.csv", "Give --overwrite"),
        ("fit.nc root-causes --out fit.nc --overwrite", "ends in .csv"),
        ("absent.nc root-causes --out new.csv", "absent.nc"),
    ],
)
def test_bad_flags_are_refused_and_write_nothing(ask, words, message, capsys):
    assert main(["ask", *words.split()]) == 2
    assert message in capsys.readouterr().err and not Path("new.csv").exists()

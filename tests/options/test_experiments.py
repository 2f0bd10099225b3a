"""`required=`, `interventions=` and `missing="impute"`."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch._cli import main
from qdagx_torch.plots.methods import methods
from tests.options.quick import arrows, fit, pairs
from tests.runtime.small import contents

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")

RNG = np.random.default_rng(0)
IDS = pd.Index([f"P{k}" for k in range(400)], name="cell")
SET = pd.DataFrame({"b": np.arange(400) % 4 == 0}, IDS)


def chain(level=None):
    """a -> b -> c with normal noise, so that only an intervention on b shows the directions."""
    a, b, c, d = np.random.default_rng(1).normal(size=(4, 400))
    b = b + a if level is None else np.where(SET["b"], level, b + a)
    return pd.DataFrame({"c": c + b, "b": b, "a": a, "d": d}, IDS)


def gapped(n=200):
    data = qd.simulate(n, 5, 1, seed=4)
    x = data.x.assign(arm=np.tile(["u", "v"], n // 2))
    return data, *(table.mask(np.random.default_rng(2).random(table.shape) < 0.1) for table in (data.y, x))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["default", "paper", qd.Model(guide=False)])
def test_a_required_edge_is_in_every_draw_for_everyone(model, tmp_path):
    x = pd.DataFrame({"age": RNG.normal(size=400)}, IDS)
    fit(chain(), x, required=[("d", "a"), ("c", "b")], model=model, draws=10).save(tmp_path / "fit.nc")
    found = qd.load(tmp_path / "fit.nc").extend(3, progress=False)
    probability = found.edge_probability()
    assert (probability.sel(parent="d", child="a") == 1).all() and (
        probability.sel(parent="c", child="b") == 1
    ).all()
    assert set(found.settings["required"]) == {("d", "a"), ("c", "b")}
    edges = found.edges().set_index(["parent", "child"])
    assert abs(edges.at[("d", "a"), "strength"]) < 0.2 and not edges.at[("c", "b"), "direction_open"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [("a", "b"), ("b", "c"), ("c", "a")]}, "cycle 'c' -> 'a' -> 'b' -> 'c'"),
        ({"required": [("a", "a")]}, "cycle"),
        ({"required": [("a", "b")], "forbidden": [("a", "b")]}, "both required and forbidden"),
        ({"required": [("a", "d"), ("d", "b")], "tiers": [["b"], ["a"]]}, "clashes with order or tiers"),
        ({"required": [("a", "z")]}, "required names 'z'"),
        ({"required": ("a", "b")}, "pair in required"),
        ({"required": [("a", "b")], "interventions": SET | True}, "edge into 'b'"),
        ({"interventions": SET.to_numpy()}, r"shape \(400, 1\)"),
        ({"interventions": SET.rename(columns={"b": "B2"})}, "'B2', which are no responses"),
        ({"interventions": SET * 2}, "holds 2 in column 'b'.*P0"),
        ({"interventions": SET.astype(float).mask(SET)}, "holds nan"),
        ({"interventions": SET.iloc[1:]}, "P0"),
        ({"interventions": np.ones((400, 4), bool)}, "no edge to learn"),
        (
            {
                "interventions": SET,
                "y": chain().mask(SET.reindex(columns=list("cbad"), fill_value=False)),
                "missing": "impute",
            },
            "value is missing",
        ),
        ({"y": chain().assign(a=np.r_[1:5, [np.nan] * 396]), "missing": "impute"}, "Too few values.*'a'"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(qd.InputError, match=message):
        fit(**{"y": chain()} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::qdagx_torch.AssumptionWarning")
@pytest.mark.parametrize("level", [-3.0, 40.0, RNG.normal(2, 1, 400)], ids=["knocked out", "far", "shifted"])
def test_an_intervention_settles_what_normal_noise_leaves_open(level):
    edges = fit(chain(level), interventions=SET.sample(frac=1, random_state=0)).edges()
    assert arrows(edges) == {("a", "b"), ("b", "c")} and not edges["direction_open"].any()
    np.testing.assert_allclose(edges["strength"], 1, atol=0.2)


def test_batch_shifts_between_conditions_make_no_edge(tmp_path):
    rng, condition = np.random.default_rng(5), np.arange(400) % 4
    marks = pd.DataFrame(condition[:, None] == np.arange(1, 4), columns=list("abc"))
    y = pd.DataFrame(rng.normal(size=(400, 8)), columns=list("abcdefgh"))
    y["e"] += y["d"]
    y += rng.normal(0, 1.5, (4, 8))[condition]
    fit(y, interventions=marks).save(tmp_path / "fit.nc")
    found = qd.load(tmp_path / "fit.nc")
    assert pairs(found.edges()) == {frozenset("de")} and found.y.equals(y)
    assert found.assumptions()[["check", "remedy"]].to_numpy().tolist() == [["stray shifts", ""]]
    assert "each condition's mean" in methods(found, 0.1)
    assert found.settings["interventions"] == dict.fromkeys("abc", 100)
    batch = pd.DataFrame({"batch": pd.Categorical(condition)})
    assert fit(y, batch, adjust_for=["batch"], interventions=marks, draws=2).assumptions().empty


def test_batch_shifts_make_no_edge_under_lags_either():
    rng, condition = np.random.default_rng(5), np.arange(600) // 150
    marks = pd.DataFrame(condition[:, None] == np.arange(1, 4), columns=list("abc"))
    y = pd.DataFrame(rng.normal(size=(600, 8)), columns=list("abcdefgh"))
    y["e"] += y["d"].shift(fill_value=0)
    found = fit(y + rng.normal(0, 1.5, (4, 8))[condition], interventions=marks, lags=1)
    assert arrows(found.edges()) == {("d (lag 1)", "e")}


def test_without_the_intervention_those_arrows_are_open():
    assert fit(chain()).edges()["direction_open"].tolist() == [True, True]


def test_a_response_that_is_set_for_everyone_has_no_parent():
    assert arrows(fit(chain(), interventions=SET | True).edges()) == {("b", "a"), ("b", "c")}


def test_marks_follow_their_rows_past_dropped_ones():
    y = chain(-3.0).mask(np.arange(1600).reshape(400, 4) == 7)
    with pytest.warns(UserWarning, match="Dropped 1 "):
        found = fit(
            y,
            interventions=SET.reindex(columns=y.columns, fill_value=0).to_numpy(int),
            missing="drop",
            draws=2,
        )
    np.testing.assert_array_equal(found._result.problem.data.intervened[:, 1], found.y["b"] == -3)


@pytest.mark.slow
@pytest.mark.parametrize("guide", [True, False])
def test_imputing_keeps_everyone_and_finds_the_graph(guide):
    data, y, x = gapped(500)  # in 200 rows two of its edges are in doubt even without gaps
    found = fit(
        y, x, missing="impute", chains=4, model=qd.Model(guide=guide), order=None if guide else data.order
    )
    assert pairs(found.edges(0.05)) == pairs(data.edges())
    pd.testing.assert_frame_equal(found.y, y)
    assert found.x.isna().equals(x.isna()) and np.isfinite(found.predict()).all()
    own, gaps = found._result.imputations, y.isna().to_numpy()
    assert (own.y.std(axis=0) > 0).mean() > 0.9
    # Without a guide the values come from plain regressions, which cannot follow an edge that varies.
    assert np.corrcoef(own.y.mean(axis=0), data.y.to_numpy()[gaps])[0, 1] > (0.5 if guide else 0.25)


def test_a_missing_covariate_leaves_its_individual_in_doubt():
    rng = np.random.default_rng(3)
    arm, a, b = np.tile([0.0, 1.0], 150), *rng.laplace(size=(2, 300))
    a[:2] = 0  # so these two rows cannot tell
    x = pd.DataFrame({"arm": np.where(np.arange(300) < 2, np.nan, arm)})
    found = fit(
        pd.DataFrame({"a": a, "b": 0.3 * b + arm * a}), x, missing="impute", chains=12, order=["a", "b"]
    )
    strength = found.coefficients().sel(parent="a", child="b").values[0]
    assert (abs(strength[:2] - 0.5) < 0.4).all() and (abs(strength[2:] - arm[2:]) < 0.15).all()
    band = found.coefficient_interval("a", "b", individuals=[1])
    assert band["lower"] < 0.2 and band["upper"] > 0.8


@pytest.mark.slow
def test_such_a_run_can_be_cut_resumed_saved_and_extended(tmp_path):
    _, y, x = gapped()
    marks = pd.DataFrame({"y2": y["y2"] > 1})
    call = {"missing": "impute", "interventions": marks, "required": [("y1", "y3")], "warmup": 5, "chains": 3}
    whole = fit(y, x, **call, draws=6)
    fit(y, x, **call, draws=2, checkpoint=tmp_path, device=["cpu", "cpu"])
    fit(y, x, **call, draws=4, checkpoint=tmp_path).save(tmp_path / "fit.nc")
    longer = qd.load(tmp_path / "fit.nc").extend(2, progress=False)
    assert contents(longer) == contents(whole) and longer.coefficients().identical(whole.coefficients())
    for name in ("interventions", "required"):
        with pytest.raises(qd.InputError, match=f"other {name}"):
            fit(y, x, **call | {name: None}, checkpoint=tmp_path)


def test_the_commands_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chain(-3.0).mask(np.arange(1600).reshape(400, 4) == 7).to_csv("y.csv")
    SET[::-1].to_csv("set.csv")
    flags = (
        "--interventions set.csv --require d,a --missing impute --taus 0.5 --chains 2 --warmup 40 --draws 20"
    )
    assert main(["fit", "y.csv", "--out", "out", "--quiet", *flags.split()]) == 0
    assert arrows(pd.read_csv("out/edges.csv")) == {("a", "b"), ("b", "c"), ("d", "a")}


@pytest.mark.slow
def test_the_example_of_a_screen(tmp_path, monkeypatch, capsys):
    np.exp(chain(-3.0)).to_csv(tmp_path / "responses.csv")
    SET.to_csv(tmp_path / "interventions.csv")
    monkeypatch.setattr("sys.argv", ["screen", str(tmp_path), "--chains", "2"])
    runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "perturbation_screen.py"), run_name="__main__")
    assert re.search(r"b -> c: \{0.25: -", capsys.readouterr().out)

"""Checkpoints that were written once, and that every later release must resume. None is written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.sampler.backends.numba.engine import NumbaEngine
from qdagx_torch.storage.index import VERSION
from tests.posterior.format_fixture import shaped_tables
from tests.runtime import killed, small
from tests.runtime.small import contents, fit
from tests.runtime.test_checkpoints import files, index, named

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")

HERE = Path(__file__).parent
NOTICE = "had not begun their levels, and take a new order"


def call_of(folder):
    """Every setting is spelled out, since the defaults may change."""
    stored, table = index(Path(folder)), pd.read_csv(HERE / "format1.csv")
    data = {"y": table[["a", "b", "c"]], "x": table[["age", "group"]]}
    return data | stored["settings"] | {"model": qd.Model(**stored["model"]), "seed": None}


def copied(name, tmp_path, pieces=slice(None), **settings):
    """A copy of a fixture, with some of its pieces; and their arrays."""
    folder = shutil.copytree(HERE / name, tmp_path / "copy")
    stored = index(folder)
    stored |= {"pieces": stored["pieces"][pieces], "settings": stored["settings"] | settings}
    (folder / "checkpoint.json").write_text(json.dumps(stored))
    return folder, [dict(np.load(folder / piece["file"])) for piece in stored["pieces"]]


def resume(folder, **changes):
    return fit(**call_of(folder) | changes, checkpoint=folder)


def assert_guide_begins_with(guide, chain, stored):
    count = stored["guide/loss"].shape[2]
    np.testing.assert_array_equal(guide.loss[chain, :count], stored["guide/loss"][0, 0])
    edges = guide.edges[(guide.edges[:, 0] == chain) & (guide.edges[:, 1] < count)]
    for child in range(3):
        expected = np.column_stack([stored[f"guide/edges/{child}/{name}"] for name in ("draw", "parent")])
        np.testing.assert_array_equal(edges[edges[:, 3] == child, 1:3], expected)


def test_format_1_opens_and_resumes(tmp_path, monkeypatch):
    """Chain 0 stopped in its levels, and chain 1 in its guide."""
    folder, (begun, guiding) = copied("format1", tmp_path)
    with pytest.warns(UserWarning, match=f"1 of its 2 chains {NOTICE}"):
        fitted = resume(folder)
    result = fitted._result
    assert fitted.seed == 5 and result.levels.loss.shape == (2, 2, 4, 3)
    np.testing.assert_array_equal(result.levels.loss[:, :1, :2], begun["levels/loss"])
    assert_guide_begins_with(result.guide, 0, begun)
    assert_guide_begins_with(result.guide, 1, guiding)
    # A state that was misread would not fit the data as well as the draws before it did.
    np.testing.assert_allclose(result.levels.loss[:, 0, 2], result.levels.loss[:, 0, 1], rtol=0.5)
    np.testing.assert_array_equal(result.arcs, [begun["arcs"][0], result.orders.arcs()[1]])
    assert not result.orders.offset.any()
    assert fitted.edge_probability().shape == (2, 40, 3, 3)

    assert index(folder)["version"] == VERSION and set(files(folder)) == named(folder)
    scored = small.watch_scoring(monkeypatch)
    assert contents(resume(folder)) == contents(fitted)
    assert contents(resume(folder, draws=6)) == contents(fitted.extend(2, progress=False))
    assert not scored


@pytest.mark.filterwarnings("error::UserWarning")
def test_format_1_is_not_scored_if_every_chain_had_begun(tmp_path, monkeypatch):
    folder, [begun] = copied("format1", tmp_path, slice(1), chains=1)
    scored, ordered, advance = small.watch_scoring(monkeypatch), set(), NumbaEngine.advance
    monkeypatch.setattr(
        NumbaEngine, "advance", lambda e, *a, **k: (ordered.add(e.state.ordered), advance(e, *a, **k))
    )
    result = resume(folder)._result
    assert not scored and result.orders is None and ordered == {begun["arcs"].sum() == 3}
    np.testing.assert_array_equal(result.arcs, begun["arcs"])
    np.testing.assert_array_equal(
        result.guide.draws.edges[1].coefficients, begun["guide/edges/1/coefficients"]
    )
    assert_guide_begins_with(result.guide, 0, begun)


def test_format_1_stopped_anywhere_keeps_every_draw(tmp_path):
    """Of four chains, 0 had begun one level of two, 1 had part of its guide's draws, 2 none, 3 no piece."""
    folder, (begun, guiding, _) = copied("format1-ragged", tmp_path)
    with pytest.warns(UserWarning, match=f"3 of its 4 chains {NOTICE}"):
        result = resume(folder)._result
    count, guide, orders = guiding["guide/loss"].shape[2], result.guide, result.orders
    assert 0 < count < guide.loss.shape[1] == begun["guide/loss"].shape[2]
    assert_guide_begins_with(guide, 0, begun)
    assert_guide_begins_with(guide, 1, guiding)
    losses = orders.losses[orders.visits]
    np.testing.assert_array_equal(guide.loss[1, count:], losses[1, count:])
    np.testing.assert_array_equal(guide.loss[2:], losses[2:])
    np.testing.assert_array_equal(guide.edge_count()[2:], (orders.sets[orders.visits[2:]] >= 0).sum((2, 3)))
    np.testing.assert_array_equal(result.levels.loss[:1, :1, :2], begun["levels/loss"])
    np.testing.assert_array_equal(result.arcs, [begun["arcs"][0], *orders.arcs()[1:]])
    for child, records in enumerate(result.levels.edges):
        assert not result.arcs[records.chain, child, records.parent].any()


def test_format_1_with_no_level_begun_gives_the_levels_of_a_new_run(tmp_path):
    folder, _ = copied("format1-ragged", tmp_path, slice(1, None))
    with pytest.warns(UserWarning, match=f"4 of its 4 chains {NOTICE}"):
        resumed = contents(resume(folder))
    fresh = contents(fit(**call_of(folder) | {"seed": index(folder)["settings"]["seed"]}))
    differing = {name.split("/")[1] for name in fresh if fresh[name] != resumed[name]}
    assert differing == {"guide"}


def test_ctrl_c_while_format_1_is_scored_returns_the_begun_chains(tmp_path, monkeypatch):
    folder, (begun, _) = copied("format1", tmp_path)
    small.watch_scoring(monkeypatch, small.press_ctrl_c)
    with pytest.warns(UserWarning, match=NOTICE), pytest.warns(UserWarning, match="in 1 of 2 chains"):
        result = resume(folder)._result
    assert result.orders is None
    assert_guide_begins_with(result.guide, 0, begun)


@pytest.mark.slow
@pytest.mark.skipif("sys.platform != 'linux'", reason="forks a process")
@pytest.mark.filterwarnings("ignore:The checkpoint in")
def test_kill_9_while_format_1_resumes_loses_nothing(tmp_path):
    (folder, _), (calm, _) = (copied("format1-ragged", tmp_path / name) for name in ("killed", "calm"))
    code = """if True:
        import sys
        from tests.runtime import killed, test_formats
        killed.main(sys.argv[1], test_formats.call_of(sys.argv[1]))
    """
    report = json.loads(small.python(code, folder, OMP_NUM_THREADS="1"))
    assert report["status"] == 0 and report["stands"] >= 3
    assert set(report["moments"]) == killed.MOMENTS
    assert contents(resume(folder)) == contents(resume(calm))


@pytest.mark.filterwarnings("error::UserWarning")
def test_format_2_opens_and_resumes(tmp_path, monkeypatch):
    """Chain 0 stopped in its levels, and chain 1 had not begun."""
    folder, [begun] = copied("format2", tmp_path)
    stored, scored = dict(np.load(folder / index(folder)["orders"])), small.watch_scoring(monkeypatch)
    result = resume(folder)._result
    assert not scored and result.levels.loss.shape == (2, 2, 4, 3)
    for name, values in stored.items():
        np.testing.assert_array_equal(getattr(result.orders, name.replace("discount", "offset")), values)
    np.testing.assert_array_equal(result.arcs, result.orders.arcs())
    np.testing.assert_array_equal(result.levels.loss[:, :1, :2], begun["levels/loss"])
    np.testing.assert_allclose(result.levels.loss[:, 0, 2], result.levels.loss[:, 0, 1], rtol=0.5)


def options_of_format_3():
    y = pd.read_csv(HERE / "format1.csv")[["a", "b", "c"]]
    y.loc[3, "a"], y.loc[[5, 9], "c"] = -999, np.nan
    marks = pd.DataFrame({"b": y.index % 8 == 0})
    return {
        "y": y,
        "missing": "impute",
        "interventions": marks,
        "required": [("a", "c")],
        "transform": {"c": "rank"},
    }


@pytest.mark.filterwarnings("ignore::qdagx_torch.AssumptionWarning")
def test_format_3_opens_and_resumes(tmp_path, monkeypatch):
    """Both chains have two draws, from data with a wild value, gaps, interventions and a transform."""
    folder, pieces = copied("format3", tmp_path, draws=4)
    stand_ins, scored = index(folder)["stand_ins"], small.watch_scoring(monkeypatch)
    stored = dict(np.load(folder / index(folder)["orders"]))
    with pytest.raises(qd.InputError, match="other transform"):
        resume(folder, **options_of_format_3() | {"transform": {"b": "rank"}})
    fitted = resume(folder, **options_of_format_3())
    result = fitted._result
    for name, values in stored.items():
        np.testing.assert_array_equal(getattr(result.orders, name.replace("discount", "offset")), values)
    assert index(folder)["version"] == VERSION and set(files(folder)) == named(folder)
    assert contents(resume(folder, **options_of_format_3(), draws=6)) == contents(
        fitted.extend(2, progress=False)
    )
    assert not scored and result.problem.stand_ins.values.tolist() == stand_ins["values"]
    before = np.concatenate([piece["levels/loss"] for piece in pieces], axis=1)
    np.testing.assert_array_equal(result.levels.loss[:, :, :2], before)
    np.testing.assert_allclose(result.levels.loss[:, :, 2], result.levels.loss[:, :, 1], rtol=0.5)


def options_of_a_panel():
    y = pd.read_csv(HERE / "format1.csv")[["a", "b", "c"]].set_axis(
        pd.Index(np.arange(1600, 1640) * 6 // 5, name="year")
    )
    y.iloc[[5, 9], 2] = np.nan
    return {"y": y, "x": None, "missing": "impute", "lags": 1, "groups": [*np.arange(38) // 10, 4, 4]}


@pytest.mark.filterwarnings("ignore::qdagx_torch.AssumptionWarning")
def test_format_3_goes_on_with_the_rows_as_its_release_read_them(tmp_path):
    """A panel with gaps and skipped years, in which one group has a single row with a past."""
    folder, pieces = copied("format3-panel", tmp_path, draws=4)
    before, call = files(folder), options_of_a_panel()
    with pytest.warns(UserWarning, match="goes on as it began"):
        with pytest.raises(qd.InputError, match=r"other y.*left as it was"):
            resume(folder, **call | {"y": call["y"] + 1})
        assert files(folder) == before
        fitted = resume(folder, **call)
        assert contents(resume(folder, **call, draws=6)) == contents(fitted.extend(2, progress=False))
    assert len(fitted.y) == 35
    loss = fitted._result.levels.loss
    np.testing.assert_array_equal(loss[:, :, :2], np.concatenate([own["levels/loss"] for own in pieces], 1))
    np.testing.assert_allclose(loss[:, :, 2], loss[:, :, 1], rtol=0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_format_3_goes_on_with_a_table_whose_predictors_are_screened_today(tmp_path, monkeypatch):
    """Its digest holds the groups' effects, which rest on imputations from all the columns."""
    monkeypatch.setattr("qdagx_torch.model.filling._SCREENED", 0)
    folder, pieces = copied("format3-panel", tmp_path, draws=3)
    loss = resume(folder, **options_of_a_panel())._result.levels.loss
    np.testing.assert_array_equal(loss[:, :, :2], np.concatenate([own["levels/loss"] for own in pieces], 1))


def tables_as_spelled():
    y = pd.read_csv(HERE / "format1.csv")[["a", "b", "c"]].assign(year=np.arange(1980, 2020))
    words = {"sex": ["Male", "male", "Female", "Female", "male"], "dose": ["20%", "30%", "40%", "20%"]}
    return {"y": y, "x": pd.DataFrame({name: np.resize(some, 40) for name, some in words.items()})}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("from_file", [False, True])
def test_format_3_goes_on_with_the_columns_as_its_release_read_them(tmp_path, from_file):
    """Today `Male` and `male` are one category, `20%` is a number, and the years are refused as IDs."""
    folder, pieces = copied("format3-spelled", tmp_path, draws=4)
    call = tables_as_spelled()
    call["x"].to_csv(tmp_path / "x.csv", index=False)
    fitted = resume(folder, **call | ({"x": tmp_path / "x.csv"} if from_file else {}))
    assert fitted.x.nunique().tolist() == [3, 3] and fitted.x["dose"].iloc[0] == "20%"
    before = np.concatenate([piece["levels/loss"] for piece in pieces], axis=1)
    np.testing.assert_array_equal(fitted._result.levels.loss[:, :, :2], before)


def call_of_format_4():
    y, x = shaped_tables()
    return {"y": y, "x": x, "missing": "impute", "taus": (0.25, 0.5), "chains": 2, "warmup": 10, "seed": 5}


@pytest.mark.filterwarnings("ignore::qdagx_torch.AssumptionWarning")
def test_format_4_opens_and_resumes(tmp_path, monkeypatch):
    """Both chains have two draws, under a log scale, a curve, a latent scale and shifts."""
    folder, pieces = copied("format4", tmp_path)
    scored = small.watch_scoring(monkeypatch)
    result = qd.fit(**call_of_format_4(), draws=4, checkpoint=folder, progress=False)._result
    assert not scored and set(result.problem.shapes.links) == {0, 2} and result.problem.maps.by_level(0, 1)
    assert len(result.problem.shapes.shifts) == 3
    before = np.concatenate([piece["levels/loss"] for piece in pieces], axis=1)
    np.testing.assert_array_equal(result.levels.loss[:, :, :2], before)
    np.testing.assert_allclose(result.levels.loss[:, :, 2], result.levels.loss[:, :, 1], rtol=0.5)


def test_a_run_that_began_with_lines_keeps_them_and_no_other_run_does(tmp_path):
    folder, _ = copied("format2", tmp_path)
    assert resume(folder).settings["model"].shapes is False
    assert resume(folder, model=call_of(HERE / "format2")["model"], draws=5).settings["model"].shapes is False
    fit(model=qd.Model(shapes=False), checkpoint=tmp_path / "lines")
    with pytest.raises(qd.InputError, match="shapes=False"):
        fit(checkpoint=tmp_path / "lines")

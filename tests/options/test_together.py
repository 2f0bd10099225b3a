"""All the options in one fit, with the older arguments, through every answer and every way of running."""

import warnings

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import with_factors
from qdagx_torch import plots
from qdagx_torch._cli import main
from tests.options.quick import SHORT, arrows, fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

RNG = np.random.default_rng(0)
Y = np.exp(with_factors(160, 5, 1, "chain", seed=0).y.rolling(2, min_periods=1).mean())
Y.iloc[50, 1] = np.nan
X = pd.DataFrame({"age": RNG.normal(size=160), "sex": RNG.choice(["f", "m"], 160), "site": list("pqrs") * 40})
X["batch"] = RNG.normal(size=160)
Y, X = (table.set_axis(pd.Index([f"P{row}" for row in range(160)], name="id")) for table in (Y, X))
Y = Y.iloc[np.arange(160).reshape(4, 40).T.ravel()].set_axis(Y.index)  # each site has a stretch of the series
NAMES, LAGGED = list(Y), [f"{name} (lag 1)" for name in Y]
OPTIONS = {
    "transform": "log",
    "interactions": [("age", "sex")],
    "lags": 1,
    "groups": "site",
    "hidden_factors": 1,
}
OTHERS = {
    "tiers": [["y1"], ["y2"]],
    "forbidden": [("y3 (lag 1)", "y3")],
    "adjust_for": ["batch"],
    "missing": "drop",
}
CALL = {**OPTIONS, **OTHERS, "taus": (0.3, 0.5), "warmup": 10, "draws": 10, "thin": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("together")


@pytest.fixture(scope="module")
def fitted(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(Y, X, **CALL, checkpoint=folder / "run").save(folder / "fit.nc")
    return qd.load(folder / "fit.nc")


def test_answers_have_the_users_labels_and_units(fitted):
    assert {name: fitted.settings[name] for name in OPTIONS} == OPTIONS
    assert len(fitted.y) == 154 and fitted.y.equals(Y.loc[fitted.y.index])
    assert sorted(fitted.order()) == NAMES and list(fitted.graph()) == NAMES + LAGGED
    for table in (fitted.edges(), fitted.directions(), fitted.individual_edges(), fitted.shared_edges()):
        assert set(table["child"]) <= set(NAMES) and set(table["parent"]) & set(LAGGED)
        assert ("y3 (lag 1)", "y3") not in arrows(table)
    for array in (fitted.coefficients(x=X[:2]), fitted.prevalence(), fitted.covariate_probability()):
        assert list(array["parent"]) == NAMES + LAGGED and list(array["child"]) == NAMES
    assert list(fitted.covariate_probability()["covariate"]) == ["age", "sex", "batch", "age:sex"]
    assert set(fitted.compare_groups(X["sex"] == "f", (X["sex"] == "m").to_numpy())["child"]) <= set(NAMES)
    assert set(fitted.compare_levels(0.3, 0.5)["child"]) <= set(NAMES)
    assert set(fitted.hubs()["response"]) == {*NAMES, *LAGGED} and "5 responses" in repr(fitted)
    assert (fitted.to_datatree()["observed_data"]["y"] == fitted.y.to_numpy()).all()
    drawn = fitted.sample(3, do={"y1 (lag 1)": 1.0, "y2": 2.0}, x=X[:2])
    assert list(drawn["response"]) == NAMES and (drawn > 0).all()
    with pytest.raises(qd.InputError, match=r"child names 'y1 \(lag 1\)'"):
        fitted.coefficient_interval("y1", "y1 (lag 1)")


def test_new_rows_are_predicted_as_the_fitted_ones_are(fitted):
    new = fitted.predict(Y[:40], X[:40])
    np.testing.assert_allclose(new, fitted.predict()[:, :36], rtol=1e-9)
    assert list(new["individual"]) == list(Y.index[4:40]) and fitted.check_loss().shape == (2, 5)
    with pytest.warns(UserWarning, match="taken as one series. If they are several, add 'site'"):
        fitted.predict(Y[:40], X[:40].drop(columns="site"))


def test_figures_are_drawn(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot", reason='figures need the "plots" extra')
    pyplot.switch_backend("Agg")
    assert plots.curve(fitted, "y1 (lag 1)", "y1").get_xlabel() in ("age", "sex")
    assert plots.heatmap(fitted).get_xlim() == (-0.5, 4.5)
    assert plots.prevalence(fitted, [("y1 (lag 1)", "y1")]).lines
    lagged = set(fitted.edges()["parent"]) & set(LAGGED)
    ax = plots.graph(fitted, groups=dict.fromkeys(NAMES, "all"))
    assert {*NAMES, *lagged} <= {text.get_text() for text in ax.texts} and len(
        ax.collections[0].get_offsets()
    ) == len(ax.texts)
    assert len(plots.forest(fitted).get_yticklabels()) == len(fitted.edges(tau=0.5))
    assert np.isfinite(plots.across_levels(fitted, "y1 (lag 1)", "y1").lines[1].get_ydata()).all()
    pyplot.close("all")


def test_a_longer_run_is_the_same_by_extending_resuming_or_among_many(fitted, folder):
    extended = fitted.extend(2, progress=False).coefficients()
    [(_, among_many)] = qd.fit_many([SHORT | CALL | {"y": Y, "x": X, "draws": 12}], progress=False)
    assert extended.identical(among_many.coefficients())
    assert extended.identical(fit(Y, X, **CALL | {"draws": 12}, checkpoint=folder / "run").coefficients())


@pytest.mark.parametrize("change", [{"transform": "rank"}, {"interactions": None}, {"hidden_factors": 0}])
def test_a_checkpoint_refuses_other_options(fitted, folder, change):
    with pytest.raises(qd.InputError, match=f"it has other {next(iter(change))}[.;]"):
        fit(Y, X, **CALL | change, checkpoint=folder / "run")


def test_the_flags_reach_the_fit_and_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y.dropna().to_csv("y.csv")
    X.to_csv("x.csv")
    words = "fit y.csv --covariates x.csv --out out --quiet --missing drop --taus 0.5 --chains 1 --warmup 5"
    words += " --draws 4 --order y1,y2,y3,y4,y5 --transform log --transform rank,y2 --interaction age,sex"
    assert main([*words.split(), "--lags", "1", "--groups", "site", "--hidden-factors", "1"]) == 0
    settings = qd.load("out/fit.nc").settings
    transform = dict.fromkeys(NAMES, "log") | {"y2": "rank"}
    assert {name: settings[name] for name in OPTIONS} == OPTIONS | {"transform": transform}
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("y1 (lag 1)", "age with sex", "within 4 groups", "1 hidden factor"))


def test_gaps_are_imputed_under_all_the_options():
    x = X.assign(age=X["age"].mask(X.index == "P20"))
    fitted = fit(Y, x, **CALL | {"missing": "impute", "required": [("y4 (lag 1)", "y5")]})
    assert fitted.y.equals(Y[4:]) and fitted.x["age"].equals(x["age"][4:])
    assert (fitted.edge_probability().sel(parent="y4 (lag 1)", child="y5") == 1).all()
    assert np.isfinite(fitted.check_loss()).all()


def test_interventions_go_with_lags_and_whole_groups_only():
    site, row = (pd.DataFrame({"y1": mask}, X.index) for mask in (X["site"] == "p", X.index == "P20"))
    assert not fit(Y, X, **CALL | {"hidden_factors": 0, "interventions": site}).edges().empty
    with pytest.raises(qd.InputError, match="cannot be combined with interventions"):
        fit(Y, X, **CALL, interventions=site)
    with pytest.raises(qd.InputError, match="only some rows of a group"):
        fit(Y, X, **CALL, interventions=row)

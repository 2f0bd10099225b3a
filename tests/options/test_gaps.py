"""Codes for missing values, and what `missing="impute"` finds."""

import warnings

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import graph
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.gaps import without_codes
from qdagx_torch.model.filling import filled
from tests.options.quick import SHORT, fit, pairs

RNG = np.random.default_rng(0)
A, B, C = RNG.laplace(size=(3, 240)) / 2
Y = pd.DataFrame({"a": 6 + A, "b": 6 + 0.8 * A + 0.5 * B, "c": 6 + C})
X = pd.DataFrame({"age": RNG.uniform(30, 80, 240).round(), "smoker": RNG.integers(0, 2, 240) * 1.0})


def with_gaps(value):
    y, x = Y.copy(), X.copy()
    y.loc[::20, "a"] = y.loc[[7, 50], "b"] = x.loc[[3, 90], "age"] = x.loc[100:120, "smoker"] = value
    return y, x


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"transform": "log", "lags": 1}, {"transform": "rank", "groups": np.arange(240) // 8}]
)
def test_a_code_gives_every_answer_that_a_blank_gives(options):
    coded, blank = fit(*with_gaps(-999), **options), fit(*with_gaps(np.nan), missing="impute", **options)
    assert coded.y.equals(blank.y) and coded.x.equals(blank.x) and coded.y["a"].isna().any()
    for answer in (
        lambda own: own.predict(),
        lambda own: own.check_loss(),
        lambda own: own.effect("a", "b", individuals=[1]),
        lambda own: own.sample(2, seed=0),
        lambda own: own.to_datatree()["observed_data"]["y"],
    ):
        assert answer(coded).equals(answer(blank))
    errors = abs(coded.y - coded.predict()[0].to_pandas())
    np.testing.assert_allclose(coded.check_loss()[0], errors.mean() / 2)
    found = coded.assumptions().query("check == 'wild values'")
    assert found["subject"].tolist() == ["a", "b", "age", "smoker"] and not found["remedy"].any()


@pytest.mark.parametrize(
    ("column", "rows", "code"),
    [
        (X["age"], 1, 999),
        (X["age"], 150, -999),
        (X["age"], 5, -1),
        (X["smoker"], 9, 99),
        (900 * Y["c"] - 5400, 6, -999),
    ],
)
def test_codes_of_many_kinds_are_missing_in_a_covariate(column, rows, code):
    x = column.mask(column.index < rows, code).to_frame("x")
    assert np.flatnonzero(without_codes(prepare(Y, x)).missing_x).tolist() == list(range(rows))


def test_values_that_only_look_like_codes_stay():
    x = X.assign(
        age=X["age"] + 19, side=2 * X["smoker"] - 1, score=(4 * A).round(), price=np.tile([899, 949, 999], 80)
    )
    assert not without_codes(prepare(Y, x)).incomplete


@pytest.mark.parametrize("value", [-999, 9999, 1e5 / 3])
def test_a_code_or_a_wild_value_in_a_new_row_is_missing(value):
    fitted, new = fit(Y, order=list(Y)), Y[:30].copy()
    new.loc[4, "a"] = value
    with pytest.warns(UserWarning, match="count as missing"):
        predicted, loss = fitted.predict(new)[0].to_pandas(), fitted.check_loss(new)
    assert predicted.drop(4).equals(fitted.predict(Y[:30])[0].to_pandas().drop(4))
    assert predicted.at[4, "b"] == pytest.approx(6, abs=0.15) and loss.max() < 0.5
    sweep = new.assign(a=np.arange(76.0, 106))
    assert fitted.predict(sweep)[0, :, 1].to_numpy() == pytest.approx(1.2 + 0.8 * sweep["a"], rel=0.15)


def test_a_wild_value_that_was_fitted_is_missing_when_it_comes_again():
    y = Y.assign(a=Y["a"].mask(Y.index == 4, 612.3))
    fitted = fit(y, order=list(y))
    with pytest.warns(UserWarning, match="wild values in 'a'"):
        assert fitted.predict(y).equals(fitted.predict()) and fitted.check_loss(y).max() < 0.5
    assert fitted.predict().max() < 9


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_estimator_scores_no_code():
    pytest.importorskip("sklearn")
    y, x = with_gaps(-999)
    model = qd.QuantileDAG(covariates=list(x), **SHORT).fit(table := y.join(x))
    assert model.score(table) == pytest.approx(model.score(Y.join(X)), abs=0.03)
    assert np.abs(model.predict(table) - 6).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("gapped", ["a", "b", "c"])
def test_imputing_finds_the_weak_edges_that_dropping_finds(gapped):
    found = {"drop": 0, "impute": 0}
    for seed in range(5):
        rng = np.random.default_rng(seed)
        a, c, noise = rng.normal(size=(3, 1000))
        y = pd.DataFrame({"a": a, "b": np.exp(0.14 * a + 0.7 * c + 0.6 * noise), "c": c})
        y[gapped] = y[gapped].mask(rng.random(1000) < 0.4)
        for missing in found:
            with warnings.catch_warnings(action="ignore"):
                found[missing] += frozenset("ab") in pairs(
                    fit(y, missing=missing, chains=8, warmup=100).edges()
                )
    assert found["impute"] >= found["drop"] >= 3


@pytest.mark.slow
def test_gaps_in_every_column_neither_make_edges_nor_weaken_them():
    rng = np.random.default_rng(1)
    slopes = np.pad(graph(5, "chain", rng), (0, 3))
    y = pd.DataFrame(rng.gamma(2, size=(500, 8)) @ np.linalg.inv(np.eye(8) - slopes))
    edges = fit(y.mask(rng.random(y.shape) < 0.3), missing="impute", chains=4).edges()
    assert pairs(edges) == {frozenset(ends) for ends in np.argwhere(slopes).tolist()}
    edges = edges.query("parent < child")
    assert len(edges) >= 3
    np.testing.assert_allclose(edges["strength"], slopes[edges["parent"], edges["child"]], atol=0.12)


def test_a_pair_that_no_row_holds_is_refused_unless_it_is_forbidden():
    y = Y.assign(b=Y["b"].mask(Y.index < 120), c=Y["c"].mask(Y.index >= 122))
    with pytest.raises(qd.InputError, match="'b' with 'c'"):
        fit(y, missing="impute")
    assert pairs(fit(y, missing="impute", forbidden=[("b", "c"), ("c", "b")]).edges()) == {frozenset("ab")}


def test_a_missing_block_is_no_tie_and_no_finding():
    y = Y.assign(c=Y["c"].mask(Y.index < 115))
    with warnings.catch_warnings(action="error"):
        assert fit(y, missing="impute").assumptions().empty


def test_a_subjects_covariate_comes_from_the_other_visits_or_is_drawn_once():
    subject, visit = np.divmod(np.arange(240), 6)
    whole = pd.DataFrame({"sex": np.array(["f", "m"])[subject % 2], "weight": X["age"]})
    x = whole.assign(sex=whole["sex"].mask((visit > 0) | (subject < 4)), weight=X["age"].mask(visit == 2))
    y = Y.assign(b=0.3 * B + (whole["sex"] == "f") * A)
    fitted = fit(y, x, groups=subject, missing="impute", order=list(y), chains=4)
    assert (fitted.x["sex"][24:] == whole["sex"][24:]).all() and fitted.x["weight"].equals(x["weight"])
    strengths = fitted.coefficients()[0, :24, 0, 1].to_numpy()
    assert strengths == pytest.approx(1.0 - subject[:24] % 2, abs=0.3)


def test_a_wide_table_is_imputed_from_the_columns_that_matter():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(120, 400))
    whole[:, 0] = 3 * whole[:, -1] + 0.3 * whole[:, 0]
    y = whole.copy()
    y[:30, 0] = np.nan
    with pytest.warns(UserWarning, match="more responses"):
        data = filled(prepare(y, missing="impute"))
    assert np.corrcoef(data.y[:30, 0], whole[:30, 0])[0, 1] > 0.9

"""`QuantileDAG` among scikit-learn's tools."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import qdagx_torch as qd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")]
SHORT = {"taus": (0.3, 0.5), "chains": 2, "warmup": 30, "draws": 10, "thin": 1, "seed": 0, "progress": False}
FOLDS = KFold(2, shuffle=True, random_state=0)


def chain(n=200, seed=0):
    """a -> b -> c, in another order, with an idle covariate among them."""
    a, b, c, age = np.random.default_rng(seed).laplace(size=(4, n))
    b = b + 2 * a
    return pd.DataFrame({"c": c - b, "age": age, "a": a, "b": b})


TABLE = chain()


def estimator(**options):
    return qd.QuantileDAG(**{"covariates": ["age"], "order": ["a", "b", "c"], **SHORT, **options})


@pytest.fixture(scope="module")
def fitted():
    return estimator().fit(TABLE)


def test_it_has_the_options_of_fit_and_their_defaults():
    options = {name: own.default for name, own in inspect.signature(qd.fit).parameters.items()}
    del options["y"], options["x"]
    assert qd.QuantileDAG().get_params() == {"covariates": None, **options}
    assert list(inspect.signature(qd.QuantileDAG).parameters) == ["covariates", *options]
    twin = clone(qd.QuantileDAG(chains=3).set_params(required=[("a", "b")]))
    assert repr(twin) == "QuantileDAG(chains=3, required=[('a', 'b')])"
    with pytest.raises(TypeError, match="chain"):
        qd.QuantileDAG(chain=3)
    with pytest.raises(NotFittedError):
        twin.predict(TABLE)


# The checks of scikit-learn that fail. These want its own wording or a TypeError for the bad input named,
# which gets an InputError with the remedy:
REFUSED_IN_OTHER_WORDS = {
    "check_complex_data": "complex numbers",
    "check_dtype_object": "a dict in a cell",
    "check_estimators_empty_data_messages": "no columns",
    "check_estimators_nan_inf": "a missing value",
    "check_fit2d_1feature": "one column",
    "check_fit2d_1sample": "one row",
    "check_fit2d_predict1d": "a vector to predict from",
    "check_n_features_in_after_fitting": "too few columns to predict from",
}
# And these want `predict` to give one number for a row, where it gives one for each response:
ONE_PREDICTION_A_ROW = {"check_estimator_sparse_array", "check_estimator_sparse_matrix"}


@pytest.mark.filterwarnings("ignore")  # of its tiny random tables
def test_scikit_learns_checks_pass_but_for_the_declared_ones():
    tiny = qd.QuantileDAG(taus=0.5, chains=1, warmup=2, draws=2, thin=1, seed=0, progress=False)
    results = check_estimator(tiny, on_fail=None)
    errors = {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"}
    assert errors.keys() == REFUSED_IN_OTHER_WORDS.keys() | ONE_PREDICTION_A_ROW
    for name, bad_input in REFUSED_IN_OTHER_WORDS.items():
        assert isinstance(errors[name].__cause__ or errors[name], qd.InputError), bad_input


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_array])
def test_a_sparse_table_gives_the_dense_ones_predictions(form, fitted):
    table = form(TABLE.to_numpy())
    predicted = estimator(covariates=[1], order=[2, 3, 0]).fit(table).predict(table)
    np.testing.assert_array_equal(predicted, fitted.predict(TABLE))


def test_its_tags_say_whether_values_may_be_missing():
    allowed = [get_tags(estimator(missing=way)).input_tags.allow_nan for way in ("error", "drop", "impute")]
    assert allowed == [False, True, True]


def test_the_option_transform_does_not_make_it_a_transformer():
    model = qd.QuantileDAG(transform="log")
    assert pickle.loads(pickle.dumps(model)).get_params()["transform"] == "log"
    assert repr(clone(model.set_params(transform="rank"))) == "QuantileDAG(transform='rank')"
    search = GridSearchCV(estimator(), {"transform": ["log"]}, cv=FOLDS, error_score="raise")
    search.fit(np.exp(TABLE))
    assert search.best_estimator_.fit_.coefficients().identical(
        estimator(transform="log").fit(np.exp(TABLE)).fit_.coefficients()
    )
    assert not any(hasattr(each, "transform") for each in (model, search, make_pipeline(model)))


def test_it_gives_the_fit_with_lingams_conventions(fitted):
    same = qd.fit(TABLE[["c", "a", "b"]], TABLE[["age"]], order=["a", "b", "c"], **SHORT)
    assert fitted.fit_.coefficients().identical(same.coefficients())
    np.testing.assert_allclose(fitted.adjacency_matrix_, [[0, 0, -1], [0, 0, 0], [0, 2, 0]], atol=0.2)
    assert fitted.causal_order_ == [1, 2, 0]
    assert (fitted.n_features_in_, list(fitted.feature_names_in_)) == (4, list(TABLE))
    twin = pickle.loads(pickle.dumps(fitted))
    for table in (TABLE, TABLE.iloc[:, ::-1], TABLE.to_numpy()):
        np.testing.assert_array_equal(twin.predict(table), same.predict().sel(tau=0.5))
    with pytest.raises(qd.InputError, match="has 3 columns"):
        twin.predict(TABLE.to_numpy()[:, 1:])
    with pytest.raises(qd.InputError, match="no column 'age'"):
        twin.predict(TABLE.drop(columns="age"))


def test_the_score_is_the_share_of_the_loss_that_is_removed(fitted):
    new = chain(2000, seed=1)
    left = np.array([1 / np.sqrt(6), 1, 1 / np.sqrt(5)])  # of each response's sd
    assert fitted.score(new) == pytest.approx(1 - left.prod() ** (1 / 3), abs=0.05)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(2200, 4)), columns=TABLE.columns)
    assert estimator().fit(noise[:200]).score(noise[200:]) == pytest.approx(0, abs=0.02)


def test_a_search_prefers_the_graph_that_is_there():
    grid = {"forbidden": [[("a", "b")], None]}
    search = GridSearchCV(estimator(), grid, cv=FOLDS, error_score="raise").fit(TABLE)
    assert search.best_params_ == {"forbidden": None} and search.predict(TABLE).shape == (200, 3)


def test_a_pipeline_passes_arrays_or_labels():
    arrays = make_pipeline(StandardScaler(), estimator(covariates=[1], order=[2, 3, 0])).fit(TABLE)
    labels = make_pipeline(StandardScaler(), estimator()).set_output(transform="pandas").fit(TABLE)
    assert arrays.score(TABLE) == labels.score(TABLE) > 0.3
    with pytest.raises(qd.InputError, match="set_output"):
        make_pipeline(StandardScaler(), estimator()).fit(TABLE)


def test_interventions_follow_their_rows_into_the_folds_and_out_of_the_score():
    marks = pd.DataFrame({"c": np.arange(200) % 4 == 0})
    table = TABLE.assign(c=TABLE["c"].mask(marks["c"], 0.5 * TABLE["b"]))
    found = cross_validate(
        estimator(interventions=marks), table, cv=FOLDS, return_estimator=True, error_score="raise"
    )
    for own, score, (train, test) in zip(
        *map(found.get, ("estimator", "test_score")), FOLDS.split(table), strict=True
    ):
        np.testing.assert_array_equal(own.fit_._result.problem.data.intervened[:, 0], marks["c"][train])
        assert score > own.set_params(interventions=None).score(table.iloc[test]) + 0.05
    unlabelled = np.zeros((200, 3), bool)
    for given, option in ((table, unlabelled), (table.to_numpy(), marks), (table.rename(index=str), marks)):
        with pytest.raises(qd.InputError, match="interventions has 200 rows, but the table has 100"):
            estimator(interventions=option).fit(given[:100])


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_a_row_that_lacks_a_value_is_not_predicted(missing):
    table = TABLE.copy()
    table.loc[3, "a"] = table.loc[5, "age"] = np.nan
    model = estimator(missing=missing)
    with pytest.warns(UserWarning):
        model.fit(table)
    assert np.flatnonzero(np.isnan(model.predict(table)).any(axis=1)).tolist() == [3, 5]
    assert model.score(table) == model.score(table.dropna())
    rows = table.dropna() if missing == "drop" else table
    pd.testing.assert_frame_equal(model.fit_.y.join(model.fit_.x)[TABLE.columns], rows)


def test_an_anndata_is_a_table(fitted):
    anndata = pytest.importorskip("anndata", reason='needs the "anndata" extra')
    named = TABLE.rename(index=str)
    cells = anndata.AnnData(named[["c", "a", "b"]] * 0, named[["age"]])
    cells.layers["norm"] = named[["c", "a", "b"]].to_numpy()
    assert estimator(layer="norm").fit(cells).score(cells) == fitted.score(TABLE)
    assert cross_validate(estimator(layer="norm"), cells, cv=FOLDS)["test_score"].min() > 0.3


def test_without_scikit_learn_it_names_its_extra():
    code = "import sys; sys.modules['sklearn'] = None; from qdagx_torch import *; print('in'); QuantileDAG()"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "in\n" and 'pip install ".[sklearn]"' in run.stderr.splitlines()[-1]


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
@pytest.mark.parametrize("form", ["column", "series", "obs"])
def test_groups_follow_their_rows_into_the_folds(form):
    donors = pd.Series([f"d{k // 5}" for k in range(200)], name="donor")
    table, groups = (TABLE, donors) if form == "series" else (TABLE.join(donors), "donor")
    if form == "obs":
        anndata = pytest.importorskip("anndata", reason='needs the "anndata" extra')
        named = table.rename(index=str)
        table = anndata.AnnData(named[["c", "a", "b"]], named[["age", "donor"]])
    folds = [*GroupKFold(2).split(TABLE, groups=donors)]
    found = cross_validate(
        estimator(groups=groups), table, cv=folds, return_estimator=True, error_score="raise"
    )
    assert found["test_score"].min() > 0.3
    for own, (train, _) in zip(found["estimator"], folds, strict=True):
        assert own.fit_._result.problem.data.shaping.groups.labels.tolist() == donors[train].tolist()
        assert (list(own.fit_.y), list(own.fit_.x)) == (["c", "a", "b"], ["age"])
    with pytest.raises(qd.InputError, match="groups has 200 rows"):
        estimator(groups=donors.tolist()).fit(TABLE[:100])


def test_a_series_is_predicted_from_its_past_and_in_its_own_units():
    table = TABLE.assign(c=TABLE["c"] + 2 * TABLE["a"].shift(fill_value=0), b=np.exp(TABLE["b"] / 4))
    table = table.set_axis(pd.date_range("2020", periods=200, tz="Europe/Oslo"))
    model = estimator(lags=1, transform={"b": "log"}).fit(table)
    pd.testing.assert_frame_equal(model.fit_.y, table[["c", "a", "b"]][1:], check_freq=False)
    assert model.adjacency_matrix_.shape == (3, 3) and model.causal_order_ == [1, 2, 0]
    predicted = model.predict(table)
    assert np.isnan(predicted[0]).all()
    np.testing.assert_allclose(predicted[1:], model.fit_.predict().sel(tau=0.5))
    assert model.score(table) > estimator(transform={"b": "log"}).fit(table).score(table) + 0.05

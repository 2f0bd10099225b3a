"""Columns and rows that are refused, or kept with a warning."""

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table, simulate
from qdagx_torch.data.dataset import prepare
from tests.data.samples import N, X, Y, plain, with_cell

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
REFUSED = {
    r"'note'.*24 categories": {"x": X.assign(note=Y.index + "!")},
    r"Constant.*responses.*'TP53'": {"y": Y.assign(TP53=[0.3, 0.1 + 0.2] * 12)},
    r"Constant.*covariates.*'sex'": {"x": X.assign(sex="male")},
    r"'copy'.*duplicate.*'AKT'": {"y": Y.assign(copy=Y["AKT"])},
    r"'copy'.*duplicate.*'age'": {"x": X.assign(copy=X["age"])},
    r"'AKT' of the covariates.*duplicate.*responses": {"x": Y[["AKT"]]},
    r"'n' .*may be an ID": {"y": plain(Y).reset_index(names="n"), "x": None},
    r"'mouse' .*may be an ID": {"y": plain(Y).assign(mouse=np.arange(N)[::-1] + 101), "x": None},
    r"'case_id' .*may be an ID": {"y": Y.assign(case_id=np.arange(N)[::-1] * 3)},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_the_cause(message):
    with pytest.raises(InputError, match=message):
        prepare(**{"y": Y, "x": X, **REFUSED[message]})


def test_two_responses_may_have_equal_covariates():
    mapping = {"AKT": "age", "Müller, B": "again", "TP53": []}
    assert prepare(Y, X[["age"]].assign(again=X["age"]), covariates_of=mapping).x.shape == (N, 2)


WARNED = {
    r"'tube' .*may be an ID": (Y.assign(tube=np.arange(N) ** 2, last=X["purity"]), None),
    r"'chip' .*may be an ID": (simulate(60, 3, 0, seed=0).y.assign(chip=np.arange(60) * 7919 % 10007), None),
    r"responses 'AKT' are nearly constant": (
        Y.assign(AKT=Y["AKT"].clip(lower=Y["AKT"].nlargest(2).min())),
        X,
    ),
    r"'rare' are nearly constant": (Y, X.assign(rare=np.arange(N) == 2)),
    r"look alike: 'Male', 'male'": (Y, with_cell(X, "sex", "Male").astype({"sex": "category"})),
    r"more responses \(24\) than individuals \(3\).*transposed": (Y.T.to_numpy() % 1.37, None),
    r"Only the responses.*by position": (Y, plain(X)),
    r"Column 0 .*may be an ID": (plain(Y).reset_index().to_numpy(), None),
}


@pytest.mark.parametrize("message", WARNED)
def test_doubtful_data_are_kept_with_a_warning_at_the_callers_line(message):
    y, x = WARNED[message]
    with pytest.warns(UserWarning, match=message) as caught:
        assert prepare(y, x).y.shape == y.shape
    assert caught[0].filename == __file__


ACCESSIONS = np.random.default_rng(0).choice(9_000_000, N, replace=False) + 1_000_000
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson([5, 40, 300], (N, 3)), Y.index, list("abc"))


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("table", [Y, plain(Y), COUNTS], ids=["IDs", "no IDs", "counts"])
@pytest.mark.parametrize("numbers", [ACCESSIONS, np.r_[np.nan, ACCESSIONS[1:]]], ids=["all", "one missing"])
def test_large_distinct_whole_numbers_are_no_response(saved, table, place, numbers):
    y = table.copy()
    y.insert(place, "specimen bar", numbers)
    for given in (y, y.to_numpy(), saved(y.to_csv(index=table is Y))):
        with pytest.raises(InputError, match=r"may be an ID.*--id-column.*If it is a response"):
            prepare(given)


def test_large_whole_numbers_can_be_declared_data(saved):
    y = Y.assign(reads=ACCESSIONS)
    marked = y.copy()
    marked.attrs["id_chosen"] = True
    for given in (marked, read_table(saved(y.to_csv()), id_column="patient")):
        data = prepare(given, X[::-1])
        assert (list(data.responses), data.x["age"].tolist()) == (list(y), X["age"].tolist())
    for given in (plain(y).rename_axis("row"), read_table(saved(y.to_csv(index=False)), id_column=False)):
        assert list(prepare(given).responses) == list(y)


def test_a_table_of_large_counts_has_no_ids():
    y = pd.DataFrame(np.random.default_rng(0).lognormal([8, 11, 13], 1, (N, 3)).round(), Y.index, list("abc"))
    assert list(prepare(y).responses) == list(y)


@pytest.mark.usefixtures("recwarn")
def test_the_papers_exploding_design_is_kept_as_it_is():
    truth = simulate(100, 50, 5, design="paper", seed=0)
    np.testing.assert_array_equal(prepare(truth.y, truth.x).y, truth.y)

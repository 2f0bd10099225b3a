"""Numbers, missing marks and categories."""

import warnings

import numpy as np
import pandas as pd
import pytest

from qdagx_torch import InputError, read_table
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.new_rows import new_covariates
from tests.data.samples import N, X, Y, assert_same, plain, with_cell, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA, "", "NA", "[Not Available]", "#N/A"])
def test_missing_values_are_counted_or_dropped(blank):
    y, x = with_cell(Y, "AKT", blank), with_cell(with_cell(X, "sex", blank), "sex", blank, row=5)
    with pytest.raises(InputError, match=r"1 in column 'AKT'.*'P003'.*2 in column 'sex'.*drop 2 of 24"):
        prepare(y, x)
    with pytest.warns(UserWarning, match="Dropped 2 of 24"):
        assert_same(prepare(y, x, missing="drop"), prepare(*(t.drop(["P003", "P005"]) for t in (Y, X))))


def test_none_and_minus_are_categories_among_words():
    x = X.assign(treatment=["None", "drug", "-"] * 8, dose=pd.Categorical([1, 2] * 12, categories=[3, 2, 1]))
    data = prepare(Y, x)
    assert list(data.x["treatment"].cat.categories) == ["-", "None", "drug"]
    assert list(data.x["dose"].cat.categories) == ["2", "1"]


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ("a;b\n1,234;5\n2,345;6\n", ",", [1.234, 2.345]),
        ("a;b\n1,234;5\n2,345;6\n", ".", [1234, 2345]),
        ("a;b\n1.234;5\n987;6\n", ",", [1234, 987]),
        ('a,b\n"1,234",5\n0.5,6\n', ".", [1234, 0.5]),
    ],
)
def test_a_doubtful_mark_needs_the_option(saved, text, decimal, values):
    with pytest.raises(InputError, match=r"Column 'a'.*'1.234'.*--decimal"):
        read_table(saved(text))
    assert read_table(saved(text), decimal=decimal)["a"].tolist() == values


def test_other_columns_settle_a_doubtful_mark(saved):
    assert read_table(saved("a;b\n1.234;0,5\n987;6\n"))["a"].tolist() == [1234, 987]


def test_a_workbook_may_mix_numbers_with_decimal_commas_typed_as_text(saved):
    path = saved(workbook({"data": pd.DataFrame({"a": [1.234, 2.345], "b": ["0,5", "1,5"]})}, index=False))
    for decimal in (None, ","):
        assert read_table(path, decimal=decimal).to_dict("list") == {"a": [1.234, 2.345], "b": [0.5, 1.5]}


def test_a_star_is_missing_unless_it_is_a_rating():
    y, x = with_cell(Y, "AKT", "*"), with_cell(X, "sex", "*", row=5).assign(dose=["*"] * 13 + [1.5] * 11)
    with pytest.raises(InputError, match=r"1 in column 'AKT'.*13 in column 'dose', 1 in column 'sex'"):
        prepare(y, x)
    for marks in (["*", "**", "***"], ["*", "ns", "ns"]):
        assert prepare(Y, X.assign(mark=marks * 8)).x["mark"].tolist() == marks * 8


@pytest.mark.parametrize("word", ["<LOD", "< 0.1", "ND", "BLQ", "Undetermined", "not detected", ">100"])
@pytest.mark.parametrize("numbers", [[0.25], [35, 35, 70], [0.1, 0.4, 1.3, 2.2, 0.9, 3.1]])
def test_measurements_mostly_beyond_a_limit_are_no_categories(saved, word, numbers):
    x = X.assign(PSA=[word] * (N - len(numbers)) + numbers)
    for given in (x, saved(x.to_csv())):
        with pytest.raises(InputError, match=f"'PSA'.*'{word}'.*limit of detection"):
            prepare(Y, given)


def test_measurements_mostly_of_any_word_are_no_categories():
    with pytest.raises(InputError, match=r"'PSA'.*'neg'"):
        prepare(Y, X.assign(PSA=["neg"] * (N - 4) + [0.1, 0.4, 1.3, 2.2]))


@pytest.mark.parametrize(
    "cells", [["<50", "50-60", ">60"], [">2"] * 4 + ["1", "2"], ["control"] * 4 + ["0.5", "1.5"]]
)
def test_ranges_and_doses_are_categories(cells):
    column = cells * (N // len(cells))
    assert prepare(Y, X.assign(group=column)).x["group"].tolist() == column


@pytest.mark.parametrize(("spelling", "separator"), [("{}.5%", ","), ("{},5 %", ";")])
def test_percentages_are_fractions(saved, spelling, separator):
    x = X.assign(purity=[spelling.format(k) for k in (20, 30, 70)] * 8)
    for given in (x, saved(x.to_csv(sep=separator))):
        assert prepare(Y, given).x["purity"].tolist() == [0.205, 0.305, 0.705] * 8


def test_percentages_may_name_columns(saved):
    assert list(read_table(saved(Y.set_axis(["5%", "50%", "95%"], axis=1).to_csv(index=False)))) == [
        "5%",
        "50%",
        "95%",
    ]


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        ("Male male Male MALE Female Female", "Male Male Male Male Female Female"),
        ("M M m F f f", "M M M f f f"),
        ("I II ii II III I", "I II II II III I"),
        *(
            (kept, kept)
            for kept in ("AA Aa aa", "A/A A/a a/a", "AaBb AABB aabb", "A a", "AB Ab aB", "AA aa other")
        ),
    ],
)
def test_case_matters_only_in_genotypes(cells, meant):
    warnings.filterwarnings("ignore", ".*look alike: 'A")
    times = N // len(cells.split())
    assert prepare(Y, X.assign(kind=cells.split() * times)).x["kind"].tolist() == meant.split() * times


def test_new_individuals_may_be_typed_in_any_case():
    data = prepare(Y, X.assign(allele=["AA", "Aa"] * 12))
    new = {"sex": "MALE", "age": 50, "purity": 0.5, "allele": "Aa"}
    assert new_covariates(data, new)[["sex", "allele"]].to_numpy().tolist() == [["male", "Aa"]]
    with pytest.raises(InputError, match="has not seen: 'aa'"):
        new_covariates(data, new | {"allele": "aa"})


def test_missing_marks_among_words_are_read_as_missing(saved):
    x = X.assign(stage=["early", "[Not Available]", "", "NA", "None", "#N/A"] * 4)
    for content in (x.to_csv(), workbook({"data": x})):
        assert read_table(saved(content))["stage"].fillna("?").tolist() == ["early", *"???", "None", "?"] * 4


REFUSED = {
    r"'AKT'.*infinite.*'P003'": {"y": with_cell(Y, "AKT", -np.inf)},
    r"'purity'.*infinite": {"x": with_cell(X, "purity", np.inf)},
    r"'AKT'.*too large": {"y": with_cell(Y, "AKT", 1e200)},
    r"'TP53'.*'high' in row 'P003'": {"y": with_cell(Y, "TP53", "high")},
    r"'AKT'.*'<0.1' in row 3": {"y": plain(with_cell(Y, "AKT", "<0.1")), "x": None},
    r"'sex' of the responses.*text": {"y": Y.assign(sex=np.resize(["f", "m", "x"], len(Y)))},
    r"'age'.*'old' in row 'P003'": {"x": with_cell(X, "age", "old")},
    r"'day'.*datetime": {"x": X.assign(day=pd.date_range("2020", periods=N))},
    r"'AKT'.*complex": {"y": Y.astype({"AKT": complex})},
    r"1 in column 1": {"y": np.ma.masked_equal(Y.to_numpy(), Y.iat[0, 1])},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_the_cause(message):
    with pytest.raises(InputError, match=message):
        prepare(**{"y": Y, "x": X, **REFUSED[message]})

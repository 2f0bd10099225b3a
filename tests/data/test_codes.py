"""Responses that are labels."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.new_rows import new_data

N = 60
Y = pd.DataFrame(np.random.default_rng(0).standard_normal((N, 2)), columns=["a", "b"])
CODES = np.arange(N) % 3 // 2
QUICK = {"taus": 0.5, "chains": 2, "warmup": 20, "draws": 10, "thin": 1, "seed": 0, "progress": False}


def ordered(categories):
    return pd.Categorical(np.resize(categories, N), categories, ordered=True)


@pytest.mark.parametrize(
    "labels",
    [
        ("no", "yes"),
        ("No", "Affected"),
        ("FALSE", "TRUE"),
        ("-", "+"),
        ("not detected", "detected"),
        ("untreated", "treated"),
        ("low", "high"),
        ("control", "case"),
        ("female", "Male"),
        (False, True),
    ],
)
@pytest.mark.parametrize("place", [0, 2])
def test_two_labels_have_a_fixed_order_in_a_frame_and_in_a_file(labels, place, tmp_path):
    for codes in (CODES, 1 - CODES):
        y = Y.copy()
        y.insert(place, "c", np.array(labels)[codes])
        y.to_csv(tmp_path / "y.csv", index=False)
        for data in (prepare(y), prepare(tmp_path / "y.csv")):
            assert data.codes == {place: tuple(map(str, labels))}
            np.testing.assert_array_equal(data.y[:, place], codes)


def test_categories_keep_their_order_and_rising_numbers_their_values():
    data = prepare(
        Y.assign(
            grade=ordered(["mild", "bad", "worst"]),
            dose=ordered([1, 5, 20, 50]),
            arm=pd.Categorical.from_codes(CODES, ["z", "unused", "a"]).rename_categories({"unused": "b"}),
        )
    )
    assert data.codes == {2: ("mild", "bad", "worst"), 4: ("z", "b")}
    assert data.y[:4, 2:4].T.tolist() == [[0, 1, 2, 0], [1, 5, 20, 50]]


def test_case_and_missing_marks_make_no_further_label():
    column = np.resize(["yes", "no", "Yes", "NA", "yes", None], N)
    data = prepare(Y.assign(c=column), missing="impute")
    np.testing.assert_array_equal(data.y[:6, 2], [1, 0, 1, np.nan, 1, np.nan])


@pytest.mark.parametrize(
    "columns",
    [
        {"c": np.resize(["red", "green", "blue"], N)},
        {"c": pd.Categorical(np.resize(["red", "green", "blue"], N))},
        {"c": np.resize(["0.5", "<LOD"], N)},
        {"donor_id": np.resize(["D1", "D2"], N)},
        {"c": ordered([f"p{k}" for k in range(N)])},
    ],
)
def test_other_text_and_ids_are_refused(columns):
    with pytest.raises(qd.InputError, match="ordered pandas category"):
        prepare(Y.assign(**columns).set_axis([f"s{k}" for k in range(N)]))


def test_new_rows_may_hold_labels_or_codes_but_nothing_else():
    y = Y.assign(c=np.array(["no", "yes"])[CODES], stage=ordered(["1", "2", "3+"]))
    data, new = prepare(y), y.iloc[:3]
    for rows in (new, new.assign(c=[0, 0, 1]), new.assign(c=["NO", "no", "Yes"], stage=["1", "2", "3+"])):
        np.testing.assert_array_equal(new_data(data, rows, None)[0], data.y[:3])
    for change, message in (
        ({"c": "maybe"}, "'maybe'.*'no', 'yes'"),
        ({"c": 0.5}, "codes from 0 to 1"),
        ({"stage": 1}, "a label or a code"),
    ):
        with pytest.raises(qd.InputError, match=message):
            new_data(data, new.assign(**change), None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_saved_fit_takes_labels_wherever_it_takes_values(tmp_path):
    y = Y.assign(b=Y["b"] + 3 * CODES, ill=np.array(["no", "yes"])[CODES])
    qd.fit(y, order=["ill", "a", "b"], **QUICK).save(tmp_path / "fit.nc")
    fit = qd.load(tmp_path / "fit.nc")
    assert fit.codes == {"ill": ["no", "yes"]} and fit.y["ill"].tolist() == CODES.tolist()
    np.testing.assert_array_equal(fit.predict(y), fit.predict(fit.y))
    np.testing.assert_array_equal(fit.check_loss(y), fit.check_loss())
    for labels, codes in (("yes", 1), (y["ill"].iloc[::-1], CODES), (y["ill"].tolist(), CODES)):
        np.testing.assert_array_equal(*(fit.sample(3, do={"ill": own}, seed=1) for own in (labels, codes)))
    effect = fit.effect("ill", "b", low="no", high="yes")["effect"]
    assert effect.equals(fit.effect("ill", "b")["effect"]) and 2 < effect.mean() < 4
    with pytest.raises(qd.InputError, match=r"high holds 'maybe'"):
        fit.effect("ill", "b", high="maybe")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_samples_are_codes_also_where_the_response_is_fitted_as_a_number():
    fit = qd.fit(Y.assign(grade=ordered(["I", "II", "III"])), groups=np.arange(N) // 5, **QUICK)
    assert np.unique(fit.sample(50, seed=0).sel(response="grade")).tolist() == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_estimator_and_the_command_fit_labels(tmp_path, capsys):
    pytest.importorskip("sklearn")
    from qdagx_torch._cli import main

    y = Y.assign(ill=np.where(Y["a"] + Y["b"] > 0, "yes", "no"))
    model = qd.QuantileDAG(**QUICK).fit(y)
    assert {*model.predict(y)[:, 2]} <= {0, 1} and np.isfinite(model.score(y))
    y.to_csv(tmp_path / "y.csv", index=False)
    flags = ["--taus", "0.5", "--chains", "2", "--warmup", "20", "--draws", "10", "--quiet"]
    assert main(["fit", str(tmp_path / "y.csv"), "--out", str(tmp_path / "out"), *flags]) == 0
    assert "ill was coded as 0 for no and 1 for yes" in capsys.readouterr().out
    assert {"shape", "scale"} <= {*pd.read_csv(tmp_path / "out" / "edges.csv")}

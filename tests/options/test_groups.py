"""`groups=`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import clustered, replicated
from qdagx_torch.data.dataset import prepare
from qdagx_torch.model.filling import filled
from qdagx_torch.model.options import without_groups
from tests.options.quick import fit, pairs

WORLD, LABELS = clustered(60, 3, [3], "empty", seed=0)
IDS = pd.Index([f"P{row}" for row in range(60)])
Y, X = WORLD.y.set_axis(IDS), pd.DataFrame({"age": np.sin(np.arange(60))}, IDS)


@pytest.mark.parametrize("sizes", [[2], [1, 2, 40], [50]])
@pytest.mark.parametrize("shared", [False, True])
def test_unrelated_responses_are_left_as_uncorrelated_as_the_rows_worth_says(sizes, shared):
    world, labels = clustered(600, 20, sizes, "empty", seed=1, shared=shared)
    data = without_groups(prepare(world.y, groups=labels))
    before, after = (
        600 * np.mean(np.corrcoef(y.T)[np.triu_indices(20, 1)] ** 2) for y in (data.given_y, data.y)
    )
    assert after * data.shaping.worth < min(1.5, before)
    np.testing.assert_allclose(data.whole_y, world.y, atol=1e-12)


@pytest.mark.slow
def test_true_edges_stay_and_false_ones_go():
    world, labels = clustered(400, 5, [40], "random", seed=2)
    rows = labels.argsort(kind="stable")
    fitted = fit(world.y.iloc[rows], groups=labels[rows])
    assert pairs(fitted.edges()) == world.pairs() != pairs(fit(world.y).edges())
    assert fitted.assumptions().empty


@pytest.mark.slow
def test_a_covariate_of_whole_groups_acts_and_new_groups_are_predicted():
    def sample(count, seed):
        rng = np.random.default_rng(seed)
        subject = np.repeat(np.arange(count), 5)
        a, b = rng.laplace(size=(2, 5 * count)) + 2 * rng.normal(size=(2, count))[:, subject]
        treated = subject % 2
        y = pd.DataFrame({"a": a, "b": b + (0.3 + treated) * a + 6 * treated})
        return y, pd.DataFrame({"subject": subject, "arm": np.array(["control", "drug"])[treated]})

    (y, x), (new_y, new_x) = sample(120, 0), sample(2000, 1)
    fitted = fit(y, x, groups="subject", order=["a", "b"], taus=(0.15, 0.5))
    assert fitted.settings["groups"] == "subject" and list(fitted.x) == ["arm"]
    slopes = fitted.coefficients(tau=0.5, x=new_x[["arm"]][4:6]).sel(parent="a", child="b")
    assert slopes.to_numpy()[0] == pytest.approx([0.3, 1.3], abs=0.2)
    below = new_y < fitted.predict(new_y, new_x).sel(tau=0.15).to_pandas()
    assert below.groupby(new_x["arm"]).mean().to_numpy() == pytest.approx(0.15, abs=0.07)
    drawn = fitted.sample(2000, x=new_x[["arm"]][4:6], seed=0).sel(response="b")
    by_arm = new_y["b"].groupby(new_x["arm"])
    assert drawn.mean("sample").to_numpy() == pytest.approx(by_arm.mean().to_numpy(), abs=0.8)
    assert float(drawn.var("sample").mean()) == pytest.approx(by_arm.var().mean(), rel=0.25)
    effect = fitted.effect("a", "b", low=0, high=1, x=new_x[["arm"]][4:6])["effect"]
    assert effect.to_numpy() == pytest.approx(np.array([[0.3, 1.3]] * 2), abs=0.25)


@pytest.mark.parametrize(
    ("y", "x", "groups"),
    [
        (Y, X, LABELS.tolist()),
        (Y, X, pd.Categorical(LABELS.astype(str))),
        (Y, X, pd.Series(LABELS)),
        (Y, X, pd.Series(LABELS, IDS)[::-1]),
        (Y, X.assign(subject=LABELS)[::-1], "subject"),
        (Y.assign(subject=LABELS), X, "subject"),
        (Y.assign(subject=LABELS), X.assign(subject=LABELS)[::-1], "subject"),
        (
            Y.set_axis(pd.MultiIndex.from_arrays([LABELS, IDS], names=["subject", "id"])),
            X.to_numpy(),
            "subject",
        ),
        (Y.to_numpy(), np.column_stack([X, LABELS]), 1),
    ],
)
def test_labels_come_in_many_forms(y, x, groups):
    data = prepare(y, x, groups=groups)
    assert (data.group_codes == pd.factorize(LABELS)[0]).all()
    assert data.y.shape == (60, 3) and data.x.shape == (60, 1)


def test_labels_follow_their_rows_when_some_are_dropped():
    labels = np.where(IDS == "P5", np.nan, LABELS)
    with pytest.warns(UserWarning):
        data = prepare(Y.assign(y1=Y["y1"].mask(IDS == "P1")), X.drop("P3"), groups=labels, missing="drop")
    assert (data.group_codes == pd.factorize(np.delete(LABELS, [1, 3, 5]))[0]).all()


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("subject", "names 'subject', which is no column of x"),
        (LABELS[1:], "groups has 59 items"),
        (LABELS.reshape(30, 2), "groups cannot be"),
        (pd.Series(LABELS, IDS + "x"), "index of groups lacks 'P0'"),
        ([None, *LABELS[1:]], "no label for row 'P0'"),
        (["all"] * 60, "every row the same label"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(qd.InputError, match=message):
        fit(Y, X, groups=groups)


def test_a_response_of_whole_groups_is_refused():
    with pytest.raises(qd.InputError, match="'weight' never vary within"):
        fit(Y.assign(weight=np.sin(LABELS)), groups=LABELS)


@pytest.mark.parametrize("error", [0, 0.1])
def test_replicates_become_their_median(error):
    (y, *_), labels = replicated(100, 5, 3, error, seed=0)
    y, x = y.mask((y.index == 0)[:, None] & (y.columns == "y1")), pd.DataFrame({"age": np.sin(labels)})
    with pytest.warns(UserWarning, match="each of the 100 groups was merged"):
        data = without_groups(filled(prepare(y, x, groups=labels, missing="impute")))
    assert np.array_equal(data.given_y, y.groupby(labels).median()) and data.x.equals(x[:100])
    assert not data.incomplete and len(data.dropped) == 200


@pytest.mark.parametrize(("error", "x"), [(0.7, None), (0.1, pd.DataFrame({"run": np.sin(np.arange(300))}))])
def test_doubtful_replicates_are_warned_of(error, x):
    (y, *_), labels = replicated(100, 5, 3, error, seed=0)
    with pytest.warns(UserWarning, match="related only between groups"):
        assert len(without_groups(prepare(y, x, groups=labels)).y) == 300


@pytest.mark.slow
def test_replicates_keep_their_graph_and_lose_their_finding():
    world, labels = replicated(100, 5, 3, 0.05, seed=0)
    y = world.y
    ungrouped = fit(y, order=list(y))
    [action] = ungrouped.assumptions()["action"]
    assert action.startswith("Counted each row as 0.3") and set() < pairs(ungrouped.edges()) <= world.pairs()
    with pytest.warns(UserWarning, match="look like replicates"):
        fitted = fit(y, groups=labels)
    assert fitted.coefficients().equals(fit(y.groupby(labels).median()).coefficients())
    assert set() < pairs(fitted.edges()) <= world.pairs() and fitted.assumptions().empty


@pytest.mark.filterwarnings("ignore:Under groups")
def test_a_far_group_loses_its_level_and_a_wild_value_stays_in_its_row():
    world, labels = clustered(200, 4, [20], "empty", seed=0)
    y = world.y + 40 * (labels == 0)[:, None]
    y.iloc[7, 1] = -999
    left = without_groups(prepare(y, groups=labels)).y
    assert np.argwhere(np.abs(left - np.median(left, axis=0)) > 6).tolist() == [[7, 1]]

"""`lags=`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import series
from qdagx_torch.data.dataset import prepare
from qdagx_torch.inference.assumptions import findings_table
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.options import with_lags
from qdagx_torch.model.problem import make_problem
from tests.options.quick import arrows, fit, pairs

COUNTS = pd.DataFrame({"a": np.arange(30.0) + 0.5, "b": np.sin(np.arange(30))})  # a tells its row
DAYS = pd.date_range("2024-01-01", periods=30)


def lagged(y, lags=1, x=None, **options):
    return with_lags(prepare(y, x, **options), lags, y)


@pytest.mark.slow
def test_unrelated_series_follow_only_themselves():
    y = series(300, 5, "empty", seed=0).y
    with pytest.warns(qd.AssumptionWarning, match="give lags=1"):
        fit(y, order=list(y))
    fitted = fit(y, lags=1)
    edges = fitted.edges()
    assert fitted.assumptions().empty
    effect = fitted.effect("y1 (lag 1)", "y1", low=0, high=1)["effect"]
    assert effect.to_numpy() == pytest.approx(0.9, abs=0.1)
    assert arrows(edges) == {(f"{name} (lag 1)", name) for name in y}
    assert edges["strength"].to_numpy() == pytest.approx(0.9, abs=0.1)
    assert not edges["direction_open"].any()


@pytest.mark.slow
def test_lagged_and_present_edges_are_found_and_predict_new_rows():
    world = series(1300, 3, "random", seed=1)
    fitted, new = fit(world.y[:300], lags=1, taus=(0.2, 0.5)), world.y[300:]
    assert pairs(fitted.edges(tau=0.5)) == world.pairs()
    predicted = fitted.predict(new).sel(tau=0.2).to_pandas()
    assert predicted.index.equals(new.index[1:]) and list(predicted) == list(new)
    assert (new[1:] < predicted).mean().to_numpy() == pytest.approx(0.2, abs=0.07)
    with pytest.raises(qd.InputError, match="from the 1 before it"):
        fitted.predict(new[:1])


def test_a_dropped_row_breaks_the_series():
    with pytest.warns(UserWarning, match="Dropped 1"):
        data = lagged(COUNTS.assign(b=COUNTS["b"].mask(COUNTS.index == 9)), 2, missing="drop")
    assert data.responses.tolist() == ["a", "b", "a (lag 1)", "b (lag 1)", "a (lag 2)", "b (lag 2)"]
    assert data.individuals.tolist() == [*range(2, 9), *range(12, 30)]
    assert (data.y[:, [2, 4]] == data.y[:, :1] - [1, 2]).all()


def test_lags_stay_within_interleaved_groups():
    x = pd.DataFrame({"site": list("pqr") * 10})
    with pytest.warns(UserWarning, match="Dropped 1"):
        data = lagged(
            COUNTS.assign(b=COUNTS["b"].mask(COUNTS.index == 9)), 1, x, groups="site", missing="drop"
        )
    assert data.individuals.tolist() == [row for row in range(3, 30) if row not in (9, 12)]
    assert (data.y[:, 2] == data.y[:, 0] - 3).all()


def test_a_lagged_response_is_never_a_child_and_may_be_forbidden():
    labels = lagged(COUNTS).responses
    constraints = make_constraints(labels, ["b", "a"], None, [("a (lag 1)", "b")], lagged=2)
    assert constraints.ordered and np.argwhere(constraints.allowed).tolist() == [
        [1, 0],
        [2, 0],
        [3, 0],
        [3, 1],
    ]


@pytest.mark.parametrize(
    "index",
    [
        DAYS[::-1],
        DAYS[::-1].strftime("%Y-%m-%d"),
        DAYS[::-1].to_period("D"),
        pd.Index(np.arange(2030, 2000, -1), name="year"),
        pd.MultiIndex.from_arrays([DAYS[::-1], ["p"] * 30]),
    ],
)
def test_times_out_of_order_are_refused(index):
    with pytest.raises(qd.InputError, match=r"oldest first, but .* follows .* Sort them"):
        lagged(COUNTS.set_axis(index))
    assert len(lagged(COUNTS.set_axis(index[::-1])).y) == 29


def test_shuffled_row_numbers_and_holes_are_warned_of():
    with pytest.warns(UserWarning, match="If those labels are times"):
        lagged(COUNTS[::-1])
    with pytest.warns(UserWarning, match=r"far longer than most: '2024-01-21.* follows '2024-01-10"):
        lagged(COUNTS.set_axis(DAYS).drop(DAYS[10:20]))


@pytest.mark.parametrize(
    ("lags", "message"),
    [(-1, "lags=-1"), (1.5, "lags=1.5"), (True, "lags=True"), (30, "lags=30"), (25, "leaves 5 of 30 rows")],
)
def test_bad_lags_are_refused(lags, message):
    with pytest.raises(qd.InputError, match=message):
        lagged(COUNTS, lags)


def test_a_shared_trend_is_a_finding_until_time_is_adjusted_for():
    def checks(y, x=None, **options):
        data = lagged(y, 1, x, **options)
        constraints = make_constraints(data.responses, None, None, None, lagged=6)
        return findings_table(make_problem(data, qd.Model(), constraints))["finding"].tolist()

    time = pd.DataFrame({"time": np.linspace(0, 1, 300)})
    y = series(300, 6, "empty", seed=0).y
    trending = np.random.default_rng(0).normal(size=(300, 6)) + 4 * time.to_numpy()
    assert checks(y) == checks(trending, time, adjust_for=["time"]) == []
    assert "trend" in checks(trending)[0]

"""`lags=`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import panel, series
from qdagx_torch._cli import main
from qdagx_torch.data.dataset import prepare
from qdagx_torch.inference.assumptions import findings_table
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.options import with_lags, without_groups
from qdagx_torch.model.problem import make_problem
from tests.options.quick import arrows, fit, pairs

COUNTS = pd.DataFrame({"a": np.arange(30.0) + 0.5, "b": np.sin(np.arange(30))})  # a tells its row
DAYS = pd.date_range("2024-01-01", periods=30)


def lagged(y, lags=1, x=None, **options):
    return with_lags(prepare(y, x, timed=True, **options), lags)


@pytest.mark.slow
def test_unrelated_series_follow_only_themselves():
    y = series(300, 5, "empty", seed=0).y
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


MONTHS = pd.period_range("1998-07", periods=30, freq="M")
QUARTERS = pd.period_range("1965Q3", periods=30, freq="Q")
TIMES = [
    DAYS,
    DAYS.tz_localize("Europe/Paris"),
    DAYS.to_period("D"),
    DAYS - DAYS[0],
    pd.Index(DAYS.date),
    *(DAYS.strftime(form) for form in ("%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%y", "%d-%b-%y")),
    *(DAYS.strftime(form) for form in ("%B %d, %Y", "%a, %d %b %Y", "%Y/%m/%d %H:%M", "%m/%d/%y %H:%M")),
    *(MONTHS.strftime(form) for form in ("%Y-%m", "%b %Y", "%b-%y", "%YM%m", "%m/%Y", "01/%m/%Y")),
    *(QUARTERS.strftime(form) for form in ("%YQ%q", "Q%q %Y", "%Y-Q%q", "%m/%d/%y")),
    pd.date_range("2020-10-05", periods=30, freq="7D").strftime("%G-W%V"),
    pd.date_range("2024-03-30 12:00", periods=30, freq="h", tz="Europe/Paris"),
    pd.Index(DAYS.strftime("%Y%m%d").astype(int), name="Date"),
    pd.Index(MONTHS.strftime("%Y%m").astype(int), name="month"),
    pd.Index(np.arange(1960, 2020, 2)),
    pd.Index(np.arange(30) / 10, name="Time (s)"),
    pd.Index([f"week {k}" for k in range(30)]),
    pd.MultiIndex.from_arrays([DAYS, ["p"] * 30]),
    pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
]


@pytest.mark.parametrize("times", TIMES, ids=lambda times: str(times[3]))
def test_rows_follow_their_times_and_a_skipped_one_breaks_the_series(times):
    y = COUNTS.set_axis(times).iloc[np.delete(np.arange(30), 17)]
    for given in (y, y[::-1]):
        data = lagged(given)
        assert data.y[:, 0].tolist() == [row + 0.5 for row in range(1, 30) if row not in (17, 18)]
        assert (data.y[:, 2] == data.y[:, 0] - 1).all()


@pytest.mark.parametrize("times", [DAYS[:10], DAYS[:10].strftime("%m/%d/%Y"), np.arange(2000, 2010)])
@pytest.mark.parametrize("place", ["y", "x", "both", "index"])
def test_a_column_tells_the_times_of_a_shuffled_panel(times, place):
    name = "year" if times.dtype.kind == "i" else "date"
    table = COUNTS.assign(firm=np.repeat(list("pqr"), 10), **{name: np.tile(times, 3)})
    table = table.drop(14).sample(frac=1, random_state=0)
    y, x = {
        "y": (table, None),
        "x": (table[["a", "b"]], table[["firm", name]]),
        "both": (table, table[["firm", name]]),
        "index": (table.set_index(name), None),
    }[place]
    data = lagged(y, 1, x, groups="firm")
    assert sorted(data.y[:, 0] - 0.5) == [row for row in range(30) if row not in (0, 10, 14, 15, 20)]
    assert (data.y[:, 2] == data.y[:, 0] - 1).all() and data.y.shape[1] == 4
    assert (data.group_codes == pd.factorize(data.y[:, 0] // 10)[0]).all()


WEEKDAYS = pd.bdate_range("2024-01-01", periods=120)
HOURS = pd.date_range("2024-01-01", periods=480, freq="h")


@pytest.mark.parametrize(
    ("times", "breaks"),
    [
        (WEEKDAYS.delete([10, 44, 45, 90]), 0),
        (WEEKDAYS.delete(range(40, 55)), 1),
        (WEEKDAYS.delete(range(3, 119, 4)), 29),
        (HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 17)].delete(20), 1),
        (HOURS[HOURS.hour % 4 != 3], 119),
        (HOURS[0] + pd.to_timedelta(np.random.default_rng(0).uniform(60, 150, 40).cumsum().round(), "D"), 0),
        (pd.RangeIndex(40).delete([7, 20]), 2),
    ],
    ids=["holidays", "a long hole", "skipped days", "trading hours", "skipped hours", "visits", "dropna"],
)
def test_regular_gaps_of_the_calendar_are_one_step(times, breaks):
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(len(times), 2)), times)
    assert len(lagged(y).y) == len(y) - 1 - breaks


def test_a_measurement_that_is_called_time_orders_nothing():
    data = lagged(COUNTS.assign(time=np.cos(np.arange(30))), 1, pd.DataFrame({"hour": np.arange(30) % 24}))
    assert data.y.shape == (29, 6) and (data.y[:, 3] == data.y[:, 0] - 1).all()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            np.random.default_rng(0).permutation([f"{a}/{b}/2020" for a in range(1, 6) for b in range(1, 6)]),
            "day may",
        ),
        ([*DAYS[:29].strftime("%m/%d/%Y"), "n.d."], "one format: see 'n.d.'"),
        (DAYS[:15].repeat(2), "comes twice. Give groups="),
    ],
)
def test_doubtful_times_are_refused(times, message):
    with pytest.raises(qd.InputError, match=message):
        lagged(COUNTS[: len(times)].set_axis(times))


def test_row_numbers_that_fall_are_warned_of():
    with pytest.warns(UserWarning, match="If those are times"):
        lagged(COUNTS[::-1])


def test_a_file_that_begins_with_its_newest_row_gives_the_same_fit(tmp_path):
    y = series(120, 3, "random", seed=0).y.round(4)
    y.index = pd.bdate_range("2020-01-01", periods=120, name="Date").strftime("%m/%d/%Y")
    y[::-1].to_csv(tmp_path / "y.csv")
    flags = "--lags 1 --taus 0.5 --chains 2 --warmup 40 --draws 20 --thin 2 --seed 1 --quiet"
    assert main(["fit", str(tmp_path / "y.csv"), "--out", str(tmp_path / "out"), *flags.split()]) == 0
    backwards, forwards = qd.load(tmp_path / "out" / "fit.nc"), fit(y, lags=1)
    assert backwards.coefficients().equals(forwards.coefficients())
    assert backwards.predict(y[:9][::-1]).equals(forwards.predict(y[:9]))
    assert backwards.coefficients(individuals=np.arange(120) == 0)["individual"] == y.index[-1]


@pytest.mark.parametrize(("visits", "lags", "own"), [(4, 1, 0), (4, 1, 0.5), (3, 1, -0.5), (7, 2, 0.7)])
def test_short_panels_keep_their_slopes(visits, lags, own):
    world, labels = panel(4000, visits, own, seed=0)
    y = without_groups(lagged(world.y, lags, groups=labels)).y
    slopes = np.linalg.lstsq(y[:, 3:], y[:, :3] @ (np.eye(3) - world.slopes))[0]
    np.testing.assert_allclose(slopes, np.pad(world.earlier, [(0, 3 * lags - 3), (0, 0)]), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("own", [0, 0.5])
def test_short_panels_give_their_graph(own):
    false = 0
    for seed in range(5):
        world, labels = panel(300, 4, own, seed)
        fitted = fit(world.y.assign(subject=labels), groups="subject", lags=1)
        assert pairs(fitted.edges()) >= world.pairs()
        false += len(pairs(fitted.edges()) - world.pairs())
    assert false <= 0.1 * (5 * len(world.pairs()) + false)
    new = panel(300, 4, own, seed=9)[0].y.assign(subject=labels)
    predicted = fitted.predict(new)[0].to_pandas()
    assert (abs(predicted - new)[["y1"]].mean() < abs(new.groupby(labels).diff())[["y1"]].mean()).all()
    with pytest.raises(qd.InputError, match="needs 3 rows in succession"):
        fit(world.y, groups=np.arange(1200) // 2, lags=1)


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

"""The columns of a row agree with each other, and the tables with `edges()`, on fits that were sampled."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from tests.posterior.worlds import TAUS, claims, covariates

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def sampled(seed, shift=0.0, bend=0.6, slope=0.6, n=400):
    """`a` acts on a line that follows the arm, one that does so in a tail, a U, a log-normal and a count."""
    rng = np.random.default_rng(seed)
    x, a, noise = covariates(rng, n), rng.uniform(0, 3, n) + shift, rng.standard_normal((4, n))
    y = {
        "a": a,
        "line": (1.5 + 0.6 * x["arm"]) * a + noise[0],
        "tail": a + noise[1] + 2 * a * x["arm"] * np.maximum(noise[1] - 0.5, 0),
        "u": bend * (a - 1.5) ** 2 + 0.3 * noise[2],
        "log": np.exp(slope * a + 0.5 * noise[3]),
        "count": rng.poisson(np.exp(0.5 * a)),
    }
    settings = {"chains": 2, "warmup": 60, "draws": 40, "thin": 1, "seed": seed, "progress": False}
    return qd.fit(pd.DataFrame(y), x, taus=TAUS, tiers=[["a"], list(y)[1:]], **settings)


@pytest.fixture(scope="module")
def fits():
    """The first two have the same edges, over other ranges of the parent."""
    return sampled(0), sampled(1, shift=0.5), sampled(2, bend=0.2, slope=0.2)


def arms(fit, **options):
    return fit.compare_groups(fit.x["arm"] == 1, fit.x["arm"] == 0, **options)


@pytest.mark.parametrize("mass", [0.9, 0.99])
def test_a_row_is_one_estimate_and_says_why_its_test_and_interval_disagree(fits, mass):
    tables = [qd.compare(fits[0], other, mass=mass) for other in fits[1:]]
    for fit in fits:
        tables += [arms(fit, mass=mass), fit.compare_levels(0.1, 0.9, mass=mass)]
    table = pd.concat(tables)
    np.testing.assert_allclose(table["first"] - table["second"], table["difference"], atol=1e-9)
    np.testing.assert_allclose(table["lower"] + table["upper"], 2 * table["difference"], atol=1e-9)
    shown, found = table["lower"] * table["upper"] > 0, table["q_value"] <= 1 - mass
    assert (shown == (table["probability"] > (1 + mass) / 2)).all()
    assert (table.loc[found & ~shown, "reason"] != "").all() and (found & ~shown).any()
    assert (table.loc[found & shown, "reason"] == "").all() and (found & shown).any()


def test_the_groups_slopes_average_to_everyones(fits):
    for fit in fits:
        table, share = (
            arms(fit, tau=0.5).merge(fit.edges(), on=["tau", "parent", "child"]),
            fit.x["arm"].mean(),
        )
        mean = share * table["first"] + (1 - share) * table["second"]
        gap = mean - table["strength"] * table["prevalence"]
        assert len(table) >= 4 and (gap.abs() < (table["upper_x"] - table["lower_x"]) / 2).all()


def test_a_listed_covariate_is_probable_and_its_edge_varies(fits):
    for fit in fits:
        table = fit.covariate_effects(1).merge(fit.edges(1)[["tau", "parent", "child", "varies"]])
        assert ((table["probability"] >= 0.5) == (table["q_value"] <= 0.1)).all()
        assert (table.loc[table["q_value"] <= 0.02, "probability"] > 0.83).all()
        assert (table["varies"] >= table["probability"]).all()
        assert (table[["linear", "nonlinear"]].max(axis=1) <= table["probability"]).all()
        assert ("a", "line", "arm") in claims(table)


def test_cohorts_are_compared_on_their_scales_and_shapes(fits):
    assert not claims(qd.compare(*fits[:2]))
    table, back = (
        qd.compare(*pair).query("tau == 0.5").set_index("child") for pair in (fits[::2], fits[::-2])
    )
    assert claims(table.reset_index()) == {("a", "u"), ("a", "log")}
    assert table.loc["u", "reason"] == "curve"
    assert table.loc["log", "first"] / table.loc["log", "second"] == pytest.approx(3, rel=0.4)
    exact = ["line", "u", "log"]
    np.testing.assert_allclose(back.loc[exact, "difference"], -table.loc[exact, "difference"], atol=1e-4)


def test_a_line_in_logs_differs_between_levels_by_its_scale_only(fits):
    row = fits[0].compare_levels(0.9, 0.1).set_index("child").loc["log"]
    assert (row["lower"] > 0, row["q_value"] > 0.1, row["reason"]) == (True, True, "scale")

"""Covariates of edges, and differences between groups and levels."""

import numpy as np
import pytest

import qdagx_torch as qd
from tests.posterior.handmade import make_result, random_tables

Y, X = random_tables(n=60)
HIGH = (X["x0"] > 0).to_numpy()


def pairs(table):
    return list(zip(table["parent"], table["child"], strict=True))


@pytest.fixture(scope="module")
def varying():
    bend = X["x1"] ** 2
    bend = bend - np.polyval(np.polyfit(X["x1"], bend, 1), X["x1"])

    def draw(level, chain, draw):
        line = ("y0", "y1") if chain < 3 else ("y1", "y0")
        return {line: 0.5 * X["x0"], ("y1", "y2"): 1 + 0.5 * bend, ("y2", "y3"): 1 + 0.05 * X["x0"]}

    x = X.assign(batch=np.arange(60) % 2 * 1.0)
    own = [(0, 1)] * 4 + [(1,)]
    return qd.Fit(make_result(Y, x, draw, chains=4, covariates_of=own, adjust_for=(2,)))


def test_covariate_probability(varying):
    def values(parent, child, **options):
        return varying.covariate_probability(**options).sel(tau=0.5, parent=parent, child=child).values

    np.testing.assert_array_equal(values("y0", "y1"), [0.75, 0, np.nan])
    np.testing.assert_array_equal(values("y0", "y1", effect="nonlinear"), [0, 0, np.nan])
    np.testing.assert_array_equal(values("y1", "y2", effect="nonlinear"), [0, 1, np.nan])
    np.testing.assert_array_equal(values("y1", "y2", effect="linear"), [0, 0, np.nan])
    np.testing.assert_array_equal(values("y2", "y3"), [0, 0, np.nan])
    np.testing.assert_array_equal(values("y0", "y4"), [np.nan, 0, np.nan])
    size = 60 * np.var(0.5 * X["x0"])  # handmade scores are size / (1 + size)
    expected = [0.75 * size / (1 + size), 0, np.nan]
    np.testing.assert_allclose(values("y0", "y1", measure="paper"), expected, atol=1e-3)


def test_covariate_effects_do_not_pay_for_an_open_direction(varying):
    def rows(**options):
        table = varying.covariate_effects(**options)
        return table[["parent", "child", "covariate", "probability"]].to_numpy().tolist()

    line, bend = ["y0", "y1", "x0", 1], ["y1", "y2", "x1", 1]
    assert (rows(), rows(effect="linear"), rows(effect="nonlinear")) == ([line, bend], [line], [bend])


def test_compare_groups_and_levels():
    def draw(level, chain, draw):
        gap = -0.1 if (chain, draw) == (0, 0) else 0.5
        return {("y0", "y1"): 1 + gap * HIGH, ("y1", "y2"): 0.7 + level, ("y3", "y4"): 1.0 * HIGH * level}

    fit = qd.Fit(make_result(Y, X[["x0"]].assign(x0=HIGH * 1.0), draw, taus=(0.1, 0.9)))
    columns = ["first", "second", "difference", "lower", "upper", "probability"]
    groups = fit.compare_groups(HIGH, ~HIGH, tau=0.1, mass=1)
    assert pairs(groups) == [("y0", "y1"), ("y1", "y2")]
    np.testing.assert_allclose(groups[columns], [[1.425, 1, 0.425, -0.1, 0.5, 7 / 8], [0.7, 0.7, 0, 0, 0, 0]])
    shares = fit.compare_groups(HIGH, ~HIGH, tau=0.9, quantity="prevalence")
    assert pairs(shares)[0] == ("y3", "y4")
    assert shares["difference"].tolist() == [1, 0, 0]
    levels = fit.compare_levels(0.1, 0.9)
    assert pairs(levels) == [("y1", "y2"), ("y3", "y4"), ("y0", "y1")]
    np.testing.assert_allclose(levels[["difference", "probability"]], [[-1, 1], [-HIGH.mean(), 1], [0, 0]])

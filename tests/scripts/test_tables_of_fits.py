"""The studies' tables, from draws that are written down here."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import lung
from common.plug_in import plug_in

from qdagx_torch import Fit, Model
from tests.posterior.handmade import INTERCEPT, make_result, random_tables


def prevalence(shares, names="abcde", levels=9):
    values = np.zeros((levels, len(names), len(names)))
    for (parent, child), share in shares.items():
        values[:, names.index(parent), names.index(child)] = share
    return xr.DataArray(values, {"parent": list(names), "child": list(names)}, ("tau", "parent", "child"))


def test_verdicts_need_half_the_patients_at_five_levels():
    five, four = [0.5] * 5 + [0] * 4, [1] * 4 + [0.49] * 5
    shares = prevalence({"ab": five, "ca": five, "ad": 0.5, "da": 0.5, "ae": four})
    verdicts = lung.edge_verdicts(shares, [("a", child) for child in "bcde"])
    assert verdicts.verdict.tolist() == ["found", "reversed", "undirected", "absent"]


def test_hubs_are_in_the_top_three_at_four_levels():
    shares = {"ae": 0.9, "be": 0.8, "ce": [0.7] * 6 + [0] * 3, "de": 0.1}
    assert lung.hubs(prevalence(shares))[["protein", "degree", "levels"]].values.tolist() == [
        ["e", "in", 9],
        ["a", "out", 9],
        ["b", "out", 9],
        ["c", "out", 6],
    ]


@pytest.mark.parametrize("measure", ["paper", "variation", "by draw"])
def test_covariate_shares_are_given_that_the_edge_is_on(measure):
    y, x = random_tables(n=400, p=4)
    y["y1"] += (1 + x.x0) * y.y0
    y["y2"] += (1 + x.x0 + x.x1) * y.y0 + (1 + x.x1) * y.y1
    y["y3"] += y.y0
    thetas = {("y0", "y1"): 20 + 2 * x.x0, ("y0", "y2"): 20 + 2 * (x.x0 + x.x1), ("y0", "y3"): 1.0}

    def draw(level, chain, draw):
        return thetas | ({} if draw == 0 else {("y1", "y2"): 20 + 2 * x.x1})

    kinds = pd.Series({"x0": "mRNA", "x1": "methylation"})
    fit = Fit(make_result(y, x, draw))
    if measure == "by draw":
        shares = lung.shares_by_draw(fit, kinds)
    else:
        shares = lung.covariate_shares(fit, kinds, measure).loc[0.5]
    np.testing.assert_allclose(shares, np.array([1, 1, 0.75, 1]) / 3.75 * 100)


def test_agreement_tells_a_reversal_from_a_lost_pair():
    y, _ = random_tables(p=3)
    graphs = {("y0", "y1"): 1, ("y1", "y2"): 1}, {("y0", "y1"): 1, ("y2", "y1"): 1}
    fits = [Fit(make_result(y, None, lambda *_, graph=graph: graph)) for graph in graphs]
    found = lung.agreement(*fits)
    assert (found["jaccard_min"], found["jaccard_pairs_min"]) == (1 / 3, 1)
    assert found["correlation_min"] == pytest.approx((1 - 4 / 9) / (2 - 4 / 9))


def test_plug_in_thresholds_the_mean_theta():
    y, x = random_tables(p=2)

    def draw(level, chain, draw):
        return {("y0", "y1"): (x.x0 * (1 + 2 * chain), 0.5 + chain), (INTERCEPT, "y1"): 2.0 + 2 * chain}

    estimate = plug_in(Fit(make_result(y, x, draw)), 0)
    beta = 2 * x.x0 * (abs(2 * x.x0) > 1)
    np.testing.assert_allclose(estimate.theta[:, 0, 1], 2 * x.x0, atol=1e-9)
    np.testing.assert_allclose(estimate.beta[:, 0, 1], beta, atol=1e-9)
    np.testing.assert_allclose(estimate.quantiles[:, 1], 3 + beta * y.y0, atol=1e-9)
    assert not estimate.beta[:, 1].any()


def test_plug_in_is_in_the_users_units():
    y, _ = random_tables(p=2)
    y = y * [3, 50] + [10, -7]
    fit = Fit(make_result(y, None, lambda *_: {("y0", "y1"): 0.6, (INTERCEPT, "y1"): 0.3}, model=Model()))
    np.testing.assert_allclose(plug_in(fit, 0).beta, fit.coefficients()[0])
    np.testing.assert_allclose(plug_in(fit, 0).quantiles, fit.predict()[0])

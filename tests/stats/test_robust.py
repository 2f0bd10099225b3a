"""Robust scales, ranks and forward selection, against their plain definitions."""

import numpy as np
import pytest
from scipy import stats

from qdagx_torch.stats.projection import unit_columns
from qdagx_torch.stats.ranks import ranks
from qdagx_torch.stats.robust import SD_PER_MAD, huber_weights, mad
from qdagx_torch.stats.selection import best_predictors


def test_ties_at_the_centre_do_not_shrink_the_mad():
    values = np.random.default_rng(0).normal(size=4000)
    assert mad(np.r_[values, np.zeros(9000)]) == mad(values) == pytest.approx(1 / SD_PER_MAD, rel=0.05)
    assert huber_weights(np.zeros(3), 2).tolist() == [1, 1, 1]


def test_ranks_share_ties_and_leave_gaps_out():
    values = np.array([3, 1, np.nan, 3, 7, 1, 1])
    expected = (stats.rankdata(values, nan_policy="omit") - 0.5) / 6
    np.testing.assert_allclose(ranks(values), np.nan_to_num(expected, nan=0.5))


def test_each_predictor_chosen_lowers_the_residual_squares_most():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 8)) @ rng.normal(size=(8, 8))
    columns, chosen = unit_columns(np.c_[values, np.ones(60)]), []
    for _ in range(5):
        others = sorted({*range(8)} - {3, *chosen})
        chosen.append(
            min(others, key=lambda k: np.linalg.lstsq(columns[:, [*chosen, k]], columns[:, 3])[1][0])
        )
    assert best_predictors(columns, 3, 5) == chosen
    assert best_predictors(columns, 8, 5) == best_predictors(columns[:, :1], 0, 5) == []

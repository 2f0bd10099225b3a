"""Censored and coarse responses: the probit's parts, latent parents, and hidden limits."""

import numpy as np
import pytest
import torch
from scipy import stats

from qdagx_torch.data.profile import Kind
from qdagx_torch.guide.floors import latent_values
from qdagx_torch.guide.piles import explained_by_a_pile
from qdagx_torch.guide.probit import _moments, pooled
from tests.guide.parts import cache_of


def test_an_intervals_moments_are_the_truncated_normals():
    low, high = np.array([[-20, -1, 0.3, 2, -3.0], [-1, 0.5, 0.6, 20, -2.5]])
    first, second, mass = _moments(torch.tensor(np.array([[low, high]])), torch.zeros(1, 5), torch.ones(1, 1))
    np.testing.assert_allclose(first[0], stats.truncnorm.mean(low, high), rtol=1e-6)
    np.testing.assert_allclose(second[0] - first[0] ** 2, stats.truncnorm.var(low, high), rtol=1e-3)
    np.testing.assert_allclose(mass[0], stats.norm.cdf(high) - stats.norm.cdf(low), rtol=1e-6)


@pytest.mark.parametrize(("share", "merged"), [(0.35, slice(0, 3)), (-0.25, slice(8, 10))])
def test_pooling_merges_one_end_and_leaves_the_rest(share, merged):
    cuts = stats.norm.ppf(np.linspace(0, 1, 11)).clip(-8, 8)
    intervals = np.array([cuts[:-1], cuts[1:]])
    found = pooled(torch.tensor(intervals[None]), torch.tensor([share]))[0]
    intervals[:, merged] = cuts[[merged.start, merged.stop], None]
    np.testing.assert_allclose(found, intervals)


def test_values_below_a_floor_are_recovered_from_the_other_responses():
    truth, noise = np.random.default_rng(0).normal(size=(2, 800))
    y, below = np.array([truth.clip(-0.3), truth + 0.3 * noise]), truth < -0.3
    latent = latent_values(y, np.array([Kind.PILED, Kind.CONTINUOUS]))
    assert np.corrcoef(latent[0, below], truth[below])[0, 1] > 0.6
    assert latent[0, below].max() < latent[0, ~below].min() + 1e-9
    np.testing.assert_array_equal(latent[1], y[1])


@pytest.mark.parametrize("limit", [True, False])
def test_a_pile_explains_an_arrow_only_if_the_parent_is_a_censored_effect(limit):
    first, second, jitter = np.random.default_rng(0).normal(size=(3, 600))
    if limit:
        y = np.column_stack([(first + 0.5 * second).clip(0) + 0.02 * jitter, first])
    else:
        y = np.column_stack([np.exp(first), np.sin(2 * first) + 0.3 * second])
    assert explained_by_a_pile(cache_of(y), [((0, ()), (1, (0,)))], 0.95).tolist() == [limit]

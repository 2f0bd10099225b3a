"""The score cache: its weightings, its bounds, and its scores under gaps and covariates."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.guide.batches import as_array, reversal
from qdagx_torch.guide.cache import ScoreCache
from qdagx_torch.guide.tables import make_tables
from tests.guide.parts import CPU, cache_of, problem_of, uniform_pair


def gain(cache, child, parents):
    """(1 + weighting,) in log likelihood, less the parents' penalties."""
    with_parents, alone = cache.log_weights([(child, parents), (child, ())])
    return (with_parents - alone) / cache.power


def test_the_weightings_scatter_a_gain_as_fresh_samples_would():
    n, rho = 1000, 0.6
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)
    gains = gain(cache_of(y), 1, (0,))
    assert gains[1:].mean() == pytest.approx(gains[0], rel=0.03)
    assert gains[1:].std() == pytest.approx(rho * n**0.5, rel=0.2)  # a row's log ratio has an sd of rho


def test_a_set_that_is_only_asked_about_stays_out_of_the_cache():
    cache, sets = cache_of(uniform_pair(0, 200)), as_array([(1, (0,))])
    asked = cache.log_weights([(1, (0,))])[0]
    assert cache.rows_of(sets).tolist() == [-1]
    cache.add(sets)
    np.testing.assert_allclose(cache.scored.scores[cache.rows_of(sets)[0]], asked, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_useless_parent_gains_nothing_by_the_rows_that_its_gaps_drop(seed):
    rng = np.random.default_rng(seed)
    y = np.column_stack([uniform_pair(seed, 400), rng.normal(size=400)])
    y[(np.abs(y[:, 0]) < 0.8) & (rng.random(400) < 0.8), 2] = np.nan  # the rows left show the edge best
    problem = problem_of(y, missing="impute")
    tables = make_tables(problem.data, problem.profile, CPU)
    cache = ScoreCache(tables, qd.Model(), problem.constraints, lambda: None)
    assert gain(cache, 1, (0, 2))[0] < gain(cache, 1, (0,))[0]


@pytest.mark.parametrize("kind", ["number", "category"])
def test_an_edge_whose_mean_slope_is_0_scores_only_with_its_covariate(kind):
    rng = np.random.default_rng(0)
    cause, noise, covariate = rng.normal(size=(3, 400))
    y = np.column_stack([cause, np.sign(covariate) * cause + noise])
    x = pd.DataFrame({"x": covariate if kind == "number" else np.where(covariate > 0, "a", "b")})
    assert gain(cache_of(y, x), 1, (0,))[0] > gain(cache_of(y), 1, (0,))[0] + 50


def test_a_reversal_keeps_all_other_parents_and_undoes_itself():
    arrow = (3, (0, 5)), (2, (1, 3))
    assert reversal(arrow) == ((3, (0, 2, 5)), (2, (1,)))
    assert reversal(reversal(arrow)[::-1])[::-1] == arrow

from collections import Counter

import numpy as np
import pytest
from common.lasso import check_loss, fit_lasso, lasso_path
from common.orders import misspecified_order, order_agreement, variance_order
from scipy.optimize import linprog
from scipy.stats import chisquare, kendalltau

import qdagx_torch as qd


@pytest.mark.parametrize(("p", "kendall"), [(25, 0.5), (50, 0.25), (6, 1), (6, -1)])
def test_misspecified_order_has_the_nearest_rank_correlation(p, kendall):
    order = np.random.default_rng(0).permutation(p).tolist()
    wrong = misspecified_order(order, kendall, seed=1)
    assert sorted(wrong) == list(range(p))
    assert abs(kendalltau(np.argsort(order), np.argsort(wrong))[0] - kendall) <= 2 / (p * (p - 1)) + 1e-12


def test_misspecified_orders_are_uniform():
    seen = Counter(tuple(misspecified_order(range(4), 0, seed)) for seed in range(1200))
    assert len(seen) == 6  # the permutations of four items with three inversions
    assert chisquare(list(seen.values())).pvalue > 1e-3


def test_impossible_rank_correlation():
    with pytest.raises(qd.InputError, match="kendall"):
        misspecified_order(range(4), 1.5, 0)


def test_variance_order_and_agreement():
    order = variance_order(np.array([[3.0, 1, 2], [-3, -1, -2]]))
    assert order == [1, 2, 0]
    assert order_agreement(order, np.array([[0, 0, 1], [1, 0, 1], [0, 0, 0]])) == 2 / 3


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_path_reaches_the_optimum_of_the_primal_programme(tau, raw):
    pytest.importorskip("highspy")
    rng, n, shares = np.random.default_rng(0), 61, np.array([1.5, 0.5, 0.1, 0.001])
    features = rng.normal(2, 1, size=(n, 4)) * [1, 10, 0.1, 1]
    target = 5 + 3 * features[:, 0] + rng.normal(size=n)
    design = np.column_stack([np.ones(n), features])
    if raw:
        emptying = np.full(5, np.abs((tau - (target < 0)) @ design).max())
    else:
        spread, sign = features.std(axis=0), tau - (target < np.quantile(target, tau))
        emptying = np.append(0, spread) * np.abs(sign @ (features - features.mean(axis=0)) / spread).max()
    path = lasso_path(features, target, tau, shares, raw)
    assert not path[0, 1:].any() and path[-1, 1:].any()
    for share, solution in zip(shares, path, strict=True):
        price = share * emptying
        primal = linprog(
            np.concatenate([price, price, np.full(n, tau), np.full(n, 1 - tau)]),
            A_eq=np.hstack([design, -design, np.eye(n), -np.eye(n)]),
            b_eq=target,
        )
        reached = check_loss(target - design @ solution, tau).sum() + price @ np.abs(solution)
        assert reached == pytest.approx(primal.fun, rel=1e-6)


def test_lasso_finds_an_interaction_and_keeps_to_order_and_covariates():
    pytest.importorskip("highspy")
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(300, 2)), rng.normal(size=(300, 3))
    y[:, 0] = 4 + (1 + 2 * x[:, 1]) * y[:, 2] + 0.3 * y[:, 0]
    lasso = fit_lasso(y, x, [2, 1, 0], [0.25, 0.75], covariates_of=[[0, 1], [0], []])
    np.testing.assert_allclose(lasso.weights[:, 2, 0], [[1, 0, 2]] * 2, atol=0.15)
    assert np.all(lasso.entry[:, 2, 0, 2] > lasso.entry[:, 1, 0].max())
    assert not lasso.entry[:, 0].any() and not lasso.entry[:, :, 1, 2].any()
    np.testing.assert_allclose((y < lasso.predict(y, x)).mean(axis=1), [[0.25] * 3, [0.75] * 3], atol=0.03)

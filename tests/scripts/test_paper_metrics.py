import numpy as np
import pandas as pd
import pytest
from common.paper_metrics import adjusted_mse, estimation_norm, oracle_selection, selection_rates
from common.simulation_tables import summary


def test_the_cutoff_has_the_fdr_nearest_ten_percent():
    true = np.array([1] * 8 + [0, 1, 0, 1], dtype=bool)
    # Down the list the FDR is 0 eight times, then 1/9, 1/10, 2/11 and 2/12.
    assert oracle_selection(true, np.linspace(1, 0.1, 12)).tolist() == [True] * 10 + [False] * 2
    assert not oracle_selection(true, np.zeros(12)).any()


@pytest.fixture
def edges():
    """Two individuals, three nodes. Node 2 has no parent; the diagonal holds rubbish."""
    truth, score = np.zeros((2, 2, 3, 3))
    truth[:, 1, 0], score[:, 1, 0], score[:, 2, 0] = 1, [0.9, 0.2], [0.5, 0.3]
    truth[0, 2, 1], score[:, 2, 1] = -1, [0.8, 0.8]
    return truth, score + np.eye(3)


def test_edge_rates_by_hand(edges):
    # Child 0 keeps 0.9 alone: TPR 1/2, FPR 0, and 2 of 4 pairs in order. Child 1 keeps both 0.8:
    # TPR 1, FPR 1/3, AUC 2.5/3. Child 2 keeps nothing, and has an FPR only.
    assert selection_rates(*edges) == pytest.approx((3 / 4, 1 / 9, (1 / 2 + 5 / 6) / 2))


def test_rates_of_a_given_selection_by_hand(edges):
    truth, score = edges
    assert selection_rates(truth, score, score > 0.25) == pytest.approx((3 / 4, (1 + 1 / 3) / 3, 2 / 3))


def test_an_ignored_entry_is_neither_true_nor_false(edges):
    truth, score = edges
    # Without the true edge at 0.2, child 0 is perfect.
    rates = selection_rates(truth, score, ignored=score == 0.2)
    assert rates == pytest.approx((1, 1 / 9, (1 + 5 / 6) / 2))


def test_covariate_rates_by_hand():
    truth, score = np.zeros((2, 3, 2, 2))
    truth[:, 1, 0], score[:, 1, 0] = [1, 1, 0], [0.9, 0.6, 0.7]
    score[:, 0, 1] = [0.5, 0.5, 0]
    # Child 0 keeps 0.9 alone. Every cut-off of child 1 has an FDR of 1, and it keeps two of three.
    assert selection_rates(truth, score) == pytest.approx((1 / 2, (0 + 2 / 3) / 2, 1 / 2))


def test_estimation_norm_by_hand():
    truth, estimate = np.zeros((2, 2, 2, 2))
    truth[:, 0, 1], estimate[:, 0, 1], estimate[0, 1, 0] = [1, 2], [4, 2], -3
    assert estimation_norm(truth, estimate, order_known=True) == 3
    assert estimation_norm(truth, estimate, order_known=False) == pytest.approx(3 / np.sqrt(2))


def test_adjusted_mse_by_hand():
    # With p = 11 the paper's first node has two parents and an intercept; its last counts as having one.
    error = np.zeros((2, 11))
    error[:, 0], error[:, 10] = [3, 3], [2, 0]
    assert adjusted_mse(np.ones((2, 11)), 1 + error, range(10, -1, -1)) == 9 / 3 + 2 / 2


def test_standard_errors_count_replicates_and_not_levels():
    rows = pd.DataFrame({"replicate": [0, 0, 1, 1], "auc_y": [0.5, 0.7, 0.9, 0.7], "mse": [1, 100, 1e3, 1e3]})
    row = summary(rows.assign(method="a"), ["method"], ["auc_y", "mse"]).loc["a"]
    expected = {"replicates": 2, "auc_y": 0.7, "auc_y_se": 0.1, "mse": 100, "mse_se": np.log(10)}
    assert row.to_dict() == pytest.approx(expected)

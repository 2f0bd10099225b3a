"""Batches of stepwise regressions, against numpy's least squares."""

import numpy as np
import pytest
import torch

from qdagx_torch.stats.regression import ALWAYS, Regression, whitening


@pytest.fixture(autouse=True, params=["loops", "tensors"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr("qdagx_torch.stats.regression._is_compiled", lambda _: request.param == "loops")


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float32)


def regression_of(design, penalties, weights=None):
    weights = np.ones(design.shape[1]) if weights is None else weights
    rows = tensor([[np.count_nonzero(weights)]])
    return Regression(tensor([design]), tensor([weights]), rows, tensor([penalties]))


def least_squares(design, target, weights=1.0):
    """The coefficients, and the residuals' weighted sum of squares."""
    coefficients = np.linalg.lstsq((design * weights**0.5).T, target * weights**0.5)[0]
    return coefficients, np.sum(weights * (target - coefficients @ design) ** 2)


def kept(fitted):
    return fitted.kept[0, 0].nonzero()[:, 0].tolist()


def noise_columns(width, n=200, seed=0):
    """With the constant first."""
    return np.vstack([np.ones(n), np.random.default_rng(seed).normal(size=(width - 1, n))])


@pytest.mark.parametrize("seed", range(5))
def test_steps_climb_to_a_set_that_no_neighbour_beats_and_fit_it_by_least_squares(seed):
    rng, design = np.random.default_rng([seed, 1]), noise_columns(9, seed=seed)
    design[1:] += design[1]
    weights = rng.exponential(size=200) * (rng.random(200) < 0.9)
    target = 1 + rng.normal(0, 0.3, 9) @ design + rng.normal(size=200)
    penalties, rows = np.r_[ALWAYS, rng.uniform(1, 5, 8)], np.count_nonzero(weights)

    def score(columns):
        squares = least_squares(design[sorted(columns)], target, weights)[1]
        return -rows / 2 * np.log(squares) - penalties[sorted(columns)].sum()

    regression, fitted = regression_of(design, penalties, weights), None
    while True:
        before = set(kept(fitted)) if fitted else {0}
        fitted = regression.fit(tensor([[target]]), 1, fitted)
        if (columns := set(kept(fitted))) == before:
            break
        assert score(columns) > score(before)
        assert len(columns ^ before) == 1
    assert all(score(columns ^ {other}) < score(columns) for other in range(1, 9))
    coefficients, squares = least_squares(design[kept(fitted)], target, weights)
    np.testing.assert_allclose(fitted.coefficients[0, 0, kept(fitted)], coefficients, atol=1e-4)
    np.testing.assert_allclose(fitted.values[0, 0], coefficients @ design[kept(fitted)], atol=1e-3)
    assert fitted.unexplained.item() == pytest.approx(squares, rel=1e-4)
    assert fitted.cost.item() == pytest.approx(penalties[kept(fitted)[1:]].sum())
    gains = [score(columns) - score(columns - {k}) if k in columns and k else 0 for k in range(9)]
    np.testing.assert_allclose(regression.gains(fitted)[0, 0], gains, atol=0.01)


def test_of_two_equal_columns_the_cheaper_is_kept():
    design = noise_columns(9)
    design[2] = design[8]
    target = 1 + design[2] - 0.5 * design[5] + 0.5 * np.random.default_rng(1).normal(size=200)
    fitted = regression_of(design, [ALWAYS, *[5.0] * 7, 4.0]).fit(tensor([[target]]), 8)
    assert kept(fitted) == [0, 5, 8]


def test_fixed_columns_may_be_collinear_or_empty_and_a_fit_goes_on_to_another_target():
    design, rng = noise_columns(7), np.random.default_rng(1)
    design[2], design[3] = 2 * design[1] - 1, 0
    regression, fitted = regression_of(design, [ALWAYS] * 4 + [5.0] * 3), None
    for own in ([4, 5], [6]):
        target = design[[0, *own]].sum(axis=0) + 0.1 * rng.normal(size=200)
        fitted = regression.fit(tensor([[target]]), 4, fitted)
        assert kept(fitted) == [0, 1, 2, 3, *own]
        expected = least_squares(design[[0, 1, *own]], target)[0] @ design[[0, 1, *own]]
        np.testing.assert_allclose(fitted.values[0, 0], expected, atol=1e-3)


def test_few_rows_take_few_columns():
    design = noise_columns(12, n=16)
    assert (
        len(kept(regression_of(design, [ALWAYS] + [0.01] * 11).fit(tensor([[design.sum(axis=0)]]), 11))) == 4
    )


def test_whitening_ignores_the_columns_units():
    design = noise_columns(5) * np.logspace(-6, 6, 5)[:, None]
    white = whitening(tensor([design @ design.T]))[0].numpy()
    np.testing.assert_allclose(white @ design @ design.T @ white.T, np.eye(5), atol=1e-4)
    assert not np.triu(white, 1).any()

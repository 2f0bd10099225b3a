"""The quantile fit, its projections, and the rules for many tests, beside plain versions."""

import numpy as np
from scipy import optimize, stats

from qdagx_torch.stats.multiple import benjamini_hochberg, cauchy_combination
from qdagx_torch.stats.projection import Span
from qdagx_torch.stats.quantile import quantile_levels
from qdagx_torch.stats.selection import forward_selection


def test_a_span_is_least_squares_also_with_a_copy_and_a_zero():
    rng = np.random.default_rng(0)
    (a, b, c, target), ones = rng.standard_normal((4, 50)), np.ones(50)
    span, plain = Span(np.array([ones, 1e6 * a, b, 0 * a, 2 * b, c])), np.array([ones, 1e6 * a, b, c])
    slopes = np.linalg.lstsq(plain.T, target)[0]
    np.testing.assert_allclose(span.residuals(target), target - slopes @ plain, atol=1e-7)
    np.testing.assert_allclose(
        span.influence(slice(1, 6)) @ target, [slopes[1], 0, 0, 0, slopes[3]], rtol=1e-6
    )
    np.testing.assert_allclose(span.basis() @ span.basis().T, np.eye(span.rank), atol=1e-7)
    assert span.rank == 4


def test_forward_selection_takes_what_any_target_follows_but_no_copy():
    rng = np.random.default_rng(0)
    candidates, noise, known = (
        rng.standard_normal((6, 400)),
        rng.standard_normal((2, 400)),
        Span(np.ones((1, 400))),
    )
    candidates[5] = candidates[1]
    targets = known.residuals(noise + candidates[[1, 3]] * [[1], [0.4]])
    assert forward_selection(candidates, targets, 3.5 / 400**0.5, 6, known) in ([1, 3], [5, 3])


def test_all_levels_reach_the_least_smoothed_loss():
    rng = np.random.default_rng(0)
    a = rng.uniform(0, 3, 2000)
    design, y = np.array([np.ones(2000), a]), a + (0.5 + 0.3 * a) * rng.standard_normal(2000)
    levels = quantile_levels(span := Span(design), span.residuals(y), np.array([0.1, 0.5, 0.9]))
    for residuals, (tau,), (width,) in zip(*levels, strict=True):

        def loss(slopes, tau=tau, width=width):
            return np.mean(
                tau * (y - slopes @ design) + width * np.logaddexp(0, (slopes @ design - y) / width)
            )

        best = optimize.minimize(loss, np.zeros(2)).x
        np.testing.assert_allclose(y - residuals, best @ design, atol=0.01)
        assert abs(best[1] - 1 - 0.3 * stats.norm.ppf(tau)) < 0.1


def test_q_values_are_scipys():
    p_values = np.random.default_rng(0).random(12) ** 4
    np.testing.assert_allclose(benjamini_hochberg(p_values), stats.false_discovery_control(p_values))


def test_the_cauchy_combination_keeps_its_size_under_any_correlation():
    common, own = np.split(np.random.default_rng(0).standard_normal((100_000, 9)), [1], axis=1)
    for share in (0, 0.5, 0.9, 1):
        p_values = 2 * stats.norm.sf(np.abs(share**0.5 * common + (1 - share) ** 0.5 * own))
        assert 0.009 < np.mean(cauchy_combination(p_values, np.full(8, 1 / 8)) < 0.01) < 0.013

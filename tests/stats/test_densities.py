"""The noise laws and the choice among them, against scipy's."""

import numpy as np
import pytest
import torch
from scipy import stats

from qdagx_torch.stats.densities import Density, newton_steps
from qdagx_torch.stats.laws import standard_laws

LAWS = [stats.norm(3, 5), stats.uniform(), stats.expon(), stats.t(3), stats.gumbel_l(), stats.dweibull(3)]
each_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)


def batch(*rows):
    return torch.tensor(np.array(rows), dtype=torch.float32)


def density_of(*rows):
    return Density(batch(*rows), torch.ones_like(batch(*rows)))


def test_every_named_law_has_mean_0_and_variance_1():
    z = np.sinh(np.linspace(-14, 14, 200_001))
    for shape, _ in standard_laws():
        mass, first, second = (np.trapezoid(z**order * shape(z), z) for order in range(3))
        assert (first / mass, second / mass) == pytest.approx((0, 1), abs=0.02)


@each_law
def test_the_best_density_is_close_to_the_true_one(law):
    values = law.rvs(2000, random_state=0)
    density = density_of(values)
    # The sharp edges of the uniform and the exponential law are blurred on purpose.
    blur = 0.06 if np.isfinite(law.support()[0]) else 0
    assert -0.02 - blur < density.log_densities().mean().item() - law.logpdf(values).mean() < 0.02
    assert density.score.item() == pytest.approx(
        (density.log_densities().sum() - density.cost).item(), abs=0.02
    )


@each_law
def test_a_change_of_units_or_sign_adds_only_its_jacobian(law):
    values = law.rvs(500, random_state=0)
    given, mirrored, stretched = density_of(values, -values, 100 * values).score.tolist()
    assert mirrored == pytest.approx(given, abs=0.01)
    assert stretched == pytest.approx(given - 500 * np.log(100), abs=0.01)


def test_rows_that_do_not_count_change_nothing():
    values, used = stats.t(3).rvs(400, random_state=0), np.arange(400) < 300
    first, second = Density(batch(values, np.where(used, values, 1e6)), batch(used, used)).score
    assert first.item() == pytest.approx(second.item(), abs=1e-3)
    assert first.item() == pytest.approx(density_of(values[:300]).score.item(), abs=0.5)


def test_one_far_value_costs_little_more_than_under_cauchy_s_law():
    values = stats.norm.rvs(size=500, random_state=0)
    clean, spoiled = density_of(values, np.r_[1e6, values[1:]]).score
    assert 0 < clean - spoiled < 15 - stats.cauchy.logpdf(1e6)


def test_newton_steps_estimate_a_slope_better_than_least_squares_under_uniform_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(200, 500)), rng.uniform(-1, 1, (200, 500))
    first = (x * noise).sum(axis=1) / np.square(x).sum(axis=1)
    steps = newton_steps(batch(*(noise - first[:, None] * x)), torch.ones(200, 500)).numpy()
    second = first + (x * steps).sum(axis=1) / np.square(x).sum(axis=1)
    assert second.var() < 0.6 * first.var()

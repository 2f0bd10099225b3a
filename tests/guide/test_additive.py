"""The additive model behind the shapes, and the confounders that it is fitted beside."""

import numpy as np
import pytest
from scipy.signal import lfilter

from qdagx_torch.guide.additive import Additive, splines_of
from qdagx_torch.guide.confounders import Confounders, find_confounders
from qdagx_torch.model.regress import Sample
from qdagx_torch.stats.splines import polyline
from tests.guide.parts import orders_of, problem_of


def fitted_pair(cause, effect, spreading=False):
    sample = Sample(problem_of(np.column_stack([cause, effect])), whole=True)
    model = Additive(sample, 1, {0: splines_of(sample, 0)}, {0}, {0} if spreading else set(), Confounders())
    return model, sample.table.z[:, 0], sample.problem.design.scale[1]


def test_a_curve_is_recovered_and_its_variants_have_the_size_of_its_error():
    errors, scatters = [], []
    for seed in range(8):
        cause, noise = np.random.default_rng(seed).normal(size=(2, 400))
        model, z, sd = fitted_pair(cause, np.tanh(2 * cause) + 0.5 * noise)
        curve = model.curve(0)
        values = sd * polyline(z, curve.knots, curve.location)
        errors.append(np.var(values[0] - np.tanh(2 * cause)))
        scatters.append(np.var(values[1:] - values[0], axis=1).mean())
    assert np.mean(errors) < 0.01
    assert 0.5 < np.mean(scatters) / np.mean(errors) < 2


def test_the_fitted_spread_follows_the_true_one():
    cause, noise = np.random.default_rng(0).normal(size=(2, 1000))
    model, *_ = fitted_pair(cause, cause + (0.4 + np.abs(cause)) * noise, spreading=True)
    assert np.corrcoef(model.fitted().spread, np.abs(cause))[0, 1] > 0.9


def test_independent_rows_without_a_factor_have_no_confounders():
    assert not find_confounders(problem_of(np.random.default_rng(0).normal(size=(300, 4)))).shift


@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_the_shift_of_an_autoregression_is_its_one_step_prediction(rho):
    y = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(3, 600))).T
    shifts = orders_of(y).shapes.shifts
    for child in range(3):
        slope = np.polyfit(y[:-1, child] / y[:, child].std(), shifts[child][0, 1:], 1)[0]
        assert slope == pytest.approx(rho, abs=0.1)

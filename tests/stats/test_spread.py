"""Fits of the noise's size, against the law that made it."""

import numpy as np
import pytest
import torch

from qdagx_torch.stats.regression import ALWAYS, Regression
from qdagx_torch.stats.spread import fit_spread, log_distance

N = 2000
USED, ROWS = torch.ones(1, N), torch.tensor([[float(N)]])


@pytest.mark.parametrize("slope", [0, 0.5])
@pytest.mark.parametrize("noise", ["normal", "laplace"])
def test_the_log_spread_takes_its_true_column_and_no_other(noise, slope):
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(N), rng.normal(size=(4, N))])
    residual = torch.tensor(np.exp(slope * columns[2]) * getattr(rng, noise)(size=N)).float()[None, None]
    regression = Regression(
        torch.tensor(columns).float()[None], USED, ROWS, torch.tensor([[ALWAYS, *[4.0] * 4]])
    )
    fitted = fit_spread(regression, residual, torch.zeros_like(residual), USED, ROWS)
    assert fitted.kept[0, 0].tolist() == [True, False, slope > 0, False, False]
    assert fitted.coefficients[0, 0, 2].item() == pytest.approx(slope, abs=0.05)


def test_the_level_at_which_the_noise_vanishes_is_found():
    mean, noise = torch.tensor(np.random.default_rng(0).normal(size=(2, 1, N))).float()
    distances = log_distance(mean, (mean - 0.7) * noise, USED)
    assert mean[0, distances.argmin()].item() == pytest.approx(0.7, abs=0.06)

"""The spread of residuals as a function of features."""

import numpy as np

from qdagx_torch.stats.dispersion import relative_spread, spread_slopes


def test_only_the_feature_that_moves_the_spread_gets_a_slope():
    rng = np.random.default_rng(0)
    features, noise = rng.standard_normal((8, 3000)), rng.laplace(size=3000)
    slopes = spread_slopes(features, noise * np.exp(0.5 * features[2]))
    np.testing.assert_allclose(slopes[1:], 0.5 * (np.arange(8) == 2), atol=0.05)
    assert (relative_spread(spread_slopes(features, noise), features) == 1).all()

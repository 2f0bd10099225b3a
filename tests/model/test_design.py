import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.model.basis import fit_basis
from qdagx_torch.model.design import fit_design
from qdagx_torch.model.settings import likelihood_power

SKEWED = pd.Series(np.random.default_rng(0).lognormal(size=300))


@pytest.mark.parametrize("rank", [True, False])
def test_a_spline_is_centred_scaled_and_apart_from_its_line(rank):
    columns = fit_basis(SKEWED, rank).columns(SKEWED)
    line, block = columns[:, 0], columns[:, 1:]
    assert 3 <= block.shape[1] <= 8
    np.testing.assert_allclose([np.linalg.norm(line), np.linalg.norm(block)], 1)
    np.testing.assert_allclose(columns.sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(line @ block, 0, atol=1e-9)
    assert np.corrcoef(line, SKEWED.rank() if rank else SKEWED)[0, 1] == pytest.approx(1)


def test_a_spline_can_follow_a_curve():
    x = pd.Series(np.linspace(-2, 2, 200))
    matrix, curve = np.column_stack([np.ones(200), fit_basis(x, True).columns(x)]), np.sin(1.5 * x)
    assert np.abs(matrix @ np.linalg.lstsq(matrix, curve)[0] - curve).max() < 0.1


def test_ranks_make_the_design_blind_to_a_rising_transform():
    logged = np.log(SKEWED)
    np.testing.assert_allclose(
        fit_basis(SKEWED, True).columns(SKEWED), fit_basis(logged, True).columns(logged)
    )


def test_values_beyond_the_fitted_range_count_as_its_ends():
    basis = fit_basis(SKEWED, True)
    np.testing.assert_allclose(
        basis.columns(pd.Series([-1.0, 1e9])), basis.columns(SKEWED.agg(["min", "max"]))
    )


def test_few_values_give_a_line_and_categories_give_indicators():
    assert fit_basis(pd.Series([2.0, 3.0, 5.0] * 20), True).width == 1
    stage = pd.Series(list("abbc") * 10, dtype="category")
    columns = fit_basis(stage, True).columns(stage)
    np.testing.assert_array_equal(columns > 0, np.column_stack([stage == "a", stage == "c"]))


def test_one_wild_value_does_not_shrink_its_column():
    y = np.random.default_rng(0).normal(size=(300, 2))
    y[0, 1] = 1e9
    design = fit_design(y, pd.DataFrame(index=range(300)), [(), ()], (), qd.Model())
    assert design.scale[0] == pytest.approx(y[:, 0].std())
    assert 0.9 < design.scale[1] < 1.3


def test_the_automatic_power_at_the_median_is_two_over_pi():
    assert likelihood_power(qd.Model(), 0.5) == pytest.approx(2 / np.pi)


@pytest.mark.parametrize("field", [{"edge_sd": 0}, {"power": "flat"}, {"guide": 1}, {"threshold_shape": 0.5}])
def test_a_bad_model_field_is_named(field):
    with pytest.raises(qd.InputError, match=next(iter(field))):
        qd.Model(**field)

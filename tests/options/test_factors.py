"""`hidden_factors=`."""

import numpy as np
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import with_factors
from qdagx_torch.data.dataset import prepare
from qdagx_torch.model.options import without_factors
from tests.options.quick import fit, pairs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "shape", "varying"),
    [(0, "random", False), (0, "hub", False), (0, "hub", True), (0, "chain", False), (2, "random", False)],
)
def test_auto_counts_factors_and_takes_no_hub_or_chain_for_one(count, shape, varying):
    world = with_factors(400, 30 if count else 20, count, shape, seed=0, varying=varying)
    data = prepare(world.y, world.x)
    shaped = without_factors(data, "auto")
    assert shaped.shaping.factors == count and (count or shaped is data)


def test_taking_factors_out_leaves_no_negative_correlation():
    """Their posterior mean would leave about -1 / 10 between any two of these."""
    rng = np.random.default_rng(0)
    y = without_factors(prepare(rng.laplace(size=(20_000, 10)) + 2 * rng.normal(size=(20_000, 1))), 1).y
    assert np.abs(np.corrcoef(y.T) - np.eye(10)).max() < 0.03


@pytest.mark.slow
def test_the_graph_under_a_factor_is_found_and_new_rows_are_predicted():
    world = with_factors(2400, 16, 1, "random", seed=1)
    fitted, new = fit(world.y[:400], taus=(0.2, 0.5)), world.y[400:]
    found = pairs(fitted.edges(tau=0.5))
    assert fitted.settings["hidden_factors"] == 1 and not fitted.assumptions()["remedy"].any()
    drawn = fitted.sample(5, seed=0).to_numpy().reshape(-1, 16)
    assert np.abs(np.corrcoef(drawn.T) - new.corr().to_numpy()).max() < 0.2
    assert len(found - world.pairs()) < 0.15 * len(found) and len(found & world.pairs()) > 0.75 * len(
        world.pairs()
    )
    predicted, last = fitted.predict(new), fitted.order()[-1]
    assert (new < predicted.sel(tau=0.2).to_pandas()).mean().to_numpy() == pytest.approx(0.2, abs=0.07)
    assert predicted.equals(
        fitted.predict(new.assign(**{last: -new[last]}))
    )  # its own value does not leak in


@pytest.mark.parametrize("count", [-1, 1.5, True, "two", None, 4])
def test_a_bad_number_is_refused(count):
    with pytest.raises(qd.InputError, match="hidden_factors="):
        fit(with_factors(100, 6, 1, "random", seed=0).y, hidden_factors=count)


def test_a_skewed_factor_is_one_factor_and_a_failed_sample_none():
    rng = np.random.default_rng(0)
    y = rng.laplace(size=(400, 12)) + rng.exponential(size=(400, 1)) ** 2 * rng.uniform(1, 2, 12)
    y[5] = -999
    data = without_factors(prepare(y), "auto")
    assert data.shaping.factors == 1
    assert np.abs(np.corrcoef(np.delete(data.y, 5, axis=0).T) - np.eye(12)).max() < 0.2


def test_a_factor_that_is_not_there_is_warned_of():
    with pytest.warns(UserWarning, match="hidden_factors=2, but the data show only 1"):
        without_factors(prepare(with_factors(400, 16, 1, "random", seed=0).y), 2)

"""`hidden_factors=`."""

import numpy as np
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import bounded, with_factors
from qdagx_torch.data.dataset import prepare
from qdagx_torch.model.factors import with_slopes_refitted
from qdagx_torch.model.options import without_factors
from tests.options.quick import fit, pairs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "shape", "varying"),
    [(0, "random", False), (0, "hub", False), (0, "hub", True), (0, "chain", False), (2, "random", False)],
)
def test_without_a_guide_auto_takes_no_hub_or_chain_for_a_factor(count, shape, varying):
    world = with_factors(400, 30 if count else 20, count, shape, seed=0, varying=varying)
    data = prepare(world.y, world.x)
    shaped = without_factors(data, "auto")
    assert shaped.shaping.factors == count and (count or shaped is data)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::qdagx_torch.AssumptionWarning")
@pytest.mark.parametrize(
    ("law", "n", "scale"),
    [("normal", 300, np.array), ("exponential", 2000, np.array), ("laplace", 300, np.exp)],
)
def test_by_default_a_common_factor_makes_no_edge(law, n, scale):
    rng = np.random.default_rng(0)
    fitted = fit(scale(getattr(rng, law)(size=(n, 7)) + rng.normal(size=(n, 1))))
    assert len(fitted.edges()) <= 1 and fitted.settings["hidden_factors"] == 1
    assert "1 hidden factor" in fitted.assumptions().set_index("check")["action"]["common factor"]


@pytest.mark.slow
def test_a_hub_with_curved_edges_is_no_factor():
    rng = np.random.default_rng(0)
    hub = rng.normal(size=(400, 1))
    y = np.hstack([hub, 2 * np.tanh(2 * hub) * rng.uniform(0.5, 1, 9) + 0.3 * rng.normal(size=(400, 9))])
    fitted = fit(y)
    assert fitted.settings["hidden_factors"] == 0 and fitted.assumptions().empty
    assert pairs(fitted.edges()) >= {frozenset((0, k)) for k in range(1, 10)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_a_hub_that_is_measured_with_error_is_no_factor(seed):
    data = qd.simulate(400, 10, 2, "measurement-error", seed=seed)
    fitted = fit(data.y, data.x)
    assert fitted.settings["hidden_factors"] == 0
    assert len(pairs(data.edges()) - pairs(fitted.edges())) <= 2


@pytest.mark.slow
def test_a_hub_beside_a_true_factor_is_no_second_one():
    assert fit(with_factors(400, 20, 1, "hub", seed=2).y).settings["hidden_factors"] == 1


@pytest.mark.slow
def test_a_loading_does_not_pass_along_edges_that_vary():
    world = bounded(400, 30, 1, seed=0)
    found = pairs(fit(world.y, world.x).edges())
    assert len(found - world.pairs()) <= 0.1 * len(found) and len(found) > 0.9 * len(world.pairs())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.AssumptionWarning")
def test_the_default_is_none_without_a_guide_or_under_interventions():
    y = with_factors(300, 10, 1, "empty", seed=0).y
    brief = {"warmup": 2, "draws": 2}
    assert fit(y, model="paper", **brief).settings["hidden_factors"] == 0
    assert fit(y, model="paper", hidden_factors="auto", **brief).settings["hidden_factors"] == 1
    assert fit(y, interventions=y > 3, **brief).settings["hidden_factors"] == 0
    assert fit(y, hidden_factors=0, **brief).settings["hidden_factors"] == 0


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


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [[0.3], [-1.5, -0.5, 0.5, 1.5]], ids=["yes or no", "ratings"])
def test_the_items_of_a_questionnaire_show_their_factor_and_no_graph(cuts):
    rng = np.random.default_rng(2)
    fitted = fit(np.digitize(rng.normal(size=(400, 8)) + rng.normal(size=(400, 1)), cuts))
    assert fitted.settings["hidden_factors"] == 1 and len(fitted.edges()) <= 1


def test_slopes_that_took_up_a_factor_give_it_back():
    world = with_factors(4000, 12, 1, "random", seed=3)
    y, edges, plain = world.y.to_numpy(), world.slopes != 0, np.zeros((12, 12))
    for child, own in enumerate(edges.T):
        plain[own, child] = np.linalg.lstsq(y[:, own], y[:, child])[0]
    left = with_slopes_refitted(y - y @ plain, y, edges, 1)
    refitted = np.linalg.lstsq(np.c_[y, np.ones(len(y))], y - left)[0][:-1]
    assert np.abs(refitted - world.slopes).max() < 0.1 < 0.3 < np.abs(plain - world.slopes).max()

"""Each world breaks the model in the way that its name says."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.study.metrics import count_arrows
from qdagx_torch.study.worlds import WORLDS


@pytest.mark.parametrize("world", WORLDS)
def test_a_world_is_repeatable_and_its_edges_follow_its_order(world):
    data, again = (qd.simulate(200, 8, 1, world, seed=3) for _ in range(2))
    pd.testing.assert_frame_equal(data.y, again.y)
    assert np.isfinite(data.y).all(axis=None)
    edges = data.edges()
    assert set(edges.child) == set(data.order[1:])
    assert (edges.parent.map(data.order.index) < edges.child.map(data.order.index)).all()
    with pytest.raises(qd.InputError, match="no true coefficients"):
        data.coefficients(0.5)


def departures(world):
    """A pair's p-values for a curve, and for a spread that follows the parent and the covariate."""
    data = qd.simulate(5000, 2, 1, world, seed=0)
    cause, effect = data.y[data.order].to_numpy().T
    residual = effect - np.polyval(np.polyfit(cause, effect, 1), cause)

    def by_bins(values, given):
        return stats.f_oneway(*np.array_split(values[np.argsort(given)], 10)).pvalue

    return by_bins(residual, cause), by_bins(abs(residual), cause), by_bins(abs(residual), data.x.x1.values)


@pytest.mark.parametrize(
    ("world", "which"),
    [
        ("saturating", 0),
        ("curved", 0),
        ("additive", 0),
        ("spread-by-parent", 1),
        ("location-scale", 1),
        ("multiplicative", 1),
        ("spread-by-covariate", 2),
    ],
)
def test_a_world_departs_from_the_linear_one(world, which):
    assert departures(world)[which] < 1e-6
    assert departures("linear")[which] > 1e-3


@pytest.mark.parametrize("world", ["counts", "ratings", "binary", "floors", "ceilings", "dropouts"])
def test_some_responses_of_a_coarse_world_have_many_ties(world):
    y = qd.simulate(400, 10, 0, world, seed=0).y
    assert sum(column.value_counts().max() >= 15 for _, column in y.items()) == 4


def test_the_logs_of_the_exponentiated_world_are_the_linear_one():
    linear, raised = (qd.simulate(200, 4, 0, world, seed=0).y for world in ("linear", "exponentiated"))
    np.testing.assert_allclose(np.log(raised).corrwith(linear), 1)


def test_a_spread_needs_its_covariate():
    with pytest.raises(qd.InputError, match="q=1"):
        qd.simulate(50, 3, 0, "spread-by-covariate")


def test_arrows_are_counted():
    truth = pd.DataFrame({"parent": list("abcd"), "child": list("bcde")})
    table = pd.DataFrame({"parent": list("acca"), "child": list("bbde"), "direction_open": [0, 0, 1, 0]})
    assert count_arrows(table, truth) == {
        "true": 4,
        "found": 3,
        "right": 2,
        "false": 1,
        "settled_right": 1,
        "settled_backwards": 1,
        "settled_false": 1,
    }

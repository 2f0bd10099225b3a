"""From the scores to the one order and the edges' odds, against enumeration where that is possible."""

import itertools

import numpy as np
import pytest

from qdagx_torch.guide.chains import best_sets
from qdagx_torch.guide.decision import decided_order, shares_under
from qdagx_torch.guide.directions import Directions, assess_directions
from qdagx_torch.guide.orders import Doubt, Shape
from qdagx_torch.guide.posterior import weighted_visits
from tests.guide.parts import linear_graph, orders_of, searched

P = 5


@pytest.fixture(scope="module")
def cache():
    return searched(linear_graph(np.random.default_rng(1).uniform(-1.7, 1.7, (250, P)), 1)[0])


@pytest.fixture(scope="module")
def visits(cache):
    return weighted_visits(cache, 30, lambda share: None)


def test_each_weighting_gives_each_child_one_distribution_over_its_sets(cache, visits):
    np.testing.assert_allclose(visits.shares @ np.eye(P)[cache.children], 1)
    np.testing.assert_allclose(visits.before + visits.before.T, 1 - np.eye(P))


def test_directions_are_probabilities_above_their_lower_bounds(cache, visits):
    edge, direction, low, doubt = assess_directions(cache, visits)
    np.testing.assert_allclose(direction + direction.T, 1)
    assert (low <= direction).all()
    assert (doubt == doubt.T).all()
    assert ((doubt == Doubt.FAINT) | (edge + edge.T > 0.5)).all()


def test_the_decided_order_has_the_least_expected_loss_of_all(cache, visits):
    edge, direction, low, _ = assess_directions(cache, visits)
    joined = edge + edge.T

    def loss(places):
        graph = cache.edges()[best_sets(cache.under(0), places[None])[0]].sum(axis=0).reshape(P, P)
        return np.sum(graph * (1 - 2 * joined) + (places[:, None] < places) * joined * (1 - direction))

    unsettled = Directions(edge, direction, low, np.full((P, P), Doubt.EVEN))
    orders = np.array(list(itertools.permutations(range(P))))
    losses = np.array([loss(order) for order in orders])
    worst = orders[np.argsort(losses)[-8:]]
    assert loss(decided_order(cache, worst, unsettled)) < losses.min() + 0.1 < losses.max() - 1


def test_under_an_order_only_the_sets_that_it_allows_have_a_share(cache):
    places = np.array([3, 0, 4, 1, 2])
    shares = shares_under(cache, places)
    np.testing.assert_allclose(np.bincount(cache.children, shares), 1)
    assert not (shares @ cache.edges()).reshape(P, P)[places[:, None] > places].any()


def test_the_levels_odds_favour_a_line_but_neither_a_spread_nor_an_unrelated_pair():
    y = np.random.default_rng(0).normal(size=(600, 6))
    y[:, 1] += 0.4 * y[:, 0]
    y[:, 3] *= np.exp(0.6 * y[:, 2])
    orders = orders_of(y)
    assert orders.shape[2, 3] & Shape.SPREAD
    assert orders.offset[0, 1] == orders.offset[1, 0] > 1
    assert orders.offset[2, 3] <= 0
    assert not orders.offset[4:].any()

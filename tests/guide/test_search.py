"""The search for parent sets, against a cache that holds them all."""

import itertools

import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch.guide.batches import as_array
from qdagx_torch.guide.chains import best_sets
from qdagx_torch.guide.search import Search
from tests.guide.parts import cache_of, linear_graph, orders_of


def best_total(cache):
    orders = np.array(list(itertools.permutations(range(cache.p))))
    return cache.scored.scores[best_sets(cache.under(0), orders), 0].sum(axis=1).max()


@pytest.mark.parametrize("world", ["linear", "curved", "spread-by-parent"])
def test_the_search_reaches_the_best_graph_of_all(world):
    data = qd.simulate(300, 6, 1, world, seed=0)
    searched, whole = cache_of(data.y, data.x), cache_of(data.y, data.x)
    Search(searched, lambda share: None).advance()
    sets = [parents for size in range(1, 6) for parents in itertools.combinations(range(6), size)]
    whole.add(as_array([(child, parents) for child in range(6) for parents in sets if child not in parents]))
    assert len(searched) < len(whole)
    assert best_total(searched) > best_total(whole) - 1


def test_the_sets_are_distinct_and_keep_to_the_constraints():
    y, _ = linear_graph(np.random.default_rng(0).normal(size=(200, 8)), 0)
    cache = cache_of(y, tiers=[[4, 5], [0, 1]], forbidden=[(0, 2), (2, 0)], required=[(7, 3)])
    Search(cache, lambda share: None).advance()
    keys = [cache.key(row) for row in range(len(cache))]
    assert len(set(keys)) == len(keys) > 50
    assert all(len(set(parents)) == len(parents) for _, parents in keys)
    assert all(cache.allowed[list(parents), child].all() for child, parents in keys)
    assert all(7 in parents for child, parents in keys if child == 3)
    np.testing.assert_array_equal(cache.rows_of(as_array(keys)), np.arange(len(keys)))


@pytest.mark.slow
def test_a_parent_is_found_among_more_than_63_siblings_that_resemble_it():
    y = np.random.default_rng(0).uniform(-1.7, 1.7, (300, 80))
    y[:, :-1] += y[:, -1:]
    orders = orders_of(y)
    assert (orders.edge[-1, :-1] > 0.5).mean() > 0.95
    assert orders.edge.sum() < 1.1 * 79

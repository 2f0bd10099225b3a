"""The sampler of orders, against the sum over all 120 orders of five responses."""

import itertools
import types

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from qdagx_torch.guide import chains
from qdagx_torch.guide.batches import as_array

P = 5
ORDERS = np.array(list(itertools.permutations(range(P))))  # as places
FREE = np.zeros((0, 0), bool)
TIERS = np.zeros((P, P), bool)
TIERS[np.ix_([0, 3], [1])] = True
KEYS = [
    (child, parents)
    for size in range(P)
    for child in range(P)
    for parents in itertools.combinations(set(range(P)) - {child}, size)
]


def table_of(keys, scores):
    sets = as_array(keys)
    return chains.candidates(sets, scores)


def random_scores(seed, sd=1.5):
    return np.random.default_rng(seed).normal(0, sd, len(KEYS))


def enumerated(scores, arcs):
    """Each order's probability, and (order, child) the best set that it allows."""
    children = np.array([child for child, _ in KEYS])
    possible = np.array([[all(own[j] < own[h] for j in js) for h, js in KEYS] for own in ORDERS])
    best = np.column_stack(
        [np.where(possible & (children == child), scores, -np.inf).argmax(axis=1) for child in range(P)]
    )
    weights = scores[best].sum(axis=1)
    for parent, child in np.argwhere(arcs):
        weights[ORDERS[:, parent] > ORDERS[:, child]] = -np.inf
    return np.exp(weights - logsumexp(weights)), best


def long_chain(table, p, sweeps):
    rng = np.random.default_rng(0)
    return chains.run_chain(table, FREE, rng.random(p), np.ones(sweeps), rng.random((sweeps, p)))


def p_value(run_chain, scores, arcs, count):
    """Of the last orders of independent chains, against the exact law."""
    table, rng = table_of(KEYS, scores), np.random.default_rng(0)
    number = {tuple(places): k for k, places in enumerate(ORDERS)}
    heats = np.r_[np.geomspace(0.1, 1, 5), np.ones(25)]
    ends = chains.random_positions(arcs, P, count, rng)
    for positions in ends:
        run_chain(table, arcs, positions, heats, rng.random((len(heats), P)))
    seen = np.bincount([number[tuple(places)] for places in chains.places_of(ends)], minlength=len(ORDERS))
    expected = count * enumerated(scores, arcs)[0]
    assert not seen[expected == 0].any()
    common = expected >= 5
    seen, expected = (np.r_[part[common], part[~common].sum()] for part in (seen, expected))
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.parametrize(
    ("scores", "arcs"),
    [
        (random_scores(0), FREE),
        (random_scores(1, 3.0), FREE),
        (random_scores(2), TIERS),
        (random_scores(3).round(), FREE),
    ],
    ids=["mild", "strong", "tiers", "tied scores"],
)
def test_orders_follow_the_exact_posterior(scores, arcs):
    assert p_value(chains.run_chain, scores, arcs, 20_000) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "caught"),
    [
        ({}, False),
        (
            {"drawn_position": lambda *given: chains.drawn_position(*given[:-2], given[-2] / 2, given[-1])},
            True,
        ),
        (
            {
                "drawn_position": lambda breaks, steps, count, *rest: chains.drawn_position(
                    breaks, steps, count // 2, *rest
                )
            },
            True,
        ),
    ],
    ids=["none", "too hot", "steps left out"],
)
def test_the_check_catches_a_planted_fault(fault, caught):
    source = chains.run_chain.py_func
    planted = types.FunctionType(source.__code__, source.__globals__ | fault)
    assert (p_value(planted, random_scores(0), FREE, 600) < 1e-3) == caught


def test_each_order_has_the_best_sets_that_it_allows():
    table = table_of(KEYS, scores := random_scores(3))
    np.testing.assert_array_equal(chains.best_sets(table, ORDERS), enumerated(scores, FREE)[1])
    trace, visits = long_chain(table, P, 500)
    np.testing.assert_array_equal(visits, chains.best_sets(table, trace))


def test_a_child_keeps_the_63_best_of_more_candidate_parents():
    """The last response may have any one of 79. Its k-th best is the best before it in 1 / (k (k + 1)) of all
    orders, and none of the 63 is before it in 1 / 64.
    """
    p = 80
    keys = [(child, ()) for child in range(p)] + [(p - 1, (parent,)) for parent in range(p - 1)]
    scores = np.r_[np.zeros(p), np.linspace(1, 0.5, p - 1)]
    table, ranks = table_of(keys, scores), np.arange(1, 64)
    trace, visits = long_chain(table, p, 40_000)
    np.testing.assert_array_equal(visits, chains.best_sets(table, trace))
    exact = np.r_[1 / 64, np.exp(scores[p:][:63]) / (ranks * (ranks + 1))]
    shares = np.bincount(visits[:, -1], minlength=len(keys))[p - 1 :] / len(visits)
    np.testing.assert_allclose(shares[:64], exact / exact.sum(), atol=0.02)
    assert shares[63] > 0
    assert not shares[64:].any()

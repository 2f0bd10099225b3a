"""The sampler of orders, against the sum over all 120 orders of five responses."""

import itertools
import types

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from qdagx_torch.guide import chains
from qdagx_torch.guide.posterior import share_before
from qdagx_torch.guide.representatives import representatives

P = 5
ORDERS = np.array(list(itertools.permutations(range(P))))  # as places
FREE = np.zeros((P, P), bool)
TIERS = np.zeros((P, P), bool)
TIERS[np.ix_([0, 3], [1])] = True
KEYS = [
    (child, parents)
    for size in range(P)
    for child in range(P)
    for parents in itertools.combinations(set(range(P)) - {child}, size)
]


def menu_of(seed, arcs, sd=1.5):
    """Every parent set, with a random score."""
    scores = np.random.default_rng(seed).normal(0, sd, len(KEYS))
    members = np.array([(*parents, *[-1] * (P - 1 - len(parents))) for _, parents in KEYS], np.int32)
    return chains.make_menu(np.array([child for child, _ in KEYS], np.int32), members, scores, arcs), scores


def enumerated(scores, arcs):
    """Each order's probability, and each set's given each order."""
    children = np.array([child for child, _ in KEYS])
    possible = np.array([[all(own[j] < own[h] for j in js) for h, js in KEYS] for own in ORDERS])
    logs = np.where(possible, scores, -np.inf)
    totals = np.column_stack([logsumexp(logs[:, children == child], axis=1) for child in range(P)])
    kept = ~(arcs & (ORDERS[:, :, None] > ORDERS[:, None, :])).any(axis=(1, 2))
    weights = np.where(kept, totals.sum(axis=1), -np.inf)
    return np.exp(weights - logsumexp(weights)), np.exp(logs - totals[:, children])


def p_value(run_chain, seed, arcs, count, sd=1.5):
    """Of the last orders of independent chains, against the exact law."""
    (menu, scores), rng = menu_of(seed, arcs, sd), np.random.default_rng(seed)
    number = {tuple(places): k for k, places in enumerate(ORDERS)}
    heats = np.r_[np.geomspace(0.1, 1, 5), np.ones(15)]
    ends = (
        run_chain(menu, chains.random_order(arcs, rng), heats, rng.random((20, P)))[-1] for _ in range(count)
    )
    seen = np.bincount([number[tuple(places)] for places in ends], minlength=len(ORDERS))
    expected = count * enumerated(scores, arcs)[0]
    assert not seen[expected == 0].any()
    common = expected >= 5
    seen, expected = (np.r_[part[common], part[~common].sum()] for part in (seen, expected))
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "arcs", "sd"), [(0, FREE, 1.5), (1, FREE, 3.0), (2, TIERS, 1.5)])
def test_orders_follow_the_exact_posterior(seed, arcs, sd):
    assert p_value(chains.run_chain, seed, arcs, 20_000, sd) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "caught"),
    [
        ({}, False),
        ({"_add": max}, True),  # the best set in place of the sum over sets
        ({"_drawn": lambda weights, low, high, u: chains._drawn(weights, low, high, u**1.3)}, True),
    ],
    ids=["none", "maximum for sum", "early places"],
)
def test_the_check_catches_a_planted_fault(fault, caught):
    source = chains.run_chain.py_func
    planted = types.FunctionType(source.__code__, source.__globals__ | fault)
    assert (p_value(planted, 0, FREE, 1200) < 1e-3) == caught


def test_tilts_multiply_the_weights_of_orders():
    (menu, scores), rng = menu_of(4, FREE), np.random.default_rng(4)
    gains, before = rng.normal(0, 0.7, (P, P)), ORDERS[:, :, None] < ORDERS[:, None, :]
    exact = enumerated(scores, FREE)[0] * np.exp((gains * before).sum(axis=(1, 2)))
    tilted, order = menu._replace(tilts=gains - gains.T), chains.random_order(FREE, rng)
    trace = chains.run_chain(tilted, order, np.ones(40_000), rng.random((40_000, P)))
    np.testing.assert_allclose(share_before(trace), np.average(before, axis=0, weights=exact), atol=0.015)


def test_parents_beyond_the_bits_of_a_mask_count_as_the_others_do():
    """The last response has any one of 79 parents, so its weight is the sum of those before it."""
    p, rng = 80, np.random.default_rng(0)
    members = np.r_[np.full(p, -1), np.arange(p - 1)].astype(np.int32)[:, None]
    scores = np.r_[np.zeros(p), np.linspace(-1, -1.5, p - 1)]
    children = np.r_[np.arange(p), np.full(p - 1, p - 1)].astype(np.int32)
    menu = chains.make_menu(children, members, scores, np.zeros((p, p), bool))
    assert (menu.masks < 0).sum() == p - 1 - 63
    order = chains.random_order(menu.arcs, rng)
    trace = chains.run_chain(menu, order, np.ones(40_000), rng.random((40_000, p)))
    exact = np.r_[1, np.exp(scores[p:]) / 2] / (1 + np.exp(scores[p:]).sum() / 2)
    shares = np.zeros(len(scores))
    shares[menu.rows] = chains.set_shares(menu, trace)
    np.testing.assert_allclose(shares[p - 1 :], exact, rtol=0.05)
    # Given its parent, which comes before it, any other response does so in two orders of three.
    ahead = exact[0] / 2 + exact[1:] + (1 - exact[0] - exact[1:]) * 2 / 3
    np.testing.assert_allclose(share_before(trace)[:-1, -1], ahead, atol=0.015)


def test_sets_follow_their_exact_law_given_the_order():
    (menu, scores), trace = menu_of(3, FREE), ORDERS[::7].astype(np.int32)
    exact = enumerated(scores, FREE)[1][::7].mean(axis=0)
    shares = np.zeros(len(KEYS))
    shares[menu.rows] = chains.set_shares(menu, trace)
    np.testing.assert_allclose(shares, exact, atol=1e-3)
    trace = np.repeat(trace, 2000, axis=0)
    drawn = chains.drawn_sets(menu, trace, np.random.default_rng(0).random(trace.shape))
    np.testing.assert_allclose(np.bincount(drawn.ravel(), minlength=len(KEYS)) / len(trace), exact, atol=0.01)


def test_a_few_orders_stand_for_all_better_than_chance_does():
    rng = np.random.default_rng(0)
    places = np.argsort(np.argsort(np.arange(8) + rng.normal(0, 3, (1000, 8)), axis=1), axis=1)
    wanted = share_before(places)
    chosen = representatives(places, wanted, np.ones((8, 8)), 16)
    by_chance = [np.abs(share_before(rng.permutation(places)[:16]) - wanted).mean() for _ in range(50)]
    assert np.abs(share_before(chosen) - wanted).mean() < min(by_chance)
    np.testing.assert_array_equal(representatives(places, wanted, np.ones((8, 8)), 4), chosen[:4])

"""The score of a parent set, against what the law that made the data would give."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.data.wild import find_wild
from qdagx_torch.guide.batches import as_array
from qdagx_torch.guide.equivalents import compelled_parents
from qdagx_torch.guide.opinion import second_opinions
from qdagx_torch.guide.scores import score_sets
from tests.guide.parts import tables_of


def scores_of(tables, keys):
    p, n = tables.used.shape
    return score_sets(tables, as_array(keys), torch.ones(n, 1), ~torch.eye(p, dtype=torch.bool), lambda: None)


@pytest.mark.parametrize("record", [lambda v: v, np.exp, lambda v: v**3], ids=["given", "exp", "cube"])
def test_the_gain_of_a_parent_is_the_mutual_information_on_any_scale(record):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2000)
    losses = scores_of(tables_of(record(y)), [(1, (0,)), (1, ())]).losses
    assert losses[1] - losses[0] == pytest.approx(-np.log(1 - np.corrcoef(y.T)[0, 1] ** 2) / 2, abs=0.03)


def test_a_binary_child_gains_what_its_true_probit_does():
    cause, noise = np.random.default_rng(0).normal(size=(2, 2000))
    effect = cause + noise > 0.5
    chances = stats.norm.cdf((cause - 0.5) * np.where(effect, 1, -1))
    expected = np.log(chances).mean() + stats.entropy([effect.mean(), 1 - effect.mean()])
    tables = tables_of(np.column_stack([cause, effect]))
    assert tables.coarse.tolist() == [False, True]
    assert -scores_of(tables, [(1, (0,))]).losses[0] == pytest.approx(expected, abs=0.005)


def test_long_tails_lose_only_the_cells_that_the_checks_call_wild():
    y = np.random.default_rng(0).standard_t(2, (1000, 30))
    wild = find_wild(y).cells
    assert wild.sum() <= 3
    np.testing.assert_array_equal(tables_of(y).used.T, ~wild)


@pytest.mark.parametrize("world", ["spread-by-parent", "floors"])
def test_a_score_depends_neither_on_its_batch_nor_on_the_device(world, monkeypatch):
    """Sets of unlike sizes are padded. A GPU takes in tensors the steps that a CPU takes in loops."""
    data = qd.simulate(200, 5, 2, world, seed=0)
    tables = tables_of(data.y, data.x)
    sets = [parents for size in range(5) for parents in itertools.combinations(range(5), size)]
    keys = [(child, parents) for child in range(5) for parents in sets if child not in parents]
    alone = [scores_of(tables, [key]).scores[0] for key in keys[::3]]
    together = scores_of(tables, keys)
    np.testing.assert_allclose(together.scores[::3], alone, atol=0.01)
    monkeypatch.setattr("qdagx_torch.stats.regression._is_compiled", lambda _: False)
    in_tensors = scores_of(tables, keys)
    np.testing.assert_allclose(in_tensors.scores, together.scores, atol=0.01)
    np.testing.assert_allclose(in_tensors.parent_gains, together.parent_gains, atol=0.05)


@pytest.mark.parametrize(
    "effect",
    [
        lambda cause, noise, x: 0.4 * cause + noise,
        lambda cause, noise, x: 0.4 * cause**2 + noise,
        lambda cause, noise, x: 0.5 * x * cause + noise,
        lambda cause, noise, x: np.exp(0.4 * cause) * noise,
    ],
    ids=["line", "parabola", "sign by covariate", "spread"],
)
def test_a_missing_parent_is_hinted_at_and_then_worth_what_it_gains(effect):
    cause, noise, x, *others = np.random.default_rng(0).normal(size=(8, 600))
    tables = tables_of(np.column_stack([effect(cause, noise, x), *others, cause]), x[:, None])
    scored = scores_of(tables, [(0, (1,)), (0, (1, 6))])
    assert scored.additions[0, 0] == 6
    gain = scored.scores[1, 0] - scored.scores[0, 0] + np.log(len(x)) / 2
    assert scored.parent_gains[1, 1] == pytest.approx(gain, rel=0.35)
    assert scored.parent_gains[1, 0] < 3


@pytest.mark.parametrize("lone", [True, False])
def test_the_second_opinion_favours_the_way_in_which_a_curve_is_a_function(lone):
    cause, noise = np.random.default_rng(0).normal(size=(2, 800))
    tables = tables_of(np.column_stack([cause, np.sin(2 * cause) + 0.2 * noise]))
    arrows = [((0, ()), (1, (0,))), ((1, ()), (0, (1,)))]
    forward, backward = second_opinions(tables, arrows, np.full(2, lone), lambda: None)
    assert forward == pytest.approx(-backward)
    assert forward > 1


def test_compelled_edges_are_those_that_all_equivalent_graphs_share():
    def colliders(edges):
        joined = {*edges, *(edge[::-1] for edge in edges)}
        return {(a, b, c) for a, c in edges for b, d in edges if c == d and a < b and (a, b) not in joined}

    pairs, rng = list(itertools.combinations(range(5), 2)), np.random.default_rng(0)
    for _ in range(60):
        shared = edges = {pair for pair in pairs if rng.random() < 0.55}
        for places in itertools.permutations(range(5)):
            turned = {(a, b) if places[a] < places[b] else (b, a) for a, b in edges}
            shared = shared & turned if colliders(turned) == colliders(edges) else shared
        found = compelled_parents({child: {a for a, b in edges if b == child} for child in range(5)})
        assert {(parent, child) for child, own in found.items() for parent in own} == shared


@pytest.mark.parametrize("seed", range(3))
def test_no_model_scores_above_the_law_that_made_the_data(seed):
    """A spread that saw a row's own value would. Reversed, these pairs have skewed noise of changing size."""
    rng = np.random.default_rng(seed)
    cause = rng.normal(size=1000)
    mean = np.tanh(cause + rng.uniform(-1, 1))
    effect = mean + rng.normal(0, 0.25, 1000)
    tables = tables_of(np.column_stack([cause, effect]))
    marginal = -tables.offsets[:, 0].sum(-1).numpy() - 1000 * np.log([cause.std(), effect.std()])
    backwards = marginal.sum() + scores_of(tables, [(0, (1,))]).scores[0, 0]
    assert backwards < stats.norm.logpdf(cause).sum() + stats.norm.logpdf(effect, mean, 0.25).sum()


def test_noise_that_vanishes_with_the_mean_is_fitted():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=1000)
    sd = 0.5 * np.abs(cause - 0.4) + 0.02
    effect = cause + sd * rng.normal(size=1000)
    tables = tables_of(np.column_stack([cause, effect]))
    marginal = -tables.offsets[1, 0].mean().item() - np.log(effect.std())
    found = marginal - scores_of(tables, [(1, (0,))]).losses[0]
    assert found == pytest.approx(stats.norm.logpdf(effect, cause, sd).mean(), abs=0.02)

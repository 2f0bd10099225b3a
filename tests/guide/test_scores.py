"""The parts of a node's score, each against a plain computation."""

import itertools

import numpy as np
import pytest
import torch
from qdagx_torch.guide.density import best_density
from qdagx_torch.guide.laws import log_density, named_laws
from qdagx_torch.guide.regression import select, starting_from
from scipy import stats
from scipy.integrate import quad

import qdagx_torch as qd
from qdagx_torch.data.dataset import prepare
from qdagx_torch.guide.equivalents import compelled_parents
from qdagx_torch.guide.opinion import second_opinions
from qdagx_torch.guide.scores import score_sets
from qdagx_torch.guide.tables import make_tables


def tables_of(y, x=None):
    return make_tables(prepare(y, x), torch.device("cpu"))


def scores_of(tables, keys, weights=None):
    p, n = tables.used.shape
    weights = torch.ones(n, 1, dtype=torch.float64) if weights is None else weights
    return score_sets(tables, keys, weights, ~torch.eye(p, dtype=torch.bool), lambda: None)


@pytest.mark.parametrize("law", named_laws())
def test_a_named_law_has_mass_1_mean_0_and_variance_1(law):
    def moment(order):
        halves = (-np.inf, law.mode), (law.mode, np.inf)
        return sum(quad(lambda r: r**order * np.exp(log_density(law, r)), *half)[0] for half in halves)

    assert [moment(order) for order in range(3)] == pytest.approx([1, 0, 1], abs=1e-6)


def test_the_named_laws_have_a_proper_prior():
    assert np.exp([law.log_prior for law in named_laws()]).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "law",
    [stats.norm(3, 5), stats.uniform(), stats.expon(), stats.t(3), stats.gumbel_l(), stats.dweibull(3)],
    ids=lambda law: law.dist.name,
)
def test_the_best_density_is_close_to_the_true_one(law):
    values = law.rvs(2000, random_state=0)
    density, _ = best_density(torch.tensor(values)[None], torch.ones(1, 2000, dtype=torch.float64))
    assert density.mean().item() == pytest.approx(law.logpdf(values).mean(), abs=0.02)


def test_selection_keeps_the_columns_that_pay_and_fits_them_by_least_squares():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(200), rng.normal(size=(8, 200))])
    design[8] = design[2]
    target = 1 + design[2] - 0.5 * design[5] + 0.5 * rng.normal(size=200)
    columns, targets = torch.tensor(design)[None], torch.tensor(target)[None, None]
    costs, rows = torch.tensor([[0.0] + [4.0] * 7 + [5.0]]), torch.tensor([[200.0]])
    start, inner = starting_from(columns @ columns.mT, torch.arange(9)[None] == 1, rows), targets @ columns.mT
    chosen = select(start, inner, targets.square().sum(-1), rows, costs.double())
    assert chosen.kept()[0, 0].nonzero()[:, 0].tolist() == [0, 2, 5]
    kept = design[[0, 2, 5]].T
    np.testing.assert_allclose(chosen.fitted(columns, inner)[0, 0], kept @ np.linalg.lstsq(kept, target)[0])


def test_selection_starts_from_no_column_that_the_others_span_and_can_go_on_to_another_target():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(200), rng.normal(size=(6, 200))])
    design[2], design[3] = 2 * design[1] - 1, 0
    columns, rows = torch.tensor(design)[None], torch.tensor([[200.0]])
    chosen = starting_from(columns @ columns.mT, torch.arange(7)[None] < 5, rows)
    assert chosen.kept()[0, 0].nonzero()[:, 0].tolist() == [0, 1, 4]
    for own in ([0, 4, 5], [0, 6]):
        target = torch.tensor(design[own].sum(axis=0) + 0.1 * rng.normal(size=200))[None, None]
        inner, costs = target @ columns.mT, torch.tensor([[0.0] + [5.0] * 6]).double()
        chosen = select(chosen, inner, target.square().sum(-1), rows, costs)
        fit = design[own].T @ np.linalg.lstsq(design[own].T, target[0, 0].numpy())[0]
        np.testing.assert_allclose(chosen.fitted(columns, inner)[0, 0], fit, atol=1e-9)


@pytest.mark.parametrize("record", [lambda v: v, np.exp, lambda v: v**3], ids=["given", "exp", "cube"])
def test_the_gain_of_a_parent_is_the_mutual_information_on_any_scale(record):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2000)
    losses = scores_of(tables_of(record(y)), [(1, (0,)), (1, ())]).losses
    assert losses[1] - losses[0] == pytest.approx(-np.log(1 - np.corrcoef(y.T)[0, 1] ** 2) / 2, abs=0.03)


@pytest.mark.filterwarnings("ignore:Half or more")
def test_a_binary_child_gains_what_its_true_probit_does():
    cause, noise = np.random.default_rng(0).normal(size=(2, 2000))
    effect = cause + noise > 0.5
    chances = stats.norm.cdf((cause - 0.5) * np.where(effect, 1, -1))
    expected = np.log(chances).mean() + stats.entropy([effect.mean(), 1 - effect.mean()])
    tables = tables_of(np.column_stack([cause, effect]))
    assert tables.coarse.tolist() == [False, True]
    assert -scores_of(tables, [(1, (0,))]).losses[0] == pytest.approx(expected, abs=0.005)


def test_rounding_is_not_coarse_but_a_limit_is():
    values = np.random.default_rng(0).normal(size=(1000, 2))
    assert tables_of(np.c_[values[:, 0].round(1), values[:, 1].clip(-1.9)]).coarse.tolist() == [False, True]


def test_a_score_does_not_depend_on_its_batch():
    data = qd.simulate(200, 5, 2, "spread-by-parent", seed=0)
    tables = tables_of(data.y, data.x)
    keys = [(h, js) for h in range(5) for js in itertools.combinations(sorted({*range(5)} - {h}), 2)]
    alone = [scores_of(tables, [key]).scores[0] for key in keys[::3]]
    np.testing.assert_allclose(scores_of(tables, keys).scores[::3], alone, atol=1e-3)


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

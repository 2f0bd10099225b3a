"""Each move accepts with the ratio that the plain log posterior and its own proposal call for.

A move is forced once, to see what it proposes. Its uniform number is then set just below and just above the
ratio that is due. The Gibbs steps have no ratio: `tests/sampler/exactness` covers them.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import halfcauchy, lognorm, norm

import qdagx_torch as qd
from qdagx_torch.model.density import Effect, log_posterior
from qdagx_torch.model.settings import threshold_mean
from qdagx_torch.sampler import state as layout
from qdagx_torch.sampler.imputation import impute
from qdagx_torch.sampler.layout import blocks_of
from qdagx_torch.sampler.moves import births, ops, reversal, swaps, sweep, walks
from qdagx_torch.sampler.moves.edge import begin_sweep, edge_at
from tests.sampler.problems import MIXED, engine, problem

TAU, P, SLACK = 0.3, 3, 1e-6
LOOSE = qd.Model(power=0.1, edge_odds=3.0, global_scale=0.7)
NO_ARCS = np.zeros((P, P), bool)


def lane(value):
    return torch.tensor([[value]], dtype=torch.float64 if isinstance(value, float) else None)


class Bench:
    """One chain after a few sweeps, on which single moves are tried and undone."""

    def __init__(self, model, moves="default", **options):
        self.problem = problem(40, P, "shared", model, **options)
        made = engine(self.problem, "torch", moves=moves, chains=(0,), taus=(TAU,))
        self.s, self.offset = made.state, -np.random.default_rng(0).random((P, P))
        self.s.edge_weights.add_(torch.tensor(self.offset.T.ravel()))
        made.advance(0, [1.0] * 6, measure=True)
        if own := impute(self.problem, 0, 1, None):
            y, x = own.table(self.problem, 0).y, own.covariates(self.problem, 0)
            price = self.problem.chances_on
            self.problem = replace(self.problem, data=replace(self.problem.data, y=y, x=x))
            vars(self.problem)["chances_on"] = price
        self.before = self.point()

    def point(self):
        host = self.s._replace(**{name: getattr(self.s, name).numpy().copy() for name in layout.ARRAYS})
        on, effects = self.s.on.view(P, P).T, {}
        for child in range(P):
            blocks, unit = blocks_of(host, child), float(self.s.units[child])
            live = [j for j in range(P) if j != child and (on[j, child] or not self.s.collapsed)]
            for parent, block in {**{j: blocks.edges[0, j] for j in live}, P: blocks.intercepts[0]}.items():
                spans = zip(blocks.records + layout.XI, blocks.widths, strict=True)
                effects[parent, child] = Effect(
                    block[layout.MEAN],
                    block[layout.THRESHOLD],
                    unit * block[layout.GLOBAL_SCALE : layout.TERMS],
                    block[blocks.records + layout.LOCAL_SCALE],
                    unit * block[blocks.records + layout.ETA],
                    np.concatenate([block[start : start + width] for start, width in spans]),
                )
        return effects, self.s.scale.numpy().copy()

    def density(self, point):
        return log_posterior(self.problem, TAU, *point, NO_ARCS, self.offset, self.s.collapsed)

    def tried(self, move, log_uniform):
        """The point that `move` leads to, or None if it stays."""
        saved = {name: getattr(self.s, name).clone() for name in ("parameters", "on", "residual", "scale")}
        self.s.tallies.zero_()
        move(lane(math.exp(log_uniform)))
        found = self.point() if self.s.tallies[1::2].any() else None
        for name, values in saved.items():
            getattr(self.s, name).copy_(values)
        return found

    def check(self, move, log_back_over_forth):
        """Whether there was a proposal to check."""
        if (after := self.tried(move, -700)) is None:
            return False
        due = self.density(after) - self.density(self.before) + log_back_over_forth(self.before, after)
        assert self.tried(move, due - SLACK) is not None and self.tried(move, due + SLACK) is None
        return True


@pytest.fixture(scope="module")
def benches():
    loose = replace(MIXED, power=0.1)
    return {
        "collapsed": Bench(LOOSE),
        "gaps": Bench(LOOSE, gaps=True, required=[(2, 0)]),
        "curves": Bench(LOOSE, curves=True),
        "full": Bench(replace(loose, edge_odds="flat")),
        "paper's": Bench(loose, "paper"),
    }


def xi_density(xi):
    return np.log((norm.pdf(xi, -1) + norm.pdf(xi, 1)) / 2).sum()


def term_density(effect, k):
    """Of the prior on L, eta and xi. Term 0 is the line, and term 1 the spline."""
    eta = norm.logpdf(effect.eta[k], scale=effect.global_scales[k] * effect.local_scales[k])
    return halfcauchy.logpdf(effect.local_scales[k]) + eta + xi_density(effect.xi[1:] if k else effect.xi[:1])


def walk_back_over_forth(kind, old, new, seen):
    """Steps that are not named are symmetric."""
    if kind == layout.MEAN_MOVE and seen["choice"] == 0.5 and not seen["paper"]:  # drawn from the prior
        return norm.logpdf(old.mean, scale=seen["sd"]) - norm.logpdf(new.mean, scale=seen["sd"])
    if kind == layout.THRESHOLD_MOVE and not seen["paper"]:
        return math.log(new.threshold / old.threshold)
    if kind == walks._STRETCH:  # of both T and both eta
        return 4 * math.log(new.global_scales[0] / old.global_scales[0])
    if kind == layout.REDRAW_MOVE:
        k = int(np.flatnonzero(old.eta != new.eta)[0])

        def drawn(effect):
            plain, boosted = (halfcauchy.pdf(effect.local_scales[k], scale=own) for own in (1, seen["boost"]))
            return term_density(effect, k) + math.log1p(walks.BOOST_CHANCE * (boosted / plain - 1))

        return drawn(old) - drawn(new)
    if kind == layout.XI_MOVE and seen["paper"]:  # given signs of +1, drawn from their conditional
        return np.sum(np.logaddexp(0, -2 * old.xi) - np.logaddexp(0, -2 * new.xi))
    return 0.0


WALKS = [layout.MEAN_MOVE, layout.THRESHOLD_MOVE, layout.ETA_MOVE, layout.XI_MOVE]
DEFAULT_WALKS = [*WALKS, layout.REDRAW_MOVE, walks._STRETCH]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in ("collapsed", "full", "gaps", "curves") for kind in DEFAULT_WALKS]
    + [("paper's", k) for k in WALKS],
)
def test_a_walk(benches, name, kind, monkeypatch):
    bench, checked = benches[name], 0
    s, seen = bench.s, {"paper": bench.s.paper_moves}
    dice, propose = walks._variates, walks._propose
    chosen = int(kind in (layout.REDRAW_MOVE, layout.ETA_MOVE, layout.XI_MOVE)), 0  # the turn and the move

    def loaded(s, stream, normals, turn, move):
        accept = seen["uniform"] if (turn, move) == chosen else lane(math.inf)
        return dice(s, stream, normals, turn, move)._replace(accept=accept, choice=lane(seen["choice"]))

    def watched(s, edge, rules, kind, term, old, information, dice):
        if dice.accept is seen["uniform"]:
            boost = walks.useful_boost(s, term, s.parameters[edge.block + layout.GLOBAL_SCALE + term.group])
            seen.update(sd=rules.mean_sd, boost=float(boost) if rules.may_be_on else 1.0)
        return propose(s, edge, rules, kind, term, old, information, dice)

    monkeypatch.setattr(walks, "_variates", loaded)
    monkeypatch.setattr(walks, "_kind", lambda *_: kind)
    monkeypatch.setattr(walks, "update_shrinkage", lambda *_: None)
    monkeypatch.setattr(walks, "draw_sign", lambda xi, chance: 1.0)
    monkeypatch.setattr(walks, "_propose", watched)
    monkeypatch.setattr(sweep, "update_scale", lambda *_: None)
    monkeypatch.setattr(sweep, "consider_swaps", lambda *_: None)
    for number, (parent, child) in enumerate([*bench.before[0]] * 2):
        chain = begin_sweep(s, lane(0), 7 + number, 1.0)
        step = next(k for k in range(P) if parent in (P, int(sweep.visit(s, chain, k))))
        seen["choice"] = (0.1, 0.5)[number % 2]

        def move(uniform, chain=chain, parent=parent, child=child, step=step):
            seen["uniform"] = uniform
            if parent == P:
                return sweep._update_child(s, chain, lane(child))
            return sweep._walk_edges(s, chain, lane(child), step, step + 1)

        def back_over_forth(old, new, edge=(parent, child)):
            return walk_back_over_forth(kind, old[0][edge], new[0][edge], seen)

        if parent < P or kind != layout.THRESHOLD_MOVE or s.threshold_intercept:
            checked += bench.check(move, back_over_forth)
    assert checked >= 2 - (name == "gaps")  # a required edge has no threshold


def newborn_density(bench, effect, proposal, unit, calm):
    """Of trying this birth, and of drawing these parameters."""
    model, chance = bench.problem.model, float(proposal.term_chance)
    centre, sd, term_centre, term_sd = map(
        float, (proposal.centre, proposal.sd, proposal.term_centre, proposal.term_sd)
    )
    mean = births.PRIOR_CHANCE * norm.pdf(effect.mean, 0, model.edge_sd)
    mean += (1 - births.PRIOR_CHANCE) * norm.pdf(effect.mean, centre, sd)
    median = threshold_mean(model, 40)
    if not chance:
        median = np.clip(0.8 * abs(effect.mean), median * math.exp(-births.MOST_LOWERING), median)
    total = math.log(mean) + lognorm.logpdf(effect.threshold, model.threshold_shape**-0.5, scale=median)
    plain, calmed = (halfcauchy.pdf(effect.global_scales, scale=unit * own).prod() for own in (1, calm))
    total += math.log(births.PRIOR_CHANCE * plain + (1 - births.PRIOR_CHANCE) * calmed)
    total += term_density(effect, 1)
    # A fitted line has a normal eta * xi, and an L whose size / L follows Rayleigh's law.
    size, local, xi = abs(effect.eta[0]) / effect.global_scales[0], effect.local_scales[0], effect.xi[:1]
    fitted = norm.pdf(effect.eta[0] * xi[0], unit * term_centre, unit * term_sd) * abs(xi[0])
    fitted *= size**2 / local**3 * math.exp(-((size / local) ** 2) / 2 + xi_density(xi))
    return (
        total
        + math.log((1 - chance) * math.exp(term_density(effect, 0)) + chance * fitted)
        + float(proposal.log_chance)
    )


@pytest.mark.parametrize(
    ("name", "term_chance"), [("collapsed", 0.0), ("collapsed", 0.75), ("gaps", 0.75), ("curves", 0.75)]
)
def test_births_and_deaths(benches, name, term_chance, monkeypatch):
    bench, checked = benches[name], {True: 0, False: 0}
    s, seen, propose = bench.s, {}, births._proposal

    def proposal(*arguments):
        seen["proposal"] = propose(*arguments)._replace(term_chance=lane(term_chance))
        return seen["proposal"]

    monkeypatch.setattr(births, "_proposal", proposal)
    monkeypatch.setattr(births, "_newborn_scale", lambda *_: lane(0.3))
    for number, (parent, child) in enumerate(np.argwhere(~np.eye(P, dtype=bool)).tolist() * 3):
        chain, adding = begin_sweep(s, lane(0), number, 1.0), (parent, child) not in bench.before[0]
        edge = edge_at(s, chain, lane(parent), lane(child))
        if bench.problem.constraints.always_on[parent, child]:
            continue
        if adding and not sweep._keeps_acyclic(s, edge, lane(True)):
            continue
        seen.clear()

        def move(uniform, chain=chain, edge=edge, adding=adding):
            own = births.stream_for(s, chain, births.JUMP_STREAMS, edge.parent, edge.child).key
            with monkeypatch.context() as patch:
                patch.setattr(
                    births,
                    "uniform",
                    lambda s, at, slot: uniform if at.key == own else ops.uniform(s, at, slot),
                )
                births.jump(s, chain, edge, lane(adding), lane(True))

        def back_over_forth(old, new, key=(parent, child), adding=adding):
            born = newborn_density(
                bench, (new if adding else old)[0][key], seen["proposal"], float(s.units[key[1]]), 0.3
            )
            return -born if adding else born

        checked[adding] += bench.check(move, back_over_forth)
    assert all(checked.values()), checked


@pytest.mark.parametrize("name", ["collapsed", "curves"])
def test_a_swap(benches, name):
    bench, checked = benches[name], 0
    s, chain = bench.s, begin_sweep(bench.s, lane(0), 7, 1.0)
    for child, parent in s.on.view(P, P).nonzero().tolist():
        for other in sorted({*range(P)} - {child, parent}):
            old, new = (edge_at(s, chain, lane(end), lane(child)) for end in (parent, other))
            taken = (other, child) in bench.before[0] or bench.problem.constraints.always_on[parent, child]
            if not (
                taken
                or ops.detour_exists(s, lane(0), new.child, new.parent)
                or (child, other) in bench.before[0]
            ):
                checked += bench.check(partial(swaps._swap, s, old, new, mask=lane(True)), lambda *_: 0.0)
    assert checked


@pytest.mark.parametrize("name", ["collapsed", "full", "gaps"])
def test_a_reversal(benches, name, monkeypatch):
    bench, checked = benches[name], 0
    s, chain = bench.s, begin_sweep(bench.s, lane(0), 7, 1.0)
    for child, parent in s.on.view(P, P).nonzero().tolist():
        if not bench.problem.constraints.allowed[child, parent] or ops.detour_exists(
            s, lane(0), lane(parent), lane(child)
        ):
            continue

        def move(uniform, key=(parent, child)):
            ends = tuple(map(lane, key))
            monkeypatch.setattr(reversal, "uniform", lambda *_: uniform)
            reversal._reverse(
                s, chain, edge_at(s, chain, *ends), edge_at(s, chain, *ends[::-1]), chain.stream, lane(True)
            )

        def jacobian(old, new, key=(parent, child)):
            """mu, t, both T and both eta are stretched, and each scale is multiplied."""
            return (
                6 * math.log(new[0][key[::-1]].threshold / old[0][key].threshold)
                + np.log(new[1] / old[1]).sum()
            )

        checked += bench.check(move, jacobian)
    assert checked

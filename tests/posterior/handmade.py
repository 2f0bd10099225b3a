"""Results built from records that a test writes down, so that answers can be worked out on paper.

`make_result(y, x, draw)` calls `draw(level, chain, draw)`, which returns the edges that are on as
`{(parent, child): theta}` or `{(parent, child): (theta, threshold)}`, by label. `theta` is a number or one
value for each individual, in the sampler's units; it is projected on the child's design. The parent
`INTERCEPT` sets a child's intercept, which is otherwise 0. `noisy_result` makes a plausible fit of any size.
`with_orders` adds a posterior over orders to either.
"""

import dataclasses

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qdagx_torch.data.dataset import Dataset
from qdagx_torch.data.profile import profile_of
from qdagx_torch.draws import MOVES, Draws, GuideTrace, Records, Result
from qdagx_torch.guide.orders import Doubt, Orders, Shape
from qdagx_torch.model.constraints import make_constraints
from qdagx_torch.model.design import fit_design
from qdagx_torch.model.problem import Problem, Settings
from qdagx_torch.model.settings import Model

INTERCEPT = object()
THRESHOLD = 0.25
PLAIN = Model(standardize=False, rank_covariates=False, guide=False)


def make_problem(y, x=None, *, model=PLAIN, covariates_of=None, adjust_for=(), order=None, forbidden=None):
    """`covariates_of` and `adjust_for` hold positions in x."""
    x = pd.DataFrame(index=y.index) if x is None else x
    shared = tuple(k for k in range(x.shape[1]) if k not in adjust_for)
    covariates_of = tuple(map(tuple, covariates_of or [shared] * y.shape[1]))
    data = Dataset(y.to_numpy(dtype=float), x, y.columns, covariates_of, tuple(adjust_for))
    design = fit_design(data.y, x, covariates_of, adjust_for, model)
    return Problem(
        data, model, design, make_constraints(y.columns, order, forbidden=forbidden), profile_of(data)
    )


def _records(problem, child, intercept, keys, coefficients, threshold, share=None):
    """`keys` is (rows, 4): level, chain, draw and parent."""
    keys = np.reshape(keys, (-1, 4)).astype(np.int32)
    terms = problem.design.terms(child, intercept)
    coefficients = np.reshape(coefficients, (len(keys), problem.design.width(child, intercept)))
    threshold = np.asarray(threshold, dtype=coefficients.dtype)
    if share is None:
        matrix = problem.design.matrix(problem.data.x, child, intercept)[:1000].astype(coefficients.dtype)
        share = (np.abs(coefficients @ matrix.T) > threshold[:, None]).mean(axis=1)
    scores = np.zeros((len(keys), len(terms)), dtype=np.float16)
    for place, term in enumerate(terms):
        size = (coefficients[:, term.start : term.start + term.width] ** 2).sum(axis=1)
        scores[:, place] = size / (1 + size)
    rows = np.lexsort(keys.T[::-1])
    rows = rows[share[rows] > 0] if not intercept else rows
    return Records(
        *keys[rows].T.copy(), threshold[rows], coefficients[rows], scores[rows], share[rows].astype("f4")
    )


def _draws(edges, intercepts, shape, rng):
    p = len(edges)
    counts = np.full((*shape[:2], len(MOVES)), 100)
    off = np.zeros((*shape[:2], p, p, 0))
    loss = 0.3 + 0.01 * rng.standard_normal((*shape, p))
    return Draws(tuple(edges), tuple(intercepts), loss, loss.copy(), counts, counts // 4, off, off)


def _result(problem, taus, levels, guide=None):
    _, chains, draws, p = levels.loss.shape
    dtype = levels.edges[0].coefficients.dtype.name
    settings = Settings(tuple(taus), chains, 10, draws, 1, 7, "default", "torch", dtype)
    arcs = np.broadcast_to(problem.constraints.arcs, (chains, p, p)).copy()
    return Result(problem, settings, levels, guide, arcs, {"sweep": np.array(10 + draws)})


def make_result(y, x, draw, *, taus=(0.5,), chains=2, draws=4, **problem_options):
    """With the model `PLAIN`, the sampler's units are the user's and a covariate enters as it is."""
    problem = make_problem(y, x, **problem_options)
    labels, shape = y.columns.tolist(), (len(taus), chains, draws)
    graphs = {key: draw(*key) for key in np.ndindex(shape)}
    fields = {False: [], True: []}
    for child, label in enumerate(labels):
        for intercept in (False, True):
            solve = np.linalg.pinv(problem.design.matrix(problem.data.x, child, intercept))
            keys, coefficients, thresholds = [], [], []
            for key, graph in graphs.items():
                for (parent, end), value in {(INTERCEPT, label): 0.0, **graph}.items():
                    if end == label and (parent is INTERCEPT) == intercept:
                        theta, threshold = (
                            value if isinstance(value, tuple) else (value, THRESHOLD * (not intercept))
                        )
                        keys.append([*key, len(labels) if intercept else labels.index(parent)])
                        coefficients.append(solve @ np.broadcast_to(theta, len(y)))
                        thresholds.append(threshold)
            fields[intercept].append(_records(problem, child, intercept, keys, coefficients, thresholds))
    return _result(problem, taus, _draws(fields[False], fields[True], shape, np.random.default_rng(0)))


def noisy_result(
    y, x=None, *, taus=(0.1, 0.5, 0.9), chains=4, draws=20, parents=2, seed=0, **problem_options
):
    """Independent draws around a random graph that has nothing to do with the data, with a guide.

    Each child has up to `parents` lasting edges from earlier columns, half of which vary with one of its
    covariates, and a fleeting one in a fifth of the draws.
    """
    rng = np.random.default_rng(seed)
    problem = make_problem(y, x, **{"model": Model(), **problem_options})
    n, p = y.shape
    truth = []
    for child in range(p):
        means = np.zeros((p, problem.design.width(child)))
        chosen = rng.permutation(child)[:parents]
        for parent in chosen:
            means[parent, 0] = rng.choice([-1, 1]) * rng.uniform(0.3, 0.7)
            if (terms := problem.design.terms(child)) and rng.random() < 0.5:
                means[parent, terms[rng.integers(len(terms))].start] = 0.5 * np.sqrt(n)
        truth.append((chosen, means, rng.choice([1, 1, 0.95, 0.7], p)))

    def stage(levels):
        shape = (len(levels), chains, draws)
        grid = np.indices(shape).reshape(3, -1).T
        edges, intercepts = [], []
        for child, (chosen, means, chance) in enumerate(truth):
            keys = [np.insert(grid[rng.random(len(grid)) < chance[j]], 3, j, axis=1) for j in chosen]
            others = np.setdiff1d(np.arange(child), chosen)
            some = grid[rng.random(len(grid)) < 0.2 * bool(len(others))]
            keys = np.vstack([*keys, np.column_stack([some, rng.choice(others, len(some))])])
            noise = rng.standard_normal((len(keys), means.shape[1])) * 0.3
            noise[:, 0] = noise[:, 0] / 6 + 0.3 * ~np.isin(keys[:, 3], chosen)
            values = means[keys[:, 3]] * (0.7 + 0.6 * np.array(levels)[keys[:, :1]]) + noise
            edges.append(
                _records(problem, child, False, keys, values.astype("f4"), np.full(len(keys), THRESHOLD))
            )
            values = 0.05 * rng.standard_normal((len(grid), problem.design.width(child, True)))
            values[:, 0] += ndtri(levels)[grid[:, 0]]
            keys, zero = np.insert(grid, 3, p, axis=1), np.zeros(len(grid))
            intercepts.append(_records(problem, child, True, keys, values.astype("f4"), zero, zero + 1))
        return _draws(edges, intercepts, shape, rng)

    return _result(problem, taus, stage(taus), trace_of(stage((0.5,))) if problem.guided else None)


def trace_of(draws):
    """The graphs and the losses of the first level, as a guide's."""
    rows = [np.c_[e.chain, e.draw, e.parent, 0 * e.parent + child] for child, e in enumerate(draws.edges)]
    return GuideTrace(draws.loss[0], np.vstack(rows))


def with_orders(result, arrows, orders=None):
    """`arrows` is {(parent, child): (direction, doubt, shape)}, by label; the last may be left out.

    The scores are sure of those pairs, and miss the others. `orders` lists the labels for each chain, causes
    first; by default every chain takes them as the columns stand.
    """
    labels, chains = result.problem.data.responses.tolist(), result.settings.chains
    p, orders = len(labels), orders or [labels] * chains
    places = np.array([[order.index(label) for label in labels] for order in orders], dtype=np.int32)
    arcs = places[:, :, None] < places[:, None, :]
    edge, low, direction = np.zeros((p, p)), np.zeros((p, p)), np.full((p, p), 0.5)
    doubts, shapes = np.full((p, p), Doubt.FAINT, dtype=np.int8), np.zeros((p, p), dtype=np.int8)
    for ends, (share, doubt, *shape) in arrows.items():
        j, h = map(labels.index, ends)
        both = [j, h], [h, j]
        edge[both], direction[both], doubts[both] = arcs.mean(axis=0)[both], (share, 1 - share), doubt
        low[j, h], shapes[j, h] = share - 0.2, shape[0] if shape else Shape.LINE
    starts = np.tile(np.arange(p, dtype=np.int32), (chains, 1))
    sets, visits = np.full((p, 1), -1, dtype=np.int32), np.repeat(starts[:, None], 3, axis=1)
    matrices = edge, arcs.mean(axis=0), direction, low, doubts, shapes, -edge / 7
    posterior = Orders(*matrices, places, sets, np.linspace(-1, 0, p), starts, visits)
    return dataclasses.replace(result, arcs=arcs, orders=posterior)


def random_tables(n=40, p=5, q=2, seed=0):
    """Responses y0, y1, ... and covariates x0, x1, ... of the individuals id0, id1, ..."""
    rng = np.random.default_rng(seed)
    index = [f"id{i}" for i in range(n)]
    y = pd.DataFrame(rng.standard_normal((n, p)), index, [f"y{j}" for j in range(p)])
    return y, pd.DataFrame(rng.standard_normal((n, q)), index, [f"x{k}" for k in range(q)])

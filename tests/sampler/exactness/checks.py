"""The checks. Each scores many statistics, and every score is about standard normal if the sampler is right.

`effort` multiplies the number of independent chains or data sets: 1 in the quick set.
"""

import functools
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

import qdagx_torch as qd
from qdagx_torch.posterior.diagnostics import ConvergenceWarning
from tests.sampler.exactness.chains import Chains, Replicates
from tests.sampler.exactness.importance import draw_posterior
from tests.sampler.exactness.reference import graphs_of, join
from tests.sampler.exactness.scores import (
    graph_statistics,
    independent_scores,
    paired_scores,
    rank_scores,
    statistics,
)
from tests.sampler.problems import orders_of

# Proposals divide by the likelihood's information, so it is turned off by a heat that is not quite 0.
NO_HEAT = 1e-100
_FEWEST_PARTICLES = 1000  # effective ones; with fewer, the importance sampler's own error is ill estimated
_SIZES = {"numba": (3000, 24), "torch": (1500, 6)}  # chains and sweeps


@functools.lru_cache(maxsize=1)
def _prior(case, effort, seed):
    return case.reference.draw_prior(3000 * effort, np.random.default_rng([seed, 0]))


@functools.cache
def posterior(case, effort, seed):
    rng = np.random.default_rng([seed, 1])
    particles = (120_000 if case.covariates else 200_000) * effort
    found = draw_posterior(case.reference, case.y, particles, 6000 * effort, rng)
    assert found.effective > _FEWEST_PARTICLES, found.effective
    return found


def _annealing(sweeps):
    return [*np.geomspace(0.05, 1, sweeps // 2), *[1.0] * (sweeps // 2)]


def prior_is_kept(case, effort, seed, backend):
    """With the likelihood off, chains that start at independent draws from the prior stay so distributed."""
    case, (count, sweeps) = case.wider(), _SIZES[backend]
    start = [child.take(slice(count * effort)) for child in _prior(case, effort, seed)]
    chains = Chains(case, count * effort, backend, "float64", np.random.default_rng([seed, 2]), start)
    end = chains.run([NO_HEAT] * sweeps).sample()
    return paired_scores(statistics(case.reference, end), statistics(case.reference, start))


def prior_is_reached(case, effort, seed):
    """With the likelihood off, chains that start with no edge end as independent draws by rejection do."""
    case = case.wider()
    chains = Chains(case, 500 * effort, "numba", "float64", np.random.default_rng([seed, 3]))
    found = _averages(chains, [NO_HEAT] * 200, None)
    return independent_scores(found, statistics(case.reference, _prior(case, effort, seed)))


def posterior_is_kept(case, effort, seed, backend, dtype="float64"):
    """Chains that start at the importance sampler's draws stay so distributed."""
    count, sweeps = _SIZES[backend]
    exact, rows = posterior(case, effort, seed), slice(count * effort)
    start = [child.take(rows) for child in exact.sample]
    chains = Chains(case, count * effort, backend, dtype, np.random.default_rng([seed, 4]), start)
    end = chains.run([1.0] * sweeps).sample()
    after, before = (statistics(case.reference, sample, case.y) for sample in (end, start))
    return paired_scores(after, before, exact.origins[:, rows])


def posterior_is_reached(case, effort, seed, backend="numba", dtype="float64"):
    """Chains that start with no edge give each DAG the importance sampler's probability."""
    exact = posterior(case, effort, seed)
    chains = Chains(case, 500 * effort, backend, dtype, np.random.default_rng([seed, 5]))
    warmup, thin = (200, 10) if backend == "numba" else (40, 2)
    found = _averages(chains, _annealing(warmup), case.y, thin)
    return independent_scores(found, statistics(case.reference, exact.sample, case.y), exact.origins)


def _averages(chains, warmup, y, thin=10, draws=10):
    """Each chain's own averages. Chains are independent, so their spread allows for any autocorrelation."""
    chains.run(warmup)
    samples = (chains.run(warmup[-1:] * thin).sample() for _ in range(draws))
    return sum(statistics(chains.reference, sample, y) for sample in samples) / draws


def fit_follows_its_orders(case, effort, seed, taus=(0.3, 0.8), draws=20):
    """Given the case's orders and offset, and a full graph to start from, `fit` gives each posterior."""
    chains, reference = 300 * effort, case.reference
    arcs = reference.arcs_of(chains)
    orders = orders_of(arcs, arcs & reference.allowed, reference.offset)
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        mock.patch("qdagx_torch.runtime.machine.find_orders", return_value=orders),
    ):
        lengths = {"chains": chains, "warmup": 30, "draws": draws, "thin": 3}
        options = {"taus": taus, "model": case.model, "forbidden": case.forbidden, "seed": seed}
        fit = qd.fit(case.y.T, **options, **lengths, backend="numba", device="cpu", progress=False)
    graphs = np.zeros((len(taus), chains, draws, case.p, case.p), bool)
    for h, records in enumerate(fit._result.levels.edges):
        graphs[records.level, records.chain, records.draw, records.parent, h] = True

    assert not (graphs & ~arcs[:, None]).any()
    scores = {}
    for tau, drawn in zip(taus, graphs, strict=True):
        level = posterior(replace(case, tau=tau), effort, seed + 1)
        found = sum(graph_statistics(reference, drawn[:, draw]) for draw in range(draws)) / draws
        expected = graph_statistics(reference, graphs_of(level.sample))
        scores[f"tau={tau}"] = independent_scores(found, expected, level.origins)
    return pd.concat(scores)


def geweke(case, effort, seed):
    """Drawing data given the parameters and sweeping given the data, in turn, keeps their joint law."""
    case, rng = case.generative().wider(), np.random.default_rng([seed, 6])
    reference, before, after = case.reference, [], []
    for _ in range(effort):
        sample = reference.draw_prior(2000, rng)
        chains = Replicates(case, sample, rng)
        for turn in range(4):
            y = reference.draw_data(sample, rng)
            if turn == 0:
                before.append(statistics(reference, sample, y))
            sample = chains.run(sample, y, sweeps=8).sample()
        after.append(statistics(reference, sample, y))
    return paired_scores(*(pd.concat(tables, ignore_index=True) for tables in (after, before)))


def calibration(case, effort, seed, draws=5):
    """The truth's rank among the last draws of independent chains, started with no edge, is uniform."""
    case, rng = case.generative(), np.random.default_rng([seed, 7])
    reference, count = case.reference, (50 if case.covariates else 150) * effort
    heats = _annealing(2000 if case.covariates else 400)  # a thresholded spline takes long to find
    truth = reference.draw_prior(4 * count, rng)
    data = reference.draw_data(truth, rng)
    # Choosing data sets by their y alone leaves each posterior as it is. Wild ones would test only mixing.
    chosen = np.argsort(np.abs(data).max(axis=(1, 2)))[: 2 * count : 2]
    truth, data = [child.take(chosen) for child in truth], data[chosen]
    turns = [replace(case, orders=(order,)) for order in case.orders] or [case]
    samples = [
        Chains(turns[row % len(turns)], draws, "numba", "float64", rng, y=y).run(heats).sample()
        for row, y in zip(chosen, data, strict=True)
    ]
    found = statistics(reference, list(map(join, zip(*samples, strict=True))), np.repeat(data, draws, axis=0))
    true = statistics(reference, truth, data)
    gaps = found.to_numpy().reshape(count, draws, -1) - true.to_numpy()[:, None]
    assert np.isfinite(gaps).all()
    below, tied = (gaps < 0).sum(axis=1), (gaps == 0).sum(axis=1)
    return rank_scores(pd.DataFrame(below + rng.integers(tied + 1), columns=true.columns), draws)

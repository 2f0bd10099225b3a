"""R-hat, sample sizes and agreement, on series whose behaviour is known."""

import tracemalloc

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter
from scipy.special import ndtri
from scipy.stats import rankdata

from qdagx_torch.posterior import convergence
from qdagx_torch.posterior.convergence import across_chains, within_chains


def awkward_series(chains, draws):
    """(series, chain, draw): antithetic to sticky, apart, tied, mostly 0, and constant in part or in all."""
    rng = np.random.default_rng([chains, draws])
    noise = rng.standard_normal((6, chains, draws))
    plain = np.concatenate([lfilter([1], [1, -rho], noise) for rho in (-0.9, -0.3, 0, 0.6, 0.99)])
    chain = np.arange(chains)[:, None]
    return np.concatenate(
        [
            plain,
            plain + chain,
            plain.round(),
            plain * (plain > 1),
            plain * (chain == 0),
            0 * noise + chain,
            0 * noise,
        ]
    )


SIZES = [(2, 4), (2, 5), (3, 7), (2, 11), (4, 21), (16, 100), (2, 333)]


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), SIZES)
def test_across_chains_is_arviz(chains, draws):
    series = awkward_series(chains, draws)
    found, varying = np.array(across_chains(series)), np.ptp(series, axis=(1, 2)) > 0
    assert np.isnan(found[:, ~varying]).all()
    series, found = series[varying], found[:, varying]
    with np.errstate(all="ignore"):
        rhat, bulk = array_stats.rhat(series), array_stats.ess(series)
        tail = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(1 / found[0], 1 / rhat, atol=1e-9)  # it is infinite if no chain moves
    np.testing.assert_allclose(found[1:], [bulk, tail], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), [(1, 30), *SIZES])
def test_within_chains_is_arviz_on_each_chains_centred_scores(chains, draws):
    series = awkward_series(chains, draws)
    for own, found in zip(series, np.transpose(within_chains(series)), strict=True):
        if not len(values := own[np.ptp(own, axis=1) > 0]):
            assert np.isnan(found).all()
            continue
        low, high = np.quantile(values, (0.05, 0.95), axis=1, keepdims=True)
        normal = ndtri((rankdata(values, axis=1) - 3 / 8) / (draws + 1 / 4))
        scores = np.array([normal, values <= low, values >= high])
        with np.errstate(all="ignore"):
            sizes = array_stats.ess(scores - scores.mean(axis=2, keepdims=True), method="mean")
        np.testing.assert_allclose(found[1:] * len(values) / chains, [sizes[0], sizes[1:].min()], rtol=1e-9)


def test_within_chains_ignores_each_chains_own_target_and_recovers_the_ess():
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -0.6], rng.standard_normal((16, 1000)))
    mixing = within_chains(series * rng.uniform(1, 9, (16, 1)) + 50 * rng.standard_normal((16, 1)))
    assert mixing.rhat < 1.01
    assert mixing.ess_bulk == pytest.approx(16000 * 0.4 / 1.6, rel=0.15)


def test_within_chains_is_the_mean_of_each_chains_split_rhat():
    series = np.random.default_rng(0).standard_normal((8, 100)) + np.linspace(0, 2, 100)
    each = [array_stats.rhat(chain.reshape(2, 50), method="identity") for chain in series]
    assert within_chains(series).rhat == pytest.approx(np.mean(each), abs=0.02)
    assert within_chains(series[:1]).rhat == pytest.approx(each[0], abs=0.02)
    assert np.mean(each) > 1.15
    assert np.isfinite(within_chains(series[:, :4])).all()


def agreement(prevalence):
    """Of (chain, parent, child), given only the pairs that some chain has."""
    total = prevalence.sum(axis=0)
    ways = np.argwhere(np.triu(total + total.T, 1)).T
    return convergence.agreement(prevalence[:, ways, ways[::-1]], len(total))


def test_agreement_is_the_correlation_off_the_diagonal():
    prevalence = np.random.default_rng(0).random((4, 5, 5)) ** 3
    prevalence[:, 3:, :3] = prevalence[:, :3, 3:] = 0
    cells = prevalence[:, ~np.eye(5, dtype=bool)]
    splits = [
        np.corrcoef(cells[one].sum(axis=0), cells[other].sum(axis=0))[0, 1]
        for one, other in (([0, 1], [2, 3]), ([1, 2], [0, 3]))
    ]
    chain, pool, _ = agreement(prevalence)
    assert chain == pytest.approx(np.corrcoef(cells)[np.triu_indices(4, 1)].mean())
    assert pool == pytest.approx(np.mean(splits))


def test_empty_graphs_agree_with_each_other_only():
    prevalence = np.zeros((5, 3, 3))
    assert agreement(prevalence) == (1, 1, 1)
    prevalence[:2, 0, 1] = 1
    assert agreement(prevalence)[0] == pytest.approx((1 + 3) / 10)


def test_agreement_holds_no_matrix_of_all_pairs_of_chains():
    prevalence = np.random.default_rng(0).random((2000, 5, 5))
    tracemalloc.start()
    try:
        agreement(prevalence)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2000**2

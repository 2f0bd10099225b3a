"""Which cells are wild, and what stands in for them."""

import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch.data.wild import find_wild, stand_ins_for

pytestmark = pytest.mark.filterwarnings("error")


def table(n=200, p=5, seed=0):
    """Column 1 follows column 0, and the others are unrelated."""
    y = np.random.default_rng(seed).normal(size=(n, p))
    y[:, 1] = 0.9 * y[:, 0] + 0.44 * y[:, 1]
    return y


def planted(y, rows, columns, values):
    cells = np.zeros(y.shape, bool)
    cells[np.ix_(rows, columns)] = True
    y[cells] = np.broadcast_to(values, (len(rows), len(columns))).ravel()
    return y, cells


WILD = {
    "two codes": (table(), [3, 9], [0], -999),
    "a code in a third of the rows": (table(), range(66), [0], 9999),
    "a family of codes": (table(), range(20), [2], np.resize([-999, -998, -99], (20, 1))),
    "a code in ten rows": (table(10), [4], [0], -999),
    "a near code": (table(1000).round(2), [1, 2], [3], -9),
    "a negative code among skewed values": (np.exp(5 + table()).round(), [7], [0], -9),
    "a code among ratings": ((3 + table()).round().clip(1, 5), range(12), [4], 99),
    "zeros in a tenth of a column": (10 + table(), range(20), [2], 0),
    "failed samples": (20 + table(), [0, 1, 2], range(5), 0),
    "failed samples among skewed values": (np.exp(table()), [0, 1, 2], range(5), 0),
    "failed samples with noise": (6 + table(p=12), [5, 6], range(12), 0.1 * table(2, 12)),
    "a slip of the decimal point": (5 + table(), [8], [2], 51.2),
    "a row that is extreme twice": (table(), [8], [2, 3], [8.1, -7.7]),
    "the edge of the floats": (table(), [0], [0], 1e300),
}


@pytest.mark.parametrize("case", WILD)
def test_just_the_planted_cells_are_wild(case):
    y, cells = planted(*WILD[case])
    np.testing.assert_array_equal(find_wild(y).cells, cells)


def test_units_do_not_matter():
    y, cells = planted(table(), [8], [2, 3], [12.3, 14.1])
    np.testing.assert_array_equal(find_wild(y * [1e-9, -1, 3, 1e12, 1] + 1e-8).cells, cells)


def rounded(values, answers):
    return np.array(answers, float)[np.abs(np.log(values[..., None] / answers)).argmin(axis=-1)]


TAME = {
    "Cauchy": lambda rng: rng.standard_cauchy((300, 6)),
    "lognormal": lambda rng: np.exp(2 * rng.normal(size=(300, 6))),
    "shocks that edges carry": lambda rng: rng.standard_t(2, (300, 6)).cumsum(axis=1),
    "counts": lambda rng: rng.negative_binomial(1, 0.2, (300, 6)) * 1.0,
    "mostly zeros": lambda rng: rng.exponential(size=(300, 3)) * (rng.random((300, 3)) < 0.3),
    "drinks": lambda rng: rounded(
        np.exp(0.7 + 0.8 * rng.normal(size=(1000, 3))), [*range(1, 11), 12, 15, 20]
    ),
    "minutes": lambda rng: rounded(
        np.exp(3.3 + 0.8 * rng.normal(size=(300, 3))), [5, 10, 15, 30, 60, 120, 240, 480]
    ),
    "every day": lambda rng: np.where(
        rng.random((300, 3)) < 0.02, 30.0, rng.negative_binomial(1, 0.35, (300, 3))
    ),
    "doses": lambda rng: rng.choice([0, 1, 10, 100, 1000.0], (300, 2)),
    "a floor": lambda rng: rng.normal(size=(300, 6)).clip(-1),
    "the paper's design": lambda rng: qd.simulate(
        250, 10, 2, "paper", seed=int(rng.integers(999))
    ).y.to_numpy(),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", TAME)
def test_heavy_skewed_and_coarse_data_are_seldom_touched(case):
    rng = np.random.default_rng(1)
    assert sum(find_wild(TAME[case](rng)).cells.any() for _ in range(20)) <= 2


def test_a_knockout_that_its_child_feels_stays():
    y = 20 + table()
    y[:30, 1] -= 0.9 * y[:30, 0]
    y[:30, 0] = 0
    wild = find_wild(y)
    assert not wild.cells.any()
    assert wild.apart[:30, :2].all() and wild.apart.sum() == 60


def test_stand_ins_keep_an_edge_and_make_none():
    clean = table(1000)
    y, cells = planted(clean.copy(), range(300), [1, 2], -999)
    filled = stand_ins_for(y, cells).put_in(y)
    np.testing.assert_array_equal(filled[~cells], clean[~cells])
    np.testing.assert_allclose(np.corrcoef(filled.T), np.corrcoef(clean.T), atol=0.07)
    np.testing.assert_allclose(filled.std(axis=0), 1, atol=0.07)
    assert (y[cells] == -999).all()

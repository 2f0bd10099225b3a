"""What kind of column each response is, and what its cells hold."""

import numpy as np
import pytest

from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.profile import Cell, Kind, profile_of
from qdagx_torch.data.wild import StandIns
from qdagx_torch.model.filling import filled

pytestmark = pytest.mark.filterwarnings("ignore:Half or more")


def noise(n=1000, p=2):
    return np.random.default_rng(0).normal(size=(n, p))


RECORDS = {
    "exact": (lambda v: v, Kind.CONTINUOUS, lambda v: False),
    "rounded": (lambda v: v.round(1), Kind.CONTINUOUS, lambda v: False),
    "floor": (lambda v: v.clip(-1.9), Kind.PILED, lambda v: v <= -1.9),
    "dropouts": (lambda v: np.exp(v) * (v > 0), Kind.PILED, lambda v: v <= 0),
    "rating": (lambda v: (3 + v).round().clip(1, 5), Kind.FEW_VALUES, lambda v: True),
    "yes or no": (lambda v: 1.0 * (v > 1.5), Kind.FEW_VALUES, lambda v: True),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("case", RECORDS)
def test_a_column_s_kind_and_the_cells_that_stand_for_a_range(case, sign):
    (record, kind, is_range), y = RECORDS[case], noise()
    profile = profile_of(prepare(np.column_stack([sign * record(y[:, 0]), y[:, 1]])))
    assert profile.kinds.tolist() == [kind, Kind.CONTINUOUS]
    assert (profile.cells[:, 0] == np.where(is_range(y[:, 0]), Cell.INTERVAL, Cell.EXACT)).all()


def test_codes_gaps_and_set_values_are_marked_and_make_no_pile():
    y, expected = noise(p=3), np.zeros((1000, 3), np.int8)
    y[:30, 0], expected[:30, 0] = -999, Cell.WILD
    y[30:300, 1], expected[30:300, 1] = np.nan, Cell.MISSING
    y[300:600, 2], expected[300:600, 2] = 50, Cell.SET
    profile = profile_of(filled(prepare(y, missing="impute", interventions=expected == Cell.SET)))
    np.testing.assert_array_equal(profile.cells, expected)
    assert not profile.coarse.any()


def test_a_large_far_group_is_apart_and_not_wild():
    y = noise()
    y[:100, 0] += 40
    cells = profile_of(prepare(y)).cells
    assert (cells[:100, 0] == Cell.APART).all()
    assert np.count_nonzero(cells) == 100


def test_a_run_s_own_stand_ins_say_which_cells_are_wild():
    y = noise()
    y[0, 0] = -999
    profile = profile_of(prepare(y), StandIns(np.array([7]), np.array([1]), np.zeros(1)))
    assert np.argwhere(profile.wild).tolist() == [[7, 1]]

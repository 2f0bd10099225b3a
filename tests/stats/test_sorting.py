"""Sorts along a short first axis."""

import numpy as np
import pytest

from qdagx_torch.stats.sorting import slice_ranks, sort_slices


@pytest.mark.parametrize("count", range(1, 20))
def test_sorts_and_ranks_are_numpys_also_with_ties(count):
    values = np.random.default_rng(count).integers(count + 3, size=(count, 2, 2000)).astype("f4")
    np.testing.assert_array_equal(slice_ranks(values), values.argsort(0, kind="stable").argsort(0))
    np.testing.assert_array_equal(sort_slices(values.copy()), np.sort(values, axis=0))

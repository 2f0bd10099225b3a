import numpy as np

from qdagx_torch.sampler.swap_pairs import swap_pairs


def test_a_parents_twin_is_its_first_substitute_and_barred_parents_are_in_no_pair():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, 8))
    y[:, 5] = -y[:, 2] + 0.3 * y[:, 5]
    y[:, 7] += y[:, 2] + 0.5 * y[:, 0]
    free = np.tri(8, k=-1, dtype=bool)
    pairs = swap_pairs(np.corrcoef(y.T), free)
    assert sorted(pairs[7, 0]) == [2, 5]
    child, place = np.nonzero(pairs[..., 0] != pairs[..., 1])
    assert free[child[:, None], pairs[child, place]].all()
    assert set(child) == set(range(2, 8))


def test_unrelated_responses_bring_no_barred_parent_into_a_pair():
    free = np.zeros((4, 4), bool)
    free[2, 1] = free[3, 1] = free[3, 2] = True
    pairs = swap_pairs(np.eye(4), free)
    assert (pairs[:3, :, 0] == pairs[:3, :, 1]).all()
    assert {*pairs[3].ravel()} == {1, 2}

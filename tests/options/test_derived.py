"""Columns that were computed from others."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from tests.options.quick import fit, pairs

A, B, C, D = np.random.default_rng(0).laplace(size=(4, 300))
Y = pd.DataFrame({"a": A, "b": B, "c": 0.6 * A + 0.6 * B + C, "d": D})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::qdagx_torch.AssumptionWarning")
@pytest.mark.parametrize(("values", "sources"), [((22.05 * A).round(), "a"), (A + B, "ab")])
def test_a_copy_or_a_total_takes_no_edge_from_its_sources(values, sources):
    fitted = fit(Y.assign(z=values)[list("zabcd")])
    assert pairs(fitted.edges()) == set(map(frozenset, ["ac", "bc", *(f"z{one}" for one in sources)]))
    assert "'z'" in fitted.assumptions()["action"].item()


@pytest.mark.slow
def test_the_parts_of_a_whole_are_left_to_the_user():
    with pytest.warns(qd.AssumptionWarning, match="ratios"):
        fit(Y.assign(rest=100 - Y.sum(axis=1)))


def test_a_response_that_repeats_its_covariate_is_refused():
    with pytest.raises(qd.InputError, match="'a' and its covariate 'class'"):
        fit(Y, pd.DataFrame({"class": A.round()}))

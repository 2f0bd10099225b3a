"""`interactions=`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from benchmarks.option_worlds import interacting
from qdagx_torch.data.dataset import prepare
from qdagx_torch.model.design import fit_design
from qdagx_torch.model.options import with_interactions
from tests.options.quick import fit

Y, X, _ = interacting(200, "mixed", seed=0)
X = X.assign(w=np.sin(np.arange(200)))


def design_of(x, interactions, **roles):
    data = with_interactions(prepare(Y, x, **roles), interactions)
    return fit_design(
        data.y, data.x, data.covariates_of, data.adjust_for, qd.Model(), data.shaping.pairs
    ), data.x


@pytest.mark.slow
@pytest.mark.parametrize("kinds", ["numbers", "mixed", "categories"])
def test_a_strength_that_needs_both_covariates_is_found(kinds):
    (y, x, _), (_, new, strength) = interacting(500, kinds, seed=1), interacting(60, kinds, seed=2)
    fitted = fit(y, x, interactions=[("u", "v")], order=["a", "b", "c"])
    effects = fitted.covariate_effects()
    assert set(effects["child"] + " " + effects["covariate"]) == {"b u", "b v", "b u:v"}
    found = fitted.coefficients(x=new).sel(parent="a", child="b")[0]
    assert np.corrcoef(found, strength)[0, 1] > 0.9


def test_a_pair_serves_the_edges_or_the_intercept_as_its_covariates_do():
    roles = {"covariates_of": {"a": [], "b": ["u", "v"], "c": ["u"]}, "adjust_for": ["w"]}
    design, x = design_of(X, [("u", "v"), ("w", "u"), ("v", "u")], **roles)
    assert [design.sources(child) for child in range(3)] == [(), (0, 1, 3), (0,)]
    assert [design.sources(child, intercept=True) for child in range(3)] == [(2,), (0, 1, 3, 2, 4), (0, 2, 4)]
    matrix = design.matrix(x, 1, intercept=True)
    assert np.abs(matrix[:, 1:].mean(axis=0)).max() < 1e-9
    assert max(term.width for term in design.terms(1, intercept=True)) == 6


def test_cells_that_nobody_is_in_get_no_column():
    nested = pd.DataFrame({"u": list("pqrs") * 50, "v": list("mmnn") * 50})
    assert design_of(nested, [("u", "v")])[0].pairs[0, 1].width == 0


@pytest.mark.parametrize(
    ("interactions", "message"),
    [
        (("u", "v"), "give a list of pairs"),
        ("u:v", "give a list of pairs"),
        ([("u", "u")], "two different covariates"),
        ([("u", "v", "w")], "two different covariates"),
        ([("u", "a")], "names 'a', which is no covariate"),
        ([("u", "w")], "no response has both"),
    ],
)
def test_bad_pairs_are_refused(interactions, message):
    with pytest.raises(qd.InputError, match=message):
        fit(Y, X, interactions=interactions, covariates_of={"a": ["w"], "b": ["u", "v"], "c": []})

"""Awkward but valid data, through real fits."""

import random

import numpy as np
import pandas as pd
import pytest
import torch

import qdagx_torch as qd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N = 80
SHORT = {"taus": 0.5, "chains": 2, "warmup": 40, "draws": 10, "thin": 1, "seed": 0, "progress": False}
RNG = np.random.default_rng(0)
Y = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["a", "b", "c"]).assign(b=lambda y: y["a"] + 0.5 * y["b"])
X = pd.DataFrame({"z": RNG.normal(size=N)})
FIRST = np.arange(N) == 0

AWKWARD = {
    "collinear responses": (Y.assign(d=Y["c"] * 2 + 1), X),
    "collinear covariates": (Y, X.assign(w=-3 * X["z"])),
    "binary covariate coded 2 and 3": (Y, X.assign(z=2 + (X["z"] > 0))),
    "nearly constant covariate": (Y, X.assign(z=FIRST * 1.0)),
    "covariate of mostly ties": (Y, X.clip(lower=X["z"].quantile(0.7))),
    "categories": (Y, X.assign(site=["north", "south", "east", "west"] * (N // 4))),
    "zero-inflated response": (Y.assign(c=Y["c"].clip(lower=0.5) - 0.5), X),
    "count response": (Y.assign(c=RNG.poisson(2, N)), X),
    "far from zero": (Y + 1e12, X + 1e12),
    "wild outlier": (Y.assign(c=Y["c"] + 1e9 * FIRST), X.assign(z=X["z"] + 1e9 * FIRST)),
    "integer column names": (Y.set_axis([7, 2, 0], axis=1), X.set_axis([1], axis=1)),
    "nullable and object dtypes": (Y.convert_dtypes(), X.astype(object)),
    "tensors that require grad": tuple(torch.tensor(t.to_numpy(), requires_grad=True) for t in (Y, X)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_the_one_strong_edge_is_found(case):
    fit = qd.fit(*AWKWARD[case], **SHORT)
    prevalence = fit.prevalence().to_numpy()[0]
    assert prevalence[0, 1] + prevalence[1, 0] > 0.8
    assert np.isfinite(fit.coefficients()).all()
    assert np.isfinite(fit.predict()).all()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**40, 2.0**-40])  # near 1e12 and 1e-12, and free of rounding
def test_units_do_not_matter(unit):
    scaled, plain = qd.fit(Y * unit, X * unit, **SHORT), qd.fit(Y, X, **SHORT)
    np.testing.assert_allclose(scaled.coefficients(), plain.coefficients(), rtol=1e-6)
    np.testing.assert_allclose(scaled.predict() / unit, plain.predict(), rtol=1e-6)


@pytest.mark.slow
def test_more_responses_than_individuals():
    with pytest.warns(UserWarning, match="more responses"):
        fit = qd.fit(np.random.default_rng(1).normal(size=(12, 15)), **SHORT)
    assert np.isfinite(fit.coefficients()).all()


def test_an_extreme_level_is_refused():
    with pytest.raises(qd.InputError, match=r"0\.001.*at least 1000"):
        qd.fit(Y, X, **{**SHORT, "taus": [0.001, 0.5]})


def test_the_callers_data_and_random_state_are_left_alone():
    def states():
        return random.getstate(), repr(np.random.get_state()), torch.get_rng_state().tolist()

    y, x, before = Y.to_numpy().copy(), X.copy(), states()
    qd.fit(y, x, **{**SHORT, "seed": None})
    assert states() == before
    np.testing.assert_array_equal(y, Y)
    pd.testing.assert_frame_equal(x, X)

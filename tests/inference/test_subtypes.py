"""Subtypes are found where they are planted, and nowhere else."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import silhouette_score

import qdagx_torch as qd
from qdagx_torch.inference.subtypes import _silhouette
from tests.posterior.worlds import covariates, fit_of


def planted(real):
    """The draws vary with the stage, whether or not the data do."""
    rng = np.random.default_rng(0)
    stage = rng.choice(3, 300, p=[0.2, 0.5, 0.3])
    x = covariates(rng).assign(stage=pd.Categorical(stage)).rename(index="P{}".format)
    y = pd.DataFrame(rng.standard_normal((300, 3)), x.index, list("abc"))
    slopes = {"b": 1.0 * (stage == 0), "c": 1.0 * (stage == 1)}
    for child, slope in slopes.items():
        y[child] += (slope if real else 0.5) * y["a"]
    edges = {("a", child): slope + 0.02 * x["age"] for child, slope in slopes.items()}
    return fit_of(y, x, edges), pd.Series(np.array([2, 0, 1])[stage], x.index, name="subtype")


def test_planted_subtypes_come_back_the_largest_first():
    fit, truth = planted(True)
    pd.testing.assert_series_equal(fit.subtypes(), truth)
    assert (fit.subtypes(2).nunique(), fit.subtypes(1).nunique()) == (2, 1)
    with pytest.raises(qd.InputError, match="k=0"):
        fit.subtypes(0)


def test_variation_that_the_data_do_not_bear_out_makes_no_subtypes():
    fit, _ = planted(False)
    assert set(fit.subtypes()) == {0}
    with pytest.warns(UserWarning, match="too little for 3 subtypes"):
        assert set(fit.subtypes(3)) == {0}


def test_the_silhouette_is_scikit_learns():
    points = np.random.default_rng(0).standard_normal(30)
    distances, labels = np.abs(points - points[:, None]), np.r_[5, (points[1:] > 0) * 1]
    expected = silhouette_score(distances, labels, metric="precomputed")
    assert _silhouette(distances, labels) == pytest.approx(expected)

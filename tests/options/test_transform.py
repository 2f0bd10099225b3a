"""`transform=`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch.data.transforms import fit_transforms, transformed
from tests.options.quick import fit


def intensities(n, seed):
    a, b, c = np.random.default_rng(seed).laplace(size=(3, n))
    return pd.DataFrame({"a": np.exp(a), "b": np.exp(0.8 * a + 0.5 * b), "c": c})


@pytest.mark.slow
def test_strengths_are_on_the_new_scale_and_predictions_in_the_users_units(tmp_path):
    y, new, how = intensities(300, 0), intensities(2000, 1), {"a": "log", "b": "log", "c": "rank"}
    fit(y, taus=(0.2, 0.8), order=["a", "b", "c"], transform=how).save(tmp_path / "fit.nc")
    fitted = qd.load(tmp_path / "fit.nc")
    assert fitted.settings["transform"] == how
    assert fitted.edges()["strength"].tolist() == pytest.approx([0.8, 0.8], abs=0.1)
    with pytest.warns(UserWarning, match="'c' lie outside the fitted range"):
        predicted, loss = fitted.predict(new).to_numpy(), fitted.check_loss(new)
    assert (new.to_numpy() < predicted).mean(axis=1) == pytest.approx(
        np.repeat([[0.2], [0.8]], 3, 1), abs=0.06
    )
    error = new["b"] - predicted[1, :, 1]
    assert loss.sel(tau=0.8, child="b") == pytest.approx(np.mean(error * (0.8 - (error < 0))))
    assert fitted.predict().identical(fitted.predict(y))
    with pytest.raises(qd.InputError, match="needs values above 0"):
        fitted.predict(-new)


@pytest.mark.parametrize("name", ["log", "log1p", "rank"])
def test_a_transform_rises_has_an_inverse_and_lets_missing_values_pass(name):
    y = pd.DataFrame({"a": [0.5, np.nan, 2, 2, 70]})
    [transform] = transforms = fit_transforms(y, name)
    values = transformed(transforms, y)[:, 0]
    assert values[0] < values[2] == values[3] < values[4]
    np.testing.assert_allclose(transform.back(values), y["a"])


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ("sqrt", "transform is 'sqrt'"),
        (np.log, "transform is <ufunc"),
        ({"a": "Log"}, "transform of 'a' is 'Log'"),
        ({"d": "log"}, "names 'd', which is no response"),
        ("log", "above 0, but .* in 'c', such as -"),
        ({"c": "log1p"}, "above -1, but .* in 'c'"),
    ],
)
def test_a_bad_transform_is_refused(transform, message):
    with pytest.raises(qd.InputError, match=message):
        fit(intensities(50, 0), transform=transform)

"""A fit in ArviZ, and through pickle."""

import copy
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import laplace_asymmetric

import qdagx_torch as qd
from qdagx_torch.model.settings import likelihood_power
from tests.posterior.handmade import INTERCEPT, make_result, noisy_result, random_tables

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
Y, X = random_tables(p=3)
SHORT = {"taus": (0.2, 0.5), "chains": 2, "warmup": 10, "draws": 6, "thin": 1, "progress": False}


def test_the_pointwise_terms_are_powers_of_asymmetric_laplace_densities():
    def draw(level, chain, draw):
        return {(INTERCEPT, "y2"): 0.1 * draw, **({("y0", "y1"): 1.0 + level} if chain else {})}

    result = make_result(Y, None, draw, taus=(0.2, 0.5))
    terms = qd.Fit(result).to_datatree(tau=0.2, log_likelihood=True)["log_likelihood"]["y"]
    assert terms.sizes == {"chain": 2, "draw": 4, "tau": 1, "individual": 40}
    centres = np.column_stack([np.zeros(40), Y["y0"], np.full(40, 0.3)])
    scales = result.levels.scale[0, 1, 3] / 0.4  # scipy's, for a kappa of sqrt(tau / (1 - tau))
    expected = laplace_asymmetric.logpdf(Y, 0.5, centres, scales).sum(axis=1)
    power = likelihood_power(result.problem.model, 0.2)
    np.testing.assert_allclose(terms.sel(chain=1, draw=3, tau=0.2, individual=Y.index), power * expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["default", "paper"])
def test_the_pointwise_terms_add_up_to_what_the_sampler_recorded(model):
    options = {"model": model, "dtype": "float64"}  # float32 rounds the draws that it keeps
    data = qd.simulate(60, 3, 1, seed=0)
    tree = qd.fit(3 * data.y + 1, data.x, seed=0, **SHORT, **options).to_datatree(log_likelihood=True)
    posterior, group = tree["posterior"], tree["log_likelihood"]
    scale, tau = posterior.get("scale", 1.0), posterior["tau"]
    means = (np.log(tau * (1 - tau) / scale) - posterior["loss"] / scale).sum("child")
    expected = means.transpose("chain", "draw", "tau") * group.attrs["power"]
    np.testing.assert_allclose(group["y"].mean("individual"), expected, rtol=1e-9)


@pytest.mark.slow
def test_the_settings_repeat_a_fit():
    fit = qd.fit(Y, X, **SHORT)
    assert qd.fit(Y, X, progress=False, **fit.settings).coefficients().identical(fit.coefficients())


def test_the_pointwise_terms_come_only_on_request_and_if_they_fit(monkeypatch):
    fit = qd.Fit(noisy_result(Y, X))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    assert "log_likelihood" not in fit.to_datatree()
    with pytest.raises(qd.InputError, match="fewer levels"):
        fit.to_datatree(log_likelihood=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # ArviZ's own, about made-up draws and its next release
def test_the_installed_arviz_takes_a_fit():
    az = pytest.importorskip("arviz", reason='needs the "arviz" extra')

    def fit(strength):
        noise = np.random.default_rng(0).normal(0, 0.02, (2, 60))
        y = Y.assign(y1=Y["y1"] + 2 * Y["y0"])
        return qd.Fit(make_result(y, None, lambda _, *key: {("y0", "y1"): strength + noise[key]}, draws=60))

    fits = {"wrong": fit(1.0), "right": fit(2.0)}
    data = {name: own.to_arviz(log_likelihood=True) for name, own in fits.items()}
    assert az.compare(data).index.tolist() == ["right", "wrong"]
    mean = az.summary(data["right"], var_names=["theta_mean"])["mean"].item()
    assert float(mean) == pytest.approx(2, abs=0.02)
    assert len(az.summary(qd.Fit(noisy_result(Y, X)).to_arviz(), group="guide", var_names=["loss"])) == 3


def test_a_missing_arviz_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        qd.Fit(noisy_result(Y, X)).to_arviz()


def test_the_settings_pickle_and_stay_read_only():
    settings = qd.Fit(noisy_result(Y, X)).settings
    for twin in (pickle.loads(pickle.dumps(settings)), copy.deepcopy(settings)):
        assert twin == settings
        with pytest.raises(TypeError):
            twin.update(seed=1)
    assert (settings | {"seed": 1})["seed"] == 1


@pytest.mark.slow
def test_a_generator_gives_a_seed_that_repeats_the_fit_and_a_pickled_fit_goes_on():
    rng = np.random.default_rng(5)
    first, second = (qd.fit(Y, X, seed=rng, **SHORT) for _ in range(2))
    assert second.seed != first.seed == qd.fit(Y, X, seed=np.random.default_rng(5), **SHORT).seed
    twin = pickle.loads(pickle.dumps(qd.fit(Y, X, seed=first.seed, **SHORT)))
    assert twin.extend(2, progress=False).predict().identical(first.extend(2, progress=False).predict())
    assert qd.simulate(20, 3, 1, seed=np.random.default_rng(5)).y.equals(qd.simulate(20, 3, 1, seed=5).y)

"""A planted graph is found under random combinations of the options, on data that need each of them."""

import numpy as np
import pandas as pd
import pytest

from tests.options.quick import fit, pairs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

NAMES, N = list("abcdefgh"), 720
NOW = {("a", "b"): 0.8, ("b", "c"): -0.7, ("d", "e"): 0.7}
EARLIER = {("a", "a"): 0.5, ("f", "f"): 0.5, ("f", "g"): 0.6}
CHOICES = {
    "transform": [None, "log"],
    "gaps": [None, "drop", "impute", "code"],
    "group_size": [None, 8, 60],
    "lags": [0, 1],
    "hidden": [None, "factor", "interventions"],
    "covariates": [None, "adjust_for", "interactions"],
}


def world(seed, transform, gaps, group_size, lags, hidden, covariates):
    """The arguments of `fit`, and each true edge's mean strength."""
    rng, rows, options = np.random.default_rng(seed), np.arange(N), {"transform": transform, "lags": lags}
    group, step = np.divmod(rows, group_size or N)
    x = pd.DataFrame({"u": rng.choice([-1.0, 1.0], N), "v": rng.choice([-1.0, 1.0], N)})
    x["batch"] = pd.Categorical(rng.integers(3, size=N))
    pushes, swing, was_set = rng.laplace(size=(N, 8)) / 2**0.5, np.zeros(N), np.zeros(N, bool)
    if group_size:
        pushes += rng.normal(size=(N, 8))[group]
        options["groups"] = group
    if hidden == "factor":
        pushes += rng.normal(size=(N, 1)) * rng.uniform(0.7, 1.1, 8)
        options["hidden_factors"] = "auto"
    if hidden == "interventions":
        was_set = (group if group_size else rows // 30) % 4 == 1
        options["interventions"] = pd.DataFrame({"b": was_set})
    if covariates:
        pushes += rng.normal(size=(3, 8))[x["batch"]]
        options |= {"x": x, "adjust_for": ["batch"]}
    if covariates == "interactions":
        swing, options["interactions"] = 0.4 * (x["u"] * x["v"]).to_numpy(), [("u", "v")]
    y, place = np.zeros((N, 8)), NAMES.index
    for row in rows:
        y[row] = pushes[row]
        for (parent, child), slope in EARLIER.items():
            y[row, place(child)] += slope * lags * (y[row - 1] if step[row] else pushes[row])[place(parent)]
        for (parent, child), slope in NOW.items():
            y[row, place(child)] += (slope + swing[row] * (child == "e")) * y[row, place(parent)]
            y[row, 1] = rng.normal(2, 1) if was_set[row] and child == "b" else y[row, 1]
    y = pd.DataFrame(np.exp(y / 2) if transform else y, columns=NAMES)
    if gaps:
        blank = (rng.random((N, 8)) < (0.01 if gaps == "drop" else 0.06)) & (y.columns != "b")
        y = y.mask(blank, -999 if gaps == "code" else np.nan)
        options["missing"] = "error" if gaps == "code" else gaps
    if lags:
        y["date"] = (pd.Timestamp("2020-01-13") + pd.to_timedelta(step, "D")).strftime("%m/%d/%Y")
    options["y"] = y
    if lags:  # newest first
        options |= {name: options[name][::-1] for name in ("y", "x", "groups") if name in options}
    return options, NOW | {(f"{parent} (lag 1)", child): b for (parent, child), b in EARLIER.items() if lags}


def combination(seed):
    rng = np.random.default_rng([seed, 1])
    return {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}


def faults(seed):
    options, true = world(seed, **combination(seed))
    fitted = fit(**options, chains=4)
    edges, planted = fitted.edges(), {*map(frozenset, true)}
    strengths = edges.set_index(["parent", "child"])["strength"]
    return {
        "missed": planted - pairs(edges),
        "false": pairs(edges) - planted,
        "backwards": [
            ends for ends in true if ends[::-1] in strengths[~edges["direction_open"].to_numpy()].index
        ],
        "misjudged": {ends: own for ends, own in strengths.items() if abs(own - true.get(ends, own)) > 0.2},
        "unpredicted": not np.isfinite(fitted.predict()).all(),
    }


@pytest.mark.parametrize("seed", range(12), ids=lambda seed: "-".join(map(str, combination(seed).values())))
def test_the_planted_graph_is_found(seed):
    found = faults(seed)
    assert len(found.pop("false")) <= 1 and not any(found.values()), found

"""How often the 90% intervals of `edges()` hold the true slope, under several laws of the noise.

Two correlated causes act on each of eight children, in a given order. The first cause's edges are scored.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import qdagx_torch as qd

TAUS, CHILDREN, SLOPE, CUT = np.array([0.1, 0.5, 0.9]), 8, 0.8, 0.3
LAWS = {"heavy tails": stats.t(2.5), "skewed": stats.expon(-1)}
SHARED = {  # noise that neighbouring rows share
    "AR(0.9)": lambda e, rng: lfilter([1], [1, -0.9], e, axis=0),
    "drift": lambda e, rng: e + 0.2 * rng.normal(size=e.shape).cumsum(axis=0),
}
WORLDS = ("normal", *LAWS, "spread rises", "spread is a V", "binary child", *SHARED)


def world(name: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The responses, and the true mean slope at each level."""
    first, second = rng.normal(size=(2, n, 1))
    noise, true = LAWS.get(name, stats.norm()).rvs((n, CHILDREN), random_state=rng), np.full(len(TAUS), SLOPE)
    if name == "spread rises":
        first = rng.uniform(-1.7, 1.7, (n, 1))
        noise, true = noise * (1 + 0.25 * first), true + 0.25 * stats.norm.ppf(TAUS)
    if name == "spread is a V":
        noise *= 0.3 + 0.7 * np.abs(first)
    if name in SHARED:
        first, second, noise = np.split(SHARED[name](np.c_[first, second, noise], rng), [1, 2], axis=1)
    second = 0.6 * first + 0.8 * second
    children = SLOPE * first + 0.5 * second + noise
    if name == "binary child":  # its quantile steps once, so the mean slope is the cause's density there
        children, true = SLOPE * first + noise > CUT, stats.norm.pdf((CUT - stats.norm.ppf(TAUS)) / SLOPE)
    return np.c_[first, second, children], true


def trial(name: str, n: int, seed: int, chains: int) -> pd.DataFrame:
    y, true = world(name, n, np.random.default_rng([seed, WORLDS.index(name)]))
    children = range(2, 2 + CHILDREN)
    known = {"order": range(y.shape[1]), "forbidden": [(j, h) for h in children for j in range(2, h)]}
    edges = qd.fit(y, taus=TAUS, chains=chains, seed=seed, progress=False, hidden_factors=0, **known).edges()
    edges = edges[(edges["parent"] == 0) & (edges["child"] >= 2)]
    wanted = true[TAUS.searchsorted(edges["tau"])]
    covered = (edges["lower"] <= wanted) & (wanted <= edges["upper"])
    return edges.assign(world=name, covered=covered, width=edges["upper"] - edges["lower"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--chains", type=int, default=8)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = pd.concat(
        trial(name, given.rows, seed, given.chains) for name in WORLDS for seed in range(given.seeds)
    )
    table = rows.groupby(["world", "tau"], sort=False).agg(
        edges=("covered", "size"), coverage=("covered", "mean"), width=("width", "mean")
    )
    print(table.unstack().round(2).to_string())


if __name__ == "__main__":
    main()

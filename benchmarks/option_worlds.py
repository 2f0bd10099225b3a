"""Linear graphs whose rows are clustered, serial or driven by hidden factors, for the options of `fit`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import qdagx_torch as qd
from qdagx_torch.study.simulate import true_edges


class World(NamedTuple):
    """`slopes` is (parent, child), and `earlier` likewise for parents one row before."""

    y: pd.DataFrame
    x: pd.DataFrame | None
    slopes: np.ndarray
    earlier: np.ndarray | None = None

    def pairs(self) -> set[frozenset[str]]:
        names = self.y.columns
        now = [(names[j], names[h]) for j, h in np.argwhere(self.slopes)]
        before = [] if self.earlier is None else np.argwhere(self.earlier)
        return {*map(frozenset, now + [(f"{names[j]} (lag 1)", names[h]) for j, h in before])}


def graph(p: int, shape: str, rng: np.random.Generator) -> np.ndarray:
    """An "empty" one, a "hub", a "chain", or a "random" one with one or two parents each."""
    edges = np.zeros((p, p))
    for child in range(1, p * (shape != "empty")):
        some = rng.choice(child, min(child, rng.integers(1, 3)), replace=False)
        edges[{"hub": 0, "chain": child - 1}.get(shape, some), child] = 1
    if shape != "random":
        return edges * rng.uniform(0.7, 0.95, (p, p))
    return edges * rng.uniform(0.4, 0.8, (p, p)) * rng.choice([-1, 1], (p, p))


def _world(pushes: np.ndarray, slopes: np.ndarray, varying: bool, rng: np.random.Generator) -> World:
    """With `varying`, a covariate moves every response and half of the edges."""
    (n, p), y = pushes.shape, pushes.copy()
    x = rng.uniform(-1, 1, (n, 1)) * varying
    moved = rng.random((p, p)) < 0.5
    for child in range(p):
        y[:, child] += np.sum(slopes[:, child] * (1 + x * moved[:, child]) * y, axis=1) + x[:, 0]
    order = rng.permutation(p)
    table = pd.DataFrame(y[:, order], columns=[f"y{k + 1}" for k in range(p)])
    return World(table, pd.DataFrame({"age": x[:, 0]}) if varying else None, slopes[np.ix_(order, order)])


def _noise(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return rng.laplace(size=shape) / np.sqrt(2)


def with_factors(n: int, p: int, k: int, shape: str, seed: int, varying: bool = False) -> World:
    """Each of `k` factors acts on four in five responses."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.5, 1.2, (k, p)) * rng.choice([-1, 1], (k, p)) * (rng.random((k, p)) < 0.8)
    return _world(
        _noise((n, p), rng) + rng.normal(size=(n, k)) @ loadings, graph(p, shape, rng), varying, rng
    )


def bounded(n: int, p: int, k: int, seed: int) -> World:
    """The simulator's design with two covariates, and factors like loading added to what is measured."""
    data, rng, slopes = qd.simulate(n, p, 2, seed=seed), np.random.default_rng([seed, k]), np.zeros((p, p))
    for edge in true_edges(data):
        slopes[edge.parent, edge.child] = 1
    loadings = rng.uniform(0.4, 1, (k, p)) * (rng.random((k, p)) < 0.8) * data.y.std().to_numpy()
    return World(data.y + rng.normal(size=(n, k)) @ loadings, data.x, slopes)


def replicated(n: int, p: int, times: int, error: float, seed: int) -> tuple[World, np.ndarray]:
    """Also the labels. Each of `n` samples of a random graph is measured so many times."""
    world, labels = with_factors(n, p, 0, "random", seed), np.tile(np.arange(n), times)
    noise = error * np.random.default_rng([seed, times]).normal(size=(n * times, p))
    return world._replace(y=world.y.iloc[labels].reset_index(drop=True) + noise), labels


def clustered(
    n: int, p: int, sizes: list[int], shape: str, seed: int, varying: bool = False, shared: bool = False
) -> tuple[World, np.ndarray]:
    """Also the labels. Each response has a random effect with an sd of 0.5 to 2, or all one `shared` one."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(n), rng.choice(sizes, n))[:n])
    effects = rng.normal(size=(n, 1 if shared else p)) * rng.uniform(0.5, 2, p)
    return _world(_noise((n, p), rng) + effects[labels], graph(p, shape, rng), varying, rng), labels


def series(n: int, p: int, shape: str, seed: int) -> World:
    """Unrelated AR(0.9) series, or with a graph among them AR(0.5) ones, each led by the one before it."""
    rng = np.random.default_rng(seed)
    slopes, y = graph(p, shape, rng), _noise((n + 100, p), rng)
    earlier = 0.9 * np.eye(p) if shape == "empty" else 0.5 * np.eye(p) + 0.4 * np.eye(p, k=1)
    total = np.linalg.inv(np.eye(p) - slopes)
    for row in range(1, len(y)):
        y[row] = (y[row] + y[row - 1] @ earlier) @ total
    return World(pd.DataFrame(y[100:], columns=[f"y{k + 1}" for k in range(p)]), None, slopes, earlier)


# Each makes independent noise (n, p) depend on its neighbours.
NOISES = {
    "AR(0.9)": lambda e, rng: lfilter([1], [1, -0.9], e, axis=0),
    "random walks": lambda e, rng: e.cumsum(axis=0),
    "drift": lambda e, rng: e + 0.2 * rng.normal(size=e.shape).cumsum(axis=0),
    "batches": lambda e, rng: e + rng.normal(0, 1.5, e.shape)[np.arange(len(e)) // 30],
    "seasons": lambda e, rng: e + rng.normal(0, 1.5, e.shape)[np.arange(len(e)) % 12],
    "shuffled replicates": lambda e, rng: rng.permutation(0.1 * e + e[np.arange(len(e)) // 3]),
    "volatility": lambda e, rng: e * np.exp(lfilter([0.1], [1, -0.98], rng.normal(size=(len(e), 1)), axis=0)),
}


def dependent(n: int, p: int, kind: str, shape: str, seed: int) -> World:
    """A graph within each row, with noise of one of `NOISES`."""
    rng = np.random.default_rng(seed)
    return _world(NOISES[kind](_noise((n, p), rng), rng), graph(p, shape, rng), False, rng)


def panel(count: int, visits: int, own: float, seed: int) -> tuple[World, np.ndarray]:
    """Also the labels. Each subject has its own levels. y1 leads y2 by a step, and y2 acts on y3 at once."""
    rng, slopes, earlier = np.random.default_rng(seed), np.zeros((3, 3)), own * np.eye(3)
    earlier[0, 1], slopes[1, 2] = 0.4, 0.5
    y = _noise(((visits + 20) * count, 3), rng).reshape(-1, count, 3) + rng.normal(size=(count, 3))
    for step in range(1, len(y)):
        y[step] = (y[step] + y[step - 1] @ earlier) @ np.linalg.inv(np.eye(3) - slopes)
    table = pd.DataFrame(y[20:].swapaxes(0, 1).reshape(-1, 3), columns=["y1", "y2", "y3"])
    return World(table, None, slopes, earlier), np.repeat(np.arange(count), visits)


def interacting(n: int, kinds: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Responses, covariates, and each row's strength of a -> b, which neither covariate alone tells.

    `kinds` is "numbers", "mixed" or "categories"; or "additive", in which the two do not interact. The edge
    a -> c is the same for everyone.
    """
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-90, 90, (2, n))
    first, second = np.where(u > 0, "left", "right"), np.array(["p", "q", "r"])[np.digitize(v, [-30, 30])]
    x, b = {
        "numbers": ((u, v), 1.5 * np.cos(np.radians(u - v)) ** 2),
        "additive": ((u, v), 0.8 + u / 180 + 0.5 * np.sin(np.radians(v))),
        "mixed": ((u, second), 0.6 + u / 90 * ((second == "p") * 1.0 - (second == "r"))),
        "categories": ((first, second), 0.6 + 0.7 * np.sign(u) * ((second == "p") * 1.0 - (second == "r"))),
    }[kinds]
    a, e, f = _noise((3, n), rng)
    y = pd.DataFrame({"a": a, "b": b * a + 0.5 * e, "c": 0.7 * a + f})
    return y, pd.DataFrame(dict(zip("uv", x, strict=True))), b

"""Data that break the model's assumptions, each world in one way.

Every world has the bounded design's kind of graph: each response takes one or two of those before it. Unless
the world says otherwise, edges are lines, and each response has a noise law of its own, not the normal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Rng = np.random.Generator
Change = Callable[[np.ndarray, Rng], np.ndarray]

_LAWS: tuple[Callable[[Rng, int], np.ndarray], ...] = (
    lambda rng, n: rng.laplace(size=n),
    lambda rng, n: rng.uniform(size=n),
    lambda rng, n: rng.exponential(size=n) * rng.choice((-1, 1)),
    lambda rng, n: rng.standard_t(4, n),
    lambda rng, n: rng.gumbel(size=n) * rng.choice((-1, 1)),
)
_CHANGED_SHARE = 0.4  # of the responses, in the worlds that record some coarsely


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)


def _as_is(values: np.ndarray, rng: Rng) -> np.ndarray:
    return values


def _saturating(parent: np.ndarray, rng: Rng) -> np.ndarray:
    return np.tanh(rng.uniform(1, 2.5) * (parent - rng.uniform(-0.5, 0.5)))


def _curved(parent: np.ndarray, rng: Rng) -> np.ndarray:
    tame = parent.clip(-3, 3)
    curves = tame + 0.6 * tame**2, np.sin(1.5 * tame), np.exp(0.8 * tame), np.maximum(tame, 0), tame**2
    return curves[rng.integers(len(curves))]


def _random_curve(parent: np.ndarray, rng: Rng) -> np.ndarray:
    """A sigmoid, or a draw of a Gaussian process by its random Fourier features."""
    if rng.random() < 0.5:
        return _sigmoid(parent, rng)
    waves = np.cos(parent[:, None] * rng.normal(0, 1.4, 100) + rng.uniform(0, 2 * np.pi, 100))
    return waves @ rng.normal(size=100)


def _sigmoid(parent: np.ndarray, rng: Rng) -> np.ndarray:
    stretched = rng.uniform(0.7, 2.8) * (parent + rng.uniform(-1.4, 1.4))
    return stretched / (1 + np.abs(stretched))


def _rating(values: np.ndarray, rng: Rng) -> np.ndarray:
    return 1.0 + np.searchsorted(np.quantile(values, rng.dirichlet(np.full(5, 6)).cumsum()[:-1]), values)


def _dropouts(values: np.ndarray, rng: Rng) -> np.ndarray:
    """Low values go missing more often, and are recorded as 0."""
    lost = rng.logistic(size=len(values)) > 1.2 + rng.uniform(0, 1) * values
    return np.where(lost, 0, values - values.min() + 1)


@dataclass(frozen=True)
class World:
    """Attributes:
    effect: What a parent adds to its child, before standardising.
    normal: Whether the noise is normal.
    spread: What the noise's size follows: "", "parent", "covariate", "curve" or "product".
    noise: The range of the noise's sd, beside edges of 0.6 to 1.
    hidden: How many unrecorded causes there are for each response. Each acts on two or three.
    recorded: What is recorded of a value. Children follow the value, not the record.
    some: Whether that holds for some responses only.
    """

    effect: Change = _as_is
    normal: bool = False
    spread: str = ""
    noise: tuple[float, float] = (0.5, 0.8)
    hidden: float = 0.0
    recorded: Change = _as_is
    some: bool = False


WORLDS = {
    "linear": World(),
    "normal": World(normal=True),
    "saturating": World(_saturating),
    "curved": World(_curved),
    "spread-by-parent": World(spread="parent"),
    "spread-by-covariate": World(spread="covariate"),
    "exponentiated": World(recorded=lambda v, rng: np.exp(rng.uniform(0.6, 1) * v + rng.uniform(0, 5))),
    "hidden-causes": World(hidden=0.2),
    "measurement-error": World(recorded=lambda v, rng: v + rng.normal(0, rng.uniform(0.2, 0.5), len(v))),
    "counts": World(
        recorded=lambda v, rng: rng.poisson(np.exp(rng.uniform(0, 2) + 0.6 * v.clip(-4, 4))), some=True
    ),
    "ratings": World(recorded=_rating, some=True),
    "binary": World(recorded=lambda v, rng: v > np.quantile(v, rng.uniform(0.25, 0.75)), some=True),
    "floors": World(recorded=lambda v, rng: v.clip(np.quantile(v, rng.uniform(0.05, 0.5))), some=True),
    "ceilings": World(recorded=lambda v, rng: v.clip(max=np.quantile(v, rng.uniform(0.5, 0.95))), some=True),
    "dropouts": World(recorded=_dropouts, some=True),
    # The three families of Tagasovska, Chavez-Demoulin and Vatter (2020).
    "additive": World(_random_curve, normal=True, noise=(0.2, 0.45)),
    "location-scale": World(_random_curve, normal=True, spread="curve", noise=(0.15, 0.3)),
    "multiplicative": World(_sigmoid, normal=True, spread="product"),
}


def draw_world(
    world: World, x: np.ndarray, p: int, rng: Rng
) -> tuple[np.ndarray, list[int], list[tuple[int, int]]]:
    """The responses (n, p), their order, and the (parent, child) edges."""
    n, order = len(x), rng.permutation(p).tolist()
    y, edges = np.zeros((n, p)), []
    for _ in range(int(np.ceil(world.hidden * p))):
        touched = rng.choice(p, min(p, int(rng.integers(2, 4))), replace=False)
        y[:, touched] += _noise(world, n, rng)[:, None] * [_strength(rng) / 1.5 for _ in touched]
    for rank, child in enumerate(order):
        parents = rng.choice(order[:rank], min(rank, int(rng.integers(1, 3))), replace=False).tolist()
        edges += [(parent, child) for parent in parents]
        effects = [world.effect(y[:, parent], rng) for parent in parents]
        noise = rng.uniform(*world.noise) * _noise(world, n, rng)
        if world.spread == "covariate":
            noise *= np.exp(_strength(rng) * 0.8 * x[:, rng.integers(x.shape[1])] - 0.3)
        elif parents and world.spread == "parent":
            noise *= np.exp(_strength(rng) * 0.8 * y[:, parents[0]].clip(-3, 3) - 0.3)
        elif parents and world.spread == "curve":
            noise *= 0.2 + np.ptp(effects[0]) ** -1 * 4 * (effects[0] - effects[0].min())
        if parents and world.spread == "product":
            y[:, child] = _standard(sum(effects) * rng.uniform(size=n))
        else:
            y[:, child] = _standard(y[:, child] + noise + sum(_strength(rng) * _standard(e) for e in effects))
    changed = rng.permutation(p)[: int(np.ceil(_CHANGED_SHARE * p)) if world.some else p]
    for node in changed:
        y[:, node] = world.recorded(y[:, node], rng)
    return y, order, edges


def _strength(rng: Rng) -> float:
    return rng.choice((-1.0, 1.0)) * rng.uniform(0.6, 1)


def _noise(world: World, n: int, rng: Rng) -> np.ndarray:
    return _standard(rng.normal(size=n) if world.normal else _LAWS[rng.integers(len(_LAWS))](rng, n))

"""Data with a known graph: the paper's design (its section 4), a bounded one, and the `worlds`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from .._errors import InputError
from ..data.dataset import as_level
from .worlds import WORLDS, draw_world

Levels = float | Sequence[float] | np.ndarray

_NOISE_SD = 0.7
_BOUNDED_THRESHOLD = 0.4
_NOISE_LAWS: tuple[tuple[Any, dict[str, float]], ...] = (  # each of mean 0 and variance 1
    (stats.norm, {}),
    (stats.laplace, {"scale": 0.5**0.5}),
    (stats.expon, {"loc": -1.0}),
    (stats.t, {"df": 4, "scale": 0.5**0.5}),
)
_BOUNDED_CURVES: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    lambda x: 0.8 * x,
    lambda x: 0.5 + 0.6 * np.tanh(2 * x),
    lambda x: 1.1 * np.sin(1.5 * x),
)
_PAPER_CURVES: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    np.square,
    np.exp,
    lambda x: np.log(np.abs(x)),
)


@dataclass(frozen=True)
class TrueEdge:
    """One edge of the generating graph.

    Attributes:
        parent, child: Positions among the columns of `y`.
        covariates: Positions of the columns of `x` that the edge varies with.
        curve: (n,) the part of theta that is the same at every level.
        threshold: The edge is off where |theta| is no larger.
        drift: How theta moves with the level: not at all, by 1 + tau^2, or by the logarithm of that.
    """

    parent: int
    child: int
    covariates: tuple[int, ...]
    curve: np.ndarray
    threshold: float
    drift: str = "none"

    def theta(self, tau: float | np.ndarray) -> np.ndarray:
        """(n,) at one level, or at a level for each individual."""
        if self.drift == "none":
            return self.curve
        return self.curve + (np.log1p(tau**2) if self.drift == "log" else 1 + tau**2)

    def coefficient(self, tau: float | np.ndarray) -> np.ndarray:
        theta = self.theta(tau)
        return np.where(np.abs(theta) > self.threshold, theta, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data and the truth behind them.

    Attributes:
        y: (n, p) responses, named y1, y2, ...
        x: (n, q) covariates, named x1, x2, ...; None when q is 0.
        order: The responses' names, causes first.
    """

    y: pd.DataFrame
    x: pd.DataFrame | None
    order: list[str]
    _edges: tuple[TrueEdge, ...] = field(kw_only=True)
    _intercepts: tuple[Any, ...] = field(kw_only=True)  # a SciPy law for each; none in the `worlds`

    def __repr__(self) -> str:
        q = 0 if self.x is None else self.x.shape[1]
        return f"Simulation(n={len(self.y)}, p={len(self.order)}, q={q}, edges={len(self._edges)})"

    def edges(self) -> pd.DataFrame:
        """The true graph, with the columns `parent` and `child`."""
        names = self.y.columns
        return pd.DataFrame(
            [(names[e.parent], names[e.child]) for e in self._edges], columns=["parent", "child"]
        )

    def coefficients(self, taus: Levels) -> xr.DataArray:
        """(tau, individual, parent, child): the true coefficients in `y`'s units, 0 where an edge is off.

        Only the designs "bounded" and "paper" have them.
        """
        levels = _levels(taus)
        names = self.y.columns.to_numpy(dtype=object)
        return xr.DataArray(
            _dense(self, levels, TrueEdge.coefficient),
            coords={"tau": levels, "individual": self.y.index.to_numpy(), "parent": names, "child": names},
            dims=("tau", "individual", "parent", "child"),
            name="coefficient",
        )


def simulate(
    n: int, p: int, q: int, design: str = "bounded", *, seed: int | np.random.Generator | None = None
) -> Simulation:
    """Draw a graph, its covariate-dependent coefficients, and data from them.

    Args:
        n, p, q: The numbers of individuals, responses and covariates.
        design: "bounded" has one or two parents for each response, responses of sd 1 and shuffled
            columns. "paper" is the paper's: its values grow by orders of magnitude down the graph, so
            their variance gives the order away, and a fit needs float64. The others test directions on data
            that break the model, and docs/directions.md measures them: "linear", "normal", "saturating",
            "curved", "spread-by-parent", "spread-by-covariate", "exponentiated", "hidden-causes",
            "measurement-error", "counts", "ratings", "binary", "floors", "ceilings", "dropouts", "additive",
            "location-scale" and "multiplicative".
        seed: The same seed gives the same data.
    """
    for name, value, least in (
        ("n", n, 2),
        ("p", p, 2),
        ("q", q, 0),
        ("seed", 0 if seed is None or isinstance(seed, np.random.Generator) else seed, 0),
    ):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{name}={value!r}: give a whole number, at least {least}.")
    if design not in ("bounded", "paper", *WORLDS):
        raise InputError(f'design={design!r}: give "bounded" or "paper", or one of {", ".join(WORLDS)}.')
    if design == "spread-by-covariate" and not q:
        raise InputError(f"q=0: design={design!r} needs a covariate. Give q=1 or more.")
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, q))
    if design in WORLDS:
        y, order, pairs = draw_world(WORLDS[design], x, p, rng)
        edges = [TrueEdge(parent, child, (), np.full(n, np.nan), 0.0) for parent, child in pairs]
        intercepts: dict[int, Any] = {}
    else:
        y, order, edges, intercepts = (_bounded if design == "bounded" else _paper)(x, p, rng)
    names = [f"y{h + 1}" for h in range(p)]
    return Simulation(
        pd.DataFrame(y, columns=names),
        pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(q)]) if q else None,
        [names[h] for h in order],
        _edges=tuple(edges),
        _intercepts=tuple(intercepts[h] for h in sorted(intercepts)),
    )


def true_edges(simulation: Simulation) -> tuple[TrueEdge, ...]:
    """The truth in sparse form, for sizes at which `coefficients` would fill the memory."""
    return simulation._edges


def true_theta(simulation: Simulation, taus: Levels) -> np.ndarray:
    """(tau, individual, parent, child): the coefficients before thresholding."""
    return _dense(simulation, _levels(taus), TrueEdge.theta)


def true_quantiles(simulation: Simulation, taus: Levels) -> np.ndarray:
    """(tau, individual, child): the generating equation at each level, given the parents' values."""
    levels = _levels(taus)
    coefficients = _dense(simulation, levels, TrueEdge.coefficient)
    intercepts = np.stack([law.ppf(levels) for law in simulation._intercepts], axis=-1)
    return intercepts[:, None] + np.einsum("ij,tijh->tih", simulation.y.to_numpy(), coefficients)


def true_covariates(simulation: Simulation) -> np.ndarray:
    """(parent, child, covariate): whether the edge varies with the covariate."""
    p, q = len(simulation.order), 0 if simulation.x is None else simulation.x.shape[1]
    used = np.zeros((p, p, q), dtype=bool)
    for edge in simulation._edges:
        used[edge.parent, edge.child, list(edge.covariates)] = True
    return used


def _levels(taus: Levels) -> np.ndarray:
    problem = InputError(f"taus={taus!r}: give one or more levels strictly between 0 and 1.")
    try:
        levels = np.array(taus, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise problem from None
    if levels.ndim != 1 or not levels.size or not np.all((levels > 0) & (levels < 1)):
        raise problem
    return np.unique([as_level(tau) for tau in np.ravel(taus)])  # as a fit labels and sorts them


def _dense(
    simulation: Simulation, levels: np.ndarray, value: Callable[[TrueEdge, float], np.ndarray]
) -> np.ndarray:
    if not simulation._intercepts:
        raise InputError('This design has no true coefficients. Use edges(), or design="bounded".')
    n, p = simulation.y.shape
    dense = np.zeros((len(levels), n, p, p))
    for edge in simulation._edges:
        dense[:, :, edge.parent, edge.child] = [value(edge, tau) for tau in levels]
    return dense


_Design = tuple[np.ndarray, list[int], list[TrueEdge], dict[int, Any]]


def _bounded(x: np.ndarray, p: int, rng: np.random.Generator) -> _Design:
    """Each edge is a constant or one of `_BOUNDED_CURVES`, with a random sign; the noise has sd 0.7."""
    n, q = x.shape
    y, order = np.empty((n, p)), rng.permutation(p).tolist()
    edges, intercepts = [], {}
    for rank, child in enumerate(order):
        parents = rng.choice(order[:rank], min(rank, int(rng.integers(1, 3))), replace=False)
        raw = []
        for parent in parents:
            form = rng.integers(len(_BOUNDED_CURVES) + 1) if q else 0
            covariates: tuple[int, ...] = (int(rng.integers(q)),) if form else ()
            curve = _BOUNDED_CURVES[form - 1](x[:, covariates[0]]) if form else rng.uniform(0.6, 1)
            curve = rng.choice((-1.0, 1.0)) * np.broadcast_to(curve, n)
            raw.append(TrueEdge(int(parent), child, covariates, curve, _BOUNDED_THRESHOLD))
        family, shape = _NOISE_LAWS[rng.integers(len(_NOISE_LAWS))]
        values = _NOISE_SD * family.rvs(**shape, size=n, random_state=rng)
        values += sum(edge.coefficient(0.5) * y[:, edge.parent] for edge in raw)
        sd = values.std()
        y[:, child] = values / sd
        edges += [TrueEdge(e.parent, child, e.covariates, e.curve / sd, e.threshold / sd) for e in raw]
        scaled = {"loc": 0.0, "scale": 1.0} | shape
        intercepts[child] = family(**scaled | {key: scaled[key] * _NOISE_SD / sd for key in ("loc", "scale")})
    return y, order, edges, intercepts


def _paper(x: np.ndarray, p: int, rng: np.random.Generator) -> _Design:
    n, q = x.shape
    y, order = np.empty((n, p)), list(range(p - 1, -1, -1))
    y[:, -1] = rng.standard_normal(n)
    edges, intercepts = [], {p - 1: stats.norm()}
    for rank, child in enumerate(order[1:], start=1):
        intercepts[child] = stats.uniform(0, 2)
        tau = rng.uniform(size=n)
        y[:, child] = intercepts[child].ppf(tau)
        for parent in rng.choice(order[:rank], max(1, rank // 5), replace=False):
            covariates = tuple(rng.permutation(q)[: rng.integers(min(q, len(_PAPER_CURVES)) + 1)].tolist())
            curve = sum((f(x[:, k]) for f, k in zip(_PAPER_CURVES, covariates, strict=False)), np.zeros(n))
            threshold, drift = 0.5 if q <= 2 else 1.0, "log" if covariates else "square"
            edges.append(TrueEdge(int(parent), child, covariates, curve, threshold, drift))
            with np.errstate(over="ignore", invalid="ignore"):
                y[:, child] += edges[-1].coefficient(tau) * y[:, parent]
        if not np.isfinite(y[:, child]).all():
            raise InputError(f'p={p}: the paper\'s design overflows. Give a smaller p, or design="bounded".')
    return y, order, edges, intercepts

"""Directions for the edges that a guide cannot see.

A parent that acts in one tail alone changes its child's spread far more than its centre, and the guide models
only the centre. Left open, such a pair's direction would fall to the check loss, and a level might report the
edge backwards. So each pair with signs of this in the guide's last residuals is fitted both ways, with
tails that stretch with the parent, under the guide's noise laws, and the better direction becomes a fixed
arc.
"""

import math

import networkx as nx
import numpy as np
from scipy.special import logsumexp

from ..model.noise import guide_laws, log_density
from .candidates import spaced_rows
from .draws import Draws
from .problem import Problem
from .snapshot import Snapshot, without_edges

_SCREEN = 3.5  # standard errors, of the correlation between a residual's size and another response
_REACH = 3.0  # sds, beyond which a response stops stretching its child
_MOST_PAIRS = 4  # for each response
_PRICE = 6.0  # in log evidence, of a parent's two coefficients; and how clearly one direction must win


def guided_start(
    problem: Problem, guide: Draws, state: Snapshot, may_drop: bool
) -> tuple[np.ndarray, Snapshot]:
    """The (chain, parent, child) arcs for the levels, and the guide's state less the edges against them."""
    on = state["on"][:, 0].transpose(0, 2, 1) != 0
    arcs = on | problem.constraints.arcs
    if problem.guided:
        for chain, residual in enumerate(state["residual"][:, 0]):
            _add_spread_arcs(problem, guide, chain, residual.astype(float), arcs[chain], may_drop)
    return arcs, without_edges(state, (on & ~arcs).transpose(0, 2, 1)[:, None]) if may_drop else state


def _add_spread_arcs(
    problem: Problem, guide: Draws, chain: int, residual: np.ndarray, arcs: np.ndarray, may_drop: bool
) -> None:
    """`residual` is (p, n). An edge of the guide gives way only if the other's spread outweighs all of it."""
    (p, n), power = residual.shape, problem.model.guide_power
    rows = spaced_rows(n)
    y, residual = problem.design.standardized(problem.data.y)[rows].T, residual[:, rows]
    tame = np.clip(_standard(y), -_REACH, _REACH)
    signs = np.abs(_standard(tame) @ _standard(np.abs(_standard(residual))).T) / math.sqrt(len(rows))
    signs *= problem.constraints.allowed & ~arcs
    graph = nx.from_numpy_array(arcs, create_using=nx.DiGraph)
    for pair in np.argsort(-signs, axis=None, kind="stable")[: min(np.sum(signs > _SCREEN), _MOST_PAIRS * p)]:
        parent, child = divmod(int(pair), p)
        gain = _spread_gain(residual[child], tame[parent], power)
        gain -= max(_spread_gain(residual[parent], tame[child], power), 0)
        if gain > _PRICE and arcs[child, parent]:
            strength = _strength(problem, guide, chain, child, parent, rows) if may_drop else None
            if strength is None:
                continue
            without = residual[parent] + strength * y[child]
            gain -= max(_evidence(residual[parent], power) - _evidence(without, power), 0)
        rest = nx.restricted_view(graph, [], [(child, parent)])
        if gain > _PRICE and not nx.has_path(rest, child, parent):
            graph.remove_edges_from([(child, parent)])
            graph.add_edge(parent, child)
            arcs[child, parent], arcs[parent, child] = False, True


def _standard(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return centred / np.maximum(centred.std(axis=-1, keepdims=True), 1e-100)


def _evidence(residual: np.ndarray, power: float) -> float:
    """The guide's log likelihood at the residual's own mean and sd, summed over the laws."""
    z = _standard(residual)
    by_law = [power * log_density(law, z).sum() + law.log_prior for law in guide_laws()]
    return float(logsumexp(by_law)) - power * len(z) * math.log(max(residual.std(), 1e-100))


def _spread_gain(residual: np.ndarray, parent: np.ndarray, power: float) -> float:
    """The gain in evidence if each side of the median has a log scale that is linear in the parent."""
    z = residual - np.median(residual)
    for side in (z > 0, z < 0):
        if side.any():
            centred = parent[side] - parent[side].mean()  # so the log scales, and the log Jacobian, sum to 0
            for _ in range(4):  # Fisher scoring
                sizes = z[side] / z[side].mean()
                step = sizes @ centred / max(centred @ centred, 1e-100)
                z[side] *= np.exp(-np.clip(step, -0.5, 0.5) * centred)
    return _evidence(z, power) - _evidence(residual, power)


def _strength(
    problem: Problem, guide: Draws, chain: int, parent: int, child: int, rows: np.ndarray
) -> np.ndarray | None:
    """b in the chain's last draw; None if the arc is not an edge of it."""
    records = guide.edges[child]
    last = (records.chain == chain) & (records.draw == guide.loss.shape[2] - 1) & (records.parent == parent)
    if not last.any():
        return None
    theta = problem.design.matrix(problem.data.x.iloc[rows], child) @ records.coefficients[last][0]
    return theta * (np.abs(theta) > records.threshold[last][0])

"""Choose each child's scale and each edge's shape, for the levels.

The scores say where a line on the given scale may not do, and only there is the child fitted again.
"""

import numpy as np

from ..data.profile import Cell
from ..model.problem import Problem
from ..model.regress import Sample
from ..model.scales import Link, fit_link
from ..model.shapes import Fitted, Shapes
from .additive import Additive
from .library import Library
from .orders import Shape
from .scores import RESCALED

_CLEAR_SCALE = 6.0  # in log likelihood: by so much another scale must beat the given one
_LIKELY = 0.1  # the probability from which an edge gets a shape of its own


def find_shapes(
    problem: Problem, library: Library, shares: np.ndarray, flags: np.ndarray
) -> tuple[Shapes, np.ndarray]:
    """With each edge's `Shape`. `shares` are the sets' probabilities, and `flags` the scores' own shapes."""
    if not problem.model.shapes:
        return Shapes(), np.where(flags & RESCALED, flags ^ RESCALED | Shape.LINE, flags).astype(np.int8)
    ranked = np.lexsort([-shares, library.children])
    likely = np.split(ranked, np.bincount(library.children).cumsum()[:-1])
    links = _links(problem, library, library.sets[[rows[0] for rows in likely]])
    sample, fitted, curves = Sample(problem.with_shapes(Shapes(links))), dict[int, Fitted](), {}
    edge, moved = (shares @ library.edges()).reshape(flags.shape), np.isin(np.arange(library.p), list(links))
    doubtful = (edge > _LIKELY) & ((flags > Shape.LINE) | moved | moved[:, None])
    shape = np.where(flags == Shape.SPREAD, flags, flags & Shape.SPREAD | (flags > 0))
    for child, rows in enumerate(likely):
        waiting = set(np.flatnonzero(doubtful[:, child]).tolist())
        for row in rows:
            if not (waiting or (child in links and child not in fitted)):
                break
            parents = library.key(row)[1]
            if waiting.isdisjoint(parents) and (child in fitted or child not in links):
                continue
            model = Additive(sample, child, parents, doubtful[parents, child], flags[parents, child])
            if child in links:
                fitted.setdefault(child, model.fitted())
            for parent, curve, bends in model.curves():
                if parent in waiting:
                    curves[parent, child] = curve
                    shape[parent, child] ^= (shape[parent, child] & Shape.LINE | Shape.CURVE) * bends
            waiting -= set(parents)
    return Shapes(links, fitted, curves), shape.astype(np.int8)


def _links(problem: Problem, library: Library, sets: np.ndarray) -> dict[int, Link]:
    """Judged in each child's likeliest set. An explicit transform stands, and so does what is left of groups."""
    shaping, kinds, cells = problem.data.shaping, problem.profile.kinds, problem.profile.cells
    if shaping.removed is not None:
        return {}
    scales, links, given = library.scales(sets, _CLEAR_SCALE), {}, len(problem.data.given_responses)
    for k, (values, own) in enumerate(zip(problem.y.T, cells.T, strict=True)):
        if not (shaping.transforms and shaping.transforms[k % given].name):
            seen = values[own != Cell.MISSING]
            links[k] = fit_link(seen, kinds[k], scales[k % given])
    return {k: link for k, link in links.items() if link}

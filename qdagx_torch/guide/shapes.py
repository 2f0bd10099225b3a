"""Choose each child's scale and shift, and each edge's shape, for the levels.

These are g, s and f in the equation of `model/shapes.py`. They come from additive regressions of each child:
on its likeliest parent set, and on further sets for any other likely parent.
"""

from functools import lru_cache, partial

import numpy as np

from .._threads import in_threads
from ..data.profile import Cell, Kind
from ..model.factors import with_slopes_refitted
from ..model.problem import Problem
from ..model.regress import Sample
from ..model.scales import Link, Scale, fit_link
from ..model.shapes import Curve, Fitted, Shapes
from . import tuning
from .additive import Additive, Spline, splines_of
from .cache import ScoreCache
from .confounders import Confounders
from .orders import Shape
from .scores import RESCALED

_KEPT_ROWS = 600_000  # the size of the cache of spline bases: parents times rows
_MOST_THREADS, _THREADED_ROWS = 4, 1000


def find_shapes(
    problem: Problem, confounders: Confounders, cache: ScoreCache, shares: np.ndarray, flags: np.ndarray
) -> tuple[Shapes, np.ndarray]:
    """The fitted scales, shifts and curves; and (parent, child) the `Shape` flags that users are shown.

    `shares` are the posterior probabilities of the cache's parent sets, and `flags` (parent, child) the
    shapes that their scores found.
    """
    likely = cache.by_child(shares)
    links = _links(problem, cache, cache.sets[[rows[0] for rows in likely]])
    sample = Sample(problem.with_shapes(Shapes(links)), whole=confounders.shift)
    fitted, shifts, curves = dict[int, Fitted](), dict[int, np.ndarray](), dict[tuple[int, int], Curve]()
    splines = lru_cache(_KEPT_ROWS // len(sample.rows))(partial(splines_of, sample))
    edge, rescaled = (shares @ cache.edges()).reshape(flags.shape), np.isin(np.arange(cache.p), list(links))
    # A curve is tried for every likely edge: the scores multiply only lines by covariates, so they can miss
    # one whose sign varies. A less likely edge needs a hint.
    hinted = (flags > Shape.LINE) | rescaled | rescaled[:, None]
    may_bend = (edge > 0.5) | ((edge > tuning.SHAPED_EDGE) & hinted)
    # Until a fit bends it, an edge is shown as a line, or as acting on the spread alone.
    shape = np.where(flags == Shape.SPREAD, flags, flags & Shape.SPREAD | (flags > 0))
    if not problem.model.shapes:
        may_bend, shape = may_bend & False, np.where(flags & RESCALED, flags ^ RESCALED | Shape.LINE, flags)
    shifted = range(len(problem.data.given_responses) * confounders.shift)

    def offered(parent: int, child: int) -> list[Spline]:
        """The bases that an edge may take. Into a coarse child it bends only if the scores found a curve.

        That child's latent values are drawn under the fit, so they would confirm any bend.
        """
        choices = splines(parent) if may_bend[parent, child] else splines(parent)[:1]
        straight = child in links and links[child].coarse and not flags[parent, child] & Shape.CURVE
        return [spline for spline in choices if len(spline.knots) == 2 or not straight]

    def fit_child(child: int) -> tuple[Additive | None, dict[int, tuple[Curve | None, bool]]]:
        """Its likeliest set's fit, if that was needed; and each parent's curve, with whether it bends."""
        waiting, first = set(np.flatnonzero(may_bend[:, child]).tolist()), None
        edges: dict[int, tuple[Curve | None, bool]] = {}
        for row in likely[child]:
            parents, needed = cache.key(row)[1], (child in links or child in shifted) and first is None
            if (wanted := waiting.intersection(parents)) or needed:
                spreading = {j for j in parents if flags[j, child] & Shape.SPREAD and problem.model.shapes}
                choices = {j: offered(j, child) for j in parents}
                model = Additive(sample, child, choices, wanted, spreading, confounders)
                first = model if needed else first
                edges |= {j: (model.curve(j), model.bends(j)) for j in sorted(wanted)}
                waiting -= wanted
            if not waiting:
                break
        return first, edges

    # With few rows the threads would only wait for the interpreter's lock.
    threads = _MOST_THREADS if len(sample.rows) >= _THREADED_ROWS else 1
    for child, (fit, edges) in enumerate(in_threads(fit_child, range(cache.p), threads)):
        fitted |= {child: fit.fitted()} if fit and child in links else {}
        shifts |= {child: fit.shifts()} if fit and child in shifted else {}
        for parent, (curve, bends) in edges.items():
            curves |= {(parent, child): curve} if curve else {}
            if bends:
                shape[parent, child] = shape[parent, child] & Shape.SPREAD | Shape.CURVE
        cache.tick()
    factors = 0 if confounders.factors is None else confounders.factors.shape[1]
    dependent, worth = bool(problem.model.dependent_rows), confounders.dependence.worth
    return Shapes(links, fitted, curves, shifts, factors, dependent, worth), shape.astype(np.int8)


def graph_residuals(
    problem: Problem, confounders: Confounders, cache: ScoreCache, graph: np.ndarray, children: np.ndarray
) -> np.ndarray:
    """(children, n): their residuals under a graph, with the hidden factors' part left in.

    `graph` has each response's parent set, as a row of the cache. The slopes are fitted again jointly with
    new factors, or the residuals would inherit the errors of the factors that were first proposed.
    """
    # The scores see only a coarse response's recorded values, so the factors must not rest on latent ones.
    links = _links(problem, cache, cache.sets[graph], latent=False)
    sample = Sample(problem.with_shapes(Shapes(links)), whole=True)
    splines, found = lru_cache(_KEPT_ROWS // len(sample.rows))(partial(splines_of, sample)), []
    for child, parents in map(cache.key, graph[children]):
        bent = cache.scored.shapes[graph[child]] & Shape.CURVE
        choices = {j: splines(j)[: None if bends else 1] for j, bends in zip(parents, bent, strict=False)}
        found.append(Additive(sample, child, choices, set(), set(), confounders).noise())
    edges = (cache.members[graph[children]] == np.arange(cache.p)[:, None, None]).any(axis=2)
    return with_slopes_refitted(np.transpose(found), sample.table.z, edges, len(cache.tables.factors)).T


def _links(problem: Problem, cache: ScoreCache, sets: np.ndarray, latent: bool = True) -> dict[int, Link]:
    """Each response's scale, judged in its likeliest set. One with a user's transform keeps that.

    If groups' levels were subtracted, all keep the given scale, on which that was done. Without `latent`, a
    coarse response gets the normal scores of its recorded values.
    """
    shaping, kinds, cells = problem.data.shaping, problem.profile.kinds, problem.profile.cells
    if shaping.removed is not None or not problem.model.shapes:
        return {}
    scales, links, given = cache.scales(sets, tuning.CLEAR_SCALE), {}, len(problem.data.given_responses)
    for k, (values, states) in enumerate(zip(problem.y.T, cells.T, strict=True)):
        if not (shaping.transforms and shaping.transforms[k % given].name):
            seen = values[(states != Cell.MISSING) & (states != Cell.SET)]
            plain = not latent and kinds[k] != Kind.CONTINUOUS
            links[k] = fit_link(
                seen, *(Kind.CONTINUOUS, Scale.NORMAL) if plain else (kinds[k], scales[k % given])
            )
    return {k: link for k, link in links.items() if link}

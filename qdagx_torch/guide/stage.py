"""From the data to the posterior over orders. docs/internals.md outlines the method."""

from collections.abc import Callable

import numpy as np
import torch

from .._threads import keep_freed_memory
from ..model.problem import Problem
from . import tuning
from .arithmetic import plain_arithmetic
from .batches import CPU_VALUES, DEVICE_VALUES, MOST_THREADS
from .cache import ScoreCache
from .chains import best_sets
from .confounders import Confounders, find_confounders
from .decision import decided_order, shares_under
from .directions import assess_directions, commonest_shapes
from .factors import select_factors
from .odds import offsets
from .orders import Orders
from .posterior import KEPT, plain_visits, weighted_visits
from .search import Search
from .shapes import find_shapes
from .tables import make_tables, term_count, with_confounders

_SEARCH_SHARE, _ORDERS_SHARE = 0.7, 0.2  # of the stage's time, roughly


def stage_bytes(problem: Problem, scoring: torch.device) -> tuple[int, int]:
    """The stage's peak working memory, roughly: on the host, and on the GPU if one scores."""
    n, p = problem.data.y.shape
    tables = 4 * p * (term_count(n) + 12) * min(n, tuning.MOST_ROWS)  # they are built through several copies
    cache = p * min(2**p, tuning.SETS_PER_CHILD) * 8 * (tuning.WEIGHTINGS + 100)
    orders = 8 * tuning.WEIGHTINGS * KEPT * p * min(p, 25) + 100 * p**2
    host, share = 5 * tables + cache + orders, min(p, 10) / 10  # few responses fill no batch
    if scoring.type == "cuda":
        return host, 2 * tables + int(4 * DEVICE_VALUES * share)
    return host + int(5 * MOST_THREADS * CPU_VALUES * share), 0


@plain_arithmetic()
def find_orders(
    problem: Problem,
    *,
    seed: int,
    chains: int,
    warmup: int,
    draws: int,
    device: torch.device,
    tick: Callable[[float], None] | None = None,
    effort: int = 1,
) -> Orders:
    """Run the whole guide. `draws` is the length of `Orders.visits`, and `seed` affects only those.

    `tick` is called often, with the share that is done. `effort` is as in `Search`.
    """
    done = 0.0
    keep_freed_memory()

    def report(share: float = 0.0) -> None:
        nonlocal done
        done = max(done, min(share, 1.0))
        if tick:
            tick(done)

    # Find the confounders, and score the parent sets that good orders need.
    data, model, confounders = problem.data, problem.model, find_confounders(problem)
    plain = make_tables(data, problem.profile, device, confounders.dependence.replicates)

    def start(confounders: Confounders) -> Search:
        tables = with_confounders(plain, confounders)
        cache = ScoreCache(tables, model, problem.constraints, report, data.shaping.worth)
        return Search(cache, lambda share: report(_SEARCH_SHARE * share), effort)

    has_factors = confounders.factors is not None
    confounders, search = (
        select_factors(problem, confounders, start) if has_factors else (confounders, start(confounders))
    )
    cache = search.advance().cache

    # Sample orders, assess each arrow, and decide the one order that the levels run under.
    visited = weighted_visits(cache, warmup, lambda share: report(_SEARCH_SHARE + _ORDERS_SHARE * share))
    directions = assess_directions(cache, visited)
    order = decided_order(cache, visited.places, directions)
    places, shares = np.tile(order, (chains, 1)), shares_under(cache, order)
    starts = best_sets(cache.under(0), places)
    visits = plain_visits(cache, seed, chains, warmup, draws)
    rows, numbers = np.unique(np.r_[starts.ravel(), visits.ravel()], return_inverse=True)

    # Under that order, fit the scales and the curves.
    shapes, shape = find_shapes(problem, confounders, cache, shares, commonest_shapes(cache, shares))
    report(1.0)
    return Orders(
        edge=directions.edge,
        direction=directions.direction,
        low=directions.low,
        doubt=directions.doubt,
        shape=shape,
        shapes=shapes,
        offset=offsets(cache, visited.places, shape, shapes) * (model.edge_odds == "auto"),
        before=visited.before,
        places=places,
        sets=cache.members[rows],
        losses=cache.scored.losses[rows].astype(float),
        starts=numbers[: starts.size].reshape(starts.shape).astype(np.int32),
        visits=numbers[starts.size :].reshape(visits.shape).astype(np.int32),
    )

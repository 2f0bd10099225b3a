"""From the data to the posterior over orders. docs/internals.md outlines the method."""

from collections.abc import Callable

import numpy as np
import torch

from .._threads import keep_freed_memory
from ..model.problem import Problem
from .arithmetic import plain_arithmetic
from .batches import CPU_VALUES, DEVICE_VALUES, MOST_THREADS
from .chains import best_sets
from .confounders import Confounders, find_confounders
from .decision import decided_order, shares_under
from .library import WEIGHTINGS, Library
from .odds import offsets
from .orders import MOST_ROWS, Orders
from .posterior import KEPT, plain_visits, weighted_visits
from .race import race
from .search import SETS_PER_CHILD, Search
from .shapes import find_shapes
from .tables import make_tables, term_count, with_confounders
from .verdict import judge, usual_flags

_SEARCH_SHARE, _ORDERS_SHARE = 0.7, 0.2  # of the stage's time, roughly


def stage_bytes(problem: Problem, scoring: torch.device) -> tuple[int, int]:
    """The stage's peak working memory, roughly: on the host, and on the GPU if one scores."""
    n, p = problem.data.y.shape
    tables = 4 * p * (term_count(n) + 12) * min(n, MOST_ROWS)  # they are built through several copies
    library = p * min(2**p, SETS_PER_CHILD) * 8 * (WEIGHTINGS + 100)
    orders = 8 * WEIGHTINGS * KEPT * p * min(p, 25) + 100 * p**2
    host, share = 5 * tables + library + orders, min(p, 10) / 10  # few responses fill no batch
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
    """`draws` is the length of `Orders.visits`. `tick` is called often, with the share that is done."""
    done = 0.0
    keep_freed_memory()

    def report(share: float = 0.0) -> None:
        nonlocal done
        done = max(done, min(share, 1.0))
        if tick:
            tick(done)

    data, model, confounders = problem.data, problem.model, find_confounders(problem)
    plain = make_tables(data, problem.profile, device, confounders.dependence.replicates)

    def start(confounders: Confounders) -> Search:
        tables = with_confounders(plain, confounders)
        library = Library(tables, model, problem.constraints, report, data.shaping.worth)
        return Search(library, lambda share: report(_SEARCH_SHARE * share), effort)

    raced = confounders.factors is not None
    confounders, search = race(problem, confounders, start) if raced else (confounders, start(confounders))
    library = search.advance().library
    visited = weighted_visits(library, warmup, lambda share: report(_SEARCH_SHARE + _ORDERS_SHARE * share))
    verdict = judge(library, visited)
    order = decided_order(library, visited.places, verdict)
    places, shares = np.tile(order, (chains, 1)), shares_under(library, order)
    starts = best_sets(library.under(0), places)
    visits = plain_visits(library, seed, chains, warmup, draws)
    rows, numbers = np.unique(np.r_[starts.ravel(), visits.ravel()], return_inverse=True)
    shapes, shape = find_shapes(problem, confounders, library, shares, usual_flags(library, shares))
    report(1.0)
    return Orders(
        edge=verdict.edge,
        direction=verdict.direction,
        low=verdict.low,
        doubt=verdict.doubt,
        shape=shape,
        shapes=shapes,
        offset=offsets(library, visited.places, shape, shapes) * (model.edge_odds == "auto"),
        before=visited.before,
        places=places,
        sets=library.members[rows],
        losses=library.scored.losses[rows].astype(float),
        starts=numbers[: starts.size].reshape(starts.shape).astype(np.int32),
        visits=numbers[starts.size :].reshape(visits.shape).astype(np.int32),
    )

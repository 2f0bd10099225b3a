"""From the data to the posterior over orders. docs/internals.md outlines the method."""

from collections.abc import Callable

import numpy as np
import torch

from ..data.dataset import Dataset
from ..data.profile import Profile
from ..model.constraints import Constraints
from ..model.settings import Model
from .batches import CPU_VALUES, one_thread_each
from .chains import best_sets
from .library import WEIGHTINGS, Library
from .orders import MOST_ROWS, Orders
from .posterior import plain_visits, weighted_visits
from .representatives import chain_orders
from .search import SETS_PER_CHILD, explore
from .tables import make_tables, term_count
from .verdict import judge

_SEARCH_SHARE, _ORDERS_SHARE = 0.7, 0.2  # of the stage's time, roughly


def stage_bytes(n: int, p: int) -> int:
    """The stage's peak working memory, roughly."""
    tables = 20 * p * (term_count(n) + 12) * min(n, MOST_ROWS)
    library = p * min(2**p, SETS_PER_CHILD) * 8 * (WEIGHTINGS + 100)
    return tables + 32 * CPU_VALUES * min(p, 10) // 10 + library


@one_thread_each()
def find_orders(
    data: Dataset,
    profile: Profile,
    model: Model,
    constraints: Constraints,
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

    def report(share: float = 0.0) -> None:
        nonlocal done
        done = max(done, min(share, 1.0))
        if tick:
            tick(done)

    library = Library(make_tables(data, profile, device), model, constraints, report, data.shaping.worth)
    explore(library, lambda share: report(_SEARCH_SHARE * min(share, 1)), effort)
    visited = weighted_visits(
        library, seed, warmup, lambda share: report(_SEARCH_SHARE + _ORDERS_SHARE * share)
    )
    verdict = judge(library, visited)
    places = chain_orders(library, visited, verdict.wanted, verdict.edge, verdict.doubt, seed, chains)
    starts = best_sets(library.under(0), places)
    visits = plain_visits(library, seed, chains, warmup, draws)
    rows, numbers = np.unique(np.r_[starts.ravel(), visits.ravel()], return_inverse=True)
    report(1.0)
    return Orders(
        **{name: value for name, value in verdict._asdict().items() if name != "wanted"},
        before=visited.before,
        places=places,
        sets=library.members[rows],
        losses=library.scored.losses[rows].astype(float),
        starts=numbers[: starts.size].reshape(starts.shape).astype(np.int32),
        visits=numbers[starts.size :].reshape(visits.shape).astype(np.int32),
    )

"""Before the Triton kernel is trusted on a GPU, it must follow numba on a problem of the fit's own shape."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ...model.constraints import make_constraints
from ..layout import empty_state, sizes_of
from ..problem import Problem, Settings
from . import Engine, engine_class

CPU = torch.device("cpu")

_CHAINS, _SWEEPS = 8, 4
_ROWS = 4096  # a multiple of every tile, so that dropping this many rows leaves the padding as it was
# In float32 the two round differently, which now and then turns a decision, and that lane then goes its own
# way. A fault turns decisions in most lanes, or in most lanes of one child.
_LEAST = {"float32": (0.8, 0.5), "float64": (0.99, 0.875)}  # shares: of all lanes, of each child's


@dataclass(frozen=True)
class Trial:
    """Made-up responses, with all that decides which kernel a fit runs: the check compiles that very one."""

    problem: Problem
    moves: str
    dtype: str
    ordered: bool

    @property
    def variant(self) -> tuple[object, ...]:
        """Trials that agree in this test the same."""
        problem = self.problem
        return problem.model, problem.data.y.shape, sizes_of(problem), self.moves, self.dtype, self.ordered

    def engine(self, backend: str, device: torch.device, chains: int = _CHAINS, seed: int = 0) -> Engine:
        (n, p), kind, rng = self.problem.data.y.shape, engine_class(backend), np.random.default_rng(1)
        discount = -rng.random((p, p))
        places = np.array([rng.permutation(p) for _ in range(chains // 2)])
        places = np.vstack([places, -places])  # so that half of the chains allow each arc
        arcs = (places[:, :, None] < places[:, None]) & self.ordered
        settings = Settings((0.3,), chains, 0, 1, 1, seed, self.moves, backend, self.dtype)
        return kind(empty_state(self.problem, settings, range(chains), arcs, kind.tile(n), discount), device)


def trial_of(problem: Problem, moves: str, dtype: str, ordered: bool | None = None) -> Trial:
    """The fit's own responses might leave every edge off, or be too wild for two roundings to agree."""
    (n, p), rng = problem.data.y.shape, np.random.default_rng(0)
    n = min(n, _ROWS + n % _ROWS)
    x = problem.data.x.iloc[:n]
    y = 0.6 * rng.laplace(size=(n, p))
    y[:, :-1] += 0.6 * y[:, -1:]  # a fault at the last parent then shows in every child
    for child in range(0, p - 1, 2):
        column = problem.design.matrix(x, child)[:, :2][:, -1]  # of its first covariate, or the constant
        y[:, child] += np.tanh(column / (column.std() or 1)) * y[:, child + 1]
    like = Problem(
        replace(problem.data, y=y, x=x),
        problem.model,
        replace(problem.design, centre=np.zeros(p), scale=np.ones(p)),
        make_constraints(problem.data.responses),
    )
    under_orders = problem.model.guide or problem.constraints.ordered
    return Trial(like, moves, dtype, under_orders if ordered is None else ordered)


class Comparison(NamedTuple):
    passed: bool
    finding: str


def compare_decisions(
    trial: Trial, backend: str, device: torch.device, reference: str = "numba"
) -> Comparison:
    """A lane, one child in one chain, agrees if both accept the same moves and end with the same loss."""
    ends = []
    for name, where in ((backend, device), (reference, CPU)):
        engine = trial.engine(name, where)
        engine.advance(0, [1.0] * _SWEEPS, measure=True)
        ends.append((engine.state.tallies.cpu(), engine.state.loss.cpu()))
    (tallies, loss), (its_tallies, its_loss) = ends
    tolerance = 1e-3 if trial.dtype == "float32" else 1e-6
    same = (tallies == its_tallies).view(len(loss), -1).all(dim=1)
    same &= torch.isclose(loss, its_loss, rtol=tolerance, atol=tolerance)
    shares = same.view(_CHAINS, -1).double().mean(dim=0)
    overall, each = _LEAST[trial.dtype]
    finding = f"{int(same.sum())} of {len(same)} lanes followed {reference}"
    if shares.min() < each:
        return Comparison(False, f"{finding}, and {shares.min():.0%} of response {shares.argmin() + 1}'s")
    return Comparison(bool(shares.mean() >= overall), finding)

"""Whether one backend follows another. Before the Triton kernel is trusted on a GPU, it must follow numba."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit

from ...data.profile import Profile
from ...draws import MOVES
from ...model.constraints import make_constraints
from ...model.problem import Problem, Settings
from ...model.shapes import NOISE_LEVELS, VARIANTS, Axis, Curve, Shapes
from ..layout import empty_state, is_masked, sizes_of
from . import Engine, engine_class, verdicts

CPU = torch.device("cpu")

_CHAINS, _SWEEPS = 8, 4  # for decisions
_LONG_SWEEPS, _THIN = 100, 10  # for distributions
_FALSE_ALARMS = 1e-4  # the chance that two sound engines differ in distribution
_GRAIN = 0.02  # a draw is rounded as it is kept, and may fall either way
_ROWS = 4096  # a multiple of every tile, so that dropping this many rows leaves the padding as it was
# In float32 the two round differently, which now and then turns a decision, and that lane then strays.
# A fault turns decisions in most lanes, or in most lanes of one child.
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
        shape = problem.data.y.shape, sizes_of(problem), is_masked(problem)
        return problem.model, *shape, self.moves, self.dtype, self.ordered

    def engine(self, backend: str, device: torch.device, chains: int = _CHAINS, seed: int = 0) -> Engine:
        (n, p), kind, rng = self.problem.data.y.shape, engine_class(backend), np.random.default_rng(1)
        offset = -rng.random((p, p))
        places = np.array([rng.permutation(p) for _ in range(chains // 2)])
        places = np.vstack([places, -places])  # so that half of the chains allow each arc
        arcs = (places[:, :, None] < places[:, None]) & self.ordered
        settings = Settings((0.3,), chains, 0, 1, 1, seed, self.moves, backend, self.dtype)
        return kind(empty_state(self.problem, settings, range(chains), arcs, kind.tile(n), offset), device)


def made_up_shapes(p: int, rng: np.random.Generator) -> Shapes:
    """A bend in each edge from the next response, which for every other child differs by level."""
    knots, curves = np.array([-1.0, 0.0, 1.0]), {}
    for child in range(p):
        location, spread = knots + 0.3 * rng.normal(size=(2, 1 + VARIANTS, len(knots)))
        curves[(child + 1) % p, child] = Curve(Axis.Z, knots, location, spread, NOISE_LEVELS * (child % 2))
    return Shapes(curves=curves)


def trial_of(problem: Problem, moves: str, dtype: str, ordered: bool | None = None) -> Trial:
    """The fit's real responses might leave every edge off, or be too wild for two roundings to agree."""
    (n, p), rng = problem.data.y.shape, np.random.default_rng(0)
    n = min(n, _ROWS + n % _ROWS)
    x = problem.data.x.iloc[:n]
    y = 0.6 * rng.laplace(size=(n, p))
    y[:, :-1] += 0.6 * y[:, -1:]  # a fault at the last parent then shows in every child
    for child in range(0, p - 1, 2):
        column = problem.design.matrix(x, child)[:, :2][:, -1]  # of its first covariate, or the constant
        y[:, child] += np.tanh(column / (column.std() or 1)) * y[:, child + 1]
    left_out = rng.random((n, p)) < 0.1 if is_masked(problem) else None
    like = Problem(
        replace(problem.data, y=y, x=x, intervened=left_out, missing_y=None, missing_x=None),
        problem.model,
        replace(problem.design, centre=np.zeros(p), scale=np.ones(p)),
        make_constraints(problem.data.responses),
        Profile.exact(n, p),
        shapes=made_up_shapes(p, rng) if problem.model.shapes and problem.model.guide else Shapes(),
    )
    under_orders = problem.model.guide or problem.constraints.ordered
    return Trial(like, moves, dtype, under_orders if ordered is None else ordered)


class Comparison(NamedTuple):
    passed: bool
    finding: str


def compare_decisions(
    trial: Trial, backend: str, device: torch.device, reference: str = "numba"
) -> Comparison:
    """On a GPU the verdict is recorded, for `self_check`."""
    found = _compare_lanes(trial, _lanes(trial, backend, device), reference)
    if backend == "triton" and device.type == "cuda":
        verdicts.record(device, trial.variant, found.passed)
    return found


def self_check(trial: Trial, gpu: torch.device) -> Comparison:
    """A kernel that passed in an earlier process need only start, which shows that it can still be built."""
    if not verdicts.has_passed(gpu, trial.variant):
        return compare_decisions(trial, "triton", gpu)
    _lanes(trial, "triton", gpu)
    return Comparison(True, "it passed before")


def _compare_lanes(trial: Trial, lanes: tuple[np.ndarray, ...], reference: str) -> Comparison:
    """A lane, one child in one chain, agrees if both accept the same moves and keep the same draw."""
    (counts, loss, draw), (its_counts, its_loss, its_draw) = lanes, _lanes(trial, reference, CPU)
    tolerance, grain = (1e-3, _GRAIN) if trial.dtype == "float32" else (1e-6, 1e-6)
    same = (counts == its_counts).all(axis=1) & np.isclose(loss, its_loss, tolerance, tolerance)
    same &= np.isclose(draw, its_draw, tolerance, grain).all(axis=1)
    shares = same.reshape(_CHAINS, -1).mean(axis=0)
    overall, each = _LEAST[trial.dtype]
    finding = f"{int(same.sum())} of {len(same)} lanes followed {reference}"
    if shares.min() < each:
        return Comparison(False, f"{finding}, and {shares.min():.0%} of response {shares.argmin() + 1}'s")
    return Comparison(bool(shares.mean() >= overall), finding)


def _lanes(trial: Trial, backend: str, device: torch.device) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lane's counts, loss and kept values. Its kept rows come in any order, so they are summed."""
    engine = trial.engine(backend, device)
    engine.advance(0, [1.0] * _SWEEPS, measure=True, keep=True)
    s, count = engine.state, int(engine.state.kept_count)
    tallies, loss, keys, rows, off = (
        values.cpu().numpy()
        for values in (s.tallies, s.loss, s.kept_keys[:count], s.kept[: count * s.kept_size], s.off_sums)
    )
    lanes, draw = keys // (s.p + 1) % s.nodes, np.zeros((s.nodes, s.kept_size))
    np.add.at(draw, lanes, rows.reshape(count, s.kept_size))
    if not s.collapsed:
        draw += off[: draw.size * s.p].reshape(s.nodes, s.p, -1).sum(axis=1)
    return np.column_stack([tallies.reshape(s.nodes, -1), np.bincount(lanes, keys, s.nodes)]), loss, draw


def compare_distributions(first: Engine, second: Engine) -> Comparison:
    """For where rounding soon parts the chains. They need the same start and orders, and other seeds.

    Each chain's summaries then have one law under both, converged or not, so a paired t-test applies.
    """
    ours, theirs = _summaries(first), _summaries(second)
    differences = np.column_stack([ours[name] - theirs[name] for name in ours])
    if not np.isfinite(differences).all():
        return Comparison(False, "some values are not finite")
    errors = np.maximum(differences.std(axis=0, ddof=1) / len(differences) ** 0.5, 1e-12)
    sizes = np.abs(differences.mean(axis=0)) / errors
    limit = -stdtrit(len(differences) - 1, _FALSE_ALARMS / 2 / len(sizes))
    finding = (
        f"the largest of {len(sizes)} differences is {sizes.max():.1f} standard errors (limit {limit:.1f})"
    )
    passed = bool(sizes.max() <= limit)
    return Comparison(passed, finding if passed else f"{finding}, in {list(ours)[sizes.argmax()]}")


def _summaries(engine: Engine) -> dict[str, np.ndarray]:
    """For each chain, means over its draws."""
    draws = []
    for first in range(0, _LONG_SWEEPS, _THIN):
        engine.advance(first, [1.0] * _THIN, measure=True)
        loss, scale, on = (
            getattr(engine.state, name).view(engine.batch, -1) for name in ("loss", "scale", "on")
        )
        pooled = [values.double().mean(dim=1) for values in (loss, scale.log(), on != 0)]
        draws.append(torch.column_stack([*pooled, loss.double()]).cpu().numpy())
    loss, scale, on, *children = np.mean(draws, axis=0).T
    accepted = engine.state.tallies.view(engine.batch, -1, len(MOVES), 2)[..., 1].sum(dim=1).cpu().numpy()
    return {
        "the loss": loss,
        "the scales": scale,
        "the number of edges": on,
        **{f"the loss of response {child}": values for child, values in enumerate(children, 1)},
        **{f"the acceptances of the move {name}": accepted[:, move] for move, name in enumerate(MOVES)},
    }

"""Joint samples of the responses. docs/what-if.md describes the method."""

from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from ..draws import Result
from ..posterior.strengths import Cohort
from ..posterior.summaries import zeros
from .chains import DRAWS, ChainDraws, Equations, batches_of, fill_samples, slices
from .conditions import PARTICLES, Condition
from .equations import leftover_correlation, to_user
from .forward import Run, Unrolled
from .offsets import Offset, Offsets

_FEWEST_DRAWS = 16


def samples(
    result: Result,
    fitted: Cohort,
    cohort: Cohort,
    size: int,
    held: dict[int, np.ndarray],
    seen: dict[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """(sample, individual, response) in the user's units. A sample has one posterior draw for everyone."""
    columns, p = len(result.levels.edges), len(result.problem.data.given_responses)
    answer = zeros((size, len(cohort), p), "size and individuals=")
    offsets, nodes = Offsets.of(result, fitted, cohort, min(seen, default=None)), Unrolled(result, held)

    def start(batch: ChainDraws, slot: int, equations: Equations, who: slice, offset: Offset) -> Run:
        run = Run(batch, slot, nodes, equations)
        for j, values in held.items():
            run.hold(j, values[who], offset(j))
        return run

    def fill(batch: ChainDraws, by_slot: dict[int, np.ndarray], rng: np.random.Generator) -> None:
        (present, earlier), places = rng.spawn(2), np.full((len(fitted), columns), np.nan)
        for j, noise in enumerate(map(batch.noise, range(columns))):
            places[noise.rows, j] = noise.means[0]
        correlation, most = leftover_correlation(places), max(map(len, by_slot.values()))
        root = np.linalg.cholesky(correlation)
        if nodes.count > columns:  # the copula is that of the earlier rows' values, and not of their noises
            correlation = block_diag(correlation[:p, :p], np.eye(nodes.count - p))
        room = max(most, PARTICLES) * 3 if seen else most
        # Nothing that decides the random numbers depends on `held`, so one seed gives every `do` one noise.
        for who in slices(len(cohort), batch.size(range(columns)) + room * (4 * columns + len(batch.levels))):
            equations = batch.equations(cohort, who)
            for slot, taken in by_slot.items():
                begin, shape = partial(start, batch, slot, equations, who), (who.stop - who.start, len(taken))
                if seen:
                    values = {j: seen[j][who] for j in seen}
                    condition = Condition(result, begin, partial(offsets.at, who), values, correlation)
                    run, offset = condition.sampled(shape, present)
                else:
                    shares = ndtr(np.tensordot(root, present.standard_normal((columns, *shape)), 1))
                    if nodes.count > columns:
                        shares = np.r_[shares[:p], earlier.random((nodes.count - p, *shape))]
                    run = begin(offset := offsets.draw(who, shape, present))
                    for node in run.ancestry(range(p)):
                        run.solve(node, shares[node])
                for j in range(p):
                    answer[taken, who, j] = to_user(result, j, run.z[j] + offset(j)).T
        batch.clear()

    # Under `given` a draw costs `PARTICLES` samples, however few it gives.
    count = int(np.clip(size // PARTICLES if seen else size, _FEWEST_DRAWS, DRAWS))
    fill_samples(fill, batches_of(result, fitted, count), size, rng)
    for response, values in (held | seen).items():
        if response < p:
            answer[:, :, response] = values
    return answer

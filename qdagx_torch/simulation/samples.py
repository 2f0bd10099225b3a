"""Joint samples of the responses. docs/what-if.md describes the method."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from .._threads import in_threads
from ..draws import Result
from ..posterior.strengths import Cohort
from ..posterior.summaries import zeros
from .conditions import PARTICLES, Condition
from .draw import Draw
from .equations import leftover_correlation, to_user
from .lags import Unrolled
from .teams import DRAWS, Team, joint_levels, slices, teams
from .unshared import background_of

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
    p, given = len(result.levels.edges), len(result.problem.data.given_responses)
    answer = zeros((size, len(cohort), given), "size and individuals=")
    # Under `given` a draw costs `PARTICLES` samples, however few it gives.
    count = int(np.clip(size // PARTICLES, _FEWEST_DRAWS, DRAWS)) if seen else DRAWS
    crew = teams(result, joint_levels(result), count=count)
    background, nodes = background_of(result, fitted, cohort), Unrolled(result, held)
    background = background.sorted_by(min(seen)) if seen else background

    def fill(task: tuple[Team, dict[int, np.ndarray], int]) -> None:
        team, numbers, seed = task
        table, (own, earlier) = result.table(team.chain), np.random.default_rng(seed).spawn(2)
        noises, places = [team.noise(j, fitted, table) for j in range(p)], np.full((len(fitted), p), np.nan)
        for column, noise in zip(places.T, noises, strict=True):
            column[noise.rows] = noise.means
        correlation, most = leftover_correlation(places), max(map(len, numbers.values()))
        mixture = np.linalg.cholesky(correlation)
        if nodes.count > p:  # the copula is that of the earlier rows' values, and not of their noises
            correlation = block_diag(correlation[:given, :given], np.eye(nodes.count - given))
        room = max(most, PARTICLES) * 3 if seen else most
        # Nothing that decides the random numbers depends on `held`, so one seed gives every `do` one noise.
        for who in slices(len(cohort), team.size(range(p)) + room * (4 * p + len(team.levels))):
            equations = {j: team.equations(j, noises[j], cohort, who) for j in range(p)}
            for slot, taken in numbers.items():
                draw, shape = (
                    Draw(team, slot, nodes, equations, held, who),
                    (who.stop - who.start, len(taken)),
                )
                if seen:
                    state = Condition(draw, seen, correlation, background).states(shape, own)
                else:
                    drawn = ndtr(np.tensordot(mixture, own.standard_normal((p, *shape)), 1))
                    state = draw.start(background.draw(who, shape, own))
                    if nodes.count > p:
                        drawn = np.r_[drawn[:given], earlier.random((nodes.count - given, *shape))]
                    for node in draw.order(range(given)):
                        state.values[node] = draw.equation(node).solve(drawn[node], *draw.inputs(node, state))
                for j in range(given):
                    answer[taken, who, j] = to_user(result, j, state.values[j] + state.shared(j)).T

    tasks = zip(crew, dealt(size, crew, rng), rng.integers(2**63, size=len(crew)).tolist(), strict=True)
    list(in_threads(fill, [task for task in tasks if task[1]]))
    for response, values in (held | seen).items():
        if response < given:
            answer[:, :, response] = values
    return answer


def dealt(size: int, crew: list[Team], rng: np.random.Generator) -> list[dict[int, np.ndarray]]:
    """For each team, the samples of each draw that has any. Teams take turns, so each order has its share."""
    draws = [(k, slot) for k, team in enumerate(crew) for slot in range(len(team))]
    turns = np.concatenate([rng.permutation(len(team)) + rng.random(len(team)) for team in crew]).argsort()
    numbers, hands = rng.permutation(size), [dict[int, np.ndarray]() for _ in crew]
    for turn, (k, slot) in enumerate(draws[draw] for draw in turns[:size]):
        hands[k][slot] = numbers[turn :: len(draws)]
    return hands

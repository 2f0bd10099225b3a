"""Joint samples of the responses. docs/what-if.md describes the method."""

import numpy as np
from scipy.special import ndtr

from .._threads import in_threads
from ..draws import Result
from ..posterior.arguments import level_of
from ..posterior.strengths import Cohort
from ..posterior.summaries import zeros
from .equations import Team, mixing, set_at, share_orders, slices, teams, to_user
from .unshared import background_of


def samples(
    result: Result, fitted: Cohort, cohort: Cohort, size: int, held: dict[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """(sample, individual, response) in the user's units. A sample has one posterior draw for everyone."""
    taus, p = result.settings.taus, len(result.levels.edges)
    answer = zeros((size, len(cohort), p), "size and individuals=")
    crew = teams(result, list(range(len(taus))) if share_orders(result) else [level_of(taus, None)])
    background = background_of(result, fitted, cohort)

    def fill(task: tuple[Team, dict[int, np.ndarray], int]) -> None:
        team, numbers, seed = task
        table, own = result.table(team.chain), np.random.default_rng(seed)
        noises = [team.noise(j, fitted, table) for j in range(p)]
        mixture, most = mixing(noises, len(fitted)), max(map(len, numbers.values()))
        orders = {slot: team.order(slot, range(p), held) for slot in numbers}
        # Nothing that decides the random numbers depends on `held`, so one seed gives every `do` one noise.
        for who in slices(len(cohort), team.size(range(p)) + most * (4 * p + len(taus))):
            equations = {j: team.equations(j, noises[j], cohort, who) for j in range(p) if j not in held}
            for slot, order in orders.items():
                normal = own.standard_normal((p, who.stop - who.start, len(numbers[slot])))
                drawn = ndtr(np.tensordot(mixture, normal, 1))
                shared = background.draw(who, normal.shape[1:], own)
                values, fixed = {}, {}
                for j in held:
                    values[j], fixed[j] = set_at(result, j, held[j][who, None], shared(j))
                for j in order:
                    if j not in held:
                        values[j] = equations[j][slot].solve(drawn[j], values, fixed)
                        drawn[j] = to_user(result, j, values[j] + shared(j))
                answer[numbers[slot], who] = drawn.T

    tasks = zip(crew, _dealt(size, crew, rng), rng.integers(2**63, size=len(crew)).tolist(), strict=True)
    list(in_threads(fill, [task for task in tasks if task[1]]))
    for response, values in held.items():
        answer[:, :, response] = values
    return answer


def _dealt(size: int, crew: list[Team], rng: np.random.Generator) -> list[dict[int, np.ndarray]]:
    """For each team, the samples of each draw that has any. Teams take turns, so each order has its share."""
    draws = [(k, slot) for k, team in enumerate(crew) for slot in range(len(team))]
    turns = np.concatenate([rng.permutation(len(team)) + rng.random(len(team)) for team in crew]).argsort()
    numbers, dealt = rng.permutation(size), [dict[int, np.ndarray]() for _ in crew]
    for turn, (k, slot) in enumerate(draws[draw] for draw in turns[:size]):
        dealt[k][slot] = numbers[turn :: len(draws)]
    return dealt

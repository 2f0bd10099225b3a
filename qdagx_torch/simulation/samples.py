"""Joint samples of the responses. docs/what-if.md describes the method."""

import numpy as np
from scipy.special import ndtr

from .._threads import in_threads
from ..draws import Result
from ..posterior.arguments import level_of
from ..posterior.strengths import Cohort
from ..posterior.summaries import zeros
from .equations import Team, mixing, set_at, share_orders, slices, teams, to_user
from .lags import Unrolled
from .unshared import background_of


def samples(
    result: Result,
    fitted: Cohort,
    cohort: Cohort,
    size: int,
    held: dict[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """(sample, individual, response) in the user's units. A sample has one posterior draw for everyone."""
    taus, p = result.settings.taus, len(result.levels.edges)
    given = len(result.problem.data.given_responses)
    answer = zeros((size, len(cohort), given), "size and individuals=")
    crew = teams(result, list(range(len(taus))) if share_orders(result) else [level_of(taus, None)])
    background, nodes = background_of(result, fitted, cohort), Unrolled(result, held)

    def fill(task: tuple[Team, dict[int, np.ndarray], int]) -> None:
        team, numbers, seed = task
        table, (own, earlier) = result.table(team.chain), np.random.default_rng(seed).spawn(2)
        noises = [team.noise(j, fitted, table) for j in range(p)]
        mixture, most = mixing(noises, len(fitted)), max(map(len, numbers.values()))
        orders = {slot: team.order(slot, nodes, range(given), held) for slot in numbers}
        # Nothing that decides the random numbers depends on `held`, so one seed gives every `do` one noise.
        for who in slices(len(cohort), team.size(range(p)) + most * (4 * p + len(taus))):
            equations = {j: team.equations(j, noises[j], cohort, who) for j in range(p)}
            for slot, order in orders.items():
                normal = own.standard_normal((p, who.stop - who.start, len(numbers[slot])))
                drawn = ndtr(np.tensordot(mixture, normal, 1))
                shared = background.draw(who, normal.shape[1:], own)
                values, fixed = {}, {}
                for j in held:
                    values[j], fixed[j] = set_at(result, j, held[j][who, None], shared(j))
                if nodes.count > p:  # the copula is that of the earlier rows' values, and not of their noises
                    drawn = np.r_[drawn[:given], earlier.random((nodes.count - given, *drawn.shape[1:]))]
                for node in (node for node in order if node not in held):
                    j = nodes.source(node)[0]
                    inputs = nodes.inputs(node, team.parents(j, slot), values, fixed, held)
                    values[node] = equations[j][slot].solve(drawn[node], *inputs)
                    if node < given:
                        answer[numbers[slot], who, j] = to_user(result, j, values[j] + shared(j)).T

    tasks = zip(crew, _dealt(size, crew, rng), rng.integers(2**63, size=len(crew)).tolist(), strict=True)
    list(in_threads(fill, [task for task in tasks if task[1]]))
    for response in held.keys() & range(given):
        answer[:, :, response] = held[response]
    return answer


def _dealt(size: int, crew: list[Team], rng: np.random.Generator) -> list[dict[int, np.ndarray]]:
    """For each team, the samples of each draw that has any. Teams take turns, so each order has its share."""
    draws = [(k, slot) for k, team in enumerate(crew) for slot in range(len(team))]
    turns = np.concatenate([rng.permutation(len(team)) + rng.random(len(team)) for team in crew]).argsort()
    numbers, dealt = rng.permutation(size), [dict[int, np.ndarray]() for _ in crew]
    for turn, (k, slot) in enumerate(draws[draw] for draw in turns[:size]):
        dealt[k][slot] = numbers[turn :: len(draws)]
    return dealt

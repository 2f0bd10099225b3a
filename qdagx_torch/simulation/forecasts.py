"""Paths of a series, by filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).

Each step runs the graph on the steps before it. A noise is a fitted residual over the volatility of its time,
times that of the path. docs/forecasts.md has the method.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from .._errors import InputError
from .._threads import in_threads
from ..posterior.summaries import zeros
from ..stats.ranks import normal_scores
from .equations import Equation, leftover_correlation, set_at, to_user, transform_of
from .history import History
from .lags import Unrolled
from .noise_forecast import Persistence, Volatility, next_mean, recent_means
from .residuals import Residuals
from .samples import dealt
from .teams import Team
from .unshared import Background, background_of

# The noises' correlation is a mean over the recent rows, beside so many that have the fitted one.
_DECAY, _PRIOR_ROWS = 0.985, 15


class Forecaster:
    """What the fitted rows tell of the noises: their laws, their volatility, their drift and their copula."""

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.result, self.p = residuals, residuals.result, residuals.p
        problem, self.middle = self.result.problem, np.nanmedian(residuals.within, axis=0)
        errors = residuals.within - self.middle
        self.volatility = Volatility.of(errors)
        if not (problem.shapes.dependent and problem.dependence.sizes):
            self.volatility = self.volatility._replace(weights=np.zeros(3))
        errors = errors / self.volatility.sizes(errors)
        self.laws, scores = [np.sort(own[~np.isnan(own)]) for own in errors.T], normal_scores(errors)
        # Fed back as they are, errors that are larger on average would let every path's volatility grow.
        self.inflation = np.nanmean(np.abs(errors), axis=0) / self.volatility.typical
        self.persistence = Persistence(np.zeros((2, self.p)), np.ones(self.p))
        if problem.shapes.shifts:
            self.persistence = Persistence.of(scores)
        self.correlation = leftover_correlation(np.where(np.isnan(errors[1:]), np.nan, self._news(scores)))

    def paths(
        self,
        history: History,
        steps: int,
        size: int,
        held: Mapping[int, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(sample, step, response) in the user's units. A path has one posterior draw."""
        answer, crew = zeros((size, steps, self.p), "size and steps"), self.residuals.crew
        (memory, correlation), background = self._memory(history), Background()
        mixture = np.linalg.cholesky(correlation)
        if history.level is None:
            background = background_of(self.result, self.residuals.fitted, history.future)

        def fill(task: tuple[Team, dict[int, np.ndarray], int]) -> None:
            team, numbers, seed = task
            own = np.random.default_rng(seed)
            paths = [
                _Paths(self, history, team, slot, len(n), memory, mixture, own) for slot, n in numbers.items()
            ]
            for step in range(steps):
                if step < len(history.future):
                    who, noises = slice(step, step + 1), enumerate(self.residuals.noises(team))
                    equations = [team.equations(j, noise, history.future, who) for j, noise in noises]
                for path, (slot, taken) in zip(paths, numbers.items(), strict=True):
                    shared = background.draw(who, (1, len(taken)), own)
                    with np.errstate(over="ignore", invalid="ignore"):
                        made = path.step(
                            [each[slot] for each in equations], shared, {} if step else held, own
                        )
                    answer[taken, step] = made

        tasks = zip(crew, dealt(size, crew, rng), rng.integers(2**63, size=len(crew)).tolist(), strict=True)
        list(in_threads(fill, [task for task in tasks if task[1]]))
        if len(lost := np.flatnonzero(~np.isfinite(answer).all(axis=(0, 2)))):
            raise InputError(f"The series explodes in step {lost[0] + 1}. Ask for fewer steps.")
        return answer

    def _memory(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """(4, response): `Volatility.memory`, the errors' last normal score and the recent ones. Also the
        noises' correlation.
        """
        rows = history.rows
        if not (self.volatility.weights.any() or self.persistence.slopes.any()):
            return np.zeros((4, self.p)), self.correlation
        errors = self.residuals.of(rows, rows.table(0, 0).z[None]).mean[0, ..., 0] - self.middle
        errors = np.where(rows.telling, errors, np.nan)
        filtered = zip((errors / self.volatility.sizes(errors)).T, self.laws, strict=True)
        scores = np.nan_to_num([ndtri(np.interp(own, law, _levels(law))) for own, law in filtered]).T
        memory = np.array([*self.volatility.memory(errors)[:, -1], scores[-1], recent_means(scores)[-1]])
        if not self.volatility.weights.any():
            return memory, self.correlation
        # Where volatility comes in spells, so do the edges' strengths, and the noises hold the difference.
        news = self._news(scores) / self.persistence.sds
        sums = _PRIOR_ROWS * self.correlation + news.T * _DECAY ** np.arange(len(news))[::-1] @ news
        return memory, sums / np.sqrt(np.outer(np.diag(sums), np.diag(sums)))

    def _news(self, scores: np.ndarray) -> np.ndarray:
        """Of every row but the first: what the earlier rows did not foretell."""
        return scores[1:] - self.persistence.expected(scores[:-1], recent_means(scores)[1:-1])

    def errors(self, scores: np.ndarray) -> np.ndarray:
        """(path, response): the filtered errors that have these normal scores."""
        pairs = zip(ndtr(scores).T, self.laws, strict=True)
        return np.transpose([np.interp(own, _levels(law), law) for own, law in pairs])


def _levels(law: np.ndarray) -> np.ndarray:
    return (np.arange(len(law)) + 0.5) / len(law)


class _Paths:
    """Those of one posterior draw."""

    def __init__(
        self,
        model: Forecaster,
        history: History,
        team: Team,
        slot: int,
        count: int,
        memory: np.ndarray,
        mixture: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._slot, self._mixture, p, rows = model, slot, mixture, model.p, history.rows
        self._order = [j for j in team.order(slot, Unrolled(model.result), range(p), ()) if j < p]
        memory = np.repeat(memory[:, None], count, axis=1)
        self._sizes, (self._last, self._recent) = memory[:2], memory[2:]
        last = (rows.table(team.chain, team.first + slot).y[-1] + rows.shared[-1])[:-p]
        self._past = np.tile(last[:, None, None], count)  # (lagged copy, 1, path), like `Dataset.whole_y`
        self._level = np.zeros((p, 1, count))
        if history.level is not None:
            mean, sd = history.level[..., None, None]
            self._level = mean + sd * rng.standard_normal(self._level.shape)

    def step(
        self,
        equations: list[Equation],
        background: Callable[[int], np.ndarray | float],
        held: Mapping[int, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(path, response), in the user's units."""
        result, p = self._model.result, self._model.p
        scale, residuals = result.problem.design.scale, self._residuals(rng)
        shared = [self._level[k % p] / scale[k] + background(k) for k in range(len(scale))]
        y = {k: own - shared[k] * scale[k] for k, own in enumerate(self._past, p)}
        z, made = (
            {k: result.problem.maps.links[k].forward(own) for k, own in y.items()},
            np.empty_like(residuals),
        )
        for j in self._order:
            if j in held:
                (z[j], y[j]), made[:, j] = set_at(result, j, held[j][:, None], shared[j]), held[j]
            else:
                knots, usual = (
                    self._model.residuals.knots(j, equations[j], z, y),
                    equations[j].noise.usual(self._slot),
                )
                z[j] = usual.carry(residuals[None, :, j], knots)
                made[:, j] = to_user(result, j, z[j] + shared[j])[0]
        present = [transform_of(result, j).forward(own[None]) for j, own in enumerate(made.T)]
        self._past = np.concatenate([present, self._past[:-p]])
        return made

    def _residuals(self, rng: np.random.Generator) -> np.ndarray:
        """(path, response). They do not depend on `do`, so one seed gives every `do` one noise."""
        model = self._model
        news = rng.standard_normal(self._last.shape) @ self._mixture.T * model.persistence.sds
        self._last = model.persistence.expected(self._last, self._recent) + news
        errors = model.errors(self._last) * model.volatility.at(self._sizes)
        self._recent = next_mean(self._recent, self._last)
        self._sizes = model.volatility.after(self._sizes, errors / model.inflation)
        return model.middle + errors

"""Paths of a series, by filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).

Each step runs the graph on the steps before it. A noise is a fitted residual over the volatility of its time,
times that of the path. docs/forecasts.md has the method.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from .._errors import InputError
from ..posterior.summaries import zeros
from ..stats.ranks import normal_scores
from .chains import ChainDraws, fill_samples
from .equations import leftover_correlation, to_user, transform_of
from .forward import Run, Unrolled
from .history import History
from .offsets import Offset, Offsets
from .residuals import Residuals
from .volatility import Persistence, Volatility, next_mean, recent_means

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
        self.laws, scores = [np.sort(part[~np.isnan(part)]) for part in errors.T], normal_scores(errors)
        # Fed back as they are, errors that are larger on average would let every path's volatility grow.
        self.inflation = np.nanmean(np.abs(errors), axis=0) / self.volatility.typical
        self.persistence = Persistence(np.zeros((2, self.p)), np.ones(self.p))
        if problem.shapes.shifts:
            self.persistence = Persistence.of(scores)
        innovations = np.where(np.isnan(errors[1:]), np.nan, self._innovations(scores))
        self.correlation = leftover_correlation(innovations)

    def paths(
        self,
        history: History,
        steps: int,
        size: int,
        held: Mapping[int, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(sample, step, response) in the user's units. A path has one posterior draw."""
        answer, nodes = zeros((size, steps, self.p), "size and steps"), Unrolled(self.result)
        memory, correlation = self._memory(history)
        root, offsets = np.linalg.cholesky(correlation), Offsets()
        if history.level is None:
            offsets = Offsets.of(self.result, self.residuals.fitted, history.future)

        def fill(batch: ChainDraws, by_slot: dict[int, np.ndarray], rng: np.random.Generator) -> None:
            paths = {k: _Paths(self, history, batch, k, len(by_slot[k]), memory, rng) for k in by_slot}
            for step in range(steps):
                if step < len(history.future):
                    equations = batch.equations(history.future, who := slice(step, step + 1))
                for slot, taken in by_slot.items():
                    run, offset = Run(batch, slot, nodes, equations), offsets.draw(who, (1, len(taken)), rng)
                    normal = rng.standard_normal((len(taken), self.p)) @ root.T
                    with np.errstate(over="ignore", invalid="ignore"):
                        answer[taken, step] = paths[slot].step(run, offset, {} if step else held, normal)

        fill_samples(fill, self.residuals.batches, size, rng)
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
        errors = self.residuals.of(rows, rows.table(0, 0).z[None])[0, 0] - self.middle
        errors = np.where(rows.telling, errors, np.nan)
        filtered = zip((errors / self.volatility.sizes(errors)).T, self.laws, strict=True)
        scores = np.nan_to_num([ndtri(np.interp(e, law, _levels(law))) for e, law in filtered]).T
        memory = np.array([*self.volatility.memory(errors)[:, -1], scores[-1], recent_means(scores)[-1]])
        if not self.volatility.weights.any():
            return memory, self.correlation
        # Where volatility comes in spells, so do the edges' strengths, and the noises hold the difference.
        innovations = self._innovations(scores) / self.persistence.sds
        weights = _DECAY ** np.arange(len(innovations))[::-1]
        sums = _PRIOR_ROWS * self.correlation + innovations.T * weights @ innovations
        return memory, sums / np.sqrt(np.outer(np.diag(sums), np.diag(sums)))

    def _innovations(self, scores: np.ndarray) -> np.ndarray:
        """Of every row but the first: what the earlier rows did not foretell."""
        return scores[1:] - self.persistence.expected(scores[:-1], recent_means(scores)[1:-1])

    def errors(self, scores: np.ndarray) -> np.ndarray:
        """(path, response): the filtered errors that have these normal scores."""
        pairs = zip(ndtr(scores).T, self.laws, strict=True)
        return np.transpose([np.interp(u, _levels(law), law) for u, law in pairs])


def _levels(law: np.ndarray) -> np.ndarray:
    return (np.arange(len(law)) + 0.5) / len(law)


class _Paths:
    """The `count` paths of one posterior draw, with what each remembers of its past."""

    def __init__(
        self,
        model: Forecaster,
        history: History,
        batch: ChainDraws,
        slot: int,
        count: int,
        memory: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._model, p, rows = model, model.p, history.rows
        self._order = [j for j in Unrolled(model.result).ancestry(batch, slot, range(p), ()) if j < p]
        memory = np.repeat(memory[:, None], count, axis=1)
        self._sizes, (self._last, self._recent) = memory[:2], memory[2:]
        last = (rows.table(batch.chain, batch.first + slot).y[-1] + rows.offsets[-1])[:-p]
        self._past = np.tile(last[:, None, None], count)  # (lagged copy, 1, path), like `Dataset.whole_y`
        self._level = np.zeros((p, 1, count))
        if history.level is not None:
            mean, sd = history.level[..., None, None]
            self._level = mean + sd * rng.standard_normal(self._level.shape)

    def step(
        self, run: Run, offset: Offset, held: Mapping[int, np.ndarray], normal: np.ndarray
    ) -> np.ndarray:
        """(path, response) in the user's units, from the copula's `normal` values. Any `do` has the same."""
        result, p = self._model.result, self._model.p
        scale, residuals, made = result.problem.design.scale, self._residuals(normal), np.empty(normal.shape)
        offsets = [self._level[k % p] / scale[k] + offset(k) for k in range(len(scale))]
        for k, values in enumerate(self._past, p):
            run.y[k] = values - offsets[k] * scale[k]
            run.z[k] = result.problem.maps.links[k].forward(run.y[k])
        for j in self._order:
            if j in held:
                run.hold(j, held[j], offsets[j])
            else:
                usual = run.equation(j).noise.usual
                knots = self._model.residuals.shrunk(j, run.knots(j), usual)
                run.z[j] = usual.carry(residuals[None, :, j], knots)
            made[:, j] = held[j] if j in held else to_user(result, j, run.z[j] + offsets[j])[0]
        present = [transform_of(result, j).forward(values[None]) for j, values in enumerate(made.T)]
        self._past = np.concatenate([present, self._past[:-p]])
        return made

    def _residuals(self, normal: np.ndarray) -> np.ndarray:
        model = self._model
        self._last = model.persistence.expected(self._last, self._recent) + normal * model.persistence.sds
        errors = model.errors(self._last) * model.volatility.at(self._sizes)
        self._recent = next_mean(self._recent, self._last)
        self._sizes = model.volatility.after(self._sizes, errors / model.inflation)
        return model.middle + errors

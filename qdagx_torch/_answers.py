"""The public face of a finished run."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from ._errors import InputError, require
from ._export import describe, describe_in_html, overlaid, write_csv, write_graphml
from ._files import PathLike, as_path
from .data.interactions import with_pair_labels
from .data.messages import warn
from .draws import Result
from .inference import cohorts, contrasts, covariates, subtypes
from .inference.assumptions import finding_lines, findings_table, without_individuals
from .inference.evidence import Evidence
from .model.options import fitted_rows, knowledge_of, new_rows, options_of, warn_of_wild
from .posterior import graphs, selection, summaries
from .posterior.arguments import (
    choice,
    count,
    fraction,
    generator,
    labelled_array,
    labelled_table,
    level_of,
    level_table,
    levels_of,
    outcomes_of,
    position_of,
)
from .posterior.diagnostics import (
    Diagnostics,
    diagnostics_table,
    problem_lines,
    warn_if_unreliable,
    with_rare_edges,
)
from .posterior.directions import direction_table
from .posterior.level import Level
from .posterior.quantiles import pointwise_log_likelihood
from .posterior.strengths import Cohort, cohort_of, newcomers
from .posterior.traces import datatree
from .simulation import prediction
from .simulation.counterfactuals import counterfactuals
from .simulation.effects import effects
from .simulation.forecasts import Forecaster
from .simulation.history import history_of
from .simulation.residuals import Residuals
from .simulation.root_causes import root_causes
from .simulation.rows import rows_asked
from .simulation.samples import samples
from .simulation.set_values import held_values, refuse_earlier_rows, seen_values, settings_compared
from .storage.fits import read_result, write_result

_EDGE = ("parent", "child")
_DEFAULT_FDR = 0.1


class _ReadOnly(dict[str, Any]):
    """Unlike a MappingProxyType, it can be pickled and copied."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("The settings of a fit cannot be changed. Work on dict(fit.settings).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


class Fit:
    """The posterior draws of a run, and the answers made from them. `fit` and `load` return one.

    Arguments that several calls share:
        tau: A fitted level or a list of them; by default all. A single level keeps its dimension.
        individuals: A label, a list of labels or a boolean mask; by default everyone.
        x: The covariates of new individuals, who then take the place of the fitted ones. A value outside
            the fitted range counts as the nearest end of that range, with a warning.
        fdr: The expected share of false claims that a selection may hold, at each level.
    """

    def __init__(self, result: Result) -> None:
        self._result = result
        self._fitted = cohort_of(result)
        self._shown: dict[int, Level] = {}
        self._edge_tables: dict[tuple[int, float], pd.DataFrame] = {}

    def __repr__(self) -> str:
        taus = self._result.settings.taus
        tau = taus[level_of(taus, None)]
        return describe(self._result, tau, self.edges(tau=tau))

    def _repr_html_(self) -> str:
        taus = self._result.settings.taus
        tau = taus[level_of(taus, None)]
        cautions = [*finding_lines(without_individuals(self._findings)), *problem_lines(self._verdicts)]
        return describe_in_html(self._result, tau, self.edges(tau=tau), cautions)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._result,)  # without the cached answers

    @property
    def settings(self) -> Mapping[str, Any]:
        """Read-only: taus, chains, warmup, draws, thin, seed, moves, backend, dtype, model and the options.

        The options are transform, interactions, lags, groups, required and hidden_factors, the last as a
        number. `interventions` and `imputed` count the cells that were set or missing, by column; the latter
        is absent if none was. Unless there are such cells, `fit(y, x, **settings)` takes them all.
        """
        settings, problem = dataclasses.asdict(self._result.settings), self._result.problem
        options = {"layer": problem.data.layer, **options_of(problem), **knowledge_of(problem)}
        return _ReadOnly({**settings, "model": problem.model, **options})

    @property
    def seed(self) -> int:
        """The seed that was used, also when none was given."""
        return self._result.settings.seed

    @property
    def y(self) -> pd.DataFrame:
        """A copy of the responses that were fitted, in the user's units and under the user's labels."""
        data = self._result.problem.data
        return pd.DataFrame(data.observed_y, data.given_individuals, data.given_responses.copy(), copy=True)

    @property
    def codes(self) -> dict[Any, list[str]]:
        """For each response that was given as labels, those that the codes 0, 1, ... stand for."""
        data = self._result.problem.data
        return {data.responses.tolist()[k]: list(labels) for k, labels in data.codes.items()}

    @property
    def x(self) -> pd.DataFrame | None:
        """The same of the covariates that were used, as numbers or categories. None if there are none."""
        data = self._result.problem.data
        x = data.x.copy() if data.missing_x is None else data.x.mask(data.missing_x)
        return x.set_axis(data.given_individuals) if x.shape[1] else None

    def edge_probability(self, *, tau: Any = None, individuals: Any = None, x: Any = None) -> xr.DataArray:
        """(tau, individual, parent, child): the posterior probability that the individual has the edge."""
        return self._individual_means("edge_probability", self._levels(tau), self._cohort(individuals, x))

    def coefficients(self, *, tau: Any = None, individuals: Any = None, x: Any = None) -> xr.DataArray:
        """(tau, individual, parent, child): the posterior mean of b, in the user's units. Off counts as 0.

        They are a function of the individual's covariates alone, so testing them against an outcome only
        tests those covariates. docs/results.md gives the right analysis.
        """
        return self._individual_means("coefficients", self._levels(tau), self._cohort(individuals, x))

    def coefficient_interval(
        self,
        parent: Any,
        child: Any,
        *,
        mass: float = 0.9,
        tau: Any = None,
        individuals: Any = None,
        x: Any = None,
    ) -> xr.Dataset:
        """One edge's b as in `coefficients`, with its interval. That says how large an absent one could be.

        Returns:
            The variables `coefficient`, `lower`, `upper` and `probability`, each (tau, individual).
        """
        result, mass = self._result, fraction(mass, "mass")
        data = result.problem.data
        j, h = (
            position_of(data.responses, parent, "parent"),
            position_of(data.given_responses, child, "child"),
        )
        levels, cohort = self._levels(tau), self._cohort(individuals, x)
        matrix, imputed = cohort.matrix(h), cohort.imputed_rows(h)
        bands = [level.band(level.edge(j, h), matrix, mass, imputed) for level in map(self._level, levels)]
        names = "coefficient", "lower", "upper", "probability"
        arrays = zip(names, np.stack(bands, axis=1), strict=True)
        dims, who = ("individual",), cohort.labels
        return xr.Dataset({name: labelled_array(result, name, a, levels, dims, who) for name, a in arrays})

    def prevalence(self, *, tau: Any = None, individuals: Any = None, x: Any = None) -> xr.DataArray:
        """(tau, parent, child): the posterior mean share of individuals who have the edge."""
        levels, cohort = self._levels(tau), None if individuals is x is None else self._cohort(individuals, x)
        values = [self._level(level).prevalence(cohort) for level in levels]
        return labelled_array(self._result, "prevalence", np.array(values), levels, _EDGE)

    def covariate_probability(
        self, *, tau: Any = None, effect: str = "any", measure: str = "variation"
    ) -> xr.DataArray:
        """(tau, parent, child, covariate): whether the edge depends on the covariate; NaN if it cannot.

        Args:
            effect: "any", or only the covariate's "linear" or "nonlinear" part.
            measure: "variation" is the probability that the edge is on, times that of its varying with the
                covariate by the tests of `covariate_effects`. "paper" is the paper's score
                1 - 1 / (1 + T^2 L^2), which is near 0.5 without any evidence.
        """
        levels = self._levels(tau)
        effect = choice(effect, "effect", covariates.EFFECTS)
        measure = choice(measure, "measure", covariates.MEASURES)
        values = covariates.covariate_probability(self._evidence, levels, effect, measure)
        answer = labelled_array(self._result, "covariate_probability", values, levels, (*_EDGE, "covariate"))
        data = self._result.problem.data
        if (given := data.given_covariates) is None:
            return answer
        pairs = with_pair_labels(data.x.columns, data.shaping.pairs)[data.x.shape[1] :]
        return answer.reindex(covariate=(given.append(pairs) if len(pairs) else given).rename("covariate"))

    def edges(self, fdr: float = 0.1, *, tau: Any = None) -> pd.DataFrame:
        """The selected pairs of each level, surest first. Every number is for the arrow as shown.

        Columns, after `tau`, `parent` and `child`:
            probability: That the pair is joined, either way and for anyone. `fdr` applies to it.
            direction_probability: That it points this way, given that it is joined.
            prevalence: The mean share of individuals who have the edge.
            strength: The mean slope where the edge is on, in the user's units.
            direction_open: True unless the direction is settled. Read an open arrow as undirected.
            direction_low: A lower bound on `direction_probability` under reweighting of the rows; for a
                model without a guide, with each chain counting as one vote.
            q_value: The expected share of false pairs among those at least as probable.
            reason: Why the direction is open, in plain words; "" if it is settled.
            shape: How the parent acts: "line", "curve" or "spread", or several, as in "curve, spread".
            scale: On which the child follows it: "given", "log", "log1p", "rank", or if coarse "latent".
            lower, upper: A 90% interval for `strength`, from the draws with their spread corrected.
            standardized: The sd of the edge's part over the child's sd, with the sign of `strength`. It
                gives the size of a U, whose mean slope is near 0.
            varies: The probability that the strength differs between individuals, given that it is joined.
        """
        levels = self._levels(tau)
        return level_table(self._result, self._detailed_tables(levels, fdr), levels)

    def directions(self) -> pd.DataFrame:
        """A row for each related pair, most probable first.

        It holds the pairs that the scores behind the directions relate, and those of `edges()`.

        Columns, after `parent` and `child`:
            probability: That the two are related: by the scores, or at the level where that is likeliest.
            direction_probability, direction_open, reason: As in `edges`.
            shape: How the parent acts: "line", "curve" or "spread", or several, as in "curve, spread".
        """
        tables = [self._edge_table(level, _DEFAULT_FDR) for level in self._levels()]
        table = direction_table(self._result, tables).drop(columns=["levels", "prevalence"])
        return labelled_table(self._result, table)

    def individual_edges(
        self, fdr: float = 0.1, *, tau: Any = None, individuals: Any = None, x: Any = None
    ) -> pd.DataFrame:
        """Each individual's selected pairs, with `fdr` held within each individual and level.

        The columns are `tau, individual, parent, child, probability, direction_probability, strength`.
        """
        fdr, levels, cohort = fraction(fdr, "fdr"), self._levels(tau), self._cohort(individuals, x)
        tables = [selection.individual_table(self._level(level), fdr, cohort) for level in levels]
        return level_table(self._result, tables, levels, cohort.labels)

    def covariate_effects(self, fdr: float = 0.1, *, tau: Any = None, effect: str = "any") -> pd.DataFrame:
        """The covariates that the edges of `edges(fdr)` vary with, selected at the same rate.

        Columns, after `tau`, `parent`, `child` and `covariate`:
            probability: That the edge varies by the chosen `effect`, given that the pair is joined. It comes
                from the same test as `q_value`, and is at least 0.5 where that is at most 0.1.
            linear, nonlinear: The same for each part.
            paper_score: As in `covariate_probability`.
            q_value: From a test on the data. `fdr` applies to it.
        """
        fdr, levels = fraction(fdr, "fdr"), self._levels(tau)
        effect = choice(effect, "effect", covariates.EFFECTS)
        self._evidence.warn_of_lost_rows()
        tables = []
        for level, edges in self._selected(levels, fdr).items():
            table = covariates.effect_table(self._evidence, level, edges, effect)
            table = table[table["q_value"] <= fdr]
            tables.append(covariates.with_parts(self._evidence, level, table, effect))
        return level_table(self._result, tables, levels)

    def graph(
        self,
        tau: float | None = None,
        individual: Any = None,
        *,
        x: Any = None,
        fdr: float = 0.1,
        rule: str = "selected",
    ) -> nx.DiGraph:
        """An acyclic graph on all the responses, at one level: by default the one nearest the median.

        The aggregate holds the rows of `edges(fdr)`, with their columns as attributes. Without a common
        order they can form a cycle, whose least sure edge is left out. An individual's edges have the
        attributes `probability`, `strength`, `direction_open` and `reason`. For a new individual, give one
        row as `x`, or several and name one.

        Args:
            rule: For an individual: their "selected" edges, those of `individual_edges(fdr)`; or the "draw"
                closest to their posterior mean, as in the paper, which also holds edges by chance.
        """
        result = self._result
        level, fdr = level_of(result.settings.taus, tau), fraction(fdr, "fdr")
        rule = choice(rule, "rule", graphs.RULES)
        if individual is None and x is None:
            table = graphs.acyclic_part(result, self._detailed_tables([level], fdr)[0])
        else:
            table = graphs.individual_graph(self._level(level), self._one(individual, x), fdr, rule)
        return graphs.as_graph(result.problem.data.responses, table, result.settings.taus[level])

    def shared_edges(self, *, share: float = 0.5, levels: int | None = None) -> pd.DataFrame:
        """The edges whose prevalence reaches `share` at `levels` levels or more: by default, over half.

        The columns are `parent, child, levels, taus` and the mean `prevalence` over all levels. Under the
        default model, `direction_open` and `reason` follow.
        """
        fitted = len(self._result.settings.taus)
        levels = fitted // 2 + 1 if levels is None else count(levels, "levels", fitted)
        table = graphs.shared_table(self._every_level, fraction(share, "share"), levels)
        return labelled_table(self._result, table)

    def hubs(self, fdr: float = 0.1, *, tau: Any = None) -> pd.DataFrame:
        """Each response's degrees among each level's `edges(fdr)`, the best connected first.

        The columns are `tau, response, in_degree, in_rank, out_degree, out_rank` and `open_degree`. An edge
        whose direction is open counts in the last alone, so the three degrees add up to all its edges.
        """
        levels, p = self._levels(tau), len(self._result.levels.edges)
        tables = [graphs.hub_table(p, self._edge_table(level, fdr)) for level in levels]
        return level_table(self._result, tables, levels)

    def compare_groups(
        self, first: Any, second: Any, *, tau: Any = None, quantity: str = "coefficient", mass: float = 0.9
    ) -> pd.DataFrame:
        """How each edge differs between two groups of fitted individuals, each given as labels or a mask.

        Args:
            quantity: The group's mean "coefficient", or the edge's "prevalence" in it.

        Returns:
            For every edge that is likelier than not: `tau, parent, child`, the means `first` and `second`,
            their `difference` with its interval `lower, upper`, the `probability` that it has this sign, and
            a `q_value`, which alone allows for the many edges. Where that and the interval disagree, `reason`
            says why. Coefficients come from the refit that tests them, and prevalences from the draws.
        """
        result, levels, mass = self._result, self._levels(tau), fraction(mass, "mass")
        quantity = choice(quantity, "quantity", contrasts.QUANTITIES)
        one = cohort_of(result, first, name="first")
        other = cohort_of(result, second, name="second")
        self._evidence.warn_of_lost_rows()
        tables = contrasts.group_tables(self._evidence, levels, (one, other), quantity, mass)
        return level_table(result, tables, levels)

    def compare_levels(
        self,
        first: float,
        second: float,
        *,
        individuals: Any = None,
        quantity: str = "coefficient",
        mass: float = 0.9,
    ) -> pd.DataFrame:
        """How each edge differs between two levels. Otherwise as `compare_groups`, without `tau`.

        `q_value` tests on the child's scale, so a line in logs differs in the user's units but not by it.
        """
        result, mass = self._result, fraction(mass, "mass")
        quantity = choice(quantity, "quantity", contrasts.QUANTITIES)
        levels, cohort = self._levels([first, second]), self._cohort(individuals)
        self._evidence.warn_of_lost_rows()
        return labelled_table(result, contrasts.levels_table(self._evidence, levels, cohort, quantity, mass))

    def subtypes(self, k: int | None = None) -> pd.Series:
        """A label for each individual, from the edges that vary: 0 for the largest subtype, and so on.

        There are `k` subtypes, by default as many as separate best; but one if no edge surely varies.
        """
        k = None if k is None else count(k, "k", len(self._fitted))
        self._evidence.warn_of_lost_rows()
        strengths = subtypes.varying_strengths(self._evidence, self._selected(self._levels()))
        labels = subtypes.clusters(strengths, k)
        if k is not None and labels.max() + 1 < k:
            warn(f"The graphs differ too little for {k} subtypes, so there are only {labels.max() + 1}.")
        return pd.Series(labels, self._result.problem.data.given_individuals, name="subtype")

    def order(self) -> list[Any]:
        """The responses, causes first, as the arrows are shown. Beyond the settled ones it is a guess."""
        responses = self._result.problem.data.given_responses
        return responses[self._order[self._order < len(responses)]].tolist()

    def predict(self, y: Any = None, x: Any = None, *, rearrange: bool = True) -> xr.DataArray:
        """(tau, individual, child): each response's quantiles, given the responses before it in `order()`.

        Args:
            y, x: The responses and covariates of new individuals; by default the fitted ones. A response
                that is missing, a code or wild acts by a plausible value. Under `lags` the first rows of a
                series serve only as the others' past.
            rearrange: Sort each individual's quantiles over the levels, so that they do not cross.
        """
        _, parents, cohort = self._observations(y, x)
        values = self._predictor.quantiles(parents, cohort, rearrange=rearrange)
        dims = "individual", "child"
        return labelled_array(self._result, "prediction", values, self._levels(), dims, cohort.labels)

    def check_loss(self, y: Any = None, x: Any = None, *, rearrange: bool = True) -> xr.DataArray:
        """(tau, child): the mean check loss of `predict` over the observed values. Lower is better.

        Losses of two fits can be compared only under one order: fit the second with `order=first.order()`.
        """
        responses, parents, cohort = self._observations(y, x)
        predicted = self._predictor.quantiles(parents, cohort, rearrange=rearrange)
        values = prediction.check_loss(self._result.settings.taus, responses, predicted)
        return labelled_array(self._result, "check_loss", values, self._levels(), ("child",))

    def assumptions(self) -> pd.DataFrame:
        """A row for each way in which the data depart from the plain model.

        An empty table rules out only what docs/checking.md lists.

        Columns, after `check`, `subject` (the columns concerned) and `finding`:
            action: What the fit did about it, or "".
            remedy: What is left to you, or "". Only such a row gives a warning.
        """
        return self._findings.drop(columns="anonymous")

    def sample(
        self,
        size: int,
        *,
        do: Any = None,
        given: Any = None,
        x: Any = None,
        individuals: Any = None,
        seed: Any = None,
    ) -> xr.DataArray:
        """(sample, individual, response): all responses drawn jointly, given each individual's covariates.

        Each sample comes from one posterior draw, with the arrows as shown.

        Args:
            do: {response: value} to hold fixed. A value is a number, or one for each individual.
            given: The same for values that were seen. They tell of their causes too, whichever way the
                arrows point.
            seed: A whole number or a NumPy Generator. Without `given`, the same seed gives the same noise,
                whatever `do` is.
        """
        result, size, rng = self._result, count(size, "size"), generator(seed)
        cohort = self._cohort(individuals, x)
        held = held_values(result, do, cohort)
        seen = seen_values(result, given, cohort, held)
        values = samples(result, self._fitted, cohort, size, held, seen, rng)
        return self._by_response(values, sample=np.arange(size), individual=cohort.labels)

    def counterfactual(self, do: Any, *, y: Any = None, x: Any = None, individuals: Any = None) -> xr.Dataset:
        """What each individual's own responses would have been, had some been set. Each keeps its level.

        Args:
            do: As in `sample`.
            y, x: The responses and covariates of new individuals; by default the fitted ones. A response
                that is missing, a code or wild takes plausible values.

        Returns:
            The posterior median `value` for the arrows as shown, and its 90% interval `lower`, `upper`, which
            spans both ways of an open arrow. Each is (individual, response).
        """
        result, rows = self._result, rows_asked(self._result, y, x, individuals)
        if not (held := held_values(result, do, rows.cohort)):
            raise InputError("do sets nothing. Name a response, as in do={response: value}.")
        refuse_earlier_rows(result, held, "To follow it through the later rows, use forecast(do=) or effect.")
        if rows.new:
            warn_of_wild(result.problem.data, rows.wild[:, : rows.given.shape[1]])
        values = counterfactuals(self._every_level, rows, held)
        arrays = (self._by_response(part, individual=rows.cohort.labels) for part in values)
        return xr.Dataset(dict(zip(("value", "lower", "upper"), arrays, strict=True)))

    def root_causes(self, y: Any = None, x: Any = None, *, individuals: Any = None) -> pd.DataFrame:
        """Each individual's responses, ranked by how abnormal each is given its parents.

        `y` and `x` are as in `counterfactual`. A value that is missing or was set has no row.

        Columns, after `individual` and `response`:
            level: The quantile level at which the value lies, given its parents, covariates and any factors.
            q_value: From both tails. The false discovery rate holds within each individual.
            open: Whether an open arrow joins the response, so that the cause may lie at its other end.
        """
        rows = rows_asked(self._result, y, x, individuals, extended=True)
        table = root_causes(self._residuals, self._every_level, rows)
        return labelled_table(self._result, table, rows.cohort.labels)

    def forecast(
        self, steps: int, *, size: int = 1000, y: Any = None, x: Any = None, do: Any = None, seed: Any = None
    ) -> xr.DataArray:
        """(sample, step, response) under `lags`: paths from a series' last rows. Steps count from 1.

        Args:
            y: The series so far; by default the fitted one. Its last 200 rows tell of the volatility.
            x: The covariates of the steps, or one row for them all; or those of the rows of `y`, followed by
                any steps'. The last ones that are known hold from then on.
            do: {response: value} to set in the first step. Less the paths without it, under the same
                `seed`, that is an impulse response.
        """
        result, steps, size, rng = self._result, count(steps, "steps"), count(size, "size"), generator(seed)
        history = history_of(result, self._fitted, y, x, steps)
        held = held_values(result, do, Cohort(result.problem.design, history.future.x, slice(1)))
        refuse_earlier_rows(result, held, "Here do sets the first step. To start from another past, give y.")
        values = self._forecaster.paths(history, steps, size, held, rng)
        return self._by_response(values, sample=np.arange(size), step=np.arange(1, steps + 1))

    def effect(
        self,
        cause: Any,
        outcome: Any = None,
        *,
        low: Any = None,
        high: Any = None,
        tau: Any = None,
        x: Any = None,
        individuals: Any = None,
        average: bool = False,
    ) -> xr.Dataset:
        """The outcome's quantile with the cause set to `high`, less that with `low`, over all paths.

        Args:
            outcome: A response. A list of them, or by default all the others, adds the dimension `outcome`.
            low, high: A number, or one for each individual. By default the cause's quartiles,
                or its values if it has only two.
            average: Give the mean over the individuals, with its own interval, in place of that dimension.

        Returns:
            The posterior mean `effect` for the arrows as shown, its 90% interval `lower`, `upper`, and
            `open`: whether it rests on an open arrow. The interval then spans both ways. Where no path is
            found, it says how large the effect could still be. Each is (tau, individual).
        """
        result, data = self._result, self._result.problem.data
        source, labels = position_of(data.responses, cause, "cause"), data.given_responses
        outcomes, several = outcomes_of(labels, outcome, source)
        if not isinstance(average, bool | np.bool_):
            raise InputError(f"average={average!r}: give True or False.")
        levels, cohort, average = self._levels(tau), self._cohort(individuals, x), bool(average)
        settings = settings_compared(result, source, low, high, cohort)
        values, is_open = effects(self._every_level, levels, cohort, source, outcomes, settings, average)
        dims = "tau", "individual", "outcome"
        arrays = zip(("effect", "lower", "upper", "open"), [*values, is_open], strict=True)
        coords = {"tau": np.take(result.settings.taus, levels), "outcome": labels[outcomes].to_numpy()}
        coords |= {} if average else {"individual": cohort.labels.to_numpy(copy=True)}
        answer = xr.Dataset({name: (dims, array) for name, array in arrays}, coords)
        return answer.squeeze(["individual"] * average + ["outcome"] * (not several), drop=True)

    def diagnostics(self) -> pd.DataFrame:
        """A row for each level, to judge the chains by.

        It begins with the verdict `reliable`, the `problem` and its remedy where that is False, and the
        statistics that decide it. Only those are printed. It speaks only of the sampler:
        `assumptions()` checks whether the model suits the data. docs/checking.md explains both.
        """
        return Diagnostics(self._diagnostics.copy())

    def to_datatree(self, *, tau: Any = None, log_likelihood: bool = False) -> xr.DataTree:
        """The traces, for ArviZ, in the groups `posterior`, `guide`, `moves` and `observed_data`.

        `posterior` holds `loss` and `scale` (chain, draw, tau, child), `edge_count` (chain, draw, tau), and
        `theta_mean` and `theta_sd` (chain, draw, tau, edge) for the edges that are ever on, less the rarest
        in a large fit: theta's mean and sd over the individuals, or 0 when off. All in the user's units.
        `guide` holds `loss`, `edge_count` and `edge_on` (1 or 0) of the graphs that the order chains visited.

        Args:
            log_likelihood: Add that group, with `y` (chain, draw, tau, individual): each individual's term
                of the working likelihood, power included. docs/tools.md says what it can compare.
        """
        result, levels = self._result, self._levels(tau)
        terms = pointwise_log_likelihood(result, levels, self._fitted) if log_likelihood else None
        tree = datatree(result, self._fitted).isel(tau=levels)
        return tree if terms is None else tree.assign(log_likelihood=xr.DataTree(terms))

    def to_arviz(self, *, tau: Any = None, log_likelihood: bool = False) -> Any:
        """`to_datatree` as the installed ArviZ takes it: an InferenceData before 1.0, and then the tree."""
        arviz = require("arviz", "arviz")
        tree = self.to_datatree(tau=tau, log_likelihood=log_likelihood)
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def extend(self, draws: int, *, device: Any = "auto", progress: bool = True) -> "Fit":
        """A new fit with `draws` more draws in each chain. The order stays."""
        from .runtime.machine import extend  # with torch and numba, which reading a fit does not need

        longer = Fit(extend(self._result, count(draws, "draws"), device=device, progress=progress))
        if longer._result.settings.draws == self._result.settings.draws + draws:  # not after Ctrl-C
            warn_if_unreliable(longer._verdicts)
        return longer

    def export(self, path: PathLike, *, tau: Any = None, individual: Any = None, fdr: float = 0.1) -> None:
        """Write `graph()` to a .graphml file, or `edges()` (`individual_edges()` for one) to a .csv.

        With a list of levels, or `tau="all"`, a .graphml file holds each level's edges side by side.
        """
        result = self._result
        suffix, every = as_path(path).suffix.lower(), isinstance(tau, str) and tau == "all"
        tau = None if every else tau
        taus = [result.settings.taus[level] for level in self._levels(tau)]
        if suffix == ".graphml" and (every or (tau is not None and len(taus) > 1)):
            write_graphml(overlaid(result, [self.graph(t, individual, fdr=fdr) for t in taus]), path)
        elif suffix == ".graphml":
            write_graphml(self.graph(tau, individual, fdr=fdr), path)
        elif suffix != ".csv":
            raise InputError(f"Cannot export to {path}. End the name with .csv or .graphml, or use save().")
        elif individual is None:
            write_csv(self.edges(fdr, tau=tau), path)
        else:
            write_csv(self.individual_edges(fdr, tau=tau, individuals=individual), path)

    def save(self, path: PathLike) -> None:
        """Write the whole fit, the data included, to one netCDF file. A failed write leaves the old file."""
        write_result(self._result, path)

    @cached_property
    def _findings(self) -> pd.DataFrame:
        return findings_table(self._result.problem)

    @cached_property
    def _predictor(self) -> prediction.Predictor:
        return prediction.Predictor(self._result, self._order)

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._result, self._fitted)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self._residuals)

    @cached_property
    def _verdicts(self) -> pd.DataFrame:
        return diagnostics_table(self._result, self._fitted)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return with_rare_edges(self._verdicts, self._result, self._fitted)

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._every_level)

    @cached_property
    def _order(self) -> np.ndarray:
        return graphs.consensus_order(self._result, map(self._level, self._levels()))

    @property
    def _every_level(self) -> list[Level]:
        return [*map(self._level, self._levels())]

    def _levels(self, tau: Any = None) -> list[int]:
        return levels_of(self._result.settings.taus, tau)

    def _level(self, number: int) -> Level:
        if number not in self._shown:
            self._shown[number] = Level(self._result, number, self._fitted)
        return self._shown[number]

    def _cohort(self, individuals: Any = None, x: Any = None) -> Cohort:
        if individuals is None and x is None:
            return self._fitted
        return cohort_of(self._result, individuals, x)

    def _one(self, individual: Any, x: Any) -> Cohort:
        cohort = cohort_of(self._result, individual, x, "individual")
        if len(cohort) != 1:
            raise InputError(f"A graph is of one individual, not {len(cohort)}. Name one as individual=.")
        return cohort

    def _individual_means(self, name: str, levels: list[int], cohort: Cohort) -> xr.DataArray:
        edges = [self._level(level).edges() for level in levels]
        values = summaries.individual_means(self._result, edges, cohort, of_b=name == "coefficients")
        return labelled_array(self._result, name, values, levels, ("individual", *_EDGE), cohort.labels)

    def _by_response(self, values: np.ndarray, **axes: Any) -> xr.DataArray:
        axes["response"] = self._result.problem.data.given_responses
        labels = [pd.Index(axis).to_numpy(copy=True) for axis in axes.values()]
        return xr.DataArray(values, labels, list(axes), "value")

    def _observations(self, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray, Cohort]:
        """The responses in the user's units, the same as `Dataset.whole_y`, and whose they are."""
        problem, order = self._result.problem, self._order
        if y is None and x is None:
            return *fitted_rows(problem, order), self._fitted
        if y is None:
            raise InputError("A response is predicted from its parents: give the new individuals' y too.")
        responses, parents, table = new_rows(problem, y, x, order)
        return responses, parents, newcomers(problem, table)

    def _edge_table(self, level: int, fdr: float) -> pd.DataFrame:
        key = level, fraction(fdr, "fdr")
        if key not in self._edge_tables:
            self._edge_tables[key] = selection.edge_table(self._level(level), key[1])
        return self._edge_tables[key]

    def _selected(self, levels: list[int], fdr: float = _DEFAULT_FDR) -> dict[int, pd.DataFrame]:
        return {level: self._edge_table(level, fdr) for level in levels}

    def _detailed_tables(self, levels: list[int], fdr: float) -> list[pd.DataFrame]:
        """The edge tables with the columns that rest on tests."""
        tables = self._selected(levels, fdr).items()
        return [table.assign(varies=self._evidence.varies(level, table)) for level, table in tables]


def compare(first: Fit, second: Fit, *, mass: float = 0.9) -> pd.DataFrame:
    """How the edges differ between two fits of different individuals, at each level that both have.

    Returns:
        For every pair that either fit finds likelier than not, the columns of `Fit.compare_groups`. `first`
        and `second` are the cohorts' mean slopes on the same parents, scale and shapes, over the rows of
        both.
    """
    for name, fit in (("first", first), ("second", second)):
        if not isinstance(fit, Fit):
            raise InputError(f"{name} is a {type(fit).__name__}. Give a Fit, as `fit` or `load` returns it.")
        fit._evidence.warn_of_lost_rows()
    return cohorts.cohort_table(first._evidence, second._evidence, fraction(mass, "mass"))


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one."""
    return Fit(read_result(path))

"""A fit's methods, as a paragraph for a paper."""

import dataclasses
import itertools
import platform
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np

from .._answers import Fit
from .._version import VERSION
from ..guide.orders import SETTLED
from ..model.settings import Model
from ..posterior.directions import scale_word
from .grid import response_grid
from .labels import counted

_NAMED = 6  # a longer list is counted
_LIBRARIES = {"torch": "PyTorch", "numba": "Numba", "numpy": "NumPy", "scipy": "SciPy"}
_SCALES = {"log": "the logarithm", "log1p": "the logarithm of one plus the value", "rank": "normal scores"}
# The checks whose names say too little outside their table.
_CONCERNS = {
    "far group": "a group of rows far from the rest",
    "copy": "responses that nearly copy each other",
    "sum": "responses with a fixed sum",
    "common factor": "a hidden common factor",
    "long tail": "responses with very long tails",
    "floor": "values piled at a limit",
    "few values": "responses with few distinct values",
}


def methods(fit: Fit, fdr: float) -> str:
    """The report's paragraph on methods. It names no individual."""
    parts = _design(fit), _options(fit), _shapes(fit), _knowledge(fit), _sampling(fit), _inference(fit, fdr)
    return " ".join([*itertools.chain(*parts), _software()])


def _listed(items: Sequence[Any]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def _named(labels: Sequence[Any], noun: str) -> str:
    return _listed(labels) if len(labels) <= _NAMED else counted(len(labels), noun)


def _design(fit: Fit) -> Iterator[str]:
    problem, taus = fit._result.problem, fit.settings["taus"]
    data, (n, p) = problem.data, problem.data.given_y.shape
    yield (
        f"We estimated quantile directed acyclic graphs of {p} responses in {n:,} individuals with the qDAGx "
        "model (Sagar, Ni, Baladandayuthapani and Bhadra, arXiv:2210.08096), "
        f"at the quantile level{'s' * (len(taus) > 1)} {_listed([f'{tau:g}' for tau in taus])}."
    )
    if used := sorted({k for columns in data.covariates_of for k in columns}):
        counts = sorted({len(columns) for columns in data.covariates_of[:p]})
        span = counts[0] if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        each = f" ({span} for each response)" * (counts != [len(used)])
        covariates = _named(data.x.columns[used].tolist(), "covariate")
        yield f"The strength of an edge could vary with {covariates}{each}."
    else:
        yield "Each edge had one strength for all individuals."
    if data.adjust_for:
        names = data.x.columns[list(data.adjust_for)].tolist()
        yield f"Each response was adjusted for {_named(names, 'further covariate')}."
    name, base = min(
        (("the software's default", Model()), ("the original paper's", Model.paper())),
        key=lambda choice: len(_changes(problem.model, choice[1])),
    )
    changes = _changes(problem.model, base)
    yield f"We used {name} likelihood and priors{f', except for {_listed(changes)}' if changes else ''}."


def _changes(model: Model, base: Model) -> list[str]:
    return [
        f"{name}={value}" for name, value in dataclasses.asdict(model).items() if value != getattr(base, name)
    ]


def _options(fit: Fit) -> Iterator[str]:
    settings = fit.settings
    if isinstance(transform := settings["transform"], str):
        yield f"All responses were transformed to {_SCALES[transform]}, and strengths are on that scale."
    elif transform:
        uses = [
            f"{_SCALES[scale]} for {_named([k for k in transform if transform[k] == scale], 'response')}"
            for scale in dict.fromkeys(transform.values())
        ]
        yield f"We used {'; '.join(uses)}. Strengths are on those scales."
    data = fit._result.problem.data
    p = len(data.given_responses)
    if data.incomplete:
        masks = None if data.missing_y is None else data.missing_y[:, :p], data.missing_x
        cells = sum(int(mask.sum()) for mask in masks if mask is not None)
        yield f"We imputed {counted(cells, 'missing value')}, afresh for each chain."
    if data.intervened is not None:
        yield (
            f"{counted(int(data.intervened[:, :p].sum()), 'value')} set by intervention acted as parents, "
            "but were left out of their own response's likelihood."
        )
    if data.shaping.has_stray_shifts:
        yield "We took out each condition's mean, since the conditions differed beyond their targets."
    if wild := len(fit._result.problem.stand_ins.rows):
        yield (
            f"We treated {counted(wild, 'wild value')} of the responses as missing, and imputed each once "
            "from the individual's other responses."
        )
    if pairs := [f"{first} with {second}" for first, second in settings["interactions"] or ()]:
        yield f"We allowed for the interaction of {_named(pairs, 'covariate pair')}."
    if lags := settings["lags"]:
        yield f"The rows were a time series, and parents could lie up to {counted(lags, 'row')} back."
    if (codes := data.group_codes) is not None and (count := codes.max() + 1) < len(codes):
        yield f"A random-effects transformation allowed for dependence within {count:,} groups."
    elif data.shaping.groups and data.shaping.groups.labels.dropna().has_duplicates:
        yield "Each group was fitted as one row, the median of its replicates."
    if fit._result.problem.shapes.dependent and fit._result.problem.dependence.drifts:
        yield "Neighbouring rows were alike, so we took out the part of the noise that they predicted."
    if factors := settings["hidden_factors"]:
        yield f"We adjusted for {counted(factors, 'hidden factor')}, estimated beside a sparse graph."


def codings(fit: Fit) -> Iterator[str]:
    """How each response of labels was coded. Labels are named only if enough individuals have each."""
    data = fit._result.problem.data
    for k, labels in data.codes.items():
        if len(response_grid(fit._result, k).values) == len(labels):
            codes = _listed([f"{code} for {label}" for code, label in enumerate(labels)])
        else:
            codes = f"0 to {len(labels) - 1}"
        yield f"The response {data.responses[k]} was coded as {codes}."


def _shapes(fit: Fit) -> Iterator[str]:
    problem = fit._result.problem
    responses, links = problem.data.given_responses, problem.shapes.links
    if len(problem.data.codes) <= _NAMED:
        yield from codings(fit)
    else:
        yield f"The labels of {counted(len(problem.data.codes), 'response')} were coded as whole numbers."
    if not (links or problem.shapes.curves or (problem.model.shapes and problem.guided)):
        yield "Each edge was linear in its parent."
        return
    yield (
        "An edge was linear in its parent unless the data clearly favoured a natural spline, which could act "
        "on the child's location or its spread. Shapes were fixed before the levels were sampled, and varied "
        "between the chains by their estimation error."
    )
    chosen: dict[str, list[Any]] = {}
    for k in sorted(k for k in links if k < len(responses)):
        chosen.setdefault(scale_word(problem, k), []).append(responses[k])
    if latent := chosen.pop("latent", None):
        yield (
            f"Coarse values of {_named(latent, 'response')} (few distinct values, or a pile at a limit) were "
            "taken as intervals on a latent normal scale."
        )
    if uses := [f"{_SCALES[scale]} for {_named(names, 'response')}" for scale, names in chosen.items()]:
        yield f"The fit chose as scales {'; '.join(uses)}. Their strengths were converted to the given units."


def _knowledge(fit: Fit) -> Iterator[str]:
    constraints = fit._result.problem.constraints
    p = fit._result.problem.data.given_y.shape[1]
    arcs, allowed = constraints.arcs[:p, :p], constraints.allowed[:p, :p]
    if constraints.ordered:
        yield "The causal order of the responses was given."
    elif arcs.any():
        yield f"Prior knowledge fixed the order of {counted(arcs.sum(), 'pair')} of responses."
    if required := int(constraints.always_on.sum()):
        yield f"We required {counted(required, 'edge')} beforehand."
    possible = ~arcs.T & ~np.eye(p, dtype=bool) & ~fit._result.problem.data.set_for_all[:p]
    if forbidden := int((~allowed & possible).sum()):
        yield f"We ruled out {counted(forbidden, 'edge')} beforehand."


def _sampling(fit: Fit) -> Iterator[str]:
    settings, checks = fit.settings, fit.diagnostics()
    thinned = f", one every {settings['thin']} sweeps" * (settings["thin"] > 1)
    yield (
        f"At each level we ran {counted(settings['chains'], 'Markov chain')}, each with "
        f"{counted(settings['warmup'], 'warm-up sweep')} and {counted(settings['draws'], 'kept draw')}"
        f"{thinned} (seed {settings['seed']}; {settings['moves']} moves, "
        f"{settings['backend']} backend, {settings['dtype']})."
    )
    rhat, size = checks["rhat_median"].max(), checks["ess_median"].min()
    figures = [f"a level's median R-hat was {rhat:.2f}", f"its median effective sample size {size:,.0f}"]
    if np.isfinite(agreement := checks["pair_agreement"].min()):
        figures.append(f"the correlation between the edges of two halves of its chains {agreement:.2f}")
    if failed := [f"{tau:g}" for tau in checks.loc[~checks["reliable"], "tau"]]:
        verdict = f"did not pass the convergence checks at τ = {_listed(failed)}"
    else:
        verdict = "passed the convergence checks"
    yield f"The chains {verdict}{f' (at worst, {_listed(figures)})' * bool(np.isfinite(rhat + size))}."


def _inference(fit: Fit, fdr: float) -> Iterator[str]:
    result = fit._result
    yield f"Edges were selected at a Bayesian false discovery rate of {100 * fdr:g}% at each level."
    if not result.problem.constraints.ordered:
        source, check = "the chains' votes", "enough chains agreed on it"
        if result.orders is not None:
            source = "a posterior over causal orders"
            check = "it withstood a Bayesian bootstrap of the individuals and a second kind of score"
        yield (
            f"Directions came from {source}. A direction was called settled if its probability was at least "
            f"{SETTLED} and {check}; other edges are shown undirected."
        )
    subjects = ["with a covariate"] * any(result.problem.data.covariates_of)
    subjects += ["between the lowest and the highest level"] * (len(result.settings.taus) > 1)
    yield (
        "Strengths are posterior means of the slope, averaged over the individuals. Their 90% intervals came "
        "from the draws, with their spread corrected for the working likelihood (Yang, Wang and He, 2016)."
    )
    if subjects:
        yield (
            f"Whether a strength changed {' or '.join(subjects)} was tested by score or Wald tests in such "
            "regressions, with weighted Benjamini-Hochberg q-values."
        )
    if checks := fit.assumptions().query("remedy != ''")["check"].unique().tolist():
        concerns = _listed([_CONCERNS.get(check, check) for check in checks])
        yield f"Checks of the data against the model found signs of {concerns}."
    yield "A causal reading assumes no unmeasured common causes and no feedback."


def _software() -> str:
    """A sentence with the versions, from the packages' metadata, since importing torch takes seconds."""
    versions = [f"Python {platform.python_version()}"]
    for package, name in _LIBRARIES.items():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(package)}")
    return f"We used qdagx_torch {VERSION}, with {_listed(versions)}."

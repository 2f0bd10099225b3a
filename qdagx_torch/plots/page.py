"""The report: one HTML file that needs no network."""

import importlib.resources
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from .._answers import Fit
from .._errors import InputError
from .._files import PathLike, as_path, replacing
from ..inference.assumptions import headline, summary, without_individuals
from ..posterior.arguments import fraction, level_of, positions_of
from .arguments import check_comparison, result_of
from .edge_views import variation_at
from .grid import FEWEST
from .methods import methods
from .page_data import MOST_CURVES, page_data
from .page_tables import covariate_rows, difference_rows, level_rows, main_edges, open_arrows
from .scene import lagged_copies
from .style import node_looks

_MOST_ROWS = 500  # of a table
_FINDINGS = 10  # of each check
_SCRIPTS = "charts", "tables", "network", "covariates", "report"


def report(
    fit: Fit,
    path: PathLike,
    *,
    fdr: float = 0.1,
    groups: Any = None,
    individuals: Any = None,
    comparisons: Any = None,
) -> Path:
    """Write the interactive report, and return its path. Unless asked to, it holds nothing of any individual.

    The page says what was too much to include.

    Args:
        fdr: As in `fit.edges`.
        groups: {response: group}, such as pathways, for the nodes' colours and shapes.
        individuals: Labels, a mask or "all": those whose labels, covariates and graphs go into the page.
        comparisons: {title: table}, from `fit.compare_groups`, `fit.compare_levels` or `qd.compare`.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    dataset = result.problem.data
    looks, (n, p) = node_looks(dataset.responses, groups, lagged_copies([fit])), dataset.given_y.shape
    everyone, wanted = isinstance(individuals, str) and individuals == "all", np.arange(0)
    if everyone:
        wanted = np.arange(n)
    elif individuals is not None:
        wanted = positions_of(dataset.individuals, individuals, "individuals", dataset)
    fewest = 1 if everyone else FEWEST
    given = _comparisons(comparisons)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["number"] = lambda value, digits: f"{value:.{digits}f}" if value == value else "n/a"
    environment.filters["short"] = lambda value: "n/a" if value is None else f"{value:.3g}"
    environment.filters["q"] = lambda value: "< 0.001" if value < 0.001 else f"{value:.2g}"
    with replacing(path) as stream:  # first, so that a bad path is refused before the work
        tests = [variation_at(fit, level, fdr) for level in fit._levels()]
        data, diagnostics = page_data(fit, fdr, looks, wanted, tests, fewest), fit.diagnostics()
        main = main_edges(fit, data)
        doubts = diagnostics[~diagnostics["reliable"]].groupby("problem", sort=False)["tau"]
        page = environment.from_string(_asset("report.html")).render(
            data=data,
            sizes=(n, p, dataset.x.shape[1]),
            fdr=fdr,
            settings=fit.settings,
            middle=level_of(result.settings.taus, None),
            findings_title=headline(fit._findings),
            findings=summary(fit._findings if everyone else without_individuals(fit._findings), _FINDINGS),
            everyone=everyone,
            fewest=fewest,
            diagnostics=diagnostics.to_dict("records"),
            problems=[(problem, taus.tolist()) for problem, taus in doubts],
            most=_MOST_ROWS,
            main=[*main.values()],
            can_vary=any(dataset.covariates_of),
            varying=covariate_rows(fit, tests, fdr, main),
            tails=level_rows(fit, fdr, main),
            further={title: difference_rows(fit, table, fdr, main) for title, table in given.items()},
            doubts=open_arrows(main),
            methods=methods(fit, fdr),
            wanted=len(wanted),
            most_curves=MOST_CURVES,
            style=_asset("report.css"),
            scripts=[_asset(f"{name}.js") for name in _SCRIPTS],
        )
        stream.write(page.encode(errors="xmlcharrefreplace"))
    return as_path(path)


def _comparisons(comparisons: Any) -> Mapping[Any, Any]:
    if comparisons is not None and not isinstance(comparisons, Mapping):
        raise InputError(f"comparisons is a {type(comparisons).__name__}. Give a dict from titles to tables.")
    for title, table in (comparisons or {}).items():
        check_comparison(table, f"comparisons[{title!r}]")
    return comparisons or {}


def _asset(name: str) -> str:
    return (importlib.resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")

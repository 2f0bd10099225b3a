"""What `qdagx fit`, `qdagx demo` and `qdagx check` do."""

from argparse import Namespace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

import qdagx_torch as qd

from .._errors import InputError
from ..data.annotated import is_annotated
from ..data.cells import keys
from ..data.messages import listing
from ..data.reading import read_file, read_table
from ..model.problem import DEFAULT_CHAINS, DEFAULT_TAUS
from ..model.settings import as_model
from ..runtime.headroom import check_width
from ..runtime.job import default_lengths
from ..study.metrics import average_precision
from .arguments import EVERYONE
from .folder import RESULTS, Folder
from .messages import INTERRUPTED, end_start_up, say
from .terminal import show, show_fit

_PASSED_ON = (
    *("taus", "model", "adjust_for", "covariates_of", "missing", "chains", "warmup", "draws", "thin"),
    *("seed", "moves", "device", "backend", "dtype", "cluster", "checkpoint", "layer", "interventions"),
    *("interactions", "lags", "groups", "hidden_factors"),
)
_READING = ("transpose", "header", "id_column", "decimal", "sheet", "encoding")
_DEMO_SIZE = {"n": 250, "p": 10, "q": 2}


def run_fit(arguments: Namespace) -> int:
    size = {"taus": DEFAULT_TAUS, "chains": DEFAULT_CHAINS, **_given(arguments, ("taus", "chains"))}
    early = partial(check_width, **size, local=arguments.cluster is None)
    y = read_file(arguments.responses, early, **_given(arguments, (*_READING, "layer")))
    x_options = _given(arguments, _READING, prefix="x_")
    if x_options and arguments.covariates is None:
        raise InputError("The flags that start with --x- describe the covariates. Give --covariates too.")
    x = None if arguments.covariates is None else read_table(arguments.covariates, **x_options)
    responses = arguments.responses if is_annotated(arguments.responses) else y  # with its obs
    if arguments.obs and (x is not None or responses is y):
        raise InputError("--obs names covariates in an .h5ad file of responses, in place of --covariates.")
    _check_reported(arguments.report_individuals, y, x)
    labels = {str(label): label for label in y.columns}  # without a header they are integers

    def named(names: list[str]) -> list[Any]:
        return [labels.get(name, name) for name in names]

    by_label = {
        "order": arguments.order and named(arguments.order),
        "tiers": arguments.tier and [*map(named, arguments.tier)],
        "forbidden": arguments.forbid and [tuple(named(pair)) for pair in arguments.forbid],
        "required": arguments.require and [tuple(named(pair)) for pair in arguments.require],
        "transform": _transform(arguments.transform, y.columns),
    }
    return _run(arguments, responses, arguments.obs or x, by_label)


def _transform(flags: list[list[str]] | None, responses: pd.Index) -> Any:
    """Each response's transform. A flag that names no response applies to all that the others leave out."""
    general = [how for how, *names in flags or () if not names]
    pairs = [(name, how) for how, *names in flags or () for name in names]
    if len(general) > 1 or len(dict(pairs)) < len(pairs):
        raise InputError("--transform gives a response two transforms. Keep one.")
    return {str(label): how for label in responses for how in general} | dict(pairs)


def run_demo(arguments: Namespace) -> int:
    truth = qd.simulate(_DEMO_SIZE["n"], _DEMO_SIZE["p"], _DEMO_SIZE["q"], seed=arguments.seed)
    _check_reported(arguments.report_individuals, truth.y, None)
    return _run(arguments, truth.y, truth.x, {}, truth)


def run_check(arguments: Namespace) -> int:
    from .check import check_machine  # with torch, which the refusal of a table should not wait for

    end_start_up()
    return 0 if check_machine(arguments.device) else 1


def _given(arguments: Namespace, names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
    """The flags that were given. The others are not passed on, so that each default stands in one place."""
    return {name: value for name in names if (value := getattr(arguments, prefix + name, None)) is not None}


def _run(
    arguments: Namespace, y: Any, x: Any, by_label: dict[str, Any], truth: "qd.Simulation | None" = None
) -> int:
    """`by_label` holds the options of `fit` that name responses."""
    tables = {} if truth is None or x is None else {"responses.csv": y, "covariates.csv": x}
    folder = Folder(arguments.out, arguments.words, tables)
    options = {"checkpoint": folder.checkpoint, **_given(arguments, _PASSED_ON), **by_label}
    if options["checkpoint"] is False:
        options["checkpoint"] = None
    way_on = "Run the same command again to " + ("resume." if options["checkpoint"] else "start afresh.")
    model, moves = as_model(options.get("model", "default")), options.get("moves", "default")
    end_start_up()
    with folder.claimed(overwrite=arguments.overwrite):
        chains = options.get("chains", DEFAULT_CHAINS)
        draws = default_lengths(model, moves, chains, options["checkpoint"])["draws"]
        asked = {"chains": chains, "draws": options.get("draws", draws)}
        try:
            fit = qd.fit(y, x, progress=not arguments.quiet, **options)
        except KeyboardInterrupt:
            say(f"Interrupted before there were draws to save. {way_on}")
            return INTERRUPTED
        finished = all(fit.settings[name] == count for name, count in asked.items())
        if not finished:
            say("Writing the results so far. Ctrl-C again skips that.")
        individuals, inside = _reported(arguments.report_individuals, fit), arguments.checkpoint is None
        try:
            folder.write(fit, arguments.fdr, individuals, finished=finished, used_checkpoint=inside)
        except OSError as error:
            raise OSError(f"Could not write the results to {folder.path}: {error}. {way_on}") from None
    if not finished:
        saved = " in ".join(f"{fit.settings[name]} of {count} {name}" for name, count in asked.items())
        kept = f"The earlier results in {folder.path} are unchanged. " * (folder.destination != folder.path)
        say(f"Saved {saved} to {folder.destination}. {kept}{way_on}")
        say(_who_is_where(individuals))
        return INTERRUPTED
    show_fit(fit, arguments.fdr)
    if truth is not None:
        _show_recovery(fit, truth, arguments.fdr)
    print(f"\nWrote {', '.join((*RESULTS, *tables))} to {folder.path}")
    print(_who_is_where(individuals))
    return 0


def _check_reported(names: list[str] | None, y: pd.DataFrame, x: pd.DataFrame | None) -> None:
    """Refuse an unknown --report-individuals before the fit. An ID may be in either index or a column."""
    if names is None or names == EVERYONE:
        return
    ids = [y.index] if x is None else [y.index, x.index, *(column for _, column in x.items())]
    if unknown := set(keys(names)).difference(*map(keys, ids)):
        raise InputError(
            f"--report-individuals names {listing(sorted(unknown))}, which is no ID in the tables. "
            "Correct it, or give the flag alone for everyone."
        )


def _reported(names: list[str] | None, fit: qd.Fit) -> Any:
    """The `individuals` of `plots.report`. A name that was not fitted must not cost a run its results."""
    if names is None or names == EVERYONE:
        return names and "all"
    fitted = keys(names).isin(keys(fit._fitted.labels))
    if not fitted.all():
        say(f"warning: The report lacks {np.sum(~fitted)} of --report-individuals, who were not fitted.")
    return list(compress(names, fitted)) or None


def _who_is_where(individuals: Any) -> str:
    if individuals is None:
        return "fit.nc holds the data, with the IDs. The report, edges.csv and directions.csv name nobody."
    return "fit.nc holds the data, and report.html holds individuals' IDs, covariates and graphs."


def _show_recovery(fit: qd.Fit, truth: "qd.Simulation", fdr: float) -> None:
    rows = []
    for tau in fit.settings["taus"]:
        present = truth.coefficients(tau)[0] != 0
        true, edges = present.any("individual").to_pandas(), fit.edges(fdr, tau=tau)
        pairs = list(zip(edges["parent"], edges["child"], strict=True))
        right = np.array([true.at[parent, child] for parent, child in pairs], dtype=bool)
        turned = np.array([true.at[child, parent] for parent, child in pairs], dtype=bool)
        is_open = edges["direction_open"].to_numpy()
        rows.append(
            {
                "tau": tau,
                "average_precision": average_precision(present, fit.edge_probability(tau=tau)[0]),
                "by_chance": float(present.sum()) / (present.size * (1 - 1 / len(true))),
                "true_edges": np.count_nonzero(true),
                "found": np.sum(right & ~is_open),
                "open": np.sum((right | turned) & is_open),
                "reversed": np.sum(turned & ~is_open),
                "false": np.sum(~right & ~turned),
            }
        )
    title = (
        "Recovery of the simulated truth ({n} individuals, {p} responses, {q} covariates).\n"
        "Average precision scores each individual's directed edges, and 1 is perfect:"
    )
    show(title.format_map(_DEMO_SIZE), pd.DataFrame(rows))

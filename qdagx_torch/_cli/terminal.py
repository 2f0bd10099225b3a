"""The results that the command prints to standard output. They name nobody, since logs get passed on."""

import pandas as pd

from .._answers import Fit
from ..inference.assumptions import headline, summary, without_individuals
from ..plots.edge_views import variation_at
from ..plots.methods import codings
from ..posterior.arguments import labelled_table
from ..posterior.diagnostics import main_columns
from ..posterior.directions import direction_table
from .messages import printable

_MAIN_EDGES = 20
_EDGE_COLUMNS = ["shape", "levels", "probability", "direction_probability", "prevalence"]
_FINDINGS = 10  # of each check
_FORMATS = {"tau": "{:g}".format, "ess_median": "{:.0f}".format}


def show(title: str, table: pd.DataFrame) -> None:
    table = table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    text = table.to_string(index=False, float_format="{:.2f}".format, na_rep="-", formatters=_FORMATS)
    print(f"\n{title}\n{text if len(table) else '(none)'}", flush=True)


def show_fit(fit: Fit, fdr: float) -> None:
    """The findings, the responses' codes, the main edges and the diagnostics."""
    result, settings = fit._result, fit.settings
    _show_findings(without_individuals(fit._findings))
    print("\n{chains} chains of {draws} draws at each level, from seed {seed}.".format_map(settings))
    for coding in codings(fit):
        print(printable(coding))
    pairs = direction_table(result, [fit._edge_table(level, fdr) for level in fit._levels()])
    varying = {frozenset(ends) for level in fit._levels() for ends in variation_at(fit, level, fdr).edges}
    ends = zip(pairs["parent"], pairs["child"], strict=True)
    marks = ["yes" if frozenset(pair) in varying else "" for pair in ends]
    pairs = labelled_table(result, pairs.assign(varies=marks))
    edges = pairs[pairs["levels"] > 0]
    _show_pairs(
        f"Main edges at FDR {fdr:g} ({min(len(edges), _MAIN_EDGES)} of {len(edges)}), "
        f"with the number of levels, out of {len(settings['taus'])}, that select them:",
        edges.sort_values(["levels", "probability", "prevalence"], ascending=False).head(_MAIN_EDGES),
        [*_EDGE_COLUMNS, "varies"] if varying else _EDGE_COLUMNS,
    )
    if len(edges):
        which = "those marked under varies" if varying else "no edge"
        print(f"A prevalence below 1 can be mere doubt. A test shows {which} to differ between individuals.")
    title = "Diagnostics of the sampler. Reliable chains do not show that the model suits the data:"
    show(title, main_columns(fit._verdicts))


def _show_findings(table: pd.DataFrame) -> None:
    print(headline(table) + (". They cannot see every hidden cause." if table.empty else ":"))
    for findings, action, remedy in summary(table, _FINDINGS):
        for finding in findings:
            print(f"- {printable(finding)}")
        print(f"  What to do: {remedy}" if remedy else f"  What the fit did: {printable(action)}")
    if len(table):
        print('No row or value is named here. In Python, qdagx_torch.load("fit.nc").assumptions() has them.')


def _show_pairs(title: str, pairs: pd.DataFrame, columns: list[str]) -> None:
    """Print a table of edges. The reason for an open arrow is too long for a column, so it is a note."""
    reasons = pairs.loc[pairs["direction_open"], "reason"].unique()
    notes = {reason: f"[{number}]" for number, reason in enumerate(reasons, 1)}
    arrows = ["--" if is_open else "->" for is_open in pairs["direction_open"]]
    table = pairs.assign(**{"": arrows, "open": [notes.get(reason, "") for reason in pairs["reason"]]})
    show(title, table[["parent", "", "child", *columns, *["open"] * bool(notes)]])
    for reason, mark in notes.items():
        print(f"{mark} The direction is open: {reason}.")

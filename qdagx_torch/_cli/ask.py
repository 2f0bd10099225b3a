"""`qdagx ask`: a question to a saved fit, and its answer as a table."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr

from .._answers import Fit, load
from .._errors import InputError
from .._export import write_csv
from .messages import end_start_up

_ARGUMENTS = {"responses": "y", "covariates": "x", "taus": "tau"}  # by flag
_PLAIN = ("size", "steps", "seed", "average", "individuals")


def run_ask(arguments: Namespace) -> int:
    out = arguments.out.expanduser()
    if out.suffix.lower() != ".csv" or not out.parent.is_dir():
        raise InputError(f"--out {out}: give a name that ends in .csv, in a folder that exists.")
    if out.exists() and not arguments.overwrite:
        raise InputError(f"{out} exists. Give --overwrite, or another --out.")
    end_start_up()
    fit = load(arguments.fit)
    table = _as_table(getattr(fit, arguments.question.replace("-", "_"))(**_options(fit, arguments)))
    write_csv(table, out)
    caution = " It holds individuals' IDs and values." if "individual" in table else ""
    print(f"Wrote {len(table):,} rows to {out}.{caution}")
    return 0


def _options(fit: Fit, arguments: Namespace) -> dict[str, Any]:
    """The flags that were given, as the question's arguments."""
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    labels = {str(label): label for label in fit._result.problem.data.responses}  # they may be integers

    def value(name: str, text: str) -> float | str:
        """A number, unless the text is one of the response's labels, such as yes and no, or no number."""
        with suppress(ValueError):
            return text if text in fit.codes.get(labels.get(name), ()) else float(text)
        return text

    options = {_ARGUMENTS.get(name, name): flags[name] for name in (*_ARGUMENTS, *_PLAIN) if name in flags}
    for flag in flags.keys() & {"do", "given"}:
        options[flag] = {labels.get(name, name): value(name, text) for name, text in flags[flag]}
        if len(options[flag]) < len(flags[flag]):
            raise InputError(f"--{flag} names a response twice. Give it one value.")
    if cause := flags.get("cause"):
        options |= {end: value(cause, flags[end]) for end in flags.keys() & {"low", "high"}}
        options["cause"] = labels.get(cause, cause)
        options["outcome"] = arguments.outcome and [labels.get(name, name) for name in arguments.outcome]
    return options


def _as_table(answer: pd.DataFrame | xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """Samples have a column for each response, and other answers one for each variable."""
    if isinstance(answer, xr.DataArray):
        rows = pd.MultiIndex.from_product([answer.indexes[name] for name in answer.dims[:2]])
        table = pd.DataFrame(answer.to_numpy().reshape(len(rows), -1), rows, answer.indexes["response"])
        return table.reset_index(allow_duplicates=True)
    if isinstance(answer, xr.Dataset):
        return answer.to_dataframe(next(iter(answer.values())).dims).reset_index()
    return answer

"""The command's flags. Nothing here may be slow to import, since `--help` waits for it."""

import argparse
import csv
import re
from pathlib import Path
from typing import Any, NoReturn

from .._errors import InputError
from .._version import VERSION

EVERYONE = ["all"]  # as --report-individuals
_DEVICES = "auto, cpu, cuda, cuda:1, or several: cuda:0,cuda:1"
_QUESTIONS = {  # what each asks, the flags that it needs, and its others
    "counterfactual": (
        "What would each individual's responses have been?",
        "do",
        "responses covariates individuals",
    ),
    "root-causes": (
        "Which responses are abnormal given their parents?",
        "",
        "responses covariates individuals",
    ),
    "effect": (
        "How does a cause move the others' quantiles?",
        "cause",
        "outcome low high taus average covariates individuals",
    ),
    "sample": ("Draw the responses, with some set or seen.", "size", "do given seed covariates individuals"),
    "forecast": (
        "Draw paths of a series that was fitted with --lags.",
        "steps",
        "size do seed responses covariates",
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")


def parse(words: list[str]) -> argparse.Namespace:
    """argparse would take a number such as -1e2 for a flag, so it is joined to the flag before it."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return build_parser().parse_args(joined, argparse.Namespace(words=words))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qdagx",
        description="Covariate-dependent quantile DAGs: one graph per individual and quantile level.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(title="commands", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(command=name)
        return added

    demo = command("demo", "Fit simulated data, and show how well the truth was recovered.")
    _add_results(demo)
    _add_sampler(demo)
    demo.set_defaults(taus=(0.1, 0.5, 0.9), chains=8, seed=1)

    fit = command("fit", "Fit your own tables: delimited text (also compressed), xlsx, Parquet or h5ad.")
    fit.usage = "%(prog)s RESPONSES [--covariates FILE] --out DIR [options]"
    _add_data(fit)
    _add_results(fit)
    _add_model(fit)
    _add_options(fit)
    _add_sampler(fit)
    _add_reading(fit, "", "reading the responses")
    _add_reading(fit, "x-", "reading the covariates")

    _add_questions(command("ask", "Put a question to a saved fit, and write the answer as CSV."))

    check = command("check", "Test this machine's fastest path, and say what a fit would run on.")
    check.add_argument("--device", metavar="D", type=_devices, default="auto", help=_DEVICES)

    bench = command("bench", "Measure the sampler's throughput, and a whole fit's time, on this machine.")
    _add_bench(bench)
    return parser


def _add_questions(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit.nc")
    questions = parser.add_subparsers(title="questions", dest="question", required=True)
    setting: dict[str, Any] = {"metavar": "NAME=VALUE", "type": _setting, "action": "append"}
    flags: dict[str, dict[str, Any]] = {
        "cause": {"metavar": "NAME", "help": "the response that is set"},
        "outcome": {"metavar": "A,B", "type": _names, "help": "default: all the others"},
        "low": {"metavar": "VALUE", "help": "of the cause (default: its lower quartile)"},
        "high": {"metavar": "VALUE", "help": "likewise"},
        "taus": {"metavar": "0.1,0.9", "type": _levels, "help": "default: all that were fitted"},
        "average": {"action": "store_true", "help": "the mean over the individuals"},
        "do": {**setting, "help": "set a response; repeat it for each"},
        "given": {**setting, "help": "a response was seen to have this value; repeat it for each"},
        "steps": {"metavar": "N", "type": int, "help": "how far ahead"},
        "size": {"metavar": "N", "type": int, "help": "the number of samples"},
        "seed": {"metavar": "N", "type": int, "help": "the same seed gives the same samples"},
        "responses": {"metavar": "FILE", "help": "new rows, in place of the fitted ones"},
        "covariates": {"metavar": "FILE", "help": "of the new rows"},
        "individuals": {"metavar": "ID,ID", "type": _names, "help": "default: everyone"},
    }
    for name, (purpose, needed, optional) in _QUESTIONS.items():
        add = questions.add_parser(name, help=purpose, description=purpose, allow_abbrev=False).add_argument
        for flag in (*needed.split(), *optional.split()):
            add(f"--{flag}", required=flag in needed.split(), **flags[flag])
        add("--out", metavar="FILE", type=Path, required=True, help="the CSV file to write")
        add("--overwrite", action="store_true", help="replace FILE if it exists")


def _add_bench(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", type=_folder, default="qdagx-bench", help="for the tables and the figure")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("--device", metavar="D", default="auto", help="auto, cpu, cuda or cuda:1")
    add("--repeats", metavar="N", type=int, default=7, help="timings of each case")
    note = "The first value of each list makes the base case. The others are tried one at a time."
    add = parser.add_argument_group("cases", note).add_argument
    add("--backend", metavar="A,B", type=_names, help="default: the fastest, and torch for the base case")
    add("--dtype", metavar="A,B", type=_names, default="float32,float64")
    add("--batch", metavar="N,N", type=_counts, default="16,2,144", help="levels times chains")
    add("--n", metavar="N,N", type=_counts, default="250,100,2500", help="individuals")
    add("--p", metavar="N,N", type=_counts, default="20,5,67", help="responses")
    add("--q", metavar="N,N", type=_counts, default="2,0,8", help="covariates")


def _add_data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("responses", metavar="RESPONSES", help="a row per individual and a column per response")
    add("--covariates", metavar="FILE", help="a row per individual; without it, one graph for everyone")
    add("--obs", metavar="A,B", type=_names, action="extend", help="covariates from an .h5ad file's obs")
    add("--layer", metavar="NAME", help="the layer of an .h5ad file that holds the responses (default: X)")
    add("--covariates-of", metavar="FILE", help="the columns response,covariate (default: all for all)")
    add("--adjust-for", metavar="A,B", type=_names, action="extend", help="covariates of intercepts only")
    add("--missing", choices=("error", "drop", "impute"), help="drop leaves out individuals who lack a value")
    add("--interventions", metavar="FILE", help="laid out as RESPONSES: 1 where a value was set from outside")


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    files = "for fit.nc, edges.csv, directions.csv and report.html"
    add("--out", metavar="DIR", type=_folder, required=True, help=files)
    add("--fdr", type=_fraction, default=0.1, help="the false discovery rate of the edges (default: 0.1)")
    add(
        "--report-individuals",
        metavar="ID,ID",
        type=_names,
        nargs="?",
        const=EVERYONE,
        help="put these individuals' IDs, covariates and graphs in report.html; alone, everyone's",
    )
    add("--overwrite", action="store_true", help="replace earlier results in DIR, once the new are whole")
    add("--checkpoint", metavar="FOLDER", type=_folder, help="default: in DIR, until the fit is saved")
    add("--no-checkpoint", dest="checkpoint", action="store_const", const=False, help="keep none")
    add("--quiet", action="store_true", help="show no progress")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model", "Quote a name that holds a comma: 'A,\"B, C\"'.").add_argument
    add("--model", choices=("default", "paper"))
    add("--order", metavar="A,B,C", type=_names, help="all the responses, causes first")
    add("--tier", metavar="A,B", type=_names, action="append", help="repeat it, earliest tier first")
    add("--forbid", metavar="PARENT,CHILD", type=_names, action="append", help="repeat it for each edge")
    add("--require", "--required", metavar="PARENT,CHILD", type=_names, action="append", help="likewise")


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data that need more than the defaults").add_argument
    add(
        "--transform",
        metavar="HOW[,A,B]",
        type=_names,
        action="append",
        help="log, log1p or rank: of every response, or of those named after it; repeat it for others",
    )
    add(
        "--interaction",
        "--interactions",
        dest="interactions",
        metavar="A,B",
        type=_names,
        action="append",
        help="two covariates that act together; repeat it for each pair",
    )
    add("--lags", metavar="N", type=int, help="the rows are a time series, and N earlier ones may be parents")
    add("--groups", metavar="NAME", help="a column of either table: rows with one label are not independent")
    add("--hidden-factors", metavar="N", type=_factors, help="unmeasured causes of most responses, or auto")


def _add_sampler(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampler").add_argument
    add("--taus", metavar="0.1,0.5,0.9", type=_levels, help="the quantile levels")
    add("--chains", metavar="N", type=int, help="chains at each level")
    add("--warmup", metavar="N", type=int, help="sweeps before the first draw")
    add("--draws", metavar="N", type=int, help="draws kept from each chain")
    add("--thin", metavar="N", type=int, help="sweeps between draws")
    add("--seed", metavar="N", type=int, help="the same seed gives the same result")
    add("--moves", choices=("default", "paper"))
    add("--device", metavar="D", type=_devices, help=_DEVICES)
    add("--backend", choices=("auto", "torch", "numba", "triton"))
    add("--dtype", choices=("float32", "float64"))
    add("--cluster", metavar="ADDRESS", help="a Ray cluster")


def _add_reading(parser: argparse.ArgumentParser, prefix: str, title: str) -> None:
    add = parser.add_argument_group(title).add_argument
    id_column = f"{prefix}id_column".replace("-", "_")
    add(f"--{prefix}transpose", action=argparse.BooleanOptionalAction, help="whether individuals are columns")
    add(f"--{prefix}header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add(f"--{prefix}id-column", metavar="NAME", help="the column of IDs; without a header, 0 is the first")
    add(f"--no-{prefix}id-column", dest=id_column, action="store_const", const=False, help="there is none")
    add(f"--{prefix}decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add(f"--{prefix}sheet", metavar="NAME", help="the sheet of an xlsx workbook")
    add(f"--{prefix}encoding", metavar="NAME", help="if neither Unicode nor Windows-1252")


def _names(text: str) -> list[str]:
    try:
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        names = []
    if not names or not all(names):
        raise argparse.ArgumentTypeError(f"give names separated by commas, not {text!r}")
    return names


def _setting(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"give a response and its value, like EGFR=-1.5, not {text!r}")
    return name, value


def _counts(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"give whole numbers separated by commas, not {text!r}")
    return [int(part) for part in text.split(",")]


def _factors(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}")
    return text if text == "auto" else int(text)


def _devices(text: str) -> str | list[str]:
    return _names(text) if "," in text else text


def _fraction(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number strictly between 0 and 1, like 0.1")


def _levels(text: str) -> tuple[float, ...]:
    return tuple(map(_fraction, text.split(",")))


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("give the name of a folder")
    return Path(text).expanduser()

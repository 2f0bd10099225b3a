"""What the study scripts and benchmarks share on the command line: options, and the table of targets."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from qdagx_torch import InputError

LEVELS = tuple(k / 10 for k in range(1, 10))
_SAMPLER_OPTIONS = ("chains", "warmup", "draws", "thin", "device")


def run(main: Callable[[], None]) -> None:
    """Run a script. Bad input ends it with one message and status 2."""
    try:
        main()
    except (InputError, FileNotFoundError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser whose help keeps the description's lines."""
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def study_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that pass straight to `fit`."""
    made = parser(description)
    group = made.add_argument_group("passed to fit")
    for name in _SAMPLER_OPTIONS:
        group.add_argument(f"--{name}", type=str if name == "device" else int)
    return made


def sampler_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `study_parser`'s options that were given."""
    return {name: vars(arguments)[name] for name in _SAMPLER_OPTIONS if vars(arguments)[name] is not None}


def describe(options: dict[str, Any]) -> str:
    """Settings as one cell of a results file."""
    return " ".join(f"{name}={value}" for name, value in sorted(options.items())) or "default"


def levels(text: str) -> tuple[float, ...]:
    """The argument type of --taus: levels separated by commas."""
    taus = tuple(sorted({float(part) for part in text.split(",")}))
    if not all(0 < tau < 1 for tau in taus):
        raise argparse.ArgumentTypeError("each level must lie strictly between 0 and 1")
    return taus


def count(text: str) -> int:
    """The argument type of a number of repeats."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give at least 1")
    return int(text)


@dataclass(frozen=True)
class Target:
    """A measured value and the range that it should lie in; without a range it is only reported."""

    name: str
    value: float
    least: float = -math.inf
    most: float = math.inf
    below: float = math.inf

    @property
    def bounds(self) -> str:
        sides = ((">=", self.least), ("<=", self.most), ("<", self.below))
        return ", ".join(f"{sign} {bound:.4g}" for sign, bound in sides if not math.isinf(bound))

    @property
    def verdict(self) -> str:
        if not self.bounds:
            return ""
        if math.isnan(self.value):
            return "not measured"
        return "met" if self.least <= self.value <= self.most and self.value < self.below else "MISSED"


def target_table(targets: Iterable[Target]) -> pd.DataFrame:
    rows = [(target.name, target.value, target.bounds, target.verdict) for target in targets]
    return pd.DataFrame(rows, columns=["measure", "value", "target", "verdict"])


def show(title: str, table: pd.DataFrame) -> None:
    text = table.to_string(index=False, float_format="{:.4g}".format, na_rep="-") if len(table) else "(none)"
    print(f"\n{title}\n{text}", flush=True)

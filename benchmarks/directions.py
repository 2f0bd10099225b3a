"""How often a settled arrow is right, on data that break the model's assumptions. See docs/directions.md.

Rows go to a CSV file as they come; the same command again runs only what is missing.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import console
from common.console import Target
from common.ledger import Ledger, Row
from tqdm import tqdm

import qdagx_torch as qd
from qdagx_torch.study.metrics import count_arrows

SMOOTH = ("linear", "saturating", "curved", "spread-by-parent", "spread-by-covariate", "exponentiated")
HARD = ("hidden-causes", "measurement-error")
COARSE = ("counts", "ratings", "binary", "floors", "ceilings", "dropouts")
FAMILIES = ("additive", "location-scale", "multiplicative")
GRAPHS = ("normal", *SMOOTH, *HARD, *COARSE)
PAIRS = tuple(f"pair-{world}" for world in (*COARSE, *FAMILIES))
PAIRS_PER_GRAPH = 5  # a pair is quick, and holds one arrow


def counted(y: pd.DataFrame, x: pd.DataFrame | None, truth: pd.DataFrame, **options: Any) -> Row:
    """The arrows of `directions`, and under `edges_` those of `edges`, summed over the levels."""
    fit = qd.fit(y, x, progress=False, **options)
    levels = [count_arrows(fit.edges(fdr=0.1, tau=tau), truth) for tau in options["taus"]]
    return count_arrows(fit.directions(), truth) | pd.DataFrame(levels).sum().add_prefix("edges_").to_dict()


def simulated(case: str, seed: int, options: dict[str, Any]) -> list[Row]:
    world = case.removeprefix("pair-")
    size = (400, 10, 2) if case in GRAPHS else (1000 if world in FAMILIES else 400, 2, 0)
    data, taus = qd.simulate(*size, world, seed=seed), (0.1, 0.5, 0.9) if case in GRAPHS else (0.5,)
    return [counted(data.y, data.x, data.edges(), taus=taus, seed=seed, **options)]


def targets(case: str, rows: pd.DataFrame) -> Iterator[Target]:
    total = rows.sum(numeric_only=True)
    settled = total.settled_right + total.settled_backwards
    right = total.settled_right / settled if settled else np.nan
    if case in GRAPHS:
        least = 0.95 if case in ("normal", *SMOOTH) else 0.8 if case in HARD else -np.inf
        yield Target(f"{case}: settled arrows that are right", right, least)
        least = 0.75 if case in SMOOTH else 0.4 if case in HARD else -np.inf
        yield Target(
            f"{case}: true pairs found that are settled and right", total.settled_right / total.found, least
        )
        yield Target(f"{case}: true pairs that are found", total.found / total.true)
        false = total.edges_false / (total.edges_false + total.edges_found)
        yield Target(f"{case}: selected pairs that are false", false, most=0.15 if case in SMOOTH else np.inf)
    if case.removeprefix("pair-") in COARSE:
        yield Target(f"{case}: settled backwards", total.settled_backwards / total.true, most=0.05)
    elif case in PAIRS:
        yield Target(f"{case}: right", total.right / total.true, 0.97)
    if case not in GRAPHS:
        yield Target(f"{case}: settled", settled / total.true)


def plan(case: str, arguments: Any) -> Iterator[tuple[Row, Callable[[], list[Row]]]]:
    options = console.sampler_options(arguments)
    key = {"case": case, "seed": 0, "settings": console.describe(options)}
    for step in range(arguments.seeds * (1 if case in GRAPHS else PAIRS_PER_GRAPH)):
        seed = arguments.first_seed + step
        yield key | {"seed": seed}, partial(simulated, case, seed, options)


def main() -> None:
    parser, known = console.study_parser(__doc__), (*GRAPHS, *PAIRS)
    parser.add_argument("--cases", nargs="+", choices=known, metavar="CASE", help=", ".join(known))
    parser.add_argument(
        "--seeds", type=console.count, default=8, help=f"pairs take {PAIRS_PER_GRAPH} times as many"
    )
    parser.add_argument("--first-seed", type=int, default=2000, help="raise it for data that nobody has seen")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "directions.csv")
    arguments = parser.parse_args()
    cases = dict.fromkeys(arguments.cases or known)
    warnings.simplefilter("ignore", qd.ConvergenceWarning)
    ledger, trials = Ledger(arguments.csv), [trial for case in cases for trial in plan(case, arguments)]
    for key, run in tqdm([trial for trial in trials if trial[0] not in ledger], unit="trial"):
        ledger.add(key, run())
    groups = ledger.select(key for key, _ in trials).groupby("case", sort=False)
    console.show("Arrows", console.target_table(target for group in groups for target in targets(*group)))


if __name__ == "__main__":
    console.run(main)

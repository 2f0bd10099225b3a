"""Curves and scales: effects beside a spline regression, and lines called curved. See docs/shapes.md.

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
from scipy import stats
from sklearn.linear_model import QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from tqdm import tqdm

import qdagx_torch as qd

TAUS = np.array([0.1, 0.5, 0.9])
fit = partial(qd.fit, progress=False)

# How the cause is recorded, and the child's quantile function given the cause's normal score.
EQUATIONS: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "square": (lambda a: a, lambda a, u: a**2 + 0.5 * stats.norm.ppf(u)),
    "saturating": (lambda a: a, lambda a, u: 2 * np.tanh(2 * a) + 0.4 * stats.laplace.ppf(u)),
    "wave": (lambda a: a, lambda a, u: np.sin(2 * a) + 0.5 * stats.expon.ppf(u)),
    "fanning": (lambda a: a, lambda a, u: np.abs(a) + 0.4 * np.exp(0.5 * a) * stats.norm.ppf(u)),
    "log-normal": (np.exp, lambda a, u: np.exp(-0.8 * a + 0.4 * stats.laplace.ppf(u))),
    "gamma": (lambda a: a, lambda a, u: np.exp(0.7 * a) * stats.gamma.ppf(u, 2)),
}
LAWS = {"normal": stats.norm, "uniform": stats.uniform, "exponential": stats.expon, "t3": stats.t(3)}
LINEAR = ("bounded", "spread-by-parent", "spread-by-covariate")


def effect(case: str, seed: int) -> Iterator[Row]:
    """From a low to a high value of the cause, beside a spline quantile regression on the true parent."""
    rng, (recorded, quantile) = np.random.default_rng(seed), EQUATIONS[case]
    a, ends = rng.normal(size=500), np.sort(rng.uniform([-1.6, 0], [0, 1.6]))
    y = pd.DataFrame({"a": recorded(a), "b": quantile(a, rng.random(500)), "c": a + rng.laplace(size=500)})
    low, high = recorded(ends)
    found = fit(y, taus=TAUS, seed=seed).effect("a", "b", low=low, high=high, individuals=[0]).squeeze()
    for tau in TAUS:
        truth, own = float(np.diff(quantile(ends, tau))[0]), found.sel(tau=tau)
        spline = SplineTransformer(4, knots="quantile", extrapolation="linear", include_bias=False)
        peer = make_pipeline(spline, QuantileRegressor(quantile=tau, alpha=0)).fit(y[["a"]].to_numpy(), y.b)
        yield {
            "covered": int(own.lower <= truth <= own.upper),
            "error": abs(own.effect.item() - truth),
            "peer_error": abs(np.diff(peer.predict([[low], [high]]))[0] - truth),
        }


def lines(law: str, seed: int) -> Iterator[Row]:
    """Each of ten responses is linear in the one before it, and in one more."""
    rng = np.random.default_rng(seed)
    y = LAWS[law].rvs(size=(500, 10), random_state=rng)
    for child in range(1, 10):
        for parent in {child - 1, int(rng.integers(child))}:
            y[:, child] += rng.choice((-1, 1)) * rng.uniform(0.4, 0.8) * y[:, parent]
    edges = fit(y, taus=0.5, chains=8, seed=seed).edges()
    yield {"edges": len(edges), "curved": edges["shape"].str.contains("curve").sum()}


def simulated_lines(design: str, seed: int) -> Iterator[Row]:
    """Lines whose slopes or whose noise's size follow a covariate or a parent."""
    data = qd.simulate(500, 10, 2, design, seed=seed)
    edges = fit(data.y, data.x, taus=0.5, chains=8, seed=seed).edges()
    yield {"edges": len(edges), "curved": edges["shape"].str.contains("curve").sum()}


def targets(part: str, case: str, rows: pd.DataFrame) -> Iterator[Target]:
    total = rows.mean(numeric_only=True)
    if part == "effects":
        yield Target(f"{case}: 90% intervals that cover", total.covered, 0.85)
        yield Target(f"{case}: error over the spline's", total.error / total.peer_error, most=1.3)
    else:
        yield Target(f"{case}: edges called curved", total.curved / total.edges, most=0.05)


def plan(part: str, arguments: Any) -> Iterator[tuple[Row, Callable[[], Iterator[Row]]]]:
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if part == "effects":
        trials = [(case, seed, partial(effect, case, seed)) for case in EQUATIONS for seed in seeds]
    else:
        trials = [(law, seed, partial(lines, law, seed)) for law in LAWS for seed in seeds[::5]]
        trials += [(own, seed, partial(simulated_lines, own, seed)) for own in LINEAR for seed in seeds[::5]]
    return (({"part": part, "case": case, "seed": seed}, trial) for case, seed, trial in trials)


def main() -> None:
    parser, parts = console.study_parser(__doc__), ("effects", "lines")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=console.count, default=40)
    parser.add_argument("--first-seed", type=int, default=2000, help="raise it for data that nobody has seen")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "shapes.csv")
    arguments = parser.parse_args()
    fit.keywords.update(console.sampler_options(arguments))
    warnings.simplefilter("ignore")
    settings = {"settings": console.describe(console.sampler_options(arguments))}
    ledger = Ledger(arguments.csv)
    trials = [(key | settings, run) for part in arguments.parts for key, run in plan(part, arguments)]
    for key, run in tqdm([trial for trial in trials if trial[0] not in ledger], unit="trial"):
        ledger.add(key, list(run()))
    groups = ledger.select(key for key, _ in trials).groupby(["part", "case"], sort=False)
    console.show(
        "Shapes", console.target_table(one for names, rows in groups for one in targets(*names, rows))
    )


if __name__ == "__main__":
    console.run(main)

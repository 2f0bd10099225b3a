"""Curves, scales and weak edges: effects, graphs and predictions beside simple peers. See docs/shapes.md.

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
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from tqdm import tqdm

import qdagx_torch as qd
from qdagx_torch.study.metrics import count_arrows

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
CURVED = ("gp1", "gp2", "syntren1", "syntren2", "sachs17")
LUNG = ("luad", "lusc")
WEAK = ("magic-niab", "ecoli70")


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


def graph(folder: Path) -> Iterator[Row]:
    from flopsearch import flop

    y, truth = pd.read_csv(folder / "responses.csv"), pd.read_csv(folder / "truth.csv")
    joined = flop(((y - y.mean()) / y.std()).to_numpy(), 2.0, restarts=50) > 0
    parents, children = (y.columns[ends] for ends in np.nonzero(np.triu(joined | joined.T)))
    peer = count_arrows(pd.DataFrame({"parent": parents, "child": children, "direction_open": True}), truth)
    ours = count_arrows(fit(y, taus=0.5, seed=0).edges(), truth)
    yield ours | {"peer_found": peer["found"], "peer_false": peer["false"]}


def held_out(folder: Path) -> Iterator[Row]:
    """The share of the check loss removed, given the responses before each in the fit's order."""
    y = qd.read_table(folder / "responses.csv")
    new = y.sample(frac=1, random_state=0).iloc[3 * len(y) // 4 :]
    old = y.drop(new.index)
    fitted = fit(old, taus=TAUS, seed=0)
    order, ours = fitted.order(), fitted.predict(new)
    for place, child in enumerate(order):
        flat = np.quantile(old[child], TAUS)[:, None]
        guesses = {"ours": ours.sel(child=child).to_numpy(), "ridge": flat, "boosting": flat}
        if earlier := order[:place]:
            ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 13))).fit(
                old[earlier], old[child]
            )
            noise = np.quantile(old[child] - ridge.predict(old[earlier]), TAUS)
            guesses["ridge"] = ridge.predict(new[earlier]) + noise[:, None]
            trees = (
                HistGradientBoostingRegressor(loss="quantile", quantile=tau, max_depth=3) for tau in TAUS
            )
            guesses["boosting"] = np.array(
                [own.fit(old[earlier], old[child]).predict(new[earlier]) for own in trees]
            )
        values = new[child].to_numpy()
        yield {
            name: 1 - check_loss(values - guess) / check_loss(values - flat)
            for name, guess in guesses.items()
        }


def tunnel(folder: Path, experiment: str) -> Iterator[Row]:
    """Each response's mean with `red` set as in a real experiment, beyond the fitted range. In its sds."""
    y, seen = (pd.read_csv(folder / f"{name}.csv") for name in ("responses", experiment))
    fitted, red = fit(y, taus=TAUS, seed=0), np.resize(seen.red.to_numpy(), len(y))
    means = fitted.sample(20, do={"red": red}, seed=0).mean(["sample", "individual"]).to_series()
    children = pd.read_csv(folder / "truth.csv").query("parent == 'red'").child
    yield from ({"error": abs(means[child] - seen[child].mean()) / y[child].std()} for child in children)


def check_loss(residuals: np.ndarray) -> float:
    return float(np.mean(residuals * (TAUS[:, None] - (residuals < 0))))


def targets(part: str, case: str, rows: pd.DataFrame) -> Iterator[Target]:
    total = rows.mean(numeric_only=True)
    if part == "effects":
        yield Target(f"{case}: 90% intervals that cover", total.covered, 0.85)
        yield Target(f"{case}: error over the spline's", total.error / total.peer_error, most=1.3)
    elif part == "lines":
        yield Target(f"{case}: edges called curved", total.curved / total.edges, most=0.05)
    elif part == "tunnel":
        yield Target(f"{case}: the largest error of a child's mean, in sds", rows.error.max(), most=0.2)
    elif part == "held-out":
        peer = max(total.ridge, total.boosting)
        yield Target(f"{case}: check loss removed", total.ours, (0.92 if case in LUNG else 0.97) * peer)
        yield Target(f"{case}: by the better of ridge and boosting", peer)
    else:
        listed, least = (
            total.true + total.found + total.false,
            {"gp": 0.95, "sy": 0.36}.get(case[:2], -np.inf),
        )
        peer = 2 * total.peer_found / (total.true + total.peer_found + total.peer_false)
        yield Target(f"{case}: F1 of arrows", 2 * total.right / listed, least)
        yield Target(
            f"{case}: F1 of pairs", 2 * total.found / listed, peer - 0.03 if case in WEAK else -np.inf
        )
        yield Target(f"{case}: F1 of FLOP's pairs", peer)
        yield Target(
            f"{case}: pairs that are false",
            total.false / (listed - total.true),
            most=0.1 if case in WEAK else np.inf,
        )


def plan(part: str, arguments: Any) -> Iterator[tuple[Row, Callable[[], Iterator[Row]]]]:
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if part == "effects":
        trials = [(case, seed, partial(effect, case, seed)) for case in EQUATIONS for seed in seeds]
    elif part == "lines":
        trials = [(law, seed, partial(lines, law, seed)) for law in LAWS for seed in seeds[::5]]
        trials += [(own, seed, partial(simulated_lines, own, seed)) for own in LINEAR for seed in seeds[::5]]
    elif part == "tunnel":
        trials = [(own, 0, partial(tunnel, arguments.data / part, own)) for own in ("red_mid", "red_strong")]
    else:
        run, cases = (graph, CURVED + WEAK) if part == "graphs" else (held_out, (*CURVED, *LUNG))
        folders = (arguments.data / ("" if case in LUNG else "graphs") / case for case in cases)
        trials = [(folder.name, 0, partial(run, folder)) for folder in folders]
    return (({"part": part, "case": case, "seed": seed}, trial) for case, seed, trial in trials)


def main() -> None:
    parser, parts = console.study_parser(__doc__), ("effects", "lines", "graphs", "held-out", "tunnel")
    parser.add_argument("--parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, help="a folder that holds tunnel/ and graphs/gp1/ and so on")
    parser.add_argument("--seeds", type=console.count, default=40)
    parser.add_argument("--first-seed", type=int, default=2000, help="raise it for data that nobody has seen")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "shapes.csv")
    arguments = parser.parse_args()
    wanted = arguments.parts or (parts if arguments.data else parts[:2])
    if arguments.data is None and set(wanted) & set(parts[2:]):
        parser.error("graphs, held-out and tunnel need --data")
    fit.keywords.update(console.sampler_options(arguments))
    warnings.simplefilter("ignore")
    settings = {"settings": console.describe(console.sampler_options(arguments))}
    ledger = Ledger(arguments.csv)
    trials = [(key | settings, run) for part in wanted for key, run in plan(part, arguments)]
    for key, run in tqdm([trial for trial in trials if trial[0] not in ledger], unit="trial"):
        ledger.add(key, list(run()))
    groups = ledger.select(key for key, _ in trials).groupby(["part", "case"], sort=False)
    console.show(
        "Shapes", console.target_table(one for names, rows in groups for one in targets(*names, rows))
    )


if __name__ == "__main__":
    console.run(main)

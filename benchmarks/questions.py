"""Counterfactuals, root causes, conditions and forecasts against their truth. Finished trials are kept.

Run it with the peers of requirements-peers.txt. --data holds banks/ and luad/, each with responses.csv and
covariates.csv, and luad/ with covariates_of.csv. Without it, the parts that need them are left out.

DoWhy's gcm chooses its mechanisms by `auto.assign_causal_mechanisms`, with the covariates as parents of every
response. Given the order, its graph has every arrow that the order allows. Times are CPU seconds.
"""

import argparse
import importlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, product
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from common.ledger import Ledger
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.study.simulate import true_edges

FITTED, NEW, P = 400, 500, 8
WORLDS = {
    "lines": "constant edges, and four laws of noise",
    "normal": "the same with normal noise",
    "curves": "each parent acts through a curve",
    "varying": "edges follow two covariates",
    "varying curves": "both",
    "spread": "the noise's size follows a parent",
    "factor": "a hidden cause of all the responses",
}
CURVES = (
    lambda v: 1.3 * np.tanh(1.5 * v),
    lambda v: 1.2 * np.hypot(v, 0.5) - 1.1,
    lambda v: np.logaddexp(0, 3 * v) / 2,
)
TAILS, LEVELS = (0.05, 0.5, 0.95), (0.05, 0.25, 0.5, 0.75, 0.95)
CRISIS, CALM = ("2007-08", "2009-06"), ("2013-01", "2014-12")
BANKS = ["SP500", "AIG", "BAC", "C", "GS", "JPM", "MS", "WFC"]


class Truth:
    """Structural equations on the graph of a bounded simulation. The first rows are fitted."""

    def __init__(self, world: str, seed: int) -> None:
        self.world, rng = world, np.random.default_rng(seed)
        data = qd.simulate(FITTED + NEW, P, 2 * ("varying" in world), seed=seed)
        self.x, self.names, self.order, self.edges = data.x, data.y.columns, data.order, true_edges(data)
        self.graph = nx.DiGraph([(self.names[edge.parent], self.names[edge.child]) for edge in self.edges])
        self.sds = np.array([law.std() for law in data._intercepts])
        self.noise = np.transpose([law.rvs(len(data.y), random_state=rng) for law in data._intercepts])
        if world == "normal":
            self.noise = self.sds * rng.standard_normal(data.y.shape)
        elif world == "factor":
            self.noise += rng.standard_normal((len(data.y), 1)) * self.sds
        self.y = self.run()

    def run(self, do: dict[str, float] | None = None, shocks: Any = 0) -> pd.DataFrame:
        y = self.noise + shocks * self.sds
        for child in self.names.get_indexer(self.order):
            edges = [edge for edge in self.edges if edge.child == child]
            if self.world == "spread" and edges:
                y[:, child] *= np.maximum(1 + 0.35 * y[:, edges[0].parent], 0.2)
            for edge in edges:
                shape = CURVES[(edge.parent + child) % 3] if "curves" in self.world else np.positive
                y[:, child] += edge.coefficient(0.5) * shape(y[:, edge.parent])
            y[:, child] = (do or {}).get(self.names[child], y[:, child])
        return pd.DataFrame(y, columns=self.names)


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


def fit_of(y: pd.DataFrame, x: pd.DataFrame | None = None, **options: Any) -> qd.Fit:
    return qd.fit(y, x, **{"chains": 4, "draws": 40, "seed": 0, "progress": False} | options)


class Ours:
    def __init__(self, truth: Truth, order: bool) -> None:
        self.old, self.new = (None, None) if truth.x is None else (truth.x[:FITTED], truth.x[FITTED:])
        self.fit = fit_of(truth.y[:FITTED], self.old, order=truth.order if order else None)

    def counterfactual(self, do: dict[str, float]) -> list[pd.DataFrame]:
        return [own.to_pandas() for own in self.fit.counterfactual(do).values()]

    def surprises(self, y: pd.DataFrame) -> tuple[pd.Series, pd.Series | None]:
        """Each row's first response, and its q-value."""
        first = self.fit.root_causes(y, self.new).groupby("individual").first()
        return first["response"], first["q_value"]


class DoWhy:
    def __init__(self, truth: Truth, graph: bool) -> None:
        self.gcm = gcm = importlib.import_module("dowhy.gcm")
        gcm.config.disable_progress_bars()
        gcm.config.set_default_n_jobs(1)
        gcm.util.general.set_random_seed(0)
        dag = nx.DiGraph(truth.graph.edges if graph else combinations(truth.order, 2))
        dag.add_edges_from((k, name) for k in (() if truth.x is None else truth.x) for name in truth.names)
        self.truth, self.model = truth, gcm.InvertibleStructuralCausalModel(dag)
        self.rows = pd.concat([truth.y, truth.x], axis=1)[:FITTED]
        gcm.auto.assign_causal_mechanisms(self.model, self.rows)
        gcm.fit(self.model, self.rows)

    def counterfactual(self, do: dict[str, float]) -> list[pd.DataFrame]:
        setting = {name: lambda _, value=value: value for name, value in do.items()}
        return [self.gcm.counterfactual_samples(self.model, setting, observed_data=self.rows)]

    def surprises(self, y: pd.DataFrame) -> tuple[pd.Series, pd.Series | None]:
        """By each noise's size, in robust sds. Its `anomaly_scores` tie far out."""
        new = pd.concat([y, self.truth.x], axis=1).loc[y.index]
        old, new = (
            self.gcm._noise.compute_noise_from_data(self.model, own)[y.columns] for own in (self.rows, new)
        )
        sizes = (new - old.median()).abs() / (old - old.median()).abs().median()
        return sizes.idxmax(axis=1), None


METHODS: dict[str, Callable[[Truth], Ours | DoWhy]] = {
    "qDAGx, order": lambda truth: Ours(truth, order=True),
    "qDAGx": lambda truth: Ours(truth, order=False),
    "DoWhy, order": lambda truth: DoWhy(truth, graph=False),
    "DoWhy, graph": lambda truth: DoWhy(truth, graph=True),
}


def individuals(case: str, seed: int, _: Path | None) -> Iterator[dict]:
    """The first three responses are set to their 10% quantile in turn. Errors are those of descendants."""
    truth, rng = Truth(case, seed), np.random.default_rng([seed, 1])
    hit = rng.integers(P, size=FITTED + NEW)
    shocked = truth.run(shocks=5 * np.eye(P)[hit] * rng.choice((-1, 1), (len(hit), 1)))[FITTED:]
    for name, make in METHODS.items():
        (method, seconds), errors, covered, widths, strays = timed(make, truth), [], [], [], []
        for cause in (cause for cause in truth.order[:3] if truth.graph.out_degree(cause)):
            do, below = {cause: truth.y[cause].quantile(0.1)}, list(nx.descendants(truth.graph, cause))
            wanted, ((value, *bounds), spent) = truth.run(do)[:FITTED], timed(method.counterfactual, do)
            gaps, seconds = (value[truth.names] - wanted) / truth.y.std(), seconds + spent
            errors += gaps[below].abs().mean().tolist()
            strays += gaps.drop(columns=[cause, *below]).abs().mean().tolist()
            if bounds:
                covered += (
                    ((bounds[0] - 1e-9 <= wanted) & (wanted <= bounds[1] + 1e-9))[below].mean().tolist()
                )
                widths += ((bounds[1] - bounds[0]) / truth.y.std())[below].mean().tolist()
        (first, q_values), quiet = method.surprises(shocked), method.surprises(truth.y[FITTED:])[1]
        right = first.to_numpy() == truth.names[hit[FITTED:]]
        row = {"method": name, "error": np.mean(errors), "elsewhere": np.mean(strays), "first": right.mean()}
        if quiet is not None and q_values is not None:
            row |= {
                "covered": np.mean(covered),
                "width": np.mean(widths),
                "found": np.mean(right & (q_values <= 0.1)),
            }
            row |= {f"false at {rate}": (quiet <= rate).mean() for rate in (0.01, 0.1)}
        yield row | {"seconds": seconds}


def conditions(case: str, seed: int, _: Path | None) -> Iterator[dict]:
    """A normal chain of five, whose arrows are all open. Quantiles' errors are in conditional sds."""
    covariance = (0.7 if case == "loose" else 0.95) ** np.abs(np.subtract.outer(range(5), range(5)))
    y = pd.DataFrame(np.random.default_rng(seed).multivariate_normal(np.zeros(5), covariance, 1000))
    fit = fit_of(y)

    def quantiles(
        mean: np.ndarray, cov: np.ndarray, seen: list[int], values: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen])
        sds = np.sqrt(np.delete(np.diag(cov - cov[:, seen] @ slopes), seen))
        return np.delete(mean + (values - mean[seen]) @ slopes, seen) + np.outer(
            stats.norm.ppf(TAILS), sds
        ), sds

    for given in ({0: -1.64}, {2: -1.64}, {4: 2.33}, {0: 1.0, 4: 0.0}):
        seen, values = list(given), list(given.values())
        wanted, sds = quantiles(np.zeros(5), covariance, seen, values)
        made = fit.sample(8000, given=given, individuals=0, seed=0)[:, 0].drop_sel(response=seen)
        found = {
            "qDAGx": np.quantile(made, TAILS, axis=0),
            "the normal law, fitted": quantiles(y.mean().to_numpy(), y.cov().to_numpy(), seen, values)[0],
        }
        for name, own in found.items():
            row = {"method": name, "error": np.mean(np.abs(own - wanted) / sds)}
            yield row | {"open": fit.edges(tau=0.5)["direction_open"].mean()}


def series(case: str, seed: int, _: Path | None) -> Iterator[dict]:
    """A vector autoregression of four, with arrows within a step. Errors are in the noises' sds."""
    rng, steps, start = np.random.default_rng(seed), 8, 50
    within = np.linalg.inv(np.eye(4) - np.diag([0.6, 0, -0.5], 1))  # (noise, response)
    lagged = (np.diag([0.7, 0.3, 0.5, 0.0]) + np.diag([0.4, 0.3], 2)) @ within

    def run(state: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.stack([state := state @ lagged + own @ within for own in noise], axis=-2)

    def noise(*shape: int) -> np.ndarray:
        return rng.laplace(size=(*shape, 4)) / 2**0.5

    y = pd.DataFrame(run(np.zeros(4), noise(start + 1000))[start:], columns=list("ABCD"))
    last, fit = y.to_numpy()[-1], fit_of(y, lags=1)
    peer = importlib.import_module("statsmodels.tsa.api").VAR(y).fit(1)
    low, high = (fit.forecast(steps, size=4000, do={"A": value}, seed=0) for value in (0, 1))
    sds = np.sqrt(np.diagonal(peer.forecast_cov(steps), axis1=1, axis2=2))
    found = {
        "qDAGx": (
            np.quantile(fit.forecast(steps, size=4000, seed=0), TAILS, axis=0),
            (high - low).mean("sample"),
        ),
        "statsmodels VAR": (
            peer.forecast(last[None], steps) + np.multiply.outer(stats.norm.ppf(TAILS), sds),
            (impulse := peer.orth_ma_rep(steps - 1)[:, :, 0]) / impulse[0, 0],
        ),
    }
    wanted = np.quantile(run(last, noise(steps, 100_000)), TAILS, axis=0)
    response = run(np.zeros(4), np.eye(1, 4 * steps).reshape(steps, 4))
    for name, (quantiles, own) in found.items():
        yield {
            "method": name,
            "error": np.abs(quantiles - wanted).mean(),
            "impulse": float(np.abs(own - response).mean()),
        }


@cache
def banks(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    y, x = (
        pd.read_csv(data / "banks" / f"{name}.csv", index_col=0, parse_dates=True)
        for name in ("responses", "covariates")
    )
    return 100 * y[BANKS], x


def covar(case: str, seed: int, data: Path | None) -> Iterator[dict]:
    """The others' 5% quantiles on a day when one is at its own, at the median VIX if that is a covariate.

    Each pair's direct regression is a line through all the days, or through the 10% nearest to that value.
    """
    (y, x), rng, days = banks(data), np.random.default_rng(0), 2500
    y, x, regression = y[:days], np.log(x[:days]), importlib.import_module("statsmodels.api").QuantReg
    fit, state = fit_of(y, x if case == "VIX" else None, taus=LEVELS), x.median().to_frame().T
    who = {"x": state} if case == "VIX" else {"individuals": y.index[0]}
    known = np.c_[np.ones(days), x - x.median()][:, : 1 + (case == "VIX")]
    for source in BANKS[::2]:
        value = regression(y[source].to_numpy(), known).fit(0.05).params[0]
        made = fit.sample(8000, given={source: value}, seed=0, **who)[:, 0].to_pandas().quantile(0.05)
        columns, nearness = (
            np.c_[known, y[source] - value],
            (y[source].rank() - (y[source] <= value).sum()).abs(),
        )
        for other, (name, share) in product(
            y.columns.drop(source), {"all days": 1, "near days": 0.1}.items()
        ):
            used = (nearness <= nearness.quantile(share)).to_numpy()
            direct, *again = (
                regression(y[other].to_numpy()[rows[used[rows]]], columns[rows[used[rows]]])
                .fit(0.05, p_tol=1e-3)
                .params[0]
                for rows in (np.arange(days), *(blocks(days, rng) for _ in range(30)))
            )
            within = abs(made[other] - direct) <= 1.96 * np.std(again, ddof=1)
            yield {"method": f"qDAGx against {name}", "ratio": made[other] / direct, "within": float(within)}


def blocks(count: int, rng: np.random.Generator, length: int = 20) -> np.ndarray:
    """The rows of a circular block bootstrap."""
    return (rng.integers(count, size=(-(-count // length), 1)) + np.arange(length)).ravel()[:count] % count


def one_step(case: str, seed: int, data: Path | None) -> Iterator[dict]:
    """Fitted once, to the 1,000 days before a spell, and then asked of each of its days."""
    y, rng = banks(data)[0], np.random.default_rng(0)
    days = y.index.get_indexer(y[slice(*{"calm": CALM, "crisis": CRISIS}[case])].index)
    before = slice(days[0] - 1000, days[0])
    fit = fit_of(y[before], lags=1, taus=LEVELS)
    peer = importlib.import_module("statsmodels.tsa.api").VAR(y[before].to_numpy()).fit(1)
    spread = np.outer(stats.norm.ppf(TAILS), np.sqrt(np.diag(peer.sigma_u)))
    found = {
        "qDAGx": [
            np.quantile(fit.forecast(1, size=500, y=y[day - 200 : day], seed=day)[:, 0], TAILS, axis=0)
            for day in days.tolist()
        ],
        "statsmodels VAR": [peer.forecast(y.to_numpy()[day - 1 : day], 1) + spread for day in days],
    }
    for name, quantiles in found.items():
        below = (y.to_numpy()[days, None] <= np.array(quantiles)).mean(axis=2)
        errors = np.std([below[blocks(len(days), rng)].mean(axis=0) for _ in range(500)], axis=0)
        for tau, share, error in zip(TAILS, below.mean(axis=0), errors, strict=True):
            yield {"method": f"{name} at {tau}", "below": share, "standard error": error}


def costs(case: str, seed: int, data: Path | None) -> Iterator[dict]:
    """The default fit of the lung cohort, and each call on it as if it had just been loaded."""
    y, x = (qd.read_table(data / "luad" / f"{name}.csv") for name in ("responses", "covariates"))
    fit_of(y.iloc[:, :3], warmup=2, draws=2)  # compiles
    fit, seconds = timed(
        qd.fit, y, x, covariates_of=data / "luad" / "covariates_of.csv", seed=0, progress=False
    )
    yield {"method": "fit", "seconds": seconds}
    order, graph = fit.order(), fit.graph()
    cause = max(order, key=lambda name: len(nx.descendants(graph, name)))
    last = max(order, key=lambda name: len(nx.ancestors(graph, name)))
    calls: dict[str, Callable[[qd.Fit], Any]] = {
        "counterfactual": lambda fit: fit.counterfactual({cause: y[cause].quantile(0.05)}),
        "root_causes": lambda fit: fit.root_causes(),
        "sample(100, given=)": lambda fit: fit.sample(100, given={last: y[last].quantile(0.05)}, seed=0),
        "effect on all": lambda fit: fit.effect(cause),
        "effect on all, average": lambda fit: fit.effect(cause, average=True),
    }
    for name, call in calls.items():
        yield {"method": name, "seconds": timed(call, qd.Fit(fit._result))[1]}
    some = y.columns.drop(cause)[5::11]
    seconds = timed(lambda: [fit.effect(cause, own) for own in some])[1] * (len(order) - 1) / len(some)
    yield {"method": "effect in a loop, from every eleventh outcome", "seconds": seconds}


SIMULATED = {
    "individuals": (individuals, WORLDS),
    "conditions": (conditions, ["loose", "tight"]),
    "series": (series, ["VAR"]),
}
MEASURED = {
    "covar": (covar, ["plain", "VIX"]),
    "one-step": (one_step, ["calm", "crisis"]),
    "costs": (costs, ["luad"]),
}


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), SIMULATED | MEASURED
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cases", nargs="+", help=f"of those parts, such as the worlds: {WORLDS}")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "questions.csv")
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # of short runs, and of new covariates beyond the fitted range
    ledger = Ledger(given.csv)
    for part in (part for part in given.parts if given.data or part in SIMULATED):
        trial, cases = parts[part]
        seeds = range(given.first_seed, given.first_seed + given.seeds) if part in SIMULATED else [0]
        keys = [
            {"part": part, "case": case, "seed": seed}
            for case in cases
            for seed in seeds
            if case in (given.cases or cases)
        ]
        for key in (key for key in keys if key not in ledger):
            ledger.add(key, trial(key["case"], key["seed"], given.data))
        if keys:
            rows = ledger.select(keys).drop(columns="seed").groupby(["part", "case", "method"], sort=False)
            print(rows.mean().round(3).to_string(na_rep=""), end="\n\n")


if __name__ == "__main__":
    main()

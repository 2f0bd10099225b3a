"""`fit.sample` against held-out rows, and `fit.effect` against true interventions (n=400, p=5, q=2).

Every world has the graph and the covariate-dependent edges of a bounded simulation. Finished trials are kept.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import permutations, product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from common.ledger import Ledger
from scipy import stats

import qdagx_torch as qd
from qdagx_torch.study.simulate import true_edges

WORLDS = {
    "bounded": "the simulator's own",
    "unequal": "skewed noise whose size follows a covariate, and edges that pass smoothly through 0",
    "spread": "the noise's size follows a parent",
    "normal": "normal noise and constant edges, so that most arrows are open",
    "saturating": "each parent acts through tanh",
    "hidden": "a hidden cause of all the responses",
}
SETTINGS = {
    "3 levels": {"taus": (0.1, 0.5, 0.9), "chains": 4, "draws": 40},
    "1 level": {"taus": (0.5,), "chains": 4, "draws": 40},
    "default": {"taus": tuple(np.arange(1, 10) / 10), "chains": 16},
}
FITTED, HELD_OUT, ASKED, REPEATS = 400, 2000, 16, 10_000


class Truth:
    def __init__(self, world: str, seed: int) -> None:
        self.world, self.seed = world, seed
        self.data = qd.simulate(FITTED + HELD_OUT, 5, 2 * (world != "normal"), seed=seed)
        self.graph = nx.DiGraph([(edge.parent, edge.child) for edge in true_edges(self.data)])

    def draw(self, rows: slice, size: int, do: dict[int, float]) -> np.ndarray:
        """(size, row, response), with the same noise whatever `do` is."""
        world, rng = self.world, np.random.default_rng([self.seed, size])
        shape = size, len(self.data.y[rows])
        y, hidden = np.zeros((5, *shape)), rng.standard_normal(shape)
        for child in nx.topological_sort(self.graph):
            edges = [edge for edge in true_edges(self.data) if edge.child == child]
            noise = self.data._intercepts[child].rvs(shape, random_state=rng)
            if world == "unequal":
                size_of_noise = noise.std() * np.exp(0.4 * self.data.x.to_numpy()[rows, child % 2] - 0.1)
                noise = (-1) ** child * (rng.gamma(2, size=shape) - 2) / 2**0.5 * size_of_noise
            elif world == "spread" and edges:
                noise *= np.maximum(1 + 0.35 * y[edges[0].parent], 0.2)
            elif world == "normal":
                noise = rng.normal(0, 0.6, shape)
            y[child] = noise + 0.4 * hidden * (world == "hidden")
            for edge in edges:
                b = edge.curve if world == "unequal" else edge.coefficient(0.5)
                parent = 1.3 * np.tanh(1.5 * y[edge.parent]) if world == "saturating" else y[edge.parent]
                y[child] += b[rows] * parent
            y[child] = do.get(child, y[child])
        return np.moveaxis(y, 0, -1)

    def kind(self, cause: int, outcome: int) -> str:
        if not nx.has_path(self.graph, cause, outcome):
            return "no effect"
        around = nx.restricted_view(self.graph, [cause], [])
        if any(nx.has_path(around, above, outcome) for above in nx.ancestors(self.graph, cause)):
            return "past a common cause"
        return (
            "several paths" if len(list(nx.all_simple_paths(self.graph, cause, outcome))) > 1 else "one path"
        )


def effect_rows(fit: qd.Fit, truth: Truth, y: pd.DataFrame) -> Iterator[dict]:
    """For each kind of pair and level: sums over pairs and individuals."""
    taus, cells = [tau for tau in (0.1, 0.5, 0.9) if tau in fit.settings["taus"]], []
    true = [
        np.subtract(*(np.quantile(truth.draw(slice(ASKED), REPEATS, {j: v}), taus, axis=0) for v in ends))
        for j, ends in enumerate(y.quantile([0.75, 0.25]).to_numpy().T)
    ]
    for cause, outcome in permutations(range(5), 2):
        found = fit.effect(*y.columns[[cause, outcome]], tau=taus, individuals=y.index[:ASKED])
        effect, lower, upper = (found[name].to_numpy() for name in ("effect", "lower", "upper"))
        wanted = true[cause][:, :, outcome]
        sums = {
            "cases": np.ones(wanted.shape),
            "covered": (lower <= wanted) & (wanted <= upper),
            "width": upper - lower,
            "error": np.abs(effect - wanted),
            "bias": (effect - wanted) * np.sign(wanted),
            "size": np.abs(wanted),
        }
        sums = {name: values.sum(axis=1) for name, values in sums.items()}
        cells.append(pd.DataFrame({"kind": truth.kind(cause, outcome), "tau": taus, **sums}))
    yield from pd.concat(cells).groupby(["kind", "tau"], as_index=False).sum().to_dict("records")


def distances(made: np.ndarray, held_out: np.ndarray) -> dict[str, float]:
    """The mean Kolmogorov distance of the margins, and the mean error of the correlations."""
    errors = (np.corrcoef(made.T) - np.corrcoef(held_out.T))[np.triu_indices(5, 1)]
    margins = stats.ks_2samp(made, held_out, method="asymp").statistic
    return {"margins": margins.mean(), "correlations": np.abs(errors).mean()}


def trial(world: str, setting: str, seed: int) -> Iterator[dict]:
    truth = Truth(world, seed)
    x, y = truth.data.x, truth.data.y
    y = y if world == "bounded" else pd.DataFrame(truth.draw(slice(None), 1, {})[0], columns=y.columns)
    old, new = (None, None) if x is None else (x[:FITTED], x[FITTED:])
    fit = qd.fit(y[:FITTED], old, seed=seed, progress=False, **SETTINGS[setting])
    yield from effect_rows(fit, truth, y[:FITTED])
    made = fit.sample(16, x=new, seed=seed).to_numpy().reshape(-1, 5)
    yield {"kind": "samples", **distances(made, y[FITTED:].to_numpy())}
    yield {"kind": "fitted rows", **distances(y[:FITTED].to_numpy(), y[FITTED:].to_numpy())}


def report(rows: pd.DataFrame) -> None:
    groups, effects = ["world", "setting"], rows.dropna(subset="tau")
    real = effects[effects["kind"] != "no effect"]
    for part, by in ((real, groups), (real, [*groups, "tau"]), (effects, [*groups, "kind"])):
        sums = part.groupby(by, sort=False)[["cases", "covered", "width", "error", "bias", "size"]].sum()
        print(sums.drop(columns="cases").div(sums["cases"], axis=0).round(3).to_string(), end="\n\n")
    means = rows.groupby([*groups, "kind"], sort=False)[["margins", "correlations"]].mean()
    print(means.dropna().round(3).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=list(WORLDS), help=str(WORLDS))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=["3 levels"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "what-if.csv")
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # of short runs, and of held-out covariates beyond the fitted range
    ledger, seeds = Ledger(given.csv), range(given.first_seed, given.first_seed + given.seeds)
    names = "world", "setting", "seed"
    keys = [dict(zip(names, key, strict=True)) for key in product(given.worlds, given.settings, seeds)]
    for key in keys:
        if key not in ledger:
            ledger.add(key, trial(**key))
    report(ledger.select(keys))


if __name__ == "__main__":
    main()

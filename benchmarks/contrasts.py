"""Error rates and power of the tests of differences, beside statsmodels. See docs/differences.md.

Rows go to a CSV file as they come; the same command again runs only what is missing. Each row is a count of
`hits` among `tries`. The peers are told the true graph. The cases whose names begin with "known" tell qDAGx
too, and sample nothing, so that each seed can have many data sets.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import console
from common.ledger import Ledger, Row
from lung_data import read_lung
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import qdagx_torch as qd
from qdagx_torch.stats.splines import natural_spline

sys.path.append(str(Path(__file__).parents[1]))
from tests.posterior.worlds import fit_of

N, FDR, TAUS, SHUFFLES, REPEATS = 300, 0.1, (0.1, 0.5, 0.9), 5, 25
PARENTS = {"b": ["a"], "c": ["a"], "d": ["b", "c"]}
KNOTS = np.linspace(0.05, 0.95, 5)
PEERS = ("least squares", "spline", "quantreg")
LAWS = {"normal": stats.norm(), "skewed": stats.expon(-1), "heavy": stats.t(3)}

Fitter = Callable[..., qd.Fit]
Random = np.random.Generator


def count(measure: str, method: str, hits: Any) -> Row:
    return {"measure": measure, "method": method, "hits": float(np.sum(hits)), "tries": np.size(hits)}


def covariates(rng: Random, n: int = N) -> pd.DataFrame:
    return pd.DataFrame({"arm": rng.integers(2, size=n) * 1.0, "age": rng.standard_normal(n)})


def diamond(
    rng: Random, a: np.ndarray, b: np.ndarray, law: Any = LAWS["normal"], spread: Any = 1
) -> pd.DataFrame:
    """Adds c and d, whose edges are all 0.5."""
    c = 0.5 * a + spread * law.rvs(len(a), random_state=rng)
    d = 0.5 * b + 0.5 * c + spread * law.rvs(len(a), random_state=rng)
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": d})


def peer_claims(
    y: pd.DataFrame,
    x: pd.DataFrame,
    method: str,
    tau: float = 0.5,
    graph: Any = PARENTS,
    covariates_of: Any = None,
) -> set[tuple[str, str, str]]:
    """The products of a parent and a covariate that Benjamini and Hochberg's rule selects.

    "spline" is least squares that holds its error rate: with a natural spline in each parent, and HC3 errors.
    """
    p_values = {}
    for child, parents in graph.items():
        own = x[covariates_of[child]] if covariates_of else x
        products = {(parent, child, name): y[parent] * x[name] for parent in parents for name in own}
        main = [y[parent].to_numpy() for parent in parents]
        if method == "spline":
            main = [natural_spline(values, np.quantile(values, KNOTS)).T for values in main]
        design = np.column_stack([*products.values(), *main, own, np.ones(len(y))])
        if method == "quantreg":
            found = sm.QuantReg(y[child], design).fit(tau)
        else:
            found = sm.OLS(y[child], design).fit(cov_type="HC3" if method == "spline" else "nonrobust")
        p_values.update(zip(products, found.pvalues, strict=False))
    q_values = stats.false_discovery_control(list(p_values.values()))
    return {claim for claim, q_value in zip(p_values, q_values, strict=True) if q_value <= FDR}


def claim_counts(
    fit: qd.Fit, y: pd.DataFrame, x: pd.DataFrame, driver: str | None, tau: float
) -> Iterator[Row]:
    ours = fit.covariate_effects(FDR, tau=tau)[["parent", "child", "covariate"]].itertuples(index=False)
    claims = {"qdagx": set(ours)} | {method: peer_claims(y, x, method, tau) for method in PEERS}
    for method, made in claims.items():
        true = [{parent, child} == {"a", "b"} and name == driver for parent, child, name in made]
        if driver:
            yield count("found", method, any(true))
        yield count("false share", method, 1 - np.mean(true or [1]))


def of_pair(table: pd.DataFrame, pair: str = "ab") -> pd.Series:
    return table["parent"].isin(list(pair)) & table["child"].isin(list(pair))


def verdicts(measure: str, table: pd.DataFrame, real: bool) -> Iterator[Row]:
    """Of a comparison in which only a and b may truly differ."""
    true = of_pair(table[table["q_value"] < FDR]) & real
    if real:
        yield count(f"{measure}: found", "qdagx", true.any())
    yield count(f"{measure}: false share", "qdagx", 1 - true.mean() if len(true) else 0)


def varying_world(shape: str, rng: Random) -> tuple[pd.DataFrame, pd.DataFrame, str, float]:
    """The edge from a to b follows one covariate, at some level: the last two. If "led", so does a itself."""
    x, a, noise = covariates(rng), rng.standard_normal(N), rng.standard_normal(N)
    if shape == "tail":
        a = rng.uniform(0, 3, N)
    if shape == "led":
        a += 0.6 * x["age"]
    slope = {
        "groups": 0.2 + 0.35 * x["arm"],
        "line": 0.4 + 0.175 * x["age"],
        "led": 0.4 + 0.175 * x["age"],
        "threshold": 0.3 + 0.6 * (x["age"] > 0.8),
        "curve": 0.2 + 0.2 * x["age"] ** 2,
        "tail": 0.5 + 1.2 * x["arm"] * np.maximum(noise, 0),
    }[shape]
    driver = "arm" if shape in ("groups", "tail") else "age"
    return diamond(rng, a, slope * a + noise), x, driver, 0.9 if shape == "tail" else 0.5


def known(shape: str, rng: Random, _: Fitter) -> Iterator[Row]:
    """Many such data sets, each with a fit whose draws all hold the true graph."""
    rows, edges = [], {(parent, child): 0.5 for child in PARENTS for parent in PARENTS[child]}
    for _repeat in range(REPEATS):
        y, x, driver, tau = varying_world(shape, rng)
        rows += claim_counts(fit_of(y, x, edges, taus=(tau,)), y, x, driver, tau)
    yield from pd.DataFrame(rows).groupby(["measure", "method"], as_index=False).sum().to_dict("records")


def varying(shape: str, rng: Random, fitter: Fitter, order: Any = tuple("abcd")) -> Iterator[Row]:
    """One such data set. With normal noise only `order` tells the direction."""
    y, x, driver, tau = varying_world(shape, rng)
    fit = fitter(y, x, order=order)
    yield from claim_counts(fit, y, x, driver, tau)
    edges = fit.edges(tau=tau)
    yield count("varies above 0.5", "qdagx", (edges["varies"][of_pair(edges)] > 0.5).any())
    if shape == "tail":
        yield count("claimed in the other tail", "qdagx", of_pair(fit.covariate_effects(FDR, tau=0.1)).any())
    if shape == "groups":
        yield from verdicts("groups", fit.compare_groups(x["arm"] == 1, x["arm"] == 0, tau=0.5), True)
        yield from shuffles(fit, x["arm"].to_numpy() == 1, rng)


def shuffles(fit: qd.Fit, group: np.ndarray, rng: Random) -> Iterator[Row]:
    tables = [fit.compare_groups(mask, ~mask) for mask in (rng.permutation(group) for _ in range(SHUFFLES))]
    yield count("shuffled groups: any claim", "qdagx", [(table["q_value"] < FDR).any() for table in tables])


def constant(noise: str, rng: Random, fitter: Fitter) -> Iterator[Row]:
    """No edge follows a covariate. If "unequal", b's spread grows with a, and the others' with age."""
    x, law, unequal = covariates(rng), LAWS.get(noise, LAWS["skewed"]), noise == "unequal"
    a = rng.uniform(0, 3, N) if unequal else law.rvs(N, random_state=rng) + 0.5 * x["age"]
    b = 0.8 * a + (0.4 + 0.4 * a if unequal else 1) * law.rvs(N, random_state=rng)
    y = diamond(rng, a, b, law, np.exp(0.5 * x["age"]) if unequal else 1)
    fit = fitter(y, x)
    yield from claim_counts(fit, y, x, None, 0.5)
    yield from shuffles(fit, np.arange(N) < 30, rng)
    yield count("one subtype", "qdagx", fit.subtypes().nunique() == 1)
    yield count("varies above 0.5", "qdagx", fit.edges()["varies"] > 0.5)
    yield from verdicts("levels", fit.compare_levels(0.1, 0.9), unequal)
    for tau in TAUS:
        edges, ours, theirs = fit.edges(tau=tau).set_index(["parent", "child"]), [], []
        for child, parents in PARENTS.items():
            truth = 0.8 + 0.4 * unequal * law.ppf(tau) if child == "b" else 0.5
            bounds = sm.QuantReg(y[child], sm.add_constant(y[parents].join(x))).fit(tau).conf_int(0.1)
            theirs += [bounds.loc[parent, 0] <= truth <= bounds.loc[parent, 1] for parent in parents]
            # A slope is the true one only among the true parents: not beside an arrow that is turned.
            if all(child != parent or other not in parents for parent, other in edges.index) and not any(
                child == other and child in PARENTS.get(parent, ()) for parent, other in edges.index
            ):
                rows = [edges.loc[parent, child] for parent in parents if (parent, child) in edges.index]
                ours += [row["lower"] <= truth <= row["upper"] for row in rows]
        yield count(f"covered at {tau}", "qdagx", ours)
        yield count(f"covered at {tau}", "quantreg", theirs)


def curved(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """The edge from a to b is the same curve for everyone, and a goes with age."""
    x = covariates(rng)
    a = 0.6 * x["age"] + 0.8 * rng.standard_normal(N)
    y = diamond(rng, a, a + 0.3 * a**2 + rng.standard_normal(N))
    yield from claim_counts(fitter(y, x, order=tuple("abcd")), y, x, None, 0.5)


def clustered(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """Each of 20 groups has its own covariates, and a slope of its own that does not follow them."""
    groups, a = np.arange(N) % 20, rng.standard_normal(N)
    x = covariates(rng, 20).iloc[groups].reset_index(drop=True)
    y = diamond(rng, a, rng.normal(0.7, 0.3, 20)[groups] * a + rng.standard_normal(N))
    yield from claim_counts(fitter(y, x, order=tuple("abcd"), groups=groups), y, x, None, 0.5)


def dense(rng: Random, n: int, p: int = 12) -> pd.DataFrame:
    """Normal responses with three common factors, so that weak edges abound."""
    return pd.DataFrame(
        rng.standard_normal((n, 3)) @ rng.normal(0, 0.7, (3, p)) + rng.standard_normal((n, p))
    )


def gaussian(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """Two halves of one cohort, in which no slope changes with the level or a covariate."""
    y, x = dense(rng, 2 * N), covariates(rng, 2 * N)
    first, second = fitter(y[:N], x[:N]), fitter(y[N:], x[N:])
    yield count("cohorts: any claim", "qdagx", (qd.compare(first, second)["q_value"] < FDR).any())
    for fit in (first, second):
        yield count("levels: any claim", "qdagx", (fit.compare_levels(0.1, 0.9)["q_value"] < FDR).any())
        yield count("covariates: any claim", "qdagx", len(fit.covariate_effects(FDR, tau=0.5)) > 0)
        yield count("one subtype", "qdagx", fit.subtypes().nunique() == 1)


def spread(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """a changes only the spread of b, and there are no covariates."""
    a = rng.uniform(0, 3, N)
    y = diamond(rng, a, (0.5 + 0.4 * a) * rng.standard_normal(N))
    yield from verdicts("levels", fitter(y).compare_levels(0.1, 0.9), True)


def cohorts(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """The slope of b on a is 0.3 in one cohort and 0.6 in the other."""
    law, fits = LAWS["skewed"], []
    for slope in (0.3, 0.6):
        a, noise = law.rvs((2, N), random_state=rng)
        fits.append(fitter(diamond(rng, a, slope * a + noise, law)))
    yield from verdicts("cohorts", qd.compare(*fits).query("tau == 0.5"), True)


def shaped_cohorts(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """A U, a line in logs and a count. The second cohort has larger values of a, and half the U."""
    fits = []
    for shift, bend in ((0, 0.6), (1, 0.3)):
        a, (b, c) = rng.normal(shift, 1, N), rng.standard_normal((2, N))
        y = {"a": a, "b": bend * a**2 + b, "c": np.exp(0.6 * a + 0.5 * c), "d": rng.poisson(np.exp(0.5 * a))}
        fits.append(fitter(pd.DataFrame(y), order=tuple("abcd")))
    yield from verdicts("cohorts", qd.compare(*fits).query("tau == 0.5"), True)


def subtypes(rng: Random, fitter: Fitter) -> Iterator[Row]:
    """Three subtypes, cut from age, each of which lacks another of three edges."""
    x = covariates(rng)
    planted = np.digitize(x["age"], [-0.45, 0.45])
    y = pd.DataFrame(rng.uniform(-1.7, 1.7, (N, 4)), columns=list("abcd"))
    for subtype, child in enumerate("bcd"):
        y[child] = 0.7 * y[child] + 0.9 * (planted != subtype) * y["a"]
    labels = fitter(y, x).subtypes()
    yield count("three subtypes", "qdagx", labels.nunique() == 3)
    yield count("adjusted Rand index", "qdagx", adjusted_rand_score(planted, labels))


def lung(folder: Path, rng: Random, fitter: Fitter) -> Iterator[Row]:
    """The real data; then with shuffled covariates, as normal data with their correlations, and in halves."""
    data = read_lung(folder)
    y, x, rows = data["y"], data["x"], rng.permutation(len(data["y"]))
    normal = pd.DataFrame(rng.multivariate_normal(y.mean(), y.cov(), len(y)), y.index, y.columns)
    worlds = {"real": {}, "shuffled": {"x": x.iloc[rows].set_axis(x.index)}, "normal": {"y": normal}}
    for name, changes in worlds.items():
        fit = fitter(**data | changes)
        edges, ours = fit.edges(tau=0.5), fit.covariate_effects(FDR, tau=0.5)[["parent", "child"]].to_numpy()
        graph = edges.groupby("child")["parent"].apply(list)
        theirs = peer_claims(fit.y, fit.x.rank(pct=True), "least squares", 0.5, graph, data["covariates_of"])
        for method, claims in (("qdagx", ours), ("least squares", theirs)):
            named = {tuple(claim[:2]) for claim in claims}
            hits = [ends in named for ends in zip(edges["parent"], edges["child"], strict=True)]
            yield count(f"{name}: edges with a covariate", method, hits)
        yield count(f"{name}: varies above 0.5", "qdagx", edges["varies"] > 0.5)
        levels = fit.compare_levels(0.1, 0.9)
        yield count(f"{name}: edges that differ by level", "qdagx", (levels["q_value"] < FDR).sum())
        yield count(f"{name}: subtypes", "qdagx", fit.subtypes().nunique())
    halves = (fitter(**data | {"y": y.iloc[own], "x": x.iloc[own]}) for own in np.array_split(rows, 2))
    yield count(
        "halves: edges that differ", "qdagx", qd.compare(*halves).query("tau == 0.5")["q_value"] < FDR
    )


CASES: dict[str, Callable[[Random, Fitter], Iterator[Row]]] = {
    **{shape: partial(varying, shape) for shape in ("groups", "line", "threshold", "curve", "tail")},
    **{noise: partial(constant, noise) for noise in (*LAWS, "unequal")},
    **{case.__name__: case for case in (gaussian, spread, cohorts, subtypes)},
    "groups-unordered": partial(varying, "groups", order=None),
    "led": partial(varying, "led"),
    **{case.__name__: case for case in (curved, clustered, shaped_cohorts)},
    **{
        f"known-{shape}": partial(known, shape)
        for shape in ("groups", "line", "led", "threshold", "curve", "tail")
    },
}


def main() -> None:
    parser = console.study_parser(__doc__)
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    parser.add_argument("--lung", type=Path, help="a folder of tidy lung data, which gets one seed")
    parser.add_argument("--seeds", type=console.count, default=20)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "contrasts.csv")
    parser.set_defaults(chains=4, draws=40)
    arguments = parser.parse_args()
    options, ledger = console.sampler_options(arguments), Ledger(arguments.csv)
    warnings.simplefilter("ignore")  # of short chains, of shuffled groups, and of statsmodels' iterations
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    cases = CASES | {"lung": partial(lung, arguments.lung)}
    for case in arguments.cases + ["lung"] * bool(arguments.lung):
        keys = []
        for seed in seeds[:1] if case == "lung" else seeds:
            keys.append({"case": case, "seed": seed, "settings": console.describe(options)})
            if keys[-1] not in ledger:
                rng = np.random.default_rng([seed, list(cases).index(case)])
                ledger.add(
                    keys[-1],
                    cases[case](rng, partial(qd.fit, taus=TAUS, seed=seed, progress=False, **options)),
                )
        sums = ledger.select(keys).groupby(["measure", "method"], sort=False)[["hits", "tries"]].sum()
        console.show(case, sums.assign(rate=sums["hits"] / sums["tries"]).reset_index())


if __name__ == "__main__":
    console.run(main)

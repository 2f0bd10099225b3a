"""qDAGx beside other methods on other people's data, and on dense graphs. See docs/accuracy.md.

Rows go to a CSV file as they come, each marked by its method; the same command again runs only what is
missing. After a change to the package, add `--redo qDAGx`. The peers are in requirements-peers.txt.

DATA has a folder for each data set, with responses.csv (a header, no IDs) and truth.csv (parent,child):
graphs/*/, sachs/ and tunnel/, the last with its experiments red_mid.csv, red_strong.csv and
t_ir_1_strong.csv. sachs_all/ has interventions.csv in place of a truth. pairs/truth.csv has
file,cause,weight. luad/, lusc/, banks/ and gynae/ have IDs, covariates.csv and no truth.

Columns are shuffled by a fixed seed. Every method keeps its defaults, and the peers of the graphs get
standardised responses. Times are CPU seconds, without imports and compilation.

graphs       F1 of arrows and of pairs. An undirected edge counts as half an arrow each way. qDAGx's graph
             is edges() at the median with the arrows as shown; "open halved" takes its open arrows as
             undirected.
pairs        The weighted share that point the right way, an undirected or missed pair counting as half.
held-out     The share of the check loss at three levels that is removed on a random quarter of the rows.
             Each of 12 responses is predicted from its covariates and the responses before it in qDAGx's
             order. So the peers' rows are made again when that order changes.
experiments  The tunnel with `red` set beyond the fitted range: the errors of its children's means, and the
             Wasserstein distance of their laws, in the sds of the fitted data. With the gain of ir_1 changed:
             the responses whose equation is said to have changed. DoWhy is told the true graph.
"""

import importlib
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from common import console
from common.console import Target
from common.ledger import Ledger, Row
from peer_methods import METHODS, OURS, Answer, Task, adjacency, gies, warm_up
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tqdm import tqdm

import qdagx_torch as qd
from qdagx_torch.study.metrics import f1_score, skeleton_f1_score

Trials = Iterator[tuple[Row, Callable[[], Row]]]  # each trial's key, and the call that gives its row

TAUS = np.array([0.1, 0.5, 0.9])
PEERS = ("FLOP", "DirectLiNGAM", "BOSS", "CAM")
DENSE = ("dense-normal", "dense-mixed")
WITH_COVARIATES = ("luad", "lusc", "banks", "gynae")
SLOW = ("gynae",)  # run only when named
PREDICTED = 12
GOALS = {"sachs17": 0.5, "tunnel": 0.8}
PUBLISHED = {
    "syntren, mean": "0.34: GraN-DAG on ten data sets (Table 1 of the CaPS paper)",
    "sachs17": "0.50: CaPS (Table 1 of its paper)",
    "tunnel": "0.73: CDFM on 10,000 rows (its repository's notebook)",
}

fit = partial(qd.fit, seed=0, progress=False)


def shuffled(y: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    return y.sample(frac=1, axis=1, random_state=seed)


def dense(case: str, seed: int, n: int = 500, p: int = 30) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each response has up to six parents, whose slopes are 0.1 to 0.5 of its noise's sd for one of theirs.

    Each is standardised as it is made, so variances tell nothing of the order. Under "dense-mixed", half of
    the edges saturate and half of the noises are skewed.
    """
    rng, mixed = np.random.default_rng([seed, DENSE.index(case)]), case == "dense-mixed"
    y, edges = pd.DataFrame(index=range(n)), []
    for child in (f"y{k}" for k in range(p)):
        value = rng.gamma(4, 0.5, n) if mixed and rng.random() < 0.5 else rng.normal(size=n)
        for parent in rng.permutation(y.columns)[:6]:
            term = 1.4 * np.tanh(1.5 * y[parent]) if mixed and rng.random() < 0.5 else y[parent]
            value = value + rng.choice((-1, 1)) * np.exp(rng.uniform(np.log(0.1), np.log(0.5))) * term
            edges.append((parent, child))
        y[child] = stats.zscore(value)
    return y, pd.DataFrame(edges, columns=["parent", "child"])


def known_graphs(data: Path) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Each case's name, responses and true edges."""
    for folder in (*sorted((data / "graphs").iterdir()), data / "tunnel", data / "sachs", data / "sachs_all"):
        y, of_sachs = pd.read_csv(folder / "responses.csv"), folder.name in ("sachs", "sachs_all")
        truth = pd.read_csv((data / "sachs" if of_sachs else folder) / "truth.csv")
        yield folder.name, shuffled(y), truth
        if of_sachs:
            yield f"{folder.name}-log", shuffled(np.log(y)), truth
    for case in DENSE:
        y, truth = dense(case, 0)
        yield case, shuffled(y), truth


def recover(method: Callable[[Task], Answer], task: Task) -> Row:
    graph, _, doubted = method(task)
    graph, truth = graph.astype(float), task.truth
    undirected, settled = graph * doubted, graph * ~np.asarray(doubted)
    pairs = np.triu((graph + graph.T) > 0)
    return {
        "arrows": f1_score(truth, graph),
        "open_halved": f1_score(truth, settled + (undirected + undirected.T) / 2),
        "pairs": skeleton_f1_score(truth, graph),
        "selected": pairs.sum(),
        "false": (pairs & ~truth & ~truth.T).sum(),
        "settled_right": settled[truth].sum(),
        "settled_backwards": settled[truth.T & ~truth].sum(),
    }


def graphs(data: Path, _: Ledger) -> Trials:
    for case, y, truth in known_graphs(data):
        task = partial(Task, y, None, adjacency(y, truth), 0)
        runs = {name: (METHODS[name], task({})) for name in (OURS, *PEERS)}
        if case.startswith("sachs_all"):
            told = task({"interventions": pd.read_csv(data / "sachs_all" / "interventions.csv")[y.columns]})
            runs |= {OURS: (METHODS[OURS], told), "GIES": (gies, told), f"{OURS}, pooled": runs[OURS]}
        for name, run in runs.items():
            yield {"case": case, "method": name}, partial(recover, *run)


def point_pairs(method: str, folder: Path) -> Row:
    rows, listed = [], pd.read_csv(folder / "truth.csv")
    for number, pair in enumerate(listed.itertuples()):
        y = shuffled(pd.read_csv(folder / pair.file), number)
        truth = np.outer(y.columns == pair.cause, y.columns != pair.cause)
        if method == OURS:
            related = fit(y, taus=0.5).directions()
            graph, doubted = adjacency(y, related), related.direction_open.any()
        else:
            graph, _, doubted = METHODS[method](Task(y, None, truth, 0, {}))
        right = graph[truth].sum() / graph.sum() if graph.any() else 0.5
        rows.append((right, (graph * ~np.asarray(doubted)).any()))
    right, settled = np.array(rows, float).T
    weights = listed.weight / listed.weight.sum()
    return {
        "right": weights @ right,
        "settled": weights @ settled,
        "right_if_settled": weights @ (right * settled) / (weights @ settled) if settled.any() else np.nan,
    }


def pairs(data: Path, _: Ledger) -> Trials:
    """FLOP and BOSS are left out: they give no lone pair a direction."""
    for method in (OURS, "DirectLiNGAM", "CAM"):
        yield {"case": "pairs", "method": method}, partial(point_pairs, method, data / "pairs")


def ridge(old: pd.DataFrame, values: pd.Series, new: pd.DataFrame) -> np.ndarray:
    """The mean by ridge regression, plus the quantiles of its residuals."""
    model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 13))).fit(old, values)
    return model.predict(new) + np.quantile(values - model.predict(old), TAUS)[:, None]


def boosting(old: pd.DataFrame, values: pd.Series, new: pd.DataFrame) -> np.ndarray:
    trees = (HistGradientBoostingRegressor(loss="quantile", quantile=tau, max_depth=3) for tau in TAUS)
    return np.array([own.fit(old, values).predict(new) for own in trees])


class HeldOut:
    """One data set, with a random quarter of its rows held out."""

    def __init__(self, y: pd.DataFrame, x: pd.DataFrame | None, covariates_of: pd.DataFrame | None) -> None:
        self.y, self.x, self.covariates_of = y, x, covariates_of
        self.new = np.random.default_rng(0).permutation(len(y)) % 4 == 0

    def ours(self) -> Row:
        (old_y, old_x), (new_y, new_x) = (
            (self.y[rows], None if self.x is None else self.x[rows]) for rows in (~self.new, self.new)
        )
        fitted = fit(old_y, old_x, covariates_of=self.covariates_of, taus=TAUS)
        order, predicted = fitted.order(), fitted.predict(new_y, new_x)
        removed = self.removed(order, lambda child: predicted.sel(child=child).to_numpy())
        return removed | {"order": " ".join(map(str, self.y.columns.get_indexer(order)))}

    def peer(self, method: Callable[..., np.ndarray], order: list[str]) -> Row:
        def predict(child: str) -> np.ndarray:
            table = self.y[order[: order.index(child)]]
            if self.x is not None:
                lists = self.covariates_of
                own = self.x if lists is None else self.x[lists.covariate[lists.response == child]]
                table = pd.concat([table, pd.get_dummies(own, dtype=float)], axis=1)
            return method(table[~self.new], self.y[child][~self.new], table[self.new])

        return self.removed(order, predict)

    def removed(self, order: list[str], predict: Callable[[str], np.ndarray]) -> Row:
        """1 - the check loss over that of each response's plain quantiles, as a mean over the responses."""
        shares = []
        for place in np.unique(np.linspace(1, len(order) - 1, PREDICTED).round().astype(int)):
            values = self.y[order[place]].to_numpy()
            guesses = predict(order[place]), np.quantile(values[~self.new], TAUS)[:, None]
            residuals = (values[self.new] - guess for guess in guesses)
            loss, plain = (np.mean(own * (TAUS[:, None] - (own < 0))) for own in residuals)
            shares.append(1 - loss / plain)
        return {"removed": np.mean(shares)}


def held_out(data: Path, ledger: Ledger) -> Trials:
    cases = {
        case: HeldOut(y, None, None)
        for case, y, _ in known_graphs(data)
        if case == "sachs17" or not case.startswith(("sachs", "dense"))
    }
    for case in WITH_COVARIATES:
        y, x = (pd.read_csv(data / case / f"{name}.csv", index_col=0) for name in ("responses", "covariates"))
        lists = data / case / "covariates_of.csv"
        cases[case] = HeldOut(shuffled(y.dropna(axis=1)), x, pd.read_csv(lists) if lists.exists() else None)
    for case, split in cases.items():
        yield (key := {"case": case, "method": OURS}), split.ours
        if (ours := key | {"part": "held-out"}) in ledger:
            places = ledger.select([ours])["order"].item()
            order = split.y.columns[[*map(int, places.split())]].tolist()
            for method in (ridge, boosting):
                own = {"case": case, "method": method.__name__, "order_sum": zlib.crc32(places.encode())}
                yield own, partial(split.peer, method, order)


class Tunnel:
    """The tunnel's usual readings, and its experiments."""

    def __init__(self, folder: Path) -> None:
        self.y = shuffled(pd.read_csv(folder / "responses.csv"))
        self.read = lambda name: pd.read_csv(folder / f"{name}.csv")[self.y.columns]
        self.truth = nx.DiGraph(pd.read_csv(folder / "truth.csv").itertuples(index=False))

    def red(self, simulate: Callable[[np.ndarray], pd.DataFrame]) -> Row:
        row = {}
        for experiment in ("red_mid", "red_strong"):
            seen, children = self.read(experiment), [*self.truth["red"]]
            drawn, sds = simulate(np.resize(seen.red.to_numpy(), len(self.y))), self.y[children].std()
            errors = (drawn[children].mean() - seen[children].mean()).abs() / sds
            distances = [stats.wasserstein_distance(drawn[name], seen[name]) for name in children] / sds
            measures = {"error": errors.mean(), "worst": errors.max(), "distance": distances.mean()}
            row |= {f"{experiment}_{name}": value for name, value in measures.items()}
        return row

    def red_by_us(self, told: bool) -> Row:
        fitted = fit(self.y, taus=TAUS, order=[*nx.topological_sort(self.truth)] if told else None)
        draw = partial(fitted.sample, 5, seed=0)
        return self.red(lambda red: draw(do={"red": red}).to_series().unstack("response"))

    def red_by_dowhy(self, linear: bool) -> Row:
        """Its own choice of mechanisms has trees, which do not extrapolate, so lines are tried too."""
        gcm = importlib.import_module("dowhy.gcm")
        model = gcm.StructuralCausalModel(self.truth.copy())
        for child in (name for name, parents in self.truth.pred.items() if parents and linear):
            model.set_causal_mechanism(child, gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor()))
        gcm.auto.assign_causal_mechanisms(model, self.y)
        gcm.fit(model, self.y)
        draw = partial(gcm.interventional_samples, model, num_samples_to_draw=5 * len(self.y))
        return self.red(lambda red: draw({"red": lambda _: np.random.choice(red)}))

    def gain_by_us(self) -> Row:
        pooled = pd.concat({"usual": self.y, "changed": self.read("t_ir_1_strong")})
        x = pd.DataFrame({"experiment": pooled.index.get_level_values(0)})
        return self.gain({*fit(pooled.reset_index(drop=True), x, taus=0.5).covariate_effects().child})

    def gain_by_dowhy(self) -> Row:
        """Its kernel test of each mechanism, at a false discovery rate of 0.1."""
        tables = self.y, self.read("t_ir_1_strong")
        test = importlib.import_module("dowhy.gcm.distribution_change").mechanism_change_test
        children, p_values = np.array([name for name, parents in self.truth.pred.items() if parents]), []
        for child in children:
            ends = [child], [*self.truth.pred[child]]
            columns = (table[names].to_numpy(float) for names in ends for table in tables)
            p_values.append(test(*columns))
        return self.gain({*children[stats.false_discovery_control(p_values) <= 0.1]})

    @staticmethod
    def gain(named: set[str]) -> Row:
        return {"ir_1_named": int("ir_1" in named), "others_named": len(named - {"ir_1"})}

    def malus(self, responses: Any) -> Row:
        """How much of the variance of red's slope on ir_3 is that of cos^2 of the polarisers' angle."""
        angle = self.y.pol_1 - self.y.pol_2
        fitted = fit(self.y[responses], angle.to_frame("angle"), taus=0.5)
        b = fitted.coefficient_interval("red", "ir_3").coefficient.to_numpy()[0]
        law = np.cos(np.radians(angle.to_numpy())) ** 2
        missed = np.mean((b - law * (law @ b) / (law @ law)) ** 2)
        return {"explained": 1 - missed / b.var() if missed < b.var() else 0.0}


def experiments(data: Path, _: Ledger) -> Trials:
    tunnel = Tunnel(data / "tunnel")
    runs = {
        ("red", OURS): partial(tunnel.red_by_us, told=False),
        ("red", f"{OURS}, told the order"): partial(tunnel.red_by_us, told=True),
        ("red", "DoWhy"): partial(tunnel.red_by_dowhy, linear=False),
        ("red", "DoWhy, linear"): partial(tunnel.red_by_dowhy, linear=True),
        ("gain", OURS): tunnel.gain_by_us,
        ("gain", "DoWhy"): tunnel.gain_by_dowhy,
        ("malus", OURS): partial(tunnel.malus, tunnel.y.columns),
        ("malus", f"{OURS}, colours and ir_3"): partial(tunnel.malus, ["green", "ir_3", "red", "blue"]),
    }
    return (({"case": case, "method": method}, run) for (case, method), run in runs.items())


PARTS = {"graphs": graphs, "pairs": pairs, "held-out": held_out, "experiments": experiments}


def by_method(rows: pd.DataFrame, measure: str) -> pd.DataFrame:
    table = rows.pivot_table(measure, "case", "method", sort=False)
    if len(syntren := table[table.index.str.startswith("syntren")]) > 1:
        table.loc["syntren, mean"] = syntren.mean(skipna=False)
    return table.round(3)


def leads(measure: str, table: pd.DataFrame) -> Iterator[Target]:
    peers = table.loc[:, ~table.columns.str.startswith(OURS)]
    for case, ours in table[OURS].dropna().items() if OURS in table else ():
        yield Target(f"{case}: {measure}, less the best peer's", ours - peers.loc[case].max(), 0)
        if measure == "F1 of arrows" and case in GOALS:
            yield Target(f"{case}: {measure}", ours, GOALS[case])


def show(part: str, rows: pd.DataFrame) -> Iterator[Target]:
    if part in ("pairs", "experiments"):
        for case, own in rows.groupby("case", sort=False):
            table = own.drop(columns=["part", "case"])
            console.show(str(case), table.dropna(axis=1, how="all"))
        return
    of_graphs = {"arrows": "F1 of arrows", "pairs": "F1 of pairs"}
    for measure, title in (of_graphs if part == "graphs" else {"removed": "check loss removed"}).items():
        table = by_method(rows, measure)
        yield from leads(title, table)
        if measure == "arrows":
            table["open halved"] = by_method(rows, "open_halved").get(OURS)
            table["published, under other protocols"] = pd.Series(PUBLISHED).reindex(table.index).fillna("")
        console.show(f"{part}: {title}", table.reset_index())
    console.show(f"{part}: seconds", by_method(rows, "seconds").round(1).reset_index())


def main() -> None:
    parser = console.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", help="as the tables name them; default: all but gynae")
    methods = [OURS, *PEERS, "GIES", "ridge", "boosting", "DoWhy"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods, help="run only these")
    parser.add_argument("--redo", nargs="+", choices=methods, default=[], help="run these again")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "outside.csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ledger, targets = Ledger(arguments.csv), []
    for part in arguments.parts:
        keys = []
        for key, run in tqdm(PARTS[part](arguments.data, ledger), part, unit=" trials", disable=None):
            key, method = {"part": part, **key}, key["method"].partition(",")[0]
            if key["case"] not in arguments.cases if arguments.cases else key["case"] in SLOW:
                continue
            if method in arguments.redo or (method in arguments.methods and key not in ledger):
                warm_up(method)
                start = time.process_time()
                ledger.add(key, [{**run(), "seconds": time.process_time() - start}])
            keys += [key] * (key in ledger)
        targets += show(part, ledger.select(keys)) if keys else ()
    console.show("Targets", console.target_table(targets))


if __name__ == "__main__":
    console.run(main)

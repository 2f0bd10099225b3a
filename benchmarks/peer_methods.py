"""Each method that learns a graph, behind one interface. Peers keep their packages' default settings."""

import contextlib
import importlib
import io
import logging
import random
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from cam import cam_graph
from common.lasso import fit_lasso

import qdagx_torch as qd

# NOTMAD's weights are never exactly zero; this is the default of its own `trim_params`.
NOTMAD_CUTOFF = 0.2


@dataclass(frozen=True)
class Task:
    """Data, and the truth behind them: (parent, child), or (individual, parent, child) with covariates."""

    y: pd.DataFrame
    x: pd.DataFrame | None
    truth: np.ndarray
    seed: int
    options: dict[str, Any]
    order: list[int] | None = None

    @property
    def individual(self) -> bool:
        """Whether each individual has a true graph of their own."""
        return self.truth.ndim == 3

    @property
    def standardized(self) -> np.ndarray:
        return ((self.y - self.y.mean()) / self.y.std()).to_numpy()


class Answer(NamedTuple):
    """Attributes:
    graph: (parent, child), with 1/2 each way for an undirected edge.
    score: Ranks the edges: (parent, child), or (individual, parent, child) if each has a graph.
    doubted: (parent, child), or one value for all: the arrows that the method says may be backwards.
    """

    graph: np.ndarray
    score: np.ndarray
    doubted: np.ndarray | bool = False


def adjacency(y: pd.DataFrame, edges: pd.DataFrame) -> np.ndarray:
    graph = np.zeros((y.shape[1], y.shape[1]), dtype=bool)
    graph[y.columns.get_indexer(edges.parent), y.columns.get_indexer(edges.child)] = True
    return graph


def qdagx(task: Task) -> Answer:
    fit = qd.fit(task.y, task.x, taus=0.5, seed=task.seed, progress=False, **task.options)
    edges, place = fit.edges(fdr=0.1), task.y.columns.get_indexer
    graph, doubted = np.zeros((2, *task.truth.shape[-2:]), dtype=bool)
    ends = place(edges.parent), place(edges.child)
    graph[ends], doubted[ends] = True, edges.direction_open
    score = fit.edge_probability() if task.individual else fit.prevalence()
    return Answer(graph, score.values[0], doubted)


def _lingam(task: Task) -> Any:
    import lingam

    return lingam.DirectLiNGAM(random_state=task.seed).fit(task.standardized)


def direct_lingam(task: Task) -> Answer:
    weights = np.abs(_lingam(task).adjacency_matrix_.T)
    return Answer(weights > 0, weights)


def resit(task: Task) -> Answer:
    """RESIT has no default regressor. Additive splines stand for the GAM of Peters et al. (2014)."""
    import lingam
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import SplineTransformer

    splines = make_pipeline(SplineTransformer(n_knots=8), RidgeCV(np.geomspace(1e-3, 100, 11)))
    graph = lingam.RESIT(splines, random_state=task.seed).fit(task.standardized).adjacency_matrix_.T != 0
    return Answer(graph, graph)


def _from_marks(marks: np.ndarray) -> Answer:
    """causal-learn's matrix holds, at [i, j], the mark at i's end: -1 a tail, 1 an arrowhead."""
    graph = np.where(marks == marks.T, 0.5 * (marks != 0), marks == -1)
    return Answer(graph, graph, graph < 1)


def pc(task: Task) -> Answer:
    from causallearn.search.ConstraintBased.PC import pc

    return _from_marks(pc(task.standardized, show_progress=False).G.graph)


def ges(task: Task) -> Answer:
    from causallearn.search.ScoreBased.GES import ges

    return _from_marks(ges(task.standardized)["G"].graph)


def boss(task: Task) -> Answer:
    from causallearn.search.PermutationBased.BOSS import boss

    random.seed(task.seed)  # it shuffles by Python's own generator
    return _from_marks(boss(task.standardized, verbose=False).graph)


def _from_both_ways(joined: np.ndarray) -> Answer:
    """From a matrix that holds an undirected edge in both directions."""
    graph = joined / (1 + joined.T)
    return Answer(graph, graph, graph < 1)


def flop(task: Task) -> Answer:
    """FLOP has no defaults. The penalty is the one that its documentation calls typical."""
    import flopsearch

    return _from_both_ways(flopsearch.flop(task.standardized, 2.0, restarts=50) > 0)


def gies(task: Task) -> Answer:
    """Hauser and Buhlmann's search with interventions, in Gamella's package."""
    import gies

    patterns, which = np.unique(task.options["interventions"].to_numpy(bool), axis=0, return_inverse=True)
    parts = [task.standardized[which.ravel() == k] for k in range(len(patterns))]
    return _from_both_ways(gies.fit_bic(parts, [np.flatnonzero(own).tolist() for own in patterns])[0] != 0)


def cam(task: Task) -> Answer:
    graph = cam_graph(task.standardized)
    return Answer(graph, graph)


def notmad(task: Task) -> Answer:
    from contextualized.easy import ContextualizedBayesianNetworks
    from pytorch_lightning import seed_everything

    context = np.asarray(task.x)
    with _quiet_in_temporary_folder():
        seed_everything(task.seed)
        model = ContextualizedBayesianNetworks()
        model.fit(context, task.standardized, max_epochs=100)  # early stopping ends it well before
        weights = np.abs(model.predict_networks(context))
    return Answer(weights.mean(axis=0) > NOTMAD_CUTOFF, weights)


@contextlib.contextmanager
def _quiet_in_temporary_folder() -> Iterator[None]:
    """Lightning prints at length, and leaves its checkpoints in the working directory."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _lasso(task: Task, order: list[int]) -> Answer:
    x = np.empty((len(task.y), 0)) if task.x is None else task.x.to_numpy()
    lasso = fit_lasso(task.standardized, x, order, [0.5])
    slopes = np.abs(lasso.coefficients(x)[0])
    return Answer(lasso.weights[0].any(axis=-1), slopes if task.individual else slopes.mean(axis=0))


def empty(task: Task) -> Answer:
    graph = np.zeros(task.truth.shape[-2:])
    return Answer(graph, graph)


OURS = "qDAGx"
ORACLE = "lasso, told the true order"  # a yardstick and no peer: it is given what the others must learn
METHODS: dict[str, Callable[[Task], Answer]] = {
    OURS: qdagx,
    "DirectLiNGAM": direct_lingam,
    "PC": pc,
    "GES": ges,
    "BOSS": boss,
    "FLOP": flop,
    "CAM": cam,
    "RESIT": resit,
    "NOTMAD": notmad,
    "lasso": lambda task: _lasso(task, _lingam(task).causal_order_),
    "empty": empty,
    ORACLE: lambda task: _lasso(task, task.order),
}
MODULES = {
    "DirectLiNGAM": ("lingam",),
    "PC": ("causallearn.search.ConstraintBased.PC",),
    "GES": ("causallearn.search.ScoreBased.GES",),
    "BOSS": ("causallearn.search.PermutationBased.BOSS",),
    "FLOP": ("flopsearch",),
    "GIES": ("gies",),
    "DoWhy": ("dowhy.gcm",),
    "RESIT": ("lingam", "sklearn.linear_model"),
    "NOTMAD": ("contextualized.easy",),
    "lasso": ("lingam", "highspy"),
    ORACLE: ("highspy",),
}


@cache
def warm_up(method: str) -> None:
    """Import and compile before any clock starts."""
    for module in MODULES.get(method, ()):
        try:
            importlib.import_module(module)
        except ImportError as error:
            sys.exit(f'{error}. Run: pip install ".[study]" -r benchmarks/requirements-peers.txt')
    if method == "DoWhy":
        gcm = sys.modules["dowhy.gcm"]
        gcm.config.disable_progress_bars()
        gcm.config.set_default_n_jobs(1)
        gcm.util.general.set_random_seed(0)
    elif method == OURS:
        for q in (0, 1):
            data = qd.simulate(50, 3, q, seed=0)
            qd.fit(data.y, data.x, taus=0.5, seed=0, progress=False).edges()

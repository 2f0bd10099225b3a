"""The one module that knows the older formats. It turns each into today's, and every release must.

Fits:

- Format 4 lacks the profile and the shapes: its edges are lines, and its rows independent. Its factors were
  taken out of the data. `orders/offset` is called `discount`. `guide` is laid out as a level, whose
  coefficients no chain drew: they are least squares on the visited parents, and are dropped.
- Format 3 also lacks the header's `contents`, and all that the options and wild values add.
- Format 2 is also uncompressed, with Fletcher-32 checksums. Matrices lie row by row, and `NAME_shapes` lacks
  its last column.
- Format 1 also lacks `orders`. Its `guide` holds chains of a linear model, whose coefficients are kept. Its
  `arcs` need not make a total order, so its directions are the chains' votes, as in a fit without a guide.

Checkpoints:

- Version 3 goes on as such a fit, whatever the call says. It lacks `problem`, and has only `stand_ins`: the
  `rows`, `columns` and `values` that replace wild values, if any do. Its digests are of the data as the
  options left them, and `_RecipeWithLines` says how that was.
- Version 2 lacks `stand_ins` and the options' digests.
- Version 1 also lacks `orders` and `inherited`. Each chain ran a guide of its own, so a piece has a `stage`
  ("guide" or "levels"), `state/law` and `guide/`. Once it is resumed, `inherited` lists those pieces.

Once such a checkpoint is resumed it has today's version, and the keys of `CARRIED` remember its beginning.
"""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.dataset import Dataset
from ..data.messages import warn
from ..data.profile import Profile, profile_of
from ..data.series import steps_as_given
from ..data.wild import StandIns
from ..draws import Draws, GuideTrace
from ..guide.orders import Orders
from ..model import options
from ..model.constraints import Constraints
from ..model.filling import filled
from ..model.problem import Problem, make_problem
from ..model.recipe import Recipe
from .arrays import Arrays, prefixed, under
from .digests import Digests, codes, digest, table_digests
from .pieces import Walkers, draws_in, join_draws, select_draws

if TYPE_CHECKING:  # its module imports torch
    from ..sampler.start import Start

LITTER = ("checkpoint.json.partial",)  # that a killed run of an earlier release may have left

CARRIED = {"inherited": None, "lines": False}  # keys of a checkpoint's index, as a new run has them

_Json = dict[str, Any]
_PLAIN: _Json = {"shapes": False, "dependent_rows": False}


def todays_fit(version: int, header: _Json, arrays: Arrays) -> tuple[_Json, Arrays]:
    if version < 5:
        header = header | {"model": header["model"] | _PLAIN}
        if "imputations/y" in arrays:
            arrays["imputations/z"] = arrays["imputations/y"][:, :0]
    if version < 4:
        unused = dict.fromkeys(("given_covariates", "layer", "multi_index", "dropped"))
        header = unused | {"contents": {}} | header
        ordered = Constraints(arrays["problem/allowed"], arrays["problem/arcs"]).ordered
        if header["model"]["guide"] and not ordered and "guide/loss" not in arrays:
            raise ValueError("it has lost its guide")
    if "guide/edge_parent" in arrays:
        level = under("guide/", arrays)
        arrays = {name: values for name, values in arrays.items() if not name.startswith("guide/")}
        edges = _edge_rows(level["edge_chain"], level["edge_draw"], level["edge_parent"])
        arrays |= {"guide/loss": level["loss"][0], "guide/edges": edges}
        if "orders/places" not in arrays:
            arrays |= prefixed("guide_draws/", level)
    return header, arrays


def _edge_rows(chains: list[np.ndarray], draws: list[np.ndarray], parents: list[np.ndarray]) -> np.ndarray:
    """`GuideTrace.edges`, from those fields of each child's records."""
    children = np.repeat(np.arange(len(chains), dtype=np.int32), [len(rows) for rows in chains])
    return np.column_stack([*map(np.concatenate, (chains, draws, parents)), children])


def todays_profile(arrays: Arrays, data: Dataset, stand_ins: StandIns) -> Profile:
    return Profile(**arrays) if arrays else profile_of(data, stand_ins)


def todays_orders(arrays: Arrays) -> Arrays:
    """The stored orders under today's names. A new field of `Orders` needs a neutral value here."""
    return {"offset" if name == "discount" else name: values for name, values in arrays.items()}


def todays_state(state: Arrays) -> Arrays:
    """A piece's sampler state, without the `law` of version 1, which is 0 in every level."""
    return {name: values for name, values in state.items() if name != "law"}


def todays_index(index: _Json) -> _Json:
    """A checkpoint's index with today's keys. Its `version` stays, and its `problem` may be None."""
    if index["version"] < 2:
        levels = [entry for entry in index["pieces"] if entry["stage"] != "guide"]
        guides = index["pieces"] if index["model"]["guide"] else None
        index = index | {"orders": None, "inherited": guides, "pieces": levels}
    if index["version"] < 4:
        index = index | {"model": index["model"] | _PLAIN, "lines": True}
        return index | {"problem": None, "stand_ins": _stand_ins(**index.get("stand_ins", {}))}
    if not index["problem"]:
        raise ValueError("it names no problem")
    return index


def _stand_ins(rows: Any = (), columns: Any = (), values: Any = ()) -> StandIns:
    cells = np.array([rows, columns, values], float)
    if not np.isfinite(cells).all() or (cells[:2] < 0).any():
        raise ValueError("its stand-ins are not cells and numbers")
    return StandIns(cells[0].astype(np.int64), cells[1].astype(np.int64), cells[2])


def digests_like(index: _Json, todays: Digests, problem: Problem) -> Digests:
    """A call's digests, made as this checkpoint's were."""
    if index["version"] >= 4:
        return todays
    data = problem.data
    digests = table_digests(data, problem.constraints)
    if (shaping := data.shaping).y is not None or shaping.pairs:
        names = [codes(transform.name) for transform in shaping.transforms]
        # Another machine's linear algebra differs in the last digits.
        rough = [] if shaping.removed is None else (shaping.removed / data.y.std(axis=0)).round(3) + 0.0
        options = "transform, interactions, lags, groups or hidden_factors"
        digests[options] = digest(*names, shaping.lags, rough, shaping.pairs)
    return digests


def recipe_of(index: _Json | None) -> Recipe:
    """How the run in a checkpoint, or a new one, makes its data of the tables."""
    return _RecipeWithLines() if index and index["lines"] else Recipe()


class _RecipeWithLines(Recipe):
    """Of a run that began in version 1, 2 or 3.

    Codes such as -999 stayed, and factors were taken out. Under lags each row was one step after the last,
    groups were random effects, and stray shifts stayed.
    """

    reads_times = trusts_guide = False

    def transformed(
        self, data: Dataset, standardize: bool, transform: Any, lags: Any, hidden_factors: Any
    ) -> Dataset:
        groups, places = data.shaping.groups, data.places
        series = groups.codes() if groups else np.zeros(places[-1] + 1, int)
        data = filled(options.with_transform(data, transform), doubt=True)
        data = options.with_lags(replace(data, steps=steps_as_given(series)[places]), lags, panel=False)
        data = options.without_groups(replace(data, steps=None), panel=False)
        data = options.without_factors(data, options.checked_factors(data, hidden_factors, guided=False))
        if not data.shaping.lags:
            return options.without_stray_shifts(data)
        warn(
            "The checkpoint is from an earlier release, and goes on as it began: each row is one step after "
            "the last, and short series in groups get false own lags. If times are skipped or out of order, "
            "or series are short, fit again with another checkpoint folder."
        )
        return data

    def adjusted(
        self, data: Dataset, allowed: np.ndarray, hidden_factors: Any, guided: bool
    ) -> tuple[Dataset, Any]:
        return data, options.checked_factors(data, hidden_factors, guided)


def advice_on_other_data(index: _Json) -> str:
    """The remedy for an older checkpoint whose digests are not the call's, or "" for today's.

    An older one's may differ although the user's tables do not.
    """
    return (index["version"] < 4) * (
        "It is from an earlier release, which read some tables differently, and is left as it was. If the "
        "call is the same, finish it under that release, whose saved fit opens here. Otherwise name another "
        "checkpoint folder."
    )


def problem_of_checkpoint(index: _Json, asked: Problem) -> Problem:
    """The problem of a checkpoint that stores none: the call's, with lines and the stored stand-ins."""
    return make_problem(asked.data, replace(asked.model, **_PLAIN), asked.constraints, index["stand_ins"])


def model_like(index: _Json, model: _Json) -> _Json:
    """A call's model, as it is compared with this checkpoint's."""
    return model | _PLAIN if index["lines"] else model


def inherited_pieces(index: _Json) -> list[_Json]:
    """Entries like those of `pieces`, whose files must stay."""
    return index["inherited"] or []


def leaves_pairs_open(index: _Json, problem: Problem) -> bool:
    return bool(index["inherited"]) and problem.guided


@dataclass(frozen=True)
class HeadStart:
    """What single chains did before the run had orders. Only a run that began in version 1 has any.

    A chain that had begun any level keeps its arcs, and the others take new orders.

    Attributes:
        folder: Of such a run's checkpoint. For any other run it is None, and no method changes anything.
        arcs: (parent, child), of each chain that had begun any of its levels. All its levels keep to them.
        parents: (parent, child), likewise: the edges of one such level, from which the others start.
        guides: The draws that the chain's guide had made.
    """

    folder: Path | None = None
    arcs: dict[int, np.ndarray] = field(default_factory=dict)
    parents: dict[int, np.ndarray] = field(default_factory=dict)
    guides: dict[int, Draws] = field(default_factory=dict)

    def covers(self, chains: int) -> bool:
        """Whether all the chains had begun their levels, so that none needs an order."""
        return len(self.arcs) >= chains

    def warn_of_new_orders(self, problem: Problem, chains: int) -> None:
        if self.folder and problem.guided:
            warnings.warn(
                f"The checkpoint in {self.folder} is from an earlier release. Every draw that it holds is "
                f"kept, but {chains - len(self.arcs)} of its {chains} chains had not begun their levels, and "
                "take a new order.",
                stacklevel=2,
            )

    def orders(self, found: Orders) -> Orders:
        """The new orders, without offsets if a chain began without them: all must sample one model."""
        return replace(found, offset=np.zeros_like(found.offset)) if self.arcs else found

    def start(self, start: "Start") -> "Start":
        if not self.folder:
            return start
        arcs = start.arcs.copy()
        parents = np.zeros_like(arcs) if start.parents is None else start.parents.copy()
        for chain in self.arcs:
            arcs[chain], parents[chain] = self.arcs[chain], self.parents[chain]
        return replace(start, arcs=arcs, parents=parents)

    def guide(self, chains: int, new: GuideTrace | None) -> GuideTrace | None:
        """Each chain's stored graphs, filled up from the `new` ones. Without those all must be complete."""
        if not self.folder:
            return new
        if new is None:
            parts = {
                Walkers(range(chain, chain + 1), range(1)): self.guides[chain] for chain in range(chains)
            }
            return _trace_of(join_draws(Walkers(range(chains), range(1)), parts))
        loss, edges = new.loss.copy(), new.edges
        for chain in self.guides.keys() & range(chains):
            stored = _trace_of(self.guides[chain])
            count = stored.loss.shape[1]
            loss[chain, :count], stored.edges[:, 0] = stored.loss[0], chain
            edges = np.vstack([edges[(edges[:, 0] != chain) | (edges[:, 1] >= count)], stored.edges])
        return GuideTrace(loss, edges)


def _trace_of(draws: Draws) -> GuideTrace:
    rows = draws.pieces()
    edges = _edge_rows(rows["edges", "chain"], rows["edges", "draw"], rows["edges", "parent"])
    return GuideTrace(draws.loss[0], edges, draws)


def head_start(folder: Path, index: _Json) -> HeadStart:
    """Read the inherited pieces. Of those that share a chain, the one with the longest guide counts."""
    found = HeadStart(None if index["inherited"] is None else folder)
    for entry in inherited_pieces(index):
        chains = range(*entry["chains"])
        with np.load(folder / entry["file"], allow_pickle=False) as archive:
            if "levels/loss" in archive:
                found.arcs.update(zip(chains, archive["arcs"], strict=True))
                found.parents.update(zip(chains, archive["state/on"][:, 0].mT != 0, strict=True))
            if "guide/loss" not in archive:
                continue
            guide = select_draws(draws_in(archive, "guide"), slice(0, len(chains)), slice(0, 1))
        for place, chain in enumerate(chains):
            if chain not in found.guides or found.guides[chain].loss.shape[2] < guide.loss.shape[2]:
                found.guides[chain] = select_draws(guide, slice(place, place + 1), slice(0, 1))
    return found

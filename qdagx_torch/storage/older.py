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

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.annotated import is_annotated
from ..data.cells import as_text, fold_case
from ..data.dataset import Dataset, prepare
from ..data.messages import warn
from ..data.profile import Profile, profile_of
from ..data.reading import read_labels, read_table
from ..data.series import steps_as_given
from ..data.wild import StandIns
from ..draws import DENSE_FIELDS, RECORD_KINDS, Draws, GuideTrace, Saved
from ..guide.orders import Orders
from ..model import options
from ..model.constraints import Constraints
from ..model.filling import filled, predictors
from ..model.problem import Problem, make_problem
from ..model.recipe import Recipe
from .arrays import Arrays, prefixed, under
from .digests import codes, digest, table_digests
from .pieces import Piece, Walkers, draws_in, join_draws, select_draws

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


def header_like(index: _Json, header: _Json, problem: Problem) -> _Json:
    """A call's header, made as this checkpoint's was, so that the two can be compared."""
    header = header | {"model": header["model"] | _PLAIN} if index["lines"] else header
    if index["version"] >= 4:
        return header
    data = problem.data
    digests = table_digests(data, problem.constraints)
    if (shaping := data.shaping).y is not None or shaping.pairs:
        names = [codes(transform.name) for transform in shaping.transforms]
        # Another machine's linear algebra differs in the last digits.
        rough = [] if shaping.removed is None else (shaping.removed / data.y.std(axis=0)).round(3) + 0.0
        options = "transform, interactions, lags, groups or hidden_factors"
        digests[options] = digest(*names, shaping.lags, rough, shaping.pairs)
    return header | {"data": digests}


def recipe_of(index: _Json | None) -> Recipe:
    """How the run in a checkpoint, or a new one, makes its data of the tables."""
    return _RecipeWithLines() if index and index["lines"] else Recipe()


class _RecipeWithLines(Recipe):
    """Of a run that began in version 1, 2 or 3.

    Each spelling of a covariate's text was a category, and fewer responses were refused as IDs. Codes such as
    -999 stayed, and factors were taken out. Under lags each row was one step after the last, groups were
    random effects, and stray shifts stayed. No regression screened its predictors.
    """

    trusts_guide = False

    def prepared(self, y: Any, x: Any, **arguments: Any) -> Dataset:
        arguments["timed"] = False
        return prepare(y, _as_spelled(x), refuse_ids=False, **arguments)

    def transformed(
        self, data: Dataset, standardize: bool, transform: Any, lags: Any, hidden_factors: Any
    ) -> Dataset:
        groups, places = data.shaping.groups, data.places
        series = groups.codes() if groups else np.zeros(places[-1] + 1, int)
        select = partial(predictors, screen=False)
        data = filled(options.with_transform(data, transform), doubt=True, select=select)
        data = options.with_lags(replace(data, steps=steps_as_given(series)[places]), lags, panel=False)
        data = options.without_groups(replace(data, steps=None), panel=False, select=select)
        data = options.without_factors(data, options.checked_factors(data, hidden_factors, guided=False))
        if not data.shaping.lags:
            return options.without_stray_shifts(data, partial(select, most=10))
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


def _as_spelled(x: Any) -> Any:
    """The covariates with categories in place of percentages, and of words that differ only in case."""
    is_file = isinstance(x, str | os.PathLike) and os.path.isfile(x) and not is_annotated(x)
    if not (is_file or isinstance(x, pd.DataFrame)):
        return x
    x, spelled = (read_table(x), read_labels(x)) if is_file else (x.copy(), x)
    for label, column in spelled.items():
        words = as_text(column).dropna().unique() if column.dtype.kind == "O" else []
        differs = any("%" in word for word in words) or len({*map(fold_case, words)}) < len(words)
        if differs and label in x and column.dtype != "category":
            x[label] = pd.Categorical(as_text(column))
    return x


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


def inherited_pieces(index: _Json) -> list[_Json]:
    """Entries like those of `pieces`, whose files must stay."""
    return index["inherited"] or []


def leaves_pairs_open(index: _Json, problem: Problem) -> bool:
    return bool(index["inherited"]) and problem.guided


def with_begun_chains(
    index: _Json, pieces: list[Piece], open_piece: Callable[[_Json], Piece]
) -> Iterator[Piece]:
    """The pieces, where a chain that had begun some levels in version 1 starts its others from one of those.

    So all its levels keep that chain's arcs, and only the other chains need orders.
    """
    begun = _begun_chains(index)
    for piece in pieces:
        if piece.read or not begun:
            yield piece
            continue
        for chain in piece.walkers.chains:
            alone = range(chain, chain + 1)
            if chain not in begun:
                yield Piece(Walkers(alone, piece.walkers.levels))
                continue
            held = open_piece(begun[chain])
            saved = replace(held, walkers=Walkers(alone, held.walkers.levels[:1])).saved()
            for level in piece.walkers.levels:
                yield Piece.holding(Walkers(alone, range(level, level + 1)), _rewound(saved))


def _begun_chains(index: _Json) -> dict[int, _Json]:
    entries = [entry for entry in inherited_pieces(index) if entry["stage"] != "guide"]
    return {chain: entry for entry in entries for chain in range(*entry["chains"])}


def _rewound(saved: Any) -> Saved:
    """The same state at sweep 0, without draws."""
    draws, none = saved.levels, np.empty(0, int)
    cleared: dict[str, Any] = {name: np.zeros_like(getattr(draws, name)) for name in DENSE_FIELDS}
    cleared |= {name: cleared[name][:, :, :0] for name in ("loss", "scale")}
    cleared |= {kind: tuple(rows.where(none) for rows in getattr(draws, kind)) for kind in RECORD_KINDS}
    return Saved(Draws(**cleared), saved.arcs, saved.state | {"sweeps": 0 * saved.state["sweeps"]})


def warn_of_new_orders(folder: Path, index: _Json, problem: Problem) -> None:
    chains, begun = index["settings"]["chains"], len(_begun_chains(index))
    if index["inherited"] is not None and problem.guided and not index["orders"] and begun < chains:
        warn(
            f"The checkpoint in {folder} is from an earlier release. Every draw that it holds is kept, but "
            f"{chains - begun} of its {chains} chains had not begun their levels, and take a new order."
        )


def orders_for(index: _Json, found: Orders) -> Orders:
    """The new orders, without offsets if a chain began without them: all must sample one model."""
    return replace(found, offset=np.zeros_like(found.offset)) if _begun_chains(index) else found


def guide_trace(folder: Path, index: _Json, chains: int, new: GuideTrace | None) -> GuideTrace | None:
    """The graphs that each chain's guide drew in version 1, filled up from any `new` ones."""
    if not (guides := _stored_guides(folder, index)):
        return new
    if new is None:
        parts = {Walkers(range(chain, chain + 1), range(1)): guides[chain] for chain in range(chains)}
        return _trace_of(join_draws(Walkers(range(chains), range(1)), parts))
    loss, edges = new.loss.copy(), new.edges
    for chain in guides.keys() & range(chains):
        stored = _trace_of(guides[chain])
        count = stored.loss.shape[1]
        loss[chain, :count], stored.edges[:, 0] = stored.loss[0], chain
        edges = np.vstack([edges[(edges[:, 0] != chain) | (edges[:, 1] >= count)], stored.edges])
    return GuideTrace(loss, edges)


def _trace_of(draws: Draws) -> GuideTrace:
    rows = draws.pieces()
    edges = _edge_rows(rows["edges", "chain"], rows["edges", "draw"], rows["edges", "parent"])
    return GuideTrace(draws.loss[0], edges, draws)


def _stored_guides(folder: Path, index: _Json) -> dict[int, Draws]:
    """By chain. Of the pieces that share a chain, the one with the longest guide counts."""
    guides: dict[int, Draws] = {}
    for entry in inherited_pieces(index):
        with np.load(folder / entry["file"], allow_pickle=False) as archive:
            for place, chain in enumerate(range(*entry["chains"]) if "guide/loss" in archive else ()):
                guide = select_draws(draws_in(archive, "guide"), slice(place, place + 1), slice(0, 1))
                if chain not in guides or guides[chain].loss.shape[2] < guide.loss.shape[2]:
                    guides[chain] = guide
    return guides

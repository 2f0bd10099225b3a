"""Checks of the arguments that several figures take."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from .._answers import Fit
from .._errors import InputError
from ..draws import Result
from ..posterior.arguments import position_of


def result_of(fit: Any) -> Result:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give what qd.fit or qd.load returns.")
    return fit._result


def ends_in(fit: Fit, pair: Any, name: str) -> tuple[int, int]:
    """The positions of an edge's parent and child. `name` is the argument's."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} holds {pair!r}, which is no edge. Write an edge as (parent, child).")
    parent = position_of(fit._result.problem.data.responses, pair[0], "parent")
    child = position_of(fit._result.problem.data.given_responses, pair[1], "child")
    if parent == child:
        raise InputError(f"parent and child are both {pair[0]!r}. Name two different responses.")
    return parent, child


def edges_in(fit: Fit, edges: Any) -> dict[tuple[int, int], Any]:
    """{`ends_in`: the edge as it was given}, from a list of pairs or a table."""
    if isinstance(edges, pd.DataFrame) and {"parent", "child"} <= set(edges.columns):
        edges = zip(edges["parent"], edges["child"], strict=True)
    if isinstance(edges, str | pd.DataFrame) or not isinstance(edges, Iterable):
        raise InputError(
            "edges must be [(parent, child), ...], or a table with the columns parent and child."
        )
    return {ends_in(fit, pair, "edges"): pair for pair in edges}


def check_comparison(table: Any, name: str) -> None:
    wanted = {"parent", "child", "first", "second", "difference", "q_value"}
    if not isinstance(table, pd.DataFrame) or not wanted <= set(table.columns):
        raise InputError(
            f"{name} is no comparison. Give what compare_groups, compare_levels or qd.compare returns."
        )


def by_position(responses: pd.Index, values: Any, name: str) -> dict[int, Any]:
    """A mapping from responses, keyed by their positions. It may cover more than was fitted."""
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{name} is a {type(values).__name__}. Give a dict or a Series, keyed by response.")
    if isinstance(values, pd.Series) and values.index.has_duplicates:
        twice = values.index[values.index.duplicated()][0]
        raise InputError(f"{name} names {twice!r} more than once. Keep one entry for each response.")
    places = {label: place for place, label in enumerate(responses)}
    found = {places[label]: value for label, value in values.items() if label in places}
    if not found:
        raise InputError(f"{name} names no response. Its keys must be labels like {responses[:5].tolist()}.")
    return found

"""Which responses a graph shows and where, from the arguments that all graphs share."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._answers import Fit
from .._errors import InputError
from ..posterior.arguments import position_of
from .arguments import by_position
from .drawing import Arrow, Scene
from .edge_views import joined_pairs, pair_shares
from .labels import short_names
from .layout import node_positions
from .style import node_looks


def fits_in(value: Any) -> list[Fit]:
    """A fit, or a list of fits, as a list. Empty for anything else."""
    fits = list(value) if isinstance(value, list | tuple) else [value]
    return fits if all(isinstance(fit, Fit) for fit in fits) else []


def responses_of(fits: Sequence[Fit]) -> pd.Index:
    """The responses of the first fit, then those that the others add."""
    labels = dict.fromkeys(label for fit in fits for label in fit._result.problem.data.responses.tolist())
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def lagged_copies(fits: Sequence[Fit]) -> dict[Any, Any]:
    """{the label of a response in an earlier row: that of the response}."""
    copies: dict[Any, Any] = {}
    for data in (fit._result.problem.data for fit in fits):
        given = data.given_responses.tolist()
        copies.update(zip(data.responses[len(given) :], itertools.cycle(given)))
    return copies


def make_scene(
    fits: list[Fit], panels: list[list[Arrow]], *, nodes: Any, around: Any, groups: Any, positions: Any
) -> tuple[Scene, list[list[Arrow]]]:
    """The scene, and each panel's arrows that lie in it. The given arrows count in `responses_of(fits)`.

    The places depend on all levels of the fits that lay them out, and on nothing that is drawn.
    """
    responses, sources = responses_of(fits), fits_in(positions) or fits
    everything = responses_of([*sources, *fits])  # in the sources' order, so that all of them get one layout
    place = everything.get_indexer(responses)
    looks = dict(zip(place, node_looks(responses, groups, lagged_copies(fits)), strict=True))
    pairs = place[np.array([arrow[:2] for arrows in panels for arrow in arrows], dtype=int).reshape(-1, 2)]
    kept, shown = np.ones(len(everything), bool), np.isin(np.arange(len(everything)), place)
    joined = largest_over(sources, everything, joined_pairs) > 0
    if nodes is not None:
        kept = np.isin(np.arange(len(everything)), _named(everything, nodes))
    elif copies := lagged_copies([*sources, *fits]):  # most have no edge, and would only take room
        kept = ~everything.isin(list(copies)) | joined.any(axis=0)
        kept[pairs] = True
    centre = None if around is None else place[position_of(responses, around, "around")]
    if centre is not None:
        near = np.isin(np.arange(len(everything)), [centre, *pairs[(pairs == centre).any(axis=1)].ravel()])
        shown &= near
        kept &= near | joined[centre]
        kept[centre] = True
    if not (shown & kept).any():
        raise InputError(f"nodes names none of the responses. Use labels like {responses[:5].tolist()}.")
    if positions is None or fits_in(positions):
        weight = largest_over(sources, everything, lambda fit: pair_shares(fit).mean(axis=0))
        places = node_positions(weight[np.ix_(kept, kept)])
    else:
        kept &= shown
        places = _given_places(everything[kept], positions)
    number, drawn = np.cumsum(kept) - 1, (shown & kept)[place]
    scene = Scene(
        places,
        list(itertools.compress(short_names(everything), kept)),
        [looks.get(node, looks[place[0]]) for node in np.flatnonzero(kept)],
        shown[kept],
        None if centre is None else number[centre],
    )
    number = number[place]
    return scene, [
        [a._replace(parent=number[a.parent], child=number[a.child]) for a in arrows if drawn[[*a[:2]]].all()]
        for arrows in panels
    ]


def _named(responses: pd.Index, nodes: Any) -> list[int]:
    if isinstance(nodes, str) or not isinstance(nodes, Iterable):
        raise InputError(f"nodes={nodes!r}: give a list of responses. For one's neighbours, use around=.")
    return [position_of(responses, label, "nodes") for label in nodes]


def largest_over(fits: list[Fit], responses: pd.Index, matrix_of: Callable[[Fit], np.ndarray]) -> np.ndarray:
    """(p, p): each pair's largest value in any of the fits."""
    answer = np.zeros((len(responses),) * 2)
    for fit in fits:
        block = np.ix_(*[responses.get_indexer(responses_of([fit]))] * 2)
        answer[block] = np.maximum(answer[block], matrix_of(fit))
    return answer


def _given_places(responses: pd.Index, positions: Any) -> np.ndarray:
    given = by_position(responses, positions, "positions")
    places = np.empty((len(responses), 2))
    for place, label in enumerate(responses):
        try:
            places[place, 0], places[place, 1] = given[place]
        except (KeyError, TypeError, ValueError):
            places[place] = np.nan
        if not np.isfinite(places[place]).all():
            raise InputError(f"positions has no place for {label!r}. Give two numbers for every response.")
    return places @ [1, 1j] * 1.5 * np.sqrt(len(places)) / (np.ptp(places, axis=0).max() or 1)

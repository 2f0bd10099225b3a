"""What colours and shapes mean, in the figures and in the report alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._errors import InputError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
)
INK, FAINT, GREY = "#1D2733", "#7D8894", "#D5DAE0"
SIGN_COLOURS = {"positive": RED, "negative": BLUE, "both signs": "#3A3A3A"}
DIFFERENCE_COLOURS = ORANGE, "#5E3C99", "#C3CAD2"  # higher in the first, in the second, and neither
UNTESTED = "levels can differ by chance"  # the tails have less power, so edges go missing there
TURNING = "it rises and falls, so its mean slope says little: see shape()"
# matplotlib's name for each shape, and the report's. Five shapes and seven colours make 35 pairs.
SHAPES = {"o": "dot", "s": "square", "^": "triangle", "D": "diamond", "v": "triangleDown"}


class Look(NamedTuple):
    """How a group's nodes are drawn. `name` is None for the nodes of no group."""

    name: str | None
    colour: str
    marker: str


def look(name: str, place: int) -> Look:
    """Shape changes along with colour, so that colour is never the only clue."""
    return Look(name, COLOURS[place % len(COLOURS)], list(SHAPES)[place % len(SHAPES)])


def node_looks(responses: pd.Index, groups: Any, origins: Mapping[Any, Any]) -> list[Look]:
    """One for each response. `groups` maps some or all responses to a group's name, or is None.

    `origins` maps a lagged copy to its response, whose group it takes unless it has its own.
    """
    ungrouped = Look(None, GREY, "o")
    if groups is None:
        return [ungrouped] * len(responses)
    named = {
        place: str(group)
        for place, group in by_position(responses, groups, "groups").items()
        if not (pd.api.types.is_scalar(group) and pd.isna(group))
    }
    places = {label: place for place, label in enumerate(responses)}
    named |= {
        places[copy]: named[places[origin]]
        for copy, origin in origins.items()
        if places[copy] not in named and places[origin] in named
    }
    names = list(dict.fromkeys(named.values()))
    if len(names) > (most := len(COLOURS) * len(SHAPES)):
        raise InputError(f"groups has {len(names)} groups, but only {most} can be told apart. Merge some.")
    looks = {name: look(name, place) for place, name in enumerate(names)}
    return [looks[named[place]] if place in named else ungrouped for place in range(len(responses))]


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

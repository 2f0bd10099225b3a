"""What colours and shapes mean, in the figures and in the report alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._errors import InputError
from .arguments import by_position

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
    given = {} if groups is None else by_position(responses, groups, "groups")
    named = {responses[k]: str(group) for k, group in given.items() if pd.isna(group) is not True}
    named |= {copy: named.get(copy, named[origin]) for copy, origin in origins.items() if origin in named}
    names = list(dict.fromkeys(named.values()))
    if len(names) > (most := len(COLOURS) * len(SHAPES)):
        raise InputError(f"groups has {len(names)} groups, but only {most} can be told apart. Merge some.")
    looks = {name: look(name, place) for place, name in enumerate(names)}
    return [looks[named[label]] if label in named else Look(None, GREY, "o") for label in responses]

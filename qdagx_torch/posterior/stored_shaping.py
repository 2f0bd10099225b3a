"""A `Shaping` in a fit's file: a key of the header, and some variables of the group `problem`."""

from typing import Any

import h5py

from ..data.shaping import Shaping
from ..data.transforms import Transform
from .netcdf import Variable, end_to_end, get, get_pieces, whole

_KNOTS = ("values", "scores")


def shaping_header(shaping: Shaping) -> dict[str, Any]:
    if shaping.y is None:
        return {}
    return {"shaping": {"transforms": [transform.name for transform in shaping.transforms]}}


def shaping_variables(shaping: Shaping) -> dict[str, Variable]:
    if shaping.y is None:
        return {}
    variables = {"given_y": whole(shaping.y, ("individual", "given_response"))}
    for field in _KNOTS:
        variables |= end_to_end(f"transform_{field}", [getattr(own, field) for own in shaping.transforms])
    return variables


def read_shaping(group: h5py.Group, header: dict[str, Any]) -> Shaping:
    if not (stored := header.get("shaping")):
        return Shaping()
    knots = [get_pieces(group, f"transform_{field}") for field in _KNOTS]
    transforms = tuple(Transform(*parts) for parts in zip(stored["transforms"], *knots, strict=True))
    return Shaping(get(group, "given_y"), transforms)

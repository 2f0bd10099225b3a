"""What a fit's options add to its file: a key of the header, and some variables of the group `problem`."""

from typing import Any

import h5py

from ..data.groups import Groups
from ..data.shaping import Shaping
from ..data.transforms import Transform
from ..model.pairs import Pair
from ..model.problem import Problem
from .labels import decode_index, decode_label, encode_index, encode_label
from .netcdf import Variable, end_to_end, get, get_pieces, whole

_KNOTS = ("values", "scores")


def _is_plain(shaping: Shaping) -> bool:
    return shaping.y is None and shaping.groups is None and not shaping.pairs


def shaping_header(problem: Problem) -> dict[str, Any]:
    if _is_plain(shaping := problem.data.shaping):
        return {}
    groups = shaping.groups
    stored = {
        "transforms": [transform.name for transform in shaping.transforms],
        "lags": shaping.lags,
        "groups": groups and {**encode_index(groups.labels), "column": encode_label(groups.column)},
        "factors": shaping.factors,
        "worth": shaping.worth,
        "pairs": shaping.pairs,
        "pair_terms": [(pair.linear, pair.blocks) for pair in problem.design.pairs.values()],
    }
    return {"shaping": stored}


def shaping_variables(problem: Problem) -> dict[str, Variable]:
    if _is_plain(shaping := problem.data.shaping):
        return {}
    variables = end_to_end("pair_weights", [pair.weights for pair in problem.design.pairs.values()])
    for field in _KNOTS:
        variables |= end_to_end(f"transform_{field}", [getattr(own, field) for own in shaping.transforms])
    if shaping.y is not None:
        variables["given_y"] = whole(shaping.y, ("individual", "response"))
    if shaping.removed is not None:
        variables["removed"] = whole(shaping.removed, ("individual", "response"))
    return variables


def read_shaping(group: h5py.Group, header: dict[str, Any]) -> tuple[Shaping, dict[tuple[int, int], Pair]]:
    """Also `Design.pairs`."""
    if not (stored := header.get("shaping")):
        return Shaping(), {}
    knots = [get_pieces(group, f"transform_{field}") for field in _KNOTS]
    groups = stored["groups"]
    shaping = Shaping(
        y=get(group, "given_y") if "given_y" in group else None,
        transforms=tuple(Transform(*parts) for parts in zip(stored["transforms"], *knots, strict=True)),
        lags=stored["lags"],
        groups=groups and Groups(decode_index(groups), decode_label(groups["column"])),
        factors=stored["factors"],
        removed=get(group, "removed") if "removed" in group else None,
        worth=stored["worth"],
        pairs=tuple((first, second) for first, second in stored["pairs"]),
    )
    parts = zip(shaping.pairs, get_pieces(group, "pair_weights"), stored["pair_terms"], strict=True)
    return shaping, {ends: Pair(weights, linear, tuple(blocks)) for ends, weights, (linear, blocks) in parts}

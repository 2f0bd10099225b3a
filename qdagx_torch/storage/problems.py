"""A `Problem` as a header for JSON and named arrays, and back. Fits and checkpoints both store it so.

An absent array, or an absent key such as "shaping", means that its option was not used.
"""

import dataclasses
from typing import Any

import pandas as pd

from ..data.cells import from_numbers
from ..data.dataset import Dataset
from ..data.groups import Groups
from ..data.shaping import Shaping
from ..data.transforms import Transform
from ..data.wild import NO_STAND_INS, StandIns
from ..model.basis import Basis
from ..model.constraints import Constraints
from ..model.design import Design
from ..model.pairs import Pair
from ..model.problem import Problem
from ..model.settings import Model
from . import older
from .arrays import Arrays, fields_of, prefixed, under
from .labels import decode_index, decode_label, encode_index, encode_label

_BY_ROW = ("intervened", "missing_y", "missing_x", "steps", "sorted_from")
_BASIS = ("values", "positions", "knots", "weights")
_KNOTS = ("values", "scores")


def problem_header(problem: Problem) -> dict[str, Any]:
    data = problem.data
    header = {
        "model": dataclasses.asdict(problem.model),
        "responses": encode_index(data.responses),
        "individuals": encode_index(data.individuals),
        "covariates": encode_index(data.x.columns),
        "given_covariates": None if data.given_covariates is None else encode_index(data.given_covariates),
        "layer": data.layer,
        "multi_index": None if data.multi_index is None else encode_index(data.multi_index),
        "dropped": encode_label(data.dropped),
        "categories": [
            {**encode_index(dtype.categories), "ordered": bool(dtype.ordered)}
            if isinstance(dtype, pd.CategoricalDtype)
            else None
            for dtype in data.x.dtypes
        ],
        "covariates_of": data.covariates_of,
        "adjust_for": data.adjust_for,
        "hidden_factors": problem.hidden_factors,
        "linear_columns": [basis.linear for basis in problem.design.bases],
    }
    if data.missing_codes:
        header["missing_codes"] = encode_label(data.missing_codes)
    if data.codes:
        header["codes"] = list(data.codes.items())
    if not _is_plain(shaping := data.shaping):
        groups = shaping.groups
        header["shaping"] = {
            "transforms": [transform.name for transform in shaping.transforms],
            "lags": shaping.lags,
            "groups": groups and {**encode_index(groups.labels), "column": encode_label(groups.column)},
            "factors": shaping.factors,
            "worth": shaping.worth,
            "pairs": shaping.pairs,
            "pair_terms": [(pair.linear, pair.blocks) for pair in problem.design.pairs.values()],
        }
    return header


def problem_arrays(problem: Problem) -> Arrays:
    data, design = problem.data, problem.design
    arrays: Arrays = {"y": data.y, "x": data.x_numbers, "centre": design.centre, "scale": design.scale}
    arrays |= {name: getattr(data, name) for name in _BY_ROW}
    arrays |= {f"basis_{name}": [getattr(basis, name) for basis in design.bases] for name in _BASIS}
    arrays |= fields_of(problem.constraints) | fields_of(problem.profile, "profile_")
    if len(problem.stand_ins.rows):
        arrays |= fields_of(problem.stand_ins, "stand_in_")
    if not _is_plain(shaping := data.shaping):
        arrays |= {f"transform_{name}": [getattr(one, name) for one in shaping.transforms] for name in _KNOTS}
        arrays["pair_weights"] = [pair.weights for pair in design.pairs.values()]
        arrays |= {"given_y": shaping.y, "removed": shaping.removed}
    return prefixed("", arrays)


def _is_plain(shaping: Shaping) -> bool:
    return shaping.y is None and shaping.groups is None and not shaping.pairs


def problem_from(header: dict[str, Any], arrays: Arrays) -> Problem:
    data, stored = _dataset(header, arrays), under("stand_in_", arrays)
    stand_ins = StandIns(**stored) if stored else NO_STAND_INS
    return Problem(
        data=data,
        model=Model(**header["model"]),
        design=_design(header, arrays, data),
        constraints=Constraints(arrays["allowed"], arrays["arcs"], arrays.get("required")),
        profile=older.todays_profile(under("profile_", arrays), data, stand_ins),
        stand_ins=stand_ins,
        hidden_factors=header.get("hidden_factors", 0),
    )


def _dataset(header: dict[str, Any], arrays: Arrays) -> Dataset:
    dtypes = [
        pd.CategoricalDtype(decode_index(one), one["ordered"]) if one else float
        for one in header["categories"]
    ]
    x = from_numbers(
        arrays["x"], dtypes, decode_index(header["individuals"]), decode_index(header["covariates"])
    )
    return Dataset(
        y=arrays["y"],
        x=x,
        responses=decode_index(header["responses"]),
        covariates_of=tuple(map(tuple, header["covariates_of"])),
        adjust_for=tuple(header["adjust_for"]),
        given_covariates=header["given_covariates"] and decode_index(header["given_covariates"]),
        dropped=decode_label(header["dropped"]) or (),
        shaping=_shaping(header["shaping"], arrays) if "shaping" in header else Shaping(),
        layer=header["layer"],
        missing_codes=decode_label(header.get("missing_codes")) or (),
        codes={response: tuple(labels) for response, labels in header.get("codes", ())},
        multi_index=header["multi_index"] and decode_index(header["multi_index"]),
        **{name: arrays[name] for name in _BY_ROW if name in arrays},
    )


def _shaping(stored: dict[str, Any], arrays: Arrays) -> Shaping:
    knots, groups = [arrays[f"transform_{name}"] for name in _KNOTS], stored["groups"]
    return Shaping(
        y=arrays.get("given_y"),
        transforms=tuple(Transform(*parts) for parts in zip(stored["transforms"], *knots, strict=True)),
        lags=stored["lags"],
        groups=groups and Groups(decode_index(groups), decode_label(groups["column"])),
        factors=stored["factors"],
        removed=arrays.get("removed"),
        worth=stored["worth"],
        pairs=tuple((first, second) for first, second in stored["pairs"]),
    )


def _design(header: dict[str, Any], arrays: Arrays, data: Dataset) -> Design:
    parts = [arrays[f"basis_{name}"] for name in _BASIS]
    bases = tuple(Basis(*one) for one in zip(*parts, header["linear_columns"], strict=True))
    pairs = {}
    for place, ends in enumerate(data.shaping.pairs):
        linear, blocks = header["shaping"]["pair_terms"][place]
        pairs[ends] = Pair(arrays["pair_weights"][place], linear, tuple(blocks))
    return Design(arrays["centre"], arrays["scale"], bases, data.covariates_of, data.adjust_for, pairs)

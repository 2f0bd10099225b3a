"""A run as one netCDF file. docs/file-format.md gives the outline, and this the rest.

`levels` and `guide` hold the fields of `draws.Draws` and `draws.Records`, `orders` those of `Orders`, and
`problem` those that `_problem_variables` and `stored_shaping` write. `_header` has the header's keys, and
`labels` the tags of labels that JSON lacks. A reader must take an unknown code in `orders/doubt` as
open. An absent variable or key means that its option was not used.

A flat variable's `NAME_shapes` has a row for each piece: its rows, its columns (-1 for a vector), 1 if it was
column-major in memory, and the bytes that each number took. Matrices lie column by column (`by_column = 1`).
The attribute `numpy_dtype` gives a variable's type: bool is stored as int8, and float16 as its bits in a
uint16. The filters are HDF5's shuffle and deflate.

- Format 3 lacks the header's `contents`, and all that the options and wild values add.
- Format 2 is also uncompressed, with Fletcher-32 checksums. Matrices lie row by row, and `NAME_shapes` lacks
  its last column.
- Format 1 also lacks `orders`. Its `guide` holds chains of a linear model, and its `arcs` need not make a
  total order, so its directions are read from the chains' votes.

Every later release must read formats 1 to 4. So a field that `Model` or `Settings` gains needs a default that
means what those formats did.
"""

import dataclasses
import json
from functools import partial
from typing import Any

import h5py
import numpy as np
import pandas as pd

from .._errors import InputError
from .._files import PathLike, as_path, replacing
from ..data.dataset import Dataset
from ..data.wild import NO_STAND_INS, StandIns
from ..draws import MOVES, Draws, Imputations, Result
from ..guide.orders import Orders
from ..model.basis import Basis
from ..model.constraints import Constraints
from ..model.design import Design
from ..model.problem import Problem, Settings
from ..model.settings import Model
from .labels import decode_index, decode_label, encode_index, encode_label
from .netcdf import Variable, check_heaps, end_to_end, get, get_pieces, whole, write_file
from .stored_shaping import read_shaping, shaping_header, shaping_variables

FORMAT = "qdagx-fit"
VERSION = 4

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_STAND_INS = ("rows", "columns", "values")
_BASIS = ("values", "positions", "knots", "weights")
_DRAWS = {
    "loss": ("level", "chain", "draw", "child"),
    "scale": ("level", "chain", "draw", "child"),
    "proposed": ("level", "chain", "move"),
    "accepted": ("level", "chain", "move"),
    "off_coefficients": (),
    "off_scores": (),
}
_MASKS = ("intervened", "missing_y", "missing_x")
_ORDERS = {
    **dict.fromkeys(
        ("edge", "before", "direction", "low", "doubt", "shape", "discount"), ("parent", "child")
    ),
    "places": ("chain", "response"),
    "sets": ("set", "member"),
    "losses": ("set",),
    "starts": ("chain", "child"),
    "visits": ("order_chain", "draw", "child"),
}


def write_result(result: Result, path: PathLike) -> None:
    with replacing(path) as stream:
        write_file(stream, _variables(result), {"format": FORMAT, "format_version": VERSION})


def _variables(result: Result) -> dict[str, Variable]:
    groups = {"problem": _problem_variables(result.problem), "levels": _draw_variables(result.levels)}
    if result.guide is not None:
        groups["guide"] = _draw_variables(result.guide)
    if result.orders is not None:
        groups["orders"] = {name: whole(getattr(result.orders, name), dims) for name, dims in _ORDERS.items()}
    if result.imputations is not None:
        groups["imputations"] = {name: whole(values) for name, values in result.imputations._asdict().items()}
    groups["state"] = {f"array{k}": whole(np.asarray(array)) for k, array in enumerate(result.state.values())}
    variables = {
        f"{group}/{name}": variable for group, own in groups.items() for name, variable in own.items()
    }
    variables["arcs"] = whole(result.arcs)
    contents = {path: variable.shape for path, variable in variables.items()}
    header = json.dumps(_header(result) | {"contents": contents}, allow_nan=False, default=lambda n: n.item())
    return {"header": whole(np.frombuffer(header.encode(), dtype=np.uint8)), **variables}


def read_result(path: PathLike) -> Result:
    if not as_path(path).is_file():
        raise InputError(f"There is no file {path}. Give the file that Fit.save wrote, such as fit.nc.")
    foreign = InputError(f"{path} is not a qDAGx fit. Give the file that Fit.save wrote, such as fit.nc.")
    # Through a stream, HDF5 takes no file lock, which many network file systems refuse.
    with as_path(path).open("rb") as stream:
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            raise foreign
        try:
            check_heaps(stream)
            with h5py.File(stream, "r") as file:
                if str(file.attrs.get("format")) != FORMAT:
                    raise foreign
                if (version := int(np.squeeze(file.attrs["format_version"]))) > VERSION:
                    raise InputError(
                        f"{path} has format version {version}, which is newer than the {VERSION} that this "
                        "release reads. Upgrade qdagx-torch."
                    )
                return _read(file)
        except InputError:
            raise
        except (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error


def _header(result: Result) -> dict[str, Any]:
    data = result.problem.data
    return {
        "settings": dataclasses.asdict(result.settings),
        "model": dataclasses.asdict(result.problem.model),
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
        "linear_columns": [basis.linear for basis in result.problem.design.bases],
        **shaping_header(result.problem),
        "moves": MOVES,
        "state": list(result.state),
    }


def _problem_variables(problem: Problem) -> dict[str, Variable]:
    variables = {
        "y": whole(problem.data.y, ("individual", "response")),
        "x": whole(problem.data.x_numbers, ("individual", "covariate")),
        "centre": whole(problem.design.centre, ("response",)),
        "scale": whole(problem.design.scale, ("response",)),
        "allowed": whole(problem.constraints.allowed, ("parent", "child")),
        "arcs": whole(problem.constraints.arcs, ("parent", "child")),
    }
    masks = {name: getattr(problem.data, name) for name in _MASKS} | {
        "required": problem.constraints.required
    }
    variables |= {name: whole(mask) for name, mask in masks.items() if mask is not None}
    if len(problem.stand_ins.rows):
        variables |= {f"stand_in_{field}": whole(getattr(problem.stand_ins, field)) for field in _STAND_INS}
    variables |= shaping_variables(problem)
    for field in _BASIS:
        variables |= end_to_end(f"basis_{field}", [getattr(basis, field) for basis in problem.design.bases])
    return variables


def _draw_variables(draws: Draws) -> dict[str, Variable]:
    variables = {field: whole(getattr(draws, field), dims) for field, dims in _DRAWS.items()}
    for (kind, field), children in draws.pieces().items():
        variables |= end_to_end(f"{kind[:-1]}_{field}", children)
    return variables


def _read(file: h5py.File) -> Result:
    header = json.loads(get(file, "header").tobytes())
    for path, shape in header.get("contents", {}).items():
        if file[path].shape != tuple(shape):
            raise ValueError(f"{path} has the wrong shape")
    settings = Settings(**{**header["settings"], "taus": tuple(header["settings"]["taus"])})
    levels = _read_draws(file["levels"], header["moves"])
    problem, groups = _read_problem(file["problem"], header), list(file)  # `in` would hide a damaged link
    guided = "guide" in groups or (problem.guided and "contents" not in header)
    guide = _read_draws(file["guide"], header["moves"]) if guided else None
    state = {name: get(file, f"state/array{place}") for place, name in enumerate(header["state"])}
    orders = None
    if "orders" in groups:
        orders = Orders(**{field: get(file["orders"], field) for field in _ORDERS})
    own = (
        Imputations(get(file, "imputations/y"), get(file, "imputations/x"))
        if problem.data.incomplete
        else None
    )
    return Result(problem, settings, levels, guide, get(file, "arcs"), state, orders, own)


def _read_problem(group: h5py.Group, header: dict[str, Any]) -> Problem:
    columns = {
        place: pd.Categorical.from_codes(numbers.astype(int), decode_index(code), code["ordered"])
        if code
        else numbers
        for place, (numbers, code) in enumerate(zip(get(group, "x").T, header["categories"], strict=True))
    }
    x = pd.DataFrame(columns, index=decode_index(header["individuals"]))
    x.columns = decode_index(header["covariates"])
    roles = tuple(map(tuple, header["covariates_of"])), tuple(header["adjust_for"])
    given = decode_index(header["given_covariates"]) if header.get("given_covariates") else None
    dropped = decode_label(header.get("dropped")) or ()
    data = Dataset(get(group, "y"), x, decode_index(header["responses"]), *roles, given, dropped)
    shaping, pairs = read_shaping(group, header)
    multi_index = decode_index(header["multi_index"]) if header.get("multi_index") else None
    data = dataclasses.replace(data, shaping=shaping, layer=header.get("layer"), multi_index=multi_index)
    masks: dict[str, Any] = {name: get(group, name) for name in (*_MASKS, "required") if name in group}
    required = masks.pop("required", None)
    data = dataclasses.replace(data, **masks)
    fields = [get_pieces(group, f"basis_{field}") for field in _BASIS]
    bases = tuple(Basis(*parts) for parts in zip(*fields, header["linear_columns"], strict=True))
    design = Design(get(group, "centre"), get(group, "scale"), bases, *roles, pairs)
    constraints, stand_ins = Constraints(get(group, "allowed"), get(group, "arcs"), required), NO_STAND_INS
    if any(f"stand_in_{field}" in group for field in _STAND_INS):
        stand_ins = StandIns(*(get(group, f"stand_in_{field}") for field in _STAND_INS))
    return Problem(data, Model(**header["model"]), design, constraints, stand_ins)


def _read_draws(group: h5py.Group, moves: list[str]) -> Draws:
    return Draws.read(partial(get, group), lambda kind, name: get_pieces(group, f"{kind[:-1]}_{name}"), moves)

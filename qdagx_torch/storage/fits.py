"""A run as one netCDF file. docs/file-format.md gives the outline, and this the rest.

The group `levels` holds the fields of `draws.Draws` and `draws.Records`. `guide` holds those of
`draws.GuideTrace`, whose `draws`, if any, are the group `guide_draws`. `orders` and `problem` hold what the
modules `orders` and `problems` make. The header has the keys of `problem_header` and those that
`write_result` adds. A reader must take an unknown code in `orders/doubt` as open.

The module `netcdf` says how an array is laid out, and `labels` how labels that JSON lacks are tagged.
"""

import dataclasses
import json
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import PathLike, as_path, replacing
from ..draws import DENSE_FIELDS, MOVES, Draws, GuideTrace, Imputations, Result
from ..model.problem import Settings
from . import netcdf, older
from .arrays import Arrays, as_json, fields_of, prefixed, under
from .orders import orders_arrays, orders_from
from .problems import problem_arrays, problem_from, problem_header

FORMAT = "qdagx-fit"
VERSION = 5

_SIGNATURE = b"\x89HDF\r\n\x1a\n"

# The names of the axes, for other readers of the file. An array that is not here gets numbered ones.
_AXES = {
    ("individual", "response"): ("problem/y", "problem/given_y", "problem/removed", "problem/profile_cells"),
    ("individual", "covariate"): ("problem/x",),
    ("response",): ("problem/centre", "problem/scale", "problem/profile_kinds"),
    ("parent", "child"): (
        *("problem/allowed", "problem/arcs", "orders/edge", "orders/before", "orders/direction"),
        *("orders/low", "orders/doubt", "orders/shape", "orders/offset"),
    ),
    ("level", "chain", "draw", "child"): ("levels/loss", "levels/scale"),
    ("chain", "draw", "child"): ("guide/loss",),
    ("level", "chain", "move"): ("levels/proposed", "levels/accepted"),
    ("chain", "response"): ("orders/places",),
    ("set", "member"): ("orders/sets",),
    ("set",): ("orders/losses",),
    ("chain", "child"): ("orders/starts",),
    ("order_chain", "draw", "child"): ("orders/visits",),
}


def write_result(result: Result, path: PathLike) -> None:
    netcdf.check_can_write()
    arrays = netcdf.with_tables_of_shapes(_arrays(result))
    header = problem_header(result.problem) | {
        "settings": dataclasses.asdict(result.settings),
        "moves": MOVES,
        "state": list(result.state),
        "contents": {name: netcdf.stored_shape(values) for name, values in arrays.items()},
    }
    arrays, axes = (
        {"header": as_json(header)} | arrays,
        {name: dims for dims in _AXES for name in _AXES[dims]},
    )
    with replacing(path) as stream:
        netcdf.write_file(stream, arrays, axes, format=FORMAT, format_version=VERSION)


def _arrays(result: Result) -> Arrays:
    arrays = prefixed("problem/", problem_arrays(result.problem))
    if guide := result.guide:
        arrays |= {"guide/loss": guide.loss, "guide/edges": guide.edges}
    for group, draws in (("levels/", result.levels), ("guide_draws/", guide.draws if guide else None)):
        if draws is not None:
            arrays |= {group + name: getattr(draws, name) for name in DENSE_FIELDS}
            arrays |= {f"{group}{kind[:-1]}_{name}": parts for (kind, name), parts in draws.pieces().items()}
    if result.orders:
        arrays |= prefixed("orders/", orders_arrays(result.orders))
    if result.imputations:
        arrays |= fields_of(result.imputations, "imputations/")
    arrays |= {f"state/array{place}": np.asarray(array) for place, array in enumerate(result.state.values())}
    return arrays | {"arcs": result.arcs}


def read_result(path: PathLike) -> Result:
    if not as_path(path).is_file():
        raise InputError(f"There is no file {path}. Give the file that Fit.save wrote, such as fit.nc.")
    foreign = InputError(f"{path} is not a qDAGx fit. Give the file that Fit.save wrote, such as fit.nc.")
    # Through a stream, HDF5 takes no file lock, which many network file systems refuse.
    with as_path(path).open("rb") as stream:
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            raise foreign
        try:
            with netcdf.open_file(stream) as file:
                if str(file.attrs.get("format")) != FORMAT:
                    raise foreign
                if (version := int(np.squeeze(file.attrs["format_version"]))) > VERSION:
                    raise InputError(
                        f"{path} has format version {version}, which is newer than the {VERSION} that this "
                        "release reads. Upgrade qdagx-torch."
                    )
                arrays = netcdf.read_group(file)
                header, arrays = older.todays_fit(version, json.loads(arrays.pop("header").tobytes()), arrays)
                for name, shape in header["contents"].items():
                    if file[name].shape != tuple(shape):
                        raise ValueError(f"{name} has the wrong shape")
            return _result(header, arrays)
        except InputError:
            raise
        except (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error


def _result(header: dict[str, Any], arrays: Arrays) -> Result:
    problem = problem_from(header, under("problem/", arrays))
    guide, stored = under("guide/", arrays), under("orders/", arrays)
    guide_draws = _draws(found, header["moves"]) if (found := under("guide_draws/", arrays)) else None
    orders = orders_from(stored) if stored else None
    problem = problem.with_shapes(orders.shapes) if orders else problem
    imputed = problem.data.incomplete or problem.intervals.any()
    return Result(
        problem=problem,
        settings=Settings(**{**header["settings"], "taus": tuple(header["settings"]["taus"])}),
        levels=_draws(under("levels/", arrays), header["moves"]),
        guide=GuideTrace(guide["loss"], guide["edges"], guide_draws) if guide else None,
        arcs=arrays["arcs"],
        state={name: arrays[f"state/array{place}"] for place, name in enumerate(header["state"])},
        orders=orders,
        imputations=Imputations(**under("imputations/", arrays)) if imputed else None,
    )


def _draws(arrays: Arrays, moves: list[str]) -> Draws:
    return Draws.read(arrays.__getitem__, lambda kind, name: arrays[f"{kind[:-1]}_{name}"], moves)

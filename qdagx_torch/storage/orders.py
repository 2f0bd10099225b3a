"""`Orders` as named arrays, and back. Fits and checkpoints both store it so.

Its `Shapes` are `KIND_NAME`, for the kinds `link`, `fitted` and `curve`, and each field of that class.
`KIND_of` holds their responses, or (parent, child). Arrays are joined along their last axis, and
`KIND_NAME_ends` says where each ends. The `shifts` are (child, variant, row), of the first children.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..guide.orders import Orders
from ..model.scales import Link
from ..model.shapes import Curve, Fitted, Shapes
from . import older
from .arrays import Arrays, fields_of

_NUMBERS = {"factors": 0, "dependent": False, "worth": 1.0}  # each is stored unless it has this value


def orders_arrays(orders: Orders) -> Arrays:
    arrays = fields_of(orders)
    shapes = arrays.pop("shapes")
    arrays |= {
        name: np.array([value]) for name in _NUMBERS if (value := getattr(shapes, name)) != _NUMBERS[name]
    }
    if shapes.shifts:
        arrays["shifts"] = np.array(list(shapes.shifts.values()))
    if shapes.links:
        arrays |= _joined("link", shapes.links) | _joined("fitted", shapes.fitted)
    return arrays | (_joined("curve", shapes.curves) if shapes.curves else {})


def orders_from(arrays: Arrays) -> Orders:
    arrays = older.todays_orders(dict(arrays))
    links = {int(k): Link(*parts) for k, *parts in _split("link", Link._fields, arrays)}
    curves = {(int(j), int(h)): Curve(*parts) for (j, h), *parts in _split("curve", Curve._fields, arrays)}
    fitted = {int(k): Fitted(*parts) for k, *parts in _split("fitted", Fitted._fields, arrays)}
    numbers = {name: arrays.pop(name).item() for name in _NUMBERS if name in arrays}
    shapes = Shapes(links, fitted, curves, dict(enumerate(arrays.pop("shifts", ()))), **numbers)
    return Orders(**arrays, shapes=shapes)


def _joined(kind: str, records: Mapping[Any, Any]) -> Arrays:
    arrays = {f"{kind}_of": np.array(list(records))}
    for name in next(iter(records.values()))._fields:
        parts = [getattr(record, name) for record in records.values()]
        if isinstance(parts[0], np.ndarray):
            arrays[f"{kind}_{name}"] = np.concatenate(parts, axis=-1)
            arrays[f"{kind}_{name}_ends"] = np.cumsum([part.shape[-1] for part in parts])
        else:
            arrays[f"{kind}_{name}"] = np.array(parts)
    return arrays


def _split(kind: str, names: Iterable[str], arrays: Arrays) -> Iterable[tuple[Any, ...]]:
    """Each record's key and fields. They are taken out of `arrays`."""
    if f"{kind}_of" not in arrays:
        return []
    columns = [arrays.pop(f"{kind}_of")]
    for name in names:
        values, ends = arrays.pop(f"{kind}_{name}"), arrays.pop(f"{kind}_{name}_ends", None)
        columns.append(values.tolist() if ends is None else np.split(values, ends[:-1], axis=-1))
    return zip(*columns, strict=True)

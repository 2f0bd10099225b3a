"""Named arrays, the form in which both kinds of file hold everything."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

Arrays = dict[str, Any]  # by name or "group/name": an array, or a list of arrays whose sizes differ


def fields_of(record: Any, prefix: str = "") -> Arrays:
    """Every field of a dataclass or a named tuple, unless it is None."""
    names = getattr(record, "_fields", None) or [field.name for field in dataclasses.fields(record)]
    return prefixed(prefix, {name: getattr(record, name) for name in names})


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {prefix + name: values for name, values in arrays.items() if values is not None}


def under(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    """The inverse of `prefixed`."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def as_json(header: Mapping[str, Any]) -> np.ndarray:
    """The bytes of its JSON text."""
    text = json.dumps(header, allow_nan=False, default=lambda number: number.item())
    return np.frombuffer(text.encode(), dtype=np.uint8)

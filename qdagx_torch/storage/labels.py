"""Labels as JSON that keeps their types."""

import datetime
import decimal
import math
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

# tag: (type, to JSON, from JSON). A subclass stands before its base.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "tuple": (tuple, lambda v: [encode_label(part) for part in v], lambda v: tuple(map(decode_label, v))),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (datetime.datetime, lambda v: v.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: pd.Timedelta(v).isoformat(), pd.Timedelta),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda v: pd.Period(ordinal=v[0], freq=v[1])),
    "interval": (
        pd.Interval,
        lambda v: [encode_label(v.left), encode_label(v.right), v.closed],
        lambda v: pd.Interval(decode_label(v[0]), decode_label(v[1]), v[2]),
    ),
}


def encode_label(label: Any) -> Any:
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if label is None or isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    for tag, (kind, encode, _) in _TAGGED.items():
        if isinstance(label, kind):
            return {tag: encode(label)}
    # Refusing would lose a run for the sake of a label.
    warnings.warn(f"Labels of type {type(label).__name__} are saved as text.", stacklevel=2)
    return str(label)


def decode_label(code: Any) -> Any:
    if not isinstance(code, dict):
        return code
    ((tag, value),) = code.items()
    return _TAGGED[tag][2](value)


def encode_index(index: pd.Index) -> dict[str, Any]:
    return {
        "labels": [encode_label(label) for label in index.tolist()],
        "names": [encode_label(name) for name in index.names],
        "dtype": "multi" if isinstance(index, pd.MultiIndex) else str(index.dtype),
    }


def decode_index(code: dict[str, Any]) -> pd.Index:
    labels, names = [*map(decode_label, code["labels"])], [*map(decode_label, code["names"])]
    if code["dtype"] == "multi":
        return pd.MultiIndex.from_tuples(labels, names=names)
    try:
        return pd.Index(labels, dtype=code["dtype"], name=names[0], tupleize_cols=False)
    except (TypeError, ValueError, ImportError):  # a dtype that this pandas does not have
        return pd.Index(labels, name=names[0], tupleize_cols=False)

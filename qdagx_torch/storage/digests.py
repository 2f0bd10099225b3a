"""SHA-256 digests of a call's tables and options, by which a checkpoint knows its run.

They cover only what the user gave. What a rule derives from that, such as a hidden factor or a filled gap,
may differ between machines and releases, so the checkpoint stores it. Labels change no draw, and are left
out.
"""

import hashlib
from typing import Any

import numpy as np

from ..data.dataset import Dataset, masked
from ..data.shaping import Shaping
from ..model.constraints import Constraints

Digests = dict[str, str]  # by the name under which a message calls the argument


def table_digests(data: Dataset, constraints: Constraints) -> Digests:
    categorical = [dtype == "category" for dtype in data.x.dtypes]
    masks = {
        "required": constraints.required,
        "interventions": data.intervened,
        "missing responses": data.missing_y,
        "missing covariates": data.missing_x,
    }
    return {
        "y": digest(masked(data.given_y, data.missing_y, 0.0)),
        "x": digest(categorical, *masked(data.x_numbers, data.missing_x, 0.0).T),
        "covariates_of": digest(*data.covariates_of),
        "adjust_for": digest(data.adjust_for),
        "order, tiers or forbidden": digest(constraints.allowed, constraints.arcs),
        **{name: digest(mask) for name, mask in masks.items() if mask is not None},
    }


def option_digests(data: Dataset, shaping: Shaping, hidden_factors: int | str) -> Digests:
    """A digest of each option that is used. `data` is as it was before the options changed it."""
    used = {
        "transform": [codes(transform.name) for transform in shaping.transforms],
        "interactions": shaping.pairs,
        "lags": shaping.lags and [shaping.lags, data.places],
        "groups": shaping.groups and [data.group_codes],
        "hidden_factors": hidden_factors != "auto" and [codes(hidden_factors)],
    }
    return {name: digest(*arrays) for name, arrays in used.items() if arrays}


def codes(word: object) -> list[int]:
    return list(str(word).encode())


def digest(*arrays: Any) -> str:
    summed = hashlib.sha256()
    for values in arrays:
        summed.update(np.array(np.shape(values), "<i8").tobytes())
        summed.update(np.asarray(values, "<f8").tobytes())
    return summed.hexdigest()

"""What a checkpoint must share with a call in order to serve it. Part of the checkpoint's format."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..model.problem import Problem, Settings
from ..model.settings import Model


def identity(problem: Problem, settings: Settings) -> dict[str, Any]:
    """As JSON gives it back. Labels are left out, since they change no draw."""
    data, constraints = problem.data, problem.constraints
    kinds = [isinstance(dtype, pd.CategoricalDtype) for dtype in data.x.dtypes]
    columns = [c.cat.codes if kind else c for kind, (_, c) in zip(kinds, data.x.items(), strict=True)]
    digests = {
        "y": _digest(data.y),
        "x": _digest(kinds, *columns),
        "covariates_of": _digest(*data.covariates_of),
        "adjust_for": _digest(data.adjust_for),
        "order, tiers or forbidden": _digest(constraints.allowed, constraints.arcs),
    }
    described = {"data": digests, "model": asdict(problem.model), "settings": asdict(settings)}
    return json.loads(json.dumps(described, default=lambda number: number.item()))


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.array(np.shape(values), "<i8").tobytes())
        digest.update(np.asarray(values, "<f8").tobytes())
    return digest.hexdigest()


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    """More draws are no difference. A field that was added since the checkpoint counts at its default."""
    found = [f"other {name}" for name, digest in stored["data"].items() if asked["data"][name] != digest]
    for part, kind in (("model", Model), ("settings", Settings)):
        for name, old in asdict(kind(**stored[part])).items():
            new = asked[part][name]
            if old > new if name == "draws" else old != new:
                found.append(f"{'Model.' if kind is Model else ''}{name}={old!r}, not {new!r}")
    return found

"""How the model's responses came from the user's, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .transforms import Transform


@dataclass(frozen=True)
class Shaping:
    """What the options of a fit did to its responses. The default is nothing.

    Attributes:
        y: (n, p) the fitted rows in the user's units. None if that is `Dataset.y` itself.
        transforms: One for each of the user's responses, or none. `Transform.forward` and `.back` map one
            response between the user's units and the model's; `transforms.transformed` maps a table, with
            checks, and `to_user` is its inverse.
    """

    y: np.ndarray | None = None
    transforms: tuple[Transform, ...] = ()

    def to_user(self, values: np.ndarray) -> np.ndarray:
        """(..., the user's responses), from the model's units."""
        if not self.transforms:
            return values
        return np.stack([own.back(values[..., k]) for k, own in enumerate(self.transforms)], axis=-1)

    def options(self, responses: pd.Index) -> dict[str, Any]:
        """As `fit` takes them."""
        names = {label: own.name for label, own in zip(responses, self.transforms, strict=False) if own.name}
        alike = len(names) == len(responses) and len({*names.values()}) == 1
        return {"transform": self.transforms[0].name if alike else names or None}

"""How the model's responses came from the user's, and the way back."""

from dataclasses import dataclass

import numpy as np

from .groups import Groups
from .interactions import Pairs
from .transforms import Transform


@dataclass(frozen=True)
class Shaping:
    """What the options of a fit did to its data. The default is nothing.

    The user's responses are transformed, then joined by their lagged copies, and then lose `removed`.

    Attributes:
        y: `Dataset.y` in the user's units, and with nothing removed. None if that changes nothing.
        transforms: One for each of the user's responses, or none. `Transform.forward` and `.back` map one
            response between the user's units and the model's; `transforms.transformed` maps a table, with
            checks, and `to_user` is its inverse.
        lags: `Dataset.y` has so many copies of each response after the p responses, lag by lag.
        factors: The number of hidden factors that were taken out.
        removed: As `Dataset.y`: the part of each value that is due to groups, factors or stray shifts.
        worth: What a row counts for in every likelihood: less than 1 in small groups.
        pairs: The covariates that act together.
    """

    y: np.ndarray | None = None
    transforms: tuple[Transform, ...] = ()
    lags: int = 0
    groups: Groups | None = None
    factors: int = 0
    removed: np.ndarray | None = None
    worth: float = 1.0
    pairs: Pairs = ()

    @property
    def has_stray_shifts(self) -> bool:
        return self.removed is not None and not self.groups and not self.factors

    def to_user(self, values: np.ndarray) -> np.ndarray:
        """(..., the user's responses), from the model's units with `removed` put back."""
        if not self.transforms:
            return values
        return np.stack(
            [transform.back(values[..., k]) for k, transform in enumerate(self.transforms)], axis=-1
        )

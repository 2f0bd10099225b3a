"""A response's law at given parents, as its fitted quantiles tell it, and the map between two such laws."""

from typing import NamedTuple

import numpy as np

_TINY = 1e-12


class Knots(NamedTuple):
    """Attributes:
    values: (level, ...) the quantiles, rising.
    unit: (...) in which a distance beyond the outer ones is counted.
    """

    values: np.ndarray
    unit: np.ndarray | float

    @classmethod
    def of(cls, values: np.ndarray, typical: np.ndarray | float) -> "Knots":
        """The ends' distance alone would be 0 with one level, and mostly noise with close ones."""
        return cls(values, values[-1] - values[0] + typical)

    @classmethod
    def of_places(cls, count: int, dtype: np.dtype) -> "Knots":
        """Those among which a value is its own place."""
        return cls(np.arange(count, dtype=dtype)[:, None, None], 1.0)

    def carry(self, z: np.ndarray, other: "Knots") -> np.ndarray:
        """The value that lies among the `other` knots where `z` lies among these: Q_other(F(z))."""
        own, new = self.values, other.values
        passed = ((z - own[:-1]) / (own[1:] - own[:-1] + _TINY)).clip(0, 1)
        beyond = (z - z.clip(own[0], own[-1])) * (other.unit / self.unit)
        return new[0] + (passed * (new[1:] - new[:-1])).sum(axis=0) + beyond

"""A quick kernel estimate of a density, on a grid that is even in asinh of the standardised value."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

_REACH, _BINS = 4.0, 160
_FLOOR = 0.02  # rows in a bin at the centre: the floor has Cauchy's tails


class Kernel(NamedTuple):
    """The sample, its scale, and each bin's log density. The bandwidth is 0.6 n^(-1/5) in asinh units."""

    values: np.ndarray
    sd: float
    log_densities: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Kernel":
        sd = float(np.abs(values).mean()) * 1.25 + 1e-9
        counts, ends = np.histogram(np.arcsinh(values / sd).clip(-_REACH, _REACH), _BINS, (-_REACH, _REACH))
        smooth = gaussian_filter1d(counts * 1.0, 0.6 * len(values) ** -0.2 * _BINS / (2 * _REACH))
        stretch = np.cosh((ends[1:] + ends[:-1]) / 2)
        smooth += _FLOOR / stretch
        return cls(values, sd, np.log(smooth / smooth.sum() / (stretch * sd * np.diff(ends))))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        bins = np.arcsinh(values / self.sd) * (_BINS / (2 * _REACH)) + _BINS / 2
        return self.log_densities.take(bins.astype(np.intp), mode="clip")

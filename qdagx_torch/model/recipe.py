"""The order in which the options of `fit` turn checked tables into the data that are fitted."""

from typing import Any

import numpy as np

from ..data.dataset import Dataset, prepare
from ..data.gaps import check_gaps, from_other_visits, without_codes
from . import options
from .filling import filled


class Recipe:
    """A resumed run must repeat the steps that it began with, so its checkpoint may name a subclass.

    Attributes:
        trusts_guide: Whether a guide may find the hidden factors, and so spare the levels a long warm-up.
    """

    trusts_guide = True

    def prepared(self, y: Any, x: Any, **arguments: Any) -> Dataset:
        return prepare(y, x, **arguments)

    def transformed(
        self, data: Dataset, standardize: bool, transform: Any, lags: Any, hidden_factors: Any
    ) -> Dataset:
        """The steps before the constraints are read, since those may name the lagged responses."""
        data = from_other_visits(without_codes(data) if standardize else data)
        return options.with_lags(filled(options.with_transform(data, transform)), lags)

    def adjusted(
        self, data: Dataset, allowed: np.ndarray, hidden_factors: Any, guided: bool
    ) -> tuple[Dataset, Any]:
        """The data less their groups, stray shifts and, unless `guided`, factors; and the factors' number."""
        check_gaps(data, allowed)
        data = options.without_groups(data)
        factors = options.checked_factors(data, hidden_factors, guided)
        data = data if guided else options.without_factors(data, factors)
        return options.without_stray_shifts(data), factors

"""From the user's checked data to the model's, under the options that docs/options.md describes."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ..data.dataset import Dataset
from ..data.shaping import Shaping
from ..data.transforms import fit_transforms, transformed


def with_transform(data: Dataset, transform: Any) -> Dataset:
    y = pd.DataFrame(data.y, data.individuals, data.responses)
    if not (transforms := fit_transforms(y, transform)):
        return data
    return replace(data, y=transformed(transforms, y), shaping=Shaping(data.y, transforms))

"""A linear model's coefficients, by name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from fedlangevin.data.encoding import Encoding


def coefficient_table(
    draws: Tensor, encoding: Encoding, outputs: Sequence[str], level: float
) -> pd.DataFrame:
    """A row for each output and feature, on the model's inputs.

    Where a feature was standardised, its coefficient is for a change of `unit` in the user's own
    values: one standard deviation of the training rows.
    """
    names, units = encoding.feature_names, encoding.feature_units
    labels = [(out, name, unit) for out in outputs for name, unit in zip(names, units, strict=True)]
    labels += [(out, "(intercept)", np.nan) for out in outputs]
    values = draws.double().numpy()
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    frame = pd.DataFrame(labels, columns=["output", "feature", "unit"])
    frame = frame.assign(mean=values.mean(0), std=values.std(0), low=low, high=high)
    return frame.sort_values("output", kind="stable", ignore_index=True)

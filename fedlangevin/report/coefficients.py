"""Coefficients by name, as a table that is fit to publish."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from fedlangevin.errors import InputError


class Table(pd.DataFrame):
    """A DataFrame that prints whole."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __repr__(self) -> str:
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        return self.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="")

    def _repr_html_(self) -> str:
        return self.to_html(float_format="{:.4g}".format, na_rep="")


def summarised(
    draws: Tensor,
    labels: Sequence[tuple[Any, ...]],
    level: float,
    diagnose: Callable[[np.ndarray], dict[str, np.ndarray]],
    ratio: str | None,
    coefficients: int,
) -> Table:
    """A row for each column of `[chains, draws, d]`, labelled with its output, feature and unit.

    `ratio` names the exponential of the first so many `coefficients`.
    """
    if not 0 < level < 1:
        raise InputError(f"level={level} is not valid: give a number in (0, 1), such as 0.95.")
    values = draws.flatten(0, 1).double().numpy()
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    table = Table(labels, columns=["output", "feature", "unit"])
    table = table.assign(mean=values.mean(0), std=values.std(0), low=low, high=high)
    for suffix, column in {"": "mean", "_low": "low", "_high": "high"}.items() if ratio else ():
        table[f"{ratio}{suffix}"] = np.exp(table[column].clip(upper=700)).where(
            table.index < coefficients
        )
    return table.assign(**diagnose(draws.double().numpy()))

"""From a table's columns to a model's features."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.encoding import Encoding

if TYPE_CHECKING:
    from fedlangevin.data.tables.cells import Cells

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TableEncoding(Encoding):
    """What was fitted on the training rows.

    A numeric column has its `fill`, `centre` and `scale`, and a `flag` if cells were missing. A
    categorical one has its `levels`, of which the first is the baseline and gets no feature.
    """

    kind = "table"
    numeric: dict[str, dict[str, float]]
    categorical: dict[str, list[str]]
    identifiers: list[str]
    decimal: str
    text_encoding: str | None
    missing: dict[str, list[str]] | None = None

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.categorical]

    @property
    def feature_names(self) -> list[str]:
        flags = [f"{name} is missing" for name, fit in self.numeric.items() if fit["flag"]]
        levels = [
            f"{name}: {level or '(missing)'} vs {levels[0] or '(missing)'}"
            for name, levels in self.categorical.items()
            for level in levels[1:]
        ]
        return [*self.numeric, *flags, *levels]

    @property
    def feature_units(self) -> list[float]:
        scales = [fit["scale"] for fit in self.numeric.values()]
        return scales + [1.0] * (self.shape[0] - len(scales))

    def encode(self, inputs: Any) -> Tensor:
        """From a file's path, a DataFrame or a list of dictionaries."""
        from fedlangevin.data.tables.cells import Cells
        from fedlangevin.data.tables.sheet import sheet_of

        return self.encode_cells(
            Cells(sheet_of(inputs, self.columns, self.text_encoding), self.decimal, self.missing)
        )

    def encode_cells(self, cells: "Cells") -> Tensor:
        scaled, flags, indicators = [], [], []
        for name, fit in self.numeric.items():
            values = cells.numbers(name)
            scaled.append((values.fillna(fit["fill"]) - fit["centre"]) / fit["scale"])
            flags += [values.isna()] if fit["flag"] else []
        for name, levels in self.categorical.items():
            labels = cells.labels(name)
            indicators += [labels == level for level in levels[1:]]
            if len(unseen := labels[~labels.isin(levels)]):
                log.warning(
                    "Column %r has %d value(s) that the training rows lack, first %r in row %s. "
                    "They count as %r.",
                    *(name, len(unseen), unseen.iloc[0], unseen.index[0], levels[0]),
                )
        return torch.from_numpy(np.stack([*scaled, *flags, *indicators], 1).astype(np.float32))

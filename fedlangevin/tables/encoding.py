"""Encoding a table's columns as a model's features."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.encoding import Encoding
from fedlangevin.errors import InputError
from fedlangevin.tables.cells import positions_in
from fedlangevin.tables.rows import Reading, Rows

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TableEncoding(Encoding):
    """The encoding of a table's columns as features, as fitted on the training rows.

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
    recodings: dict[str, dict[str, str]] = field(default_factory=dict)
    keeps_case: Sequence[str] = ()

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
    def feature_columns(self) -> list[str]:
        """The name of the column from which each feature comes."""
        flagged = [name for name, fit in self.numeric.items() if fit["flag"]]
        return [*self.numeric, *flagged, *(n for n, v in self.categorical.items() for _ in v[1:])]

    @property
    def feature_units(self) -> list[float]:
        scales = [fit["scale"] for fit in self.numeric.values()]
        return scales + [1.0] * (self.shape[0] - len(scales))

    def read(self, table: Any, *further_columns: str) -> Rows:
        """Read a table as the training table was read, requiring the encoded columns."""
        written = self.decimal, self.text_encoding, self.recodings, self.keeps_case
        reading, required = Reading(self.missing or {}, None, *written), self.columns
        rows = Rows(table, "The table", [*further_columns, *required], reading)
        if not len(rows):
            raise InputError(f"{rows.source} has no rows below its header: add some.")
        return rows.with_booleans_as_text()

    def encode(self, inputs: Any) -> Tensor:
        """Return the features of a file's path, a DataFrame, a list of dictionaries, or `Rows`."""
        rows = inputs if isinstance(inputs, Rows) else self.read(inputs)
        scaled, flags, indicators = [], [], []
        for name, fit in self.numeric.items():
            is_missing = np.isnan(values := rows.numbers(name))
            if np.isinf(values).any():
                raise rows.error(
                    int(np.isinf(values).argmax()), name, "it is infinite. Correct it."
                )
            scaled.append(
                (np.where(is_missing, fit["fill"], values) - fit["centre"]) / fit["scale"]
            )
            flags += [is_missing] if fit["flag"] else []
        for name, levels in self.categorical.items():
            codes = positions_in(levels, labels := rows.labels(name))
            indicators += [codes == level for level in range(1, len(levels))]
            if len(unseen := np.flatnonzero(codes < 0)):
                log.warning(
                    "Column %r has %d value(s) that the training rows lack, first %r in row %s. "
                    "They count as %r.",
                    *(name, len(unseen), labels[unseen[0]], rows.frame.index[unseen[0]], levels[0]),
                )
        return torch.from_numpy(np.stack([*scaled, *flags, *indicators], 1).astype(np.float32))

    def encode_in_graph(self, inputs: Tensor) -> Tensor:
        """Return the features of a tensor `[rows, columns]`, using only torch operations.

        A numeric column is in its own units, or NaN. A categorical one holds each level's index.
        """
        if inputs.shape[1:] != (len(self.columns),):
            raise InputError(f"Give a tensor with the columns {', '.join(self.columns)}.")
        values = dict(zip(self.columns, inputs.double().unbind(1), strict=True))
        scaled = [
            (values[name].nan_to_num(fit["fill"]) - fit["centre"]) / fit["scale"]
            for name, fit in self.numeric.items()
        ]
        flags = [values[name].isnan() for name, fit in self.numeric.items() if fit["flag"]]
        levels = [values[n] == k for n, v in self.categorical.items() for k in range(1, len(v))]
        return torch.stack([feature.float() for feature in (*scaled, *flags, *levels)], 1)

    def example(self, count: int) -> Any:
        centres = [fit["centre"] for fit in self.numeric.values()]
        return torch.tensor([centres + [0.0] * len(self.categorical)] * count)


def with_targets(rows: Rows, target: str) -> Rows:
    """Return the rows that have a target, and warn of those that are left out."""
    is_labelled = rows.labels(target) != ""
    if not is_labelled.any():
        raise InputError(f"{rows.source}: column {target!r} is empty. Choose another data.target.")
    if is_labelled.all():
        return rows
    count, first = (~is_labelled).sum(), rows.frame.index[is_labelled.argmin()]
    log.warning("%d row(s) with no %r are left out, first row %s.", count, target, first)
    return rows.where(is_labelled)


def targets_of(rows: Rows, target: str, classes: Sequence[str] | None) -> Tensor:
    """Return each row's target: its index in `classes`, or a number if there are none."""
    if classes is None:
        is_bad = ~np.isfinite(values := rows.numbers(target).astype(np.float32))
    else:
        is_bad = (values := positions_in(classes, rows.labels(target))) < 0
    if is_bad.any():
        row, expected = (
            int(is_bad.argmax()),
            f"one of {', '.join(classes)}" if classes else "a number",
        )
        raise rows.error(
            row, target, f"{rows.written(target)[row]!r} is not {expected}. Correct it."
        )
    return torch.tensor(values)

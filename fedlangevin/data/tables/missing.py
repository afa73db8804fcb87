"""The codes that a study uses for "unknown"."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedlangevin.data.tables.sheet import canonical

log = logging.getLogger(__name__)

Codes = dict[str, list[str]]
"""Canonical text by column, with "*" for all columns."""

_USUAL = (-9999, -999, -99, -9, -8, -7, -1, 99, 999, 9999, 99999)
_FAR = 3.5
"""Standard deviations from the column's other values."""


def codes_of(missing: Any) -> Codes:
    """From a code, a mapping from columns to codes, or a list of either."""
    codes: Codes = {}
    for entry in _listed(missing):
        for column, values in entry.items() if isinstance(entry, Mapping) else [("*", entry)]:
            codes.setdefault(canonical(column), []).extend(map(canonical, _listed(values)))
    return codes


def for_column(codes: Codes, name: str) -> list[str]:
    return codes.get("*", []) + codes.get(name, [])


def _listed(value: Any) -> Sequence[Any]:
    return (
        () if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    )


def code_sums(values: np.ndarray) -> list[float]:
    """How often each usual code and 0 occur; then the count, sum and squares of the others."""
    counts = [int((values == code).sum()) for code in (*_USUAL, 0)]
    others = values[~np.isin(values, (*_USUAL, 0)) & np.isfinite(values)]
    return [*counts, len(others), float(others.sum()), float(others @ others)]


def warn_of_codes(name: str, sums: Sequence[float]) -> None:
    """`sums` are `code_sums`, added over the sites."""
    *counts, others, total, squares = sums
    for code, count in zip((*_USUAL, 0), counts, strict=True):
        rows = others + (counts[-1] if code else 0)
        if count >= (1 if code else 2) and rows >= 10:
            mean = total / rows
            std = max(squares / rows - mean**2, 0) ** 0.5
            # A column of 0 and 1, or of −1 and 1, is no column with a code.
            if abs(code - mean) > max(_FAR * std, 5 if code in (0, -1) else 0) and (code or std):
                log.warning(
                    "Column %r has %d value(s) of %d, far from its others. If that means unknown, "
                    "say so, as in missing={%r: %d} (data.missing on the command line).",
                    *(name, count, code, name, code),
                )

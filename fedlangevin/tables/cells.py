"""Reading a column's cells of text as numbers, labels or missing values."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fedlangevin.data.text import canonical
from fedlangevin.tables.sheet import Sheet

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", "?", "."})
DASHES = ("-", "--", "–", "—")
"""These mean a missing value, except in a column of labels that also has a plus sign."""
_MISSING_NUMBER = MISSING | {"none", *DASHES}

Codes = dict[str, list[str]]
"""A study's codes for "unknown": canonical text by column, with "*" for all columns."""


def codes_of(missing: Any) -> Codes:
    """Return the codes by column, given a code, a mapping from columns to codes, or a list of
    these.
    """
    codes: Codes = {}
    for entry in _listed(missing):
        for column, values in entry.items() if isinstance(entry, Mapping) else [("*", entry)]:
            codes.setdefault(canonical(column), []).extend(map(canonical, _listed(values)))
    return codes


def for_column(codes: Codes, name: str) -> list[str]:
    """Return the codes for "unknown" that apply to this column."""
    return codes.get("*", []) + codes.get(name, [])


def _listed(value: Any) -> Sequence[Any]:
    return (
        () if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    )


def _pattern(decimal: str, grouping: str) -> str:
    digits = rf"(?:[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d+)"
    return rf"[-+]?(?:{digits}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"


_PATTERNS = {"point": re.compile(_pattern(".", ",")), "comma": re.compile(_pattern(",", "."))}


def parse(text: str, decimal: str) -> float | None:
    """Return canonical text as a number with this decimal mark, or None if it is not one."""
    text = text.replace("−", "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    grouping = "," if decimal == "point" else "."
    return float(re.sub(rf"[{grouping} '’]", "", text).replace(",", "."))


def number_of(label: str) -> float | None:
    """Return a label's number, or None if it has none or the decimal mark would change it."""
    readings = {parse(label, mark) for mark in _PATTERNS} - {None}
    return readings.pop() if len(readings) == 1 else None


def in_order(labels: set[str]) -> list[str]:
    """Sort labels: numbers first, by value, and then text."""
    return sorted(labels, key=lambda label: ((n := parse(label, "point")) is None, n or 0, label))


def positions_in(levels: Sequence[str], labels: np.ndarray) -> np.ndarray:
    """Return each label's index in `levels`, or −1. Numbers match however they are written."""
    by_number = {number_of(level): index for index, level in enumerate(levels)} | {None: -1}
    by_text = {level: index for index, level in enumerate(levels)}
    places, distinct = pd.factorize(labels)
    found = [by_text.get(label, by_number.get(number_of(label), -1)) for label in distinct]
    return np.array(found, int)[places]


class Cells:
    """A sheet's columns, read as numbers or labels. `decimal` is point, comma or auto."""

    def __init__(self, sheet: Sheet, decimal: str = "auto", missing: Codes | None = None) -> None:
        self.sheet, self._decimal = sheet, decimal
        self.text = {
            name: _mapped(sheet.cells[name], _blanking(for_column(missing or {}, name)))
            for name in sheet.cells
        }
        self._readings = {
            name: {
                mark: {cell: parse(cell, mark) for cell in self.present(name).unique()}
                for mark in _PATTERNS
            }
            for name in self.text
        }

    def present(self, name: str) -> pd.Series:
        """Return the column's cells, except those that stand for a missing number."""
        return self.text[name][~self.text[name].isin(_MISSING_NUMBER)]

    def are_numbers(self, name: str) -> pd.Series:
        """Return, for each present cell, whether it is a number with either decimal mark."""
        point, comma = (self._readings[name][mark] for mark in _PATTERNS)
        readable = _mapped(self.present(name), lambda c: (point[c], comma[c]) != (None, None))
        return readable.astype(bool)

    def numbers(self, name: str, remedy: str = "Correct it") -> pd.Series:
        """Return the column as floats, with NaN for missing cells. Refuse any other text."""
        reading = self._readings[name][self._mark(name)]
        values = self.present(name).map(reading).astype(float)
        if len(bad := values.index[~np.isfinite(values)]):
            cell = self.sheet.cells[name][bad[0]]
            raise self.sheet.error(
                bad[0], name, f"{cell!r} is not a number like the others. {remedy}."
            )
        return values.reindex(self.text[name].index)

    def labels(self, name: str) -> pd.Series:
        """Return canonical labels, in which 1, 1.0 and 1,0 are the same and missing is empty."""

        def label(text: str) -> str:
            integer = re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)
            return "" if text in MISSING else integer[1] if integer else text

        return _mapped(self.text[name], label)

    def _fitting_marks(self, name: str) -> list[str]:
        """Return the decimal marks with which every present cell of the column is a number."""
        readings = self._readings[name]
        return [mark for mark in _PATTERNS if None not in readings[mark].values()]

    def _mark(self, name: str) -> str:
        """Return the column's decimal mark, inferring it if the setting is auto."""
        if self._decimal != "auto":
            return self._decimal
        point, comma = (self._readings[name][mark] for mark in _PATTERNS)
        if len(self._fitting_marks(name)) < 2 or point == comma:
            present = self.present(name)
            return min(_PATTERNS, key=lambda m: present.map(self._readings[name][m]).isna().sum())
        # A cell like 1,234 is ambiguous, but the file's other columns may show the decimal mark.
        certain = {marks[0] for other in self.text if len(marks := self._fitting_marks(other)) == 1}
        if len(certain) == 1:
            return certain.pop()
        cell = next(cell for cell in point if point[cell] != comma[cell])
        if "," not in cell and self.sheet.delimiter != ";":
            return "point"
        raise self.sheet.error(
            self.text[name].eq(cell).idxmax(),
            name,
            f"{cell!r} could be {point[cell]:g} or {comma[cell]:g}. "
            "Say which with data.decimal=point or data.decimal=comma.",
        )


def _blanking(codes: list[str]) -> Callable[[str], str]:
    """Return a function that makes a cell canonical, and empty if it is one of these codes.

    A numeric code matches however the number is written.
    """
    numbers = {parse(code, "point") for code in codes} - {None}

    def blanked(cell: str) -> str:
        text = canonical(cell)
        is_number = bool(numbers) and any(parse(text, mark) in numbers for mark in _PATTERNS)
        return "" if is_number or text in codes else text

    return blanked


def _mapped(column: pd.Series, function: Callable[[str], object]) -> pd.Series:
    return column.map({cell: function(cell) for cell in column.unique()}).astype(object)

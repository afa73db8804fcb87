"""The one reader of tables: a file or a DataFrame, as columns of numbers or of labels."""

import copy
import logging
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlangevin.config.settings import Record
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.tables.cells import MISSING, Cells, Codes, for_column, parse
from fedlangevin.tables.sheet import Sheet, read_sheet, read_typed

log = logging.getLogger(__name__)

_LARGE_FILE = 2**22
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|mean|average|all|overall)\b.*")


@dataclass(frozen=True)
class Reading(Record):
    """How a study's files are written."""

    missing: Codes = field(default_factory=dict)
    columns: Sequence[str] | None = None
    """The column names, for files that have no header."""
    decimal: str = "auto"
    encoding: str | None = None
    recodings: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column, the text that the sites have agreed to read in place of a label."""
    keeps_case: Sequence[str] = ()
    """The columns in which letter case tells labels apart."""


class Rows:
    """A table whose columns can be read as numbers or as labels.

    Columns that already hold numbers stay as they are, and text is read by `Cells`.
    """

    def __init__(
        self, table: Any, source: str, required: Collection[str], reading: Reading
    ) -> None:
        frame, delimiter = table, ","
        self.is_file = isinstance(table, str | Path)
        if self.is_file:
            source, frame = str(table), read_typed(path := Path(table).expanduser())
            frame = _plain_csv(path, required, reading) if frame is None else frame
            if frame is None:
                sheet = read_sheet(table, required, reading.encoding, reading.columns)
                frame, delimiter = sheet.cells, sheet.delimiter
        try:
            frame = pd.DataFrame(frame)
        except (TypeError, ValueError) as error:
            raise InputError(f"{source} is no table: give a DataFrame or a file's path.") from error
        is_unnamed = list(frame.columns) == list(range(len(reading.columns or ())))
        names = list(map(canonical, (is_unnamed and reading.columns) or frame.columns))
        self.frame, self.source, self._reading = frame.set_axis(names, axis=1), source, reading
        self._delimiter, self._cells = delimiter, dict[str, Cells]()
        self.keys = self.people = pd.util.hash_array(np.arange(len(frame)))
        """Numbers that tell the rows apart, and that say whose each is."""
        self.person_columns, self._unused = frozenset[str](), self.frame.iloc[:, :0]
        self.require(required)
        self.use(reading.recodings, reading.keeps_case)

    def use(self, recodings: dict[str, dict[str, str]], keeps_case: Sequence[str]) -> None:
        """Read the labels from now on as the sites have agreed."""
        self._reading = reading = replace(self._reading, recodings=recodings, keeps_case=keeps_case)
        for name in reading.recodings.keys() & set(self.frame.columns):
            labels = pd.Series(self.labels(name), self.frame.index).map(reading.recodings[name])
            if labels.notna().any():
                cells = np.where(labels.notna(), labels, self.frame[name].astype(object))
                self.frame = self.frame.assign(**{name: cells})
                self._cells.pop(name, None)

    def where(self, mask: np.ndarray) -> "Rows":
        some = copy.copy(self)
        some.frame, some._unused, some._cells = self.frame[mask], self._unused[mask], {}
        some.keys, some.people = self.keys[mask], self.people[mask]
        return some

    def keep_only(self, names: Collection[str]) -> None:
        """Drop the other columns, which from now on only help to tell the decimal mark."""
        is_kept = self.frame.columns.isin(names)
        self.frame, self._unused = self.frame.loc[:, is_kept], self.frame.loc[:, ~is_kept]

    def with_booleans_as_text(self) -> "Rows":
        """Return a copy in which booleans are the labels true and false, as in a CSV file."""
        other = copy.copy(self)
        other.frame = self.frame.apply(lambda c: c.astype(object) if c.dtype.kind == "b" else c)
        return other

    def without_totals(self) -> "Rows":
        """Leave out each row that holds the sums or the means of others."""
        is_named = np.zeros(len(self), bool)
        for _, column in self.frame.select_dtypes(exclude=["number", "bool"]).items():
            words = [c for c in column.unique() if _TOTAL.fullmatch(str(c).strip().lower())]
            is_named |= column.isin(words).to_numpy()
        values = self.frame.apply(_roughly_numbers).to_numpy(float)
        is_total = _are_totals(values, is_named)
        if not is_total.any():
            return self
        named = ", ".join(map(str, self.frame.index[is_total][:10]))
        log.warning("%s: left out as totals of other rows: row %s.", self.source, named)
        return self.where(~is_total)

    def require(self, names: Collection[str]) -> None:
        for name in names:
            if (count := list(self.frame.columns).count(name)) != 1:
                raise InputError(
                    f"{self.source} has {'no' if not count else 'more than one'} column {name!r}. "
                    f"Its columns are: {', '.join(self.frame.columns[:30])}."
                )

    def __len__(self) -> int:
        return len(self.frame)

    def error(self, position: int, column: str, cause: str) -> InputError:
        return Sheet(self.frame, self.source).error(self.frame.index[position], column, cause)

    def holds_numbers(self, name: str) -> bool:
        return self.frame[name].dtype.kind in "biuf"

    def cells(self, name: str) -> Cells:
        """Return the column's `Cells`, with other text columns if its decimal mark is ambiguous."""
        if name not in self._cells:
            column = self.frame[name].astype(object)
            text = column.where(column.notna(), "").map(str)
            is_ambiguous = any(
                parse(c, "point") != parse(c, "comma") and ("," in c or self._delimiter == ";")
                for c in text.unique()[:200]
            )
            others = [*self.frame.items(), *self._unused.items()] if is_ambiguous else []
            columns = {
                n: cells.map(str).to_numpy()
                for n, cells in others
                if n != name and cells.dtype.kind not in "biuf"
            } | {name: text.to_numpy()}
            sheet = Sheet(
                pd.DataFrame(columns, dtype=object), self.source, self._delimiter, self.frame.index
            )
            self._cells[name] = Cells(sheet, self._reading.decimal, self._reading.missing)
        return self._cells[name]

    def count_numbers(self, name: str) -> tuple[int, int]:
        """Return how many of the column's cells are numbers, and how many are not missing."""
        if self.holds_numbers(name):
            return (present := int(np.isfinite(self.numbers(name)).sum())), present
        are_numbers = self.cells(name).are_numbers(name)
        is_declared = isinstance(self.frame[name].dtype, pd.CategoricalDtype)
        return 0 if is_declared else int(are_numbers.sum()), len(are_numbers)

    def numbers(self, name: str) -> np.ndarray:
        """Return the column as floats, with NaN where a cell is missing."""
        if not self.holds_numbers(name):
            remedy = (
                "Correct it, declare it as missing, or read the column as categories, with "
                f"C({name}) in a formula or data.categorical"
            )
            return self.cells(name).numbers(name, remedy).to_numpy(float)
        values = self.frame[name].to_numpy(float, na_value=np.nan)
        codes = [parse(code, "point") for code in for_column(self._reading.missing, name)]
        return np.where(np.isin(values, [c for c in codes if c is not None]), np.nan, values)

    def labels(self, name: str) -> np.ndarray:
        """Return the column as canonical text, which is empty where a cell is missing."""
        if self.holds_numbers(name):
            return as_labels(self.numbers(name))
        labels = self.cells(name).labels(name).to_numpy(object)
        if name in self._reading.keeps_case:
            return np.where(labels == "", "", self.written(name))
        return labels

    def written(self, name: str) -> np.ndarray:
        """Return each cell's text in its original letter case."""
        places, distinct = pd.factorize(self.frame[name].astype(object).map(str))
        return np.array([" ".join(text.split()) for text in distinct], object)[places]

    def declared_order(self, name: str) -> list[str]:
        """Return the categories of a pandas categorical column in order, even unused ones."""
        if not isinstance(dtype := self.frame[name].dtype, pd.CategoricalDtype):
            return []
        categories = pd.DataFrame({name: dtype.categories.astype(str)})
        return list(filter(None, Rows(categories, self.source, (), self._reading).labels(name)))

    def spellings(self, name: str) -> dict[str, str]:
        """Return a mapping from each label to its first spelling in the table."""
        column, labels = self.frame[name], self.labels(name)
        written = pd.Series(column.to_numpy(), labels).loc[lambda s: ~s.index.duplicated()]
        return {
            label: label if parse(label, "point") is not None else " ".join(str(text).split())
            for label, text in written.items()
            if label
        }


def as_labels(values: np.ndarray) -> np.ndarray:
    """Return numbers as labels, with an empty label for NaN."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array(["" if v != v else f"{v:.15g}" for v in distinct + 0.0], object)[places]


def _plain_csv(path: Path, required: Collection[str], reading: Reading) -> pd.DataFrame | None:
    """Read a large, plain CSV file with pandas' much faster reader. Return None for any other."""
    if not path.is_file() or path.stat().st_size < _LARGE_FILE:
        return None
    if reading.columns or reading.encoding or reading.decimal == "comma":
        return None
    options: dict[str, Any] = {
        "keep_default_na": False,
        "skipinitialspace": True,
        "index_col": False,
    }
    missing = [spelling for text in MISSING for spelling in (text, text.upper())]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            if not set(required) <= set(map(canonical, pd.read_csv(path, nrows=0, **options))):
                return None
            frame = pd.read_csv(path, na_values=missing, low_memory=False, **options)
    except (ValueError, Warning):
        return None
    return frame.set_axis(frame.index + 2)


def _roughly_numbers(column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "biuf":
        column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    return column.astype(float)


def _are_totals(values: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """Return which rows hold the sums or the means of other rows.

    A row that is called a total must be the sum in one column, or the mean in all that it fills.
    The first or last row needs no such name if it is the sum in all that it fills, at least two.
    """
    is_total, start = np.zeros(len(values), bool), 0
    # A word that many rows have is a level, such as a total hip replacement.
    named = np.flatnonzero(is_named & (is_named.sum() <= max(2, len(values) / 5)))
    for row in sorted({0, *named[:200], len(values) - 1}) if len(values) > 5 else ():
        is_other = ~is_total & ~is_named & (np.arange(len(values)) != row)
        for others in (values[is_other], values[start:row][is_other[start:row]]):
            sums, counts = np.nansum(others, 0), np.isfinite(others).sum(0)
            is_filled = np.isfinite(values[row]) & (counts > 2)
            is_sum = np.isclose(values[row], sums, rtol=2e-3) & ((abs(others) > 0).sum(0) > 2)
            is_mean = np.isclose(values[row], sums / counts.clip(1), rtol=2e-3, atol=0.0051)
            is_large = is_sum & (values[row] > 2 * np.nan_to_num(others).max(0, initial=0))
            is_plain = is_filled.sum() >= 2 and is_sum[is_filled].all() and is_large.any()
            are_means = is_filled.any() and is_mean[is_filled].all()
            if is_plain or (is_named[row] and (is_large.any() or are_means)):
                is_total[row], start = True, row + 1
    return is_total

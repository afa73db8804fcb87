"""One file or DataFrame, as the columns that a formula asks for."""

import glob
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlangevin.data.tables.cells import MISSING, Cells, parse
from fedlangevin.data.tables.missing import Codes, for_column
from fedlangevin.data.tables.sheet import Sheet, canonical, read_sheet
from fedlangevin.errors import InputError
from fedlangevin.settings import Record

_LARGE_FILE = 2**22


@dataclass(frozen=True)
class Reading(Record):
    """How a study's files are written."""

    missing: Codes = field(default_factory=dict)
    columns: Sequence[str] | None = None
    """The names, where files have no header."""
    decimal: str = "auto"
    encoding: str | None = None


def files_of(pattern: str | Path) -> list[Path]:
    path = Path(pattern).expanduser()
    found = [path] if path.is_file() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    if not (found := [file for file in found if file.is_file() and not file.name.startswith("~$")]):
        raise InputError(f"There is no file {path}. Check the path.")
    return found


def names_of(files: Sequence[Path]) -> list[str]:
    """Each file's site: its name, with as many folders before it as tell it from the others."""
    for depth in range(1, 1 + max(len(file.parts) for file in files)):
        names = ["/".join(file.with_suffix("").parts[-depth:]) for file in files]
        if len(set(map(canonical, names))) == len(names):
            return names
    return list(map(str, files))


class Rows:
    """Columns that are numbers already stay so; text is read as `Cells` reads it."""

    def __init__(
        self, table: Any, source: str, required: Collection[str], reading: Reading
    ) -> None:
        frame, delimiter = table, ","
        if isinstance(table, str | Path):
            source, frame = str(table), _plain_csv(Path(table).expanduser(), required, reading)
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
        self.require(required)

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
        """With the other columns of text, if only those can tell the decimal mark."""
        if name not in self._cells:
            column = self.frame[name].astype(object)
            text = column.where(column.notna(), "").map(str)
            is_ambiguous = any(
                parse(c, "point") != parse(c, "comma") and ("," in c or self._delimiter == ";")
                for c in text.unique()[:200]
            )
            others = [
                n for n in self.frame if is_ambiguous and n != name and not self.holds_numbers(n)
            ]
            columns = {n: self.frame[n].map(str).to_numpy() for n in others} | {
                name: text.to_numpy()
            }
            sheet = Sheet(
                pd.DataFrame(columns, dtype=object), self.source, self._delimiter, self.frame.index
            )
            self._cells[name] = Cells(sheet, self._reading.decimal, self._reading.missing)
        return self._cells[name]

    def count_numbers(self, name: str) -> tuple[int, int]:
        """How many cells are numbers, and how many are not missing."""
        if self.holds_numbers(name):
            return (present := int(np.isfinite(self.numbers(name)).sum())), present
        are_numbers = self.cells(name).are_numbers(name)
        is_declared = isinstance(self.frame[name].dtype, pd.CategoricalDtype)
        return 0 if is_declared else int(are_numbers.sum()), len(are_numbers)

    def numbers(self, name: str) -> np.ndarray:
        """With NaN where a cell is missing."""
        if not self.holds_numbers(name):
            remedy = f"Correct it, declare it as missing, or write C({name}) for categories"
            return self.cells(name).numbers(name, remedy).to_numpy(float)
        values = self.frame[name].to_numpy(float, na_value=np.nan)
        codes = [parse(code, "point") for code in for_column(self._reading.missing, name)]
        return np.where(np.isin(values, [c for c in codes if c is not None]), np.nan, values)

    def labels(self, name: str) -> np.ndarray:
        """Canonical text, empty where a cell is missing."""
        if self.holds_numbers(name):
            return as_labels(self.numbers(name))
        return self.cells(name).labels(name).to_numpy(object)

    def spellings(self, name: str) -> dict[str, str]:
        """Each label as the table writes it; in the order of its categories, if it has them."""
        column, labels = self.frame[name], self.labels(name)
        written = pd.Series(column.to_numpy(), labels).loc[lambda s: ~s.index.duplicated()]
        if isinstance(column.dtype, pd.CategoricalDtype):
            written = written.sort_values(key=lambda s: column.cat.categories.get_indexer(s))
        return {
            label: label if parse(label, "point") is not None else " ".join(str(text).split())
            for label, text in written.items()
            if label
        }


def as_labels(values: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(values, return_inverse=True)
    return np.array(["" if v != v else f"{v:.15g}" for v in distinct + 0.0], object)[places]


def _plain_csv(path: Path, required: Collection[str], reading: Reading) -> pd.DataFrame | None:
    """A large file of the plainest kind, by pandas' own reader, which is many times as fast."""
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

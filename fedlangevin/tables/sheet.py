"""A table file as people save it, read into cells of text."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fedlangevin.data.files import decode
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError, first_line

Rows = dict[int, list[str]]
"""The cells of each row that is not empty, by the row's number in the file."""

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50


@dataclass(frozen=True)
class Sheet:
    """A table as cells of text, with the name of its source for error messages."""

    cells: pd.DataFrame
    """The cells as trimmed text. Columns have canonical names, and the index is the row number."""
    source: str
    delimiter: str = ","
    row_names: Any = None
    """What to call each row in a message, if the index only counts them."""

    def error(self, row: Any, column: str, cause: str) -> InputError:
        row = row if self.row_names is None else self.row_names[row]
        return InputError(f"{self.source}, row {row}, column {column!r}: {cause}")


def read_typed(path: Path) -> pd.DataFrame | None:
    """Read a Parquet, Stata or SAS file, whose columns have types. Return None for any other."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start, suffix = file.read(32), path.suffix.lower()
    if start.startswith((b"$FL2", b"$FL3", b"RDX")) or suffix in (".rds", ".rdata", ".rda"):
        raise InputError(f"{path} is a file of SPSS or R: export it as CSV or Parquet.")
    readers: dict[str, tuple[bool, Callable[[Path], pd.DataFrame]]] = {
        "Parquet": (start.startswith(b"PAR1"), pd.read_parquet),
        "Stata": (start.startswith(b"<stata_dta>") or suffix == ".dta", pd.read_stata),
        "SAS": (suffix in (".sas7bdat", ".xpt"), _read_sas),
    }
    for name, (applies, read) in readers.items():
        if not applies:
            continue
        try:
            frame = read(path)
        except ImportError as error:
            raise InputError(f"{path} is a {name} file: install pyarrow to read it.") from error
        except Exception as error:  # pandas' readers fail in many ways on a damaged file.
            raise InputError(
                f"Cannot read {path} as a {name} file ({first_line(error)}): export it as CSV."
            ) from error
        return frame.set_axis(range(1, len(frame) + 1))
    return None


def _read_sas(path: Path) -> pd.DataFrame:
    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return decode(value.rstrip(b"\0 "), path)
        # pandas reads the zero of SAS's transport format as its smallest number.
        return 0.0 if isinstance(value, float) and abs(value) < 1e-78 else value

    return pd.read_sas(path).apply(lambda column: column.map(plain))


def read_sheet(
    file: str | Path,
    required: Collection[str],
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
) -> Sheet:
    """Read a delimited text file or an Excel workbook as cells of text.

    The header is `columns` if given, or else the early row that best matches `required`.
    """
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file: save it as .xlsx or CSV.")
    is_workbook = content.startswith(b"PK\x03\x04")
    text = "" if is_workbook else decode(content, path, encoding)
    readings = list(_worksheets(content, path) if is_workbook else _delimited(text, _DELIMITERS))
    if text and not any(_has_table(rows, required, columns) for rows, _ in readings):
        # Try spaces as the delimiter last, since a title or a column's name may hold spaces.
        spaced = _delimited(re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text).replace("\t", " "), " ")
        readings = [
            found for found in spaced if _has_table(found[0], required, columns)
        ] or readings
    if columns is not None and any(rows for rows, _ in readings):
        rows, delimiter = max(readings, key=lambda found: _has_table(found[0], required, columns))
        cells = _below_header({0: list(map(str, columns))} | rows, 0, path)
        return _checked(Sheet(cells, str(path), delimiter), required)
    candidates = [
        (rows, number, delimiter)
        for rows, delimiter in readings
        for number in list(rows)[:_HEADER_WITHIN]
    ]
    if not candidates:
        raise InputError(f"{path} is empty: it needs a header and rows below it.")

    def likeness_to_header(candidate: tuple[Rows, int, str]) -> tuple[int, int, int]:
        rows, number, _ = candidate
        matches = set(required) & set(map(canonical, rows[number]))
        return len(matches), sum(map(bool, rows[number])), -number

    rows, header_row, delimiter = max(candidates, key=likeness_to_header)
    sheet = Sheet(_below_header(rows, header_row, path), str(path), delimiter)
    return _checked(sheet, required)


def _has_table(rows: Rows, required: Collection[str], columns: Sequence[str] | None) -> bool:
    """Return whether the first rows hold the required header, or mostly fit `columns` in width."""
    first = list(itertools.islice(rows.values(), _HEADER_WITHIN))
    if columns is not None:
        return 2 * sum(len(cells) == len(columns) for cells in first) > len(first)
    return any(len(cells) > 1 and set(required) <= set(map(canonical, cells)) for cells in first)


def _checked(sheet: Sheet, required: Collection[str]) -> Sheet:
    for name in required:
        if name not in sheet.cells:
            raise InputError(
                f"{sheet.source} has no column {name!r}. Its columns are: "
                f"{', '.join(sheet.cells.columns[:30])}."
            )
    if sheet.cells.empty:
        raise InputError(f"{sheet.source} has no rows below its header: add some.")
    return sheet


def _text(value: Any) -> str:
    return "" if pd.isna(value) else str(value).strip()


def _worksheets(content: bytes, path: Path) -> Iterator[tuple[Rows, str]]:
    try:
        frames = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except (ValueError, KeyError, OSError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {path} ({first_line(error)}): save it as .xlsx or CSV."
        ) from error
    for frame in frames.values():
        rows = {n: list(map(_text, row)) for n, row in enumerate(frame.to_numpy(), 1)}
        yield {number: cells for number, cells in rows.items() if any(cells)}, ","


def _delimited(text: str, delimiters: str) -> Iterator[tuple[Rows, str]]:
    """Yield the text's rows as split by each delimiter in turn, with that delimiter.

    pandas' own reader cannot look for a header, nor tell a short row from missing cells.
    """
    for delimiter in delimiters:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = {n: [cell.strip() for cell in cells] for n, cells in enumerate(reader, 1)}
        except csv.Error:
            continue
        yield {number: cells for number, cells in rows.items() if any(cells)}, delimiter


def _below_header(rows: Rows, header_row: int, source: object) -> pd.DataFrame:
    """Return the rows below the header as a frame, without comments and repeated headers."""
    header = [canonical(cell) for cell in rows[header_row]]
    width = max((index + 1 for index, name in enumerate(header) if name), default=0)
    body = {}
    for number, cells in rows.items():
        is_comment = cells[0].startswith("#") and not any(cells[1:])
        if (
            number <= header_row
            or is_comment
            or (canonical(cells[0]) == header[0] and list(map(canonical, cells)) == header)
        ):
            continue
        if len(cells) < width or any(cells[len(header) :]):
            raise InputError(
                f"{source}, row {number}: it has {len(cells)} cell(s), and the header has {width}. "
                "Complete or remove the row, and put quotes around a cell that holds the separator."
            )
        body[number] = (cells + [""] * len(header))[: len(header)]
    names = [name or f"unnamed {index + 1}" for index, name in enumerate(header)]
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(
                f"{source}, row {header_row}: two columns are named {name!r}. Rename one."
            )
    frame = pd.DataFrame(list(body.values()), index=list(body), columns=names, dtype=object)
    return frame[[n for n, heading in zip(names, header, strict=True) if heading or frame[n].any()]]

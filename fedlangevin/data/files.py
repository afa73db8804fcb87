"""A user's file as text or as numbers. Nothing in it is executed: pickled arrays are refused."""

import codecs
import gzip
import logging
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fedlangevin.data.text import as_words
from fedlangevin.errors import InputError, first_line

log = logging.getLogger(__name__)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, or else by `encoding`.

    With neither, use UTF-16 or UTF-8 if the bytes look like it, and otherwise Windows-1252.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if encoding is None and 8 * (even + odd) > len(content[:4096]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(str(encoding or _unmarked_encoding(content, path)))
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"Cannot decode {path} ({error}): save it as UTF-8.") from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, row {line}: a NUL byte is not text. Save the file as UTF-8.")
    return text.rstrip("\x1a")


def _unmarked_encoding(content: bytes, path: Path) -> str:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        lenient = content.decode("utf-8", "replace")
        stray = lenient.count("\ufffd")
        if sum(character > "\x7f" for character in lenient) - stray > 2 * stray:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, row {line}: a byte is not UTF-8, as the rest is. Type that cell again."
            ) from error
        log.warning(
            "%s is not UTF-8, and is read as Windows-1252; data.encoding names another.", path
        )
        return "cp1252"
    return "utf-8"


@contextmanager
def _reading(path: Path, expected: str) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = (
            "it holds Python objects, or is of another kind"
            if "pickle" in str(error)
            else first_line(error)
        )
        raise InputError(f"Cannot read {path} ({cause}). Save it as {expected}.") from error


def read_npz(path: str | Path, required: Iterable[str] = ()) -> dict[str, np.ndarray]:
    path = Path(path).expanduser()
    with _reading(path, "plain arrays, with numpy.savez"), path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            raise ValueError("it holds one array with no name")
        arrays = dict(loaded)
    for name, values in arrays.items():
        if np.asarray(values).dtype.kind == "S" and np.ndim(values):
            arrays[name] = as_words(values, f"{path}: {name}")
    if missing := [name for name in required if name not in arrays]:
        raise InputError(
            f"{path} has no array {missing[0]!r}; it has {', '.join(arrays) or 'none'}. "
            f"Save {', '.join(required)}."
        )
    return arrays


def read_npy(path: Path) -> np.ndarray:
    with _reading(path, "a plain array, with numpy.save"), path.open("rb") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def read_matrix(path: Path) -> np.ndarray:
    """Read float64 from .npy, or from lines of numbers after any title, header or comments."""
    with _reading(path, ".npy, or as text with one row of numbers a line"):
        if path.suffix == ".npy":
            return read_npy(path).astype(np.float64)
        content = path.read_bytes()
        text = decode(gzip.decompress(content) if path.suffix == ".gz" else content, path)
        rows: list[list[float]] = []
        for number, line in enumerate(text.splitlines(), 1):
            try:
                row = _numbers(line)
            except ValueError:
                if rows and not line.lstrip().startswith("#"):
                    raise ValueError(f"line {number} is not all numbers") from None
                continue
            if row and rows and len(row) != len(rows[0]):
                raise ValueError(f"line {number} has {len(row)} numbers, not {len(rows[0])}")
            rows += [row] if row else []
        return np.array(rows, dtype=np.float64)


def _numbers(line: str) -> list[float]:
    line = line.replace('"', " ").strip()
    # Commas are decimal where something else separates the numbers, and there is no point.
    if "." not in line and re.search(r";|\d[ \t]+[-\d]", line):
        line = line.replace(",", ".")
    return [float(cell) for cell in re.split(r"[\s,;]+", line) if cell]

"""From the bytes of a user's file to its text."""

import codecs
import logging
from pathlib import Path

from fedlangevin.errors import InputError

log = logging.getLogger(__name__)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """What the file's mark says; else UTF-16 or UTF-8 if it is that; else Windows-1252."""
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

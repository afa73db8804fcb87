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
    if encoding is None and b"\0" in content[:4096]:
        even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(candidate)
        except (UnicodeDecodeError, LookupError):
            continue
        if "\0" in text:
            break
        if candidate == "cp1252" and encoding is None:
            log.info("%s is not UTF-8, so it is read as Windows-1252.", path)
        return text.rstrip("\x1a")
    raise InputError(f"{path} is not text in {encoding or 'a known encoding'}: save it as UTF-8.")

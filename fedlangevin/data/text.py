"""Comparing names and labels as people type them."""

import unicodedata
from typing import Any

import numpy as np

from fedlangevin.errors import InputError

# Zero-width characters go, and full-width ones become ASCII. NFKC would also make 10² into 102.
_PLAIN = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF]) | {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}


def canonical(text: object) -> str:
    """Return text in a form that ignores letter case, extra spaces and Unicode variants."""
    visible = unicodedata.normalize("NFC", str(text)).translate(_PLAIN)
    return " ".join(visible.split()).casefold()


def as_words(values: Any, what: str = "A label") -> np.ndarray:
    """Return an array of text. Bytes, as h5py gives them, are read as UTF-8."""
    held = np.asarray(values, object)
    try:
        words = [value.decode() if isinstance(value, bytes) else value for value in held.flat]
    except UnicodeDecodeError as error:
        raise InputError(
            f"{what} holds {error.object!r}, which is not UTF-8. Decode it, and give it as text."
        ) from error
    return np.array(words, str).reshape(held.shape)

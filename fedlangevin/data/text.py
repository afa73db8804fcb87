"""Comparing names and labels as people type them."""

import unicodedata

# Zero-width characters go, and full-width ones become ASCII. NFKC would also make 10² into 102.
_PLAIN = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF]) | {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}


def canonical(text: object) -> str:
    """Return text in a form that ignores letter case, extra spaces and Unicode variants."""
    visible = unicodedata.normalize("NFC", str(text)).translate(_PLAIN)
    return " ".join(visible.split()).casefold()

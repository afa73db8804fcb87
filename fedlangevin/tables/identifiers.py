"""Recognising columns that name a row rather than describe it: identifiers, dates, free text."""

import re

import numpy as np
import pandas as pd

from fedlangevin.tables.rows import Rows

FEW = 10
"""Up to this many distinct values can be labels, however short the table is."""
IDENTIFIER_NAME = re.compile(
    r"(.*[\W_])?(id|identifier|uuid|mrn)|id[\W_].*|(patient|subject|record|case|row|user)id|unnamed.*"
)
_SERIAL_NAME = re.compile(
    r"(.*[\W_])?(no|nr|number|code|key|index)\.?|patient|subject|record|case|row|#"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ t].*)?")


def is_identifier(rows: Rows, name: str) -> bool:
    """Return whether a column has an identifier's name, or text that few people share."""
    if name in rows.person_columns:
        return True
    if IDENTIFIER_NAME.fullmatch(name) or rows.holds_numbers(name):
        return bool(IDENTIFIER_NAME.fullmatch(name))
    are_numbers = rows.cells(name).are_numbers(name)
    texts = rows.cells(name).present(name)[~are_numbers.to_numpy(bool)]
    return texts.nunique() > max(FEW, min(len(are_numbers), len(np.unique(rows.people))) / 2)


def looks_like(
    rows: Rows,
    name: str,
    texts: list[str],
    values: np.ndarray,
    is_present: np.ndarray,
    is_number: np.ndarray,
    has_units: bool,
) -> str | None:
    """Return "date", "identifier" or "a feature", or None if there are too few values to tell."""
    present, numbers = is_present.sum(), is_number.sum()
    if texts and numbers < present and all(map(_DATE.fullmatch, texts)):
        return "date"
    if present <= FEW:
        return None
    if 2 * numbers >= present or has_units:
        is_typed_by_hand = not rows.is_file and rows.holds_numbers(name)
        is_unique = not is_typed_by_hand and _is_serial(name, pd.Series(values).dropna())
    else:
        is_unique = len(texts) > max(FEW, present / 2)
    return "identifier" if is_unique else "a feature"


def _is_serial(name: str, values: pd.Series) -> bool:
    """Return whether the values are distinct integers that count rows, or seem to be codes."""
    if len(values) <= FEW or not values.is_unique or (values != values.round()).any():
        return False
    is_dense = values.max() - values.min() < 1.5 * len(values)
    is_code = values.min() >= 1e5 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    return bool(
        is_dense or is_code or values.is_monotonic_increasing or _SERIAL_NAME.fullmatch(name)
    )

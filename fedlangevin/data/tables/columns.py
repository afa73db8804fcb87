"""Which of a table's columns are features, and of what kind."""

import logging
import re

import numpy as np
import pandas as pd

from fedlangevin.data.tables.cells import Cells
from fedlangevin.data.tables.encoding import TableEncoding
from fedlangevin.data.tables.missing import code_sums, warn_of_codes
from fedlangevin.data.tables.rows import Reading
from fedlangevin.errors import InputError

log = logging.getLogger(__name__)

FEW = 10
"""So many different values can be labels, in a table of any length."""
IDENTIFIER_NAME = re.compile(
    r"(.*[\W_])?(id|identifier|uuid|mrn)|id[\W_].*|(patient|subject|record|case|row|user)id|unnamed.*"
)
_SERIAL_NAME = re.compile(
    r"(.*[\W_])?(no|nr|number|code|key|index)\.?|patient|subject|record|case|row|#"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ t].*)?")


def kind_of(cells: Cells, name: str) -> str:
    """numeric, categorical, or why the column is left out: identifier or date."""
    present, are_numbers = cells.present(name), cells.are_numbers(name)
    distinct = present.unique()
    if IDENTIFIER_NAME.fullmatch(name):
        return "identifier"
    if len(distinct) and all(_DATE.fullmatch(cell) for cell in distinct) and not are_numbers.all():
        return "date"
    remedy = f"Correct it, or add data.categorical=[{name}] or data.ignore=[{name}]"
    has_units = (
        sum(bool(re.fullmatch(r"[<>~≤≥$€£\s-]*[\d.,\s]+\D{0,8}", cell)) for cell in distinct) > FEW
    )
    if 2 * are_numbers.sum() >= len(present) or has_units:
        return "identifier" if _is_serial(name, cells.numbers(name, remedy).dropna()) else "numeric"
    return "identifier" if len(distinct) > max(FEW, len(present) / 2) else "categorical"


def _is_serial(name: str, values: pd.Series) -> bool:
    """Whole numbers, all different, that count the rows or have a code's name or look."""
    if len(values) <= FEW or not values.is_unique or (values != values.round()).any():
        return False
    is_dense = values.max() - values.min() < 1.5 * len(values)
    is_code = values.min() >= 1e5 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    return bool(
        is_dense or is_code or values.is_monotonic_increasing or _SERIAL_NAME.fullmatch(name)
    )


def fit_encoding(
    cells: Cells, kinds: dict[str, str], rows: np.ndarray, reading: Reading
) -> TableEncoding:
    """From the training `rows` alone."""
    numeric, categorical = {}, {}
    for name, kind in kinds.items():
        if warn_left_out(name, kind):
            continue
        values = (cells.numbers(name) if kind == "numeric" else cells.labels(name)).iloc[rows]
        if values.nunique(dropna=False) == 1:
            log.info("Column %r is left out: it is the same in all training rows.", name)
        elif kind == "numeric":
            warn_of_codes(name, code_sums(values.to_numpy(float)))
            numeric[name] = _standardisation(values)
        else:
            counts = values.value_counts()
            categorical[name] = sorted(counts.index, key=lambda level: (-counts[level], level))
    return table_encoding(numeric, categorical, kinds, reading, cells.sheet.source)


def warn_left_out(name: str, kind: str) -> bool:
    """Whether a column of this kind is."""
    if is_left_out := kind in ("date", "identifier"):
        log.warning(
            "Column %r is left out: it looks like %s. To use it, name it in data.numeric or "
            "data.categorical.",
            name,
            "a date" if kind == "date" else "an identifier",
        )
    return is_left_out


def table_encoding(
    numeric: dict[str, dict[str, float]],
    categorical: dict[str, list[str]],
    kinds: dict[str, str],
    reading: Reading,
    source: object,
) -> TableEncoding:
    if not numeric and not categorical:
        raise InputError(f"{source} has no column to predict from: add features.")
    log.info("Numeric columns: %s.", ", ".join(numeric) or "none")
    log.info("Categorical columns: %s.", ", ".join(categorical) or "none")
    features = sum(1 + int(fit["flag"]) for fit in numeric.values())
    features += sum(len(levels) - 1 for levels in categorical.values())
    identifiers = [name for name, kind in kinds.items() if kind == "identifier"]
    return TableEncoding(
        (features,),
        "float32",
        numeric,
        categorical,
        identifiers,
        reading.decimal,
        reading.encoding,
        reading.missing,
    )


def _standardisation(values: pd.Series) -> dict[str, float]:
    from sklearn.impute import SimpleImputer
    from sklearn.preprocessing import StandardScaler

    imputer = SimpleImputer(strategy="median")
    scaler = StandardScaler().fit(imputer.fit_transform(values.to_numpy()[:, None]))
    return {
        "fill": float(imputer.statistics_[0]),
        "centre": float(scaler.mean_[0]),
        "scale": float(scaler.scale_[0]),
        "flag": float(values.isna().any()),
    }

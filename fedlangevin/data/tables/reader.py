"""The user's own table: a row for each example."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.partitions import hold_out
from fedlangevin.data.tables.cells import Cells, parse
from fedlangevin.data.tables.encoding import TableEncoding
from fedlangevin.data.tables.sheet import Sheet, canonical, read_sheet
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator

log = logging.getLogger(__name__)

_IDENTIFIER_NAME = re.compile(
    r"(.*[\W_])?(id|identifier|uuid|mrn)|id[\W_].*|(patient|subject|record|case|row|user)id|unnamed.*"
)
_SERIAL_NAME = re.compile(
    r"(.*[\W_])?(no|nr|number|code|key|index)\.?|patient|subject|record|case|row|#"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ t].*)?")
_FEW = 10
_MOST_CLASSES = 50


def table(
    file: str | None,
    target: str | None,
    client_column: str | None = None,
    ignore: Sequence[str] = (),
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    decimal: str = "auto",
    encoding: str | None = None,
    test_fraction: float = 0.2,
    validation_fraction: float = 0.0,
    seed: int = 0,
    regression: bool = False,
) -> Dataset:
    """Every column is a feature but the target, the client, identifiers and those to `ignore`."""
    if file is None or target is None:
        raise InputError("data=table needs data.file=FILE and data.target=COLUMN: add both.")
    target = canonical(target)
    site = [] if client_column is None else [canonical(client_column)]
    ignored, as_numbers, as_labels = (_names(given) for given in (ignore, numeric, categorical))
    sheet = read_sheet(file, [target, *site, *ignored, *as_numbers, *as_labels], encoding)
    cells = Cells(with_targets(sheet, target), decimal)
    classes = None if regression else _classes(cells, target)
    kinds = {
        name: "numeric"
        if name in as_numbers
        else "categorical"
        if name in as_labels
        else _kind(cells, name)
        for name in sorted(cells.text.keys() - {target, *site, *ignored})
    }
    train, test = hold_out(len(cells.text[target]), test_fraction, generator(seed, "test split"))
    kept, held = hold_out(len(train), validation_fraction, generator(seed, "validation split"))
    fitted = _fit(cells, kinds, train[kept], decimal, encoding)
    examples = Examples(fitted.encode_cells(cells), targets_of(cells, target, classes))
    return Dataset(
        examples[train[kept]],
        examples[test],
        fitted,
        classes,
        validation=examples[train[held]] if len(held) else None,
        sites=_sites(cells, site[0])[train[kept]] if site else None,
    )


def with_targets(sheet: Sheet, target: str) -> Sheet:
    labelled = Cells(Sheet(sheet.cells[[target]], sheet.source)).labels(target) != ""
    if not labelled.any():
        raise InputError(f"{sheet.source}: column {target!r} is empty. Choose another data.target.")
    if not labelled.all():
        count, first = (~labelled).sum(), labelled.idxmin()
        log.warning("%d row(s) with no %r are left out, first row %d.", count, target, first)
    return Sheet(sheet.cells[labelled], sheet.source, sheet.delimiter)


def targets_of(cells: Cells, target: str, classes: Sequence[str] | None) -> Tensor:
    if classes is None:
        values = cells.numbers(target)
    else:
        values = cells.labels(target).map({name: number for number, name in enumerate(classes)})
    if values.isna().any():
        row = values.isna().idxmax()
        expected = "a number" if classes is None else f"one of {', '.join(classes)}"
        raise cells.sheet.error(
            row, target, f"{cells.text[target][row]!r} is not {expected}. Correct it."
        )
    return torch.tensor(values.to_numpy(np.float32 if classes is None else np.int64))


def _names(given: Sequence[str] | str) -> list[str]:
    return [canonical(name) for name in (given if isinstance(given, list | tuple) else [given])]


def _classes(cells: Cells, target: str) -> list[str]:
    labels = cells.labels(target)
    counts = labels.value_counts()
    if len(counts) < 2 or len(counts) > min(_MOST_CLASSES, max(_FEW, len(labels) // 4)):
        raise InputError(
            f"{cells.sheet.source}: column {target!r} has {len(counts)} different value(s), which "
            "cannot be classes. Choose another data.target; for regression, add "
            "likelihood=gaussian likelihood.noise_std=NUMBER model=linear."
        )
    if len(counts) > 2 and counts.iloc[-1] == 1:
        lone = counts.index[-1]
        cause = (
            f"{lone!r} occurs only once, and may be a slip or a total. Correct or remove the row."
        )
        raise cells.sheet.error(labels.eq(lone).idxmax(), target, cause)
    return sorted(counts.index, key=lambda label: (parse(label, "point") or 0, label))


def _sites(cells: Cells, column: str) -> np.ndarray:
    if (unknown := cells.text[column] == "").any():
        raise cells.sheet.error(unknown.idxmax(), column, "the client is missing. Fill it in.")
    # "NA" is a fine name for a site.
    return cells.labels(column).where(lambda own: own != "", cells.text[column]).to_numpy(str)


def _kind(cells: Cells, name: str) -> str:
    """numeric, categorical, or why the column is left out: identifier or date."""
    present, are_numbers = cells.present(name), cells.are_numbers(name)
    distinct = present.unique()
    if _IDENTIFIER_NAME.fullmatch(name):
        return "identifier"
    if len(distinct) and all(_DATE.fullmatch(cell) for cell in distinct) and not are_numbers.all():
        return "date"
    remedy = f"Correct it, or add data.categorical=[{name}] or data.ignore=[{name}]"
    has_units = (
        sum(bool(re.fullmatch(r"[<>~≤≥$€£\s-]*[\d.,\s]+\D{0,8}", cell)) for cell in distinct) > _FEW
    )
    if 2 * are_numbers.sum() >= len(present) or has_units:
        return "identifier" if _is_serial(name, cells.numbers(name, remedy).dropna()) else "numeric"
    return "identifier" if len(distinct) > max(_FEW, len(present) / 2) else "categorical"


def _is_serial(name: str, values: pd.Series) -> bool:
    """Whole numbers, all different, that count the rows or have a code's name or look."""
    if len(values) <= _FEW or not values.is_unique or (values != values.round()).any():
        return False
    is_dense = values.max() - values.min() < 1.5 * len(values)
    is_code = values.min() >= 1e5 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    return bool(
        is_dense or is_code or values.is_monotonic_increasing or _SERIAL_NAME.fullmatch(name)
    )


def _fit(
    cells: Cells, kinds: dict[str, str], rows: np.ndarray, decimal: str, encoding: str | None
) -> TableEncoding:
    from sklearn.impute import SimpleImputer
    from sklearn.preprocessing import StandardScaler

    numeric, categorical = {}, {}
    for name, kind in kinds.items():
        if (
            kind == "numeric"
            and (values := cells.numbers(name).iloc[rows]).nunique(dropna=False) > 1
        ):
            imputer = SimpleImputer(strategy="median")
            scaler = StandardScaler().fit(imputer.fit_transform(values.to_numpy()[:, None]))
            fit = {"fill": imputer.statistics_, "centre": scaler.mean_, "scale": scaler.scale_}
            numeric[name] = {k: float(v[0]) for k, v in fit.items()} | {
                "flag": float(values.isna().any())
            }
        elif (
            kind == "categorical"
            and len(counts := cells.labels(name).iloc[rows].value_counts()) > 1
        ):
            categorical[name] = sorted(counts.index, key=lambda level: (-counts[level], level))
        elif kind in ("numeric", "categorical"):
            log.info("Column %r is left out: it is the same in all training rows.", name)
        else:
            log.warning(
                "Column %r is left out: it looks like %s. To use it, name it in data.numeric or "
                "data.categorical.",
                name,
                "a date" if kind == "date" else "an identifier",
            )
    if not numeric and not categorical:
        raise InputError(f"{cells.sheet.source} has no column to predict from: add features.")
    log.info("Numeric columns: %s.", ", ".join(numeric) or "none")
    log.info("Categorical columns: %s.", ", ".join(categorical) or "none")
    features = sum(1 + int(fit["flag"]) for fit in numeric.values())
    features += sum(len(levels) - 1 for levels in categorical.values())
    identifiers = [name for name, kind in kinds.items() if kind == "identifier"]
    return TableEncoding(
        (features,), "float32", numeric, categorical, identifiers, decimal, encoding
    )

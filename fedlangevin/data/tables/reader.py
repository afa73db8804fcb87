"""The user's own table: a row for each example."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.partitions import hold_out
from fedlangevin.data.tables.cells import Cells, parse
from fedlangevin.data.tables.columns import FEW, fit_encoding, kind_of
from fedlangevin.data.tables.missing import Codes, codes_of
from fedlangevin.data.tables.rows import Reading, files_of, names_of
from fedlangevin.data.tables.sheet import Sheet, canonical, read_sheet
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator

log = logging.getLogger(__name__)

MOST_CLASSES = 50
_FILE = "(file)"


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
    missing: Any = None,
    columns: Sequence[str] | None = None,
) -> Dataset:
    """Every column is a feature but the target, the client, identifiers and those to `ignore`."""
    if file is None or target is None:
        raise InputError("data=table needs data.file=FILE and data.target=COLUMN: add both.")
    target = canonical(target)
    site = [] if client_column is None else [canonical(client_column)]
    ignored, as_numbers, as_labels = (
        column_names(columns) for columns in (ignore, numeric, categorical)
    )
    reading, files = Reading(codes_of(missing), columns, decimal, encoding), files_of(file)
    required = [target, *site, *ignored, *as_numbers, *as_labels]
    sheets = [read_sheet(path, required, encoding, columns) for path in files]
    sheet = sheets[0]
    if len(files) > 1:
        sheet, site = _stacked(sheets, names_of(files), file, ignored), site or [_FILE]
    if named := {*site} & {*as_numbers, *as_labels}:
        raise InputError(
            f"{named.pop()!r} names the clients, so here it is no feature. For an effect of each "
            "site, use experiment=regression with a formula."
        )
    sheet = with_targets(sheet, target, reading.missing)
    cells = Cells(sheet, decimal, reading.missing)
    classes = None if regression else _classes(cells, target)
    declared = dict.fromkeys(as_labels, "categorical") | dict.fromkeys(as_numbers, "numeric")
    features = sorted(cells.text.keys() - {target, _FILE, *site, *ignored})
    kinds = {name: declared.get(name) or kind_of(cells, name) for name in features}
    train, validation, test = split_rows(len(sheet.cells), test_fraction, validation_fraction, seed)
    fitted = fit_encoding(cells, kinds, train, reading)
    examples = Examples(fitted.encode_cells(cells), targets_of(cells, target, classes))
    return Dataset(
        examples[train],
        examples[test],
        fitted,
        classes,
        validation=examples[validation] if len(validation) else None,
        sites=_sites(Cells(Sheet(sheet.cells[site], sheet.source)), site[0])[train]
        if site
        else None,
    )


def split_rows(count: int, test: float, validation: float, seed: int) -> list[np.ndarray]:
    """Those for training, for validation and for the test."""
    rest, tested = hold_out(count, test, generator(seed, "test split"))
    split = hold_out(len(rest), validation, generator(seed, "validation split"))
    return [*(rest[positions] for positions in split), tested]


def _stacked(sheets: list[Sheet], names: list[str], pattern: str, ignored: list[str]) -> Sheet:
    """One table of a file for each site."""
    everyone = {name for sheet in sheets for name in sheet.cells} - {*ignored}
    for sheet in sheets:
        if lacking := everyone - {*sheet.cells}:
            raise InputError(
                f"{sheet.source} has no column {min(lacking)!r}, which other files have. Add it, "
                "or remove it from them."
            )
    frames = [
        sheet.cells.assign(**{_FILE: name}).set_axis(
            [f"{row} of {name}" for row in sheet.cells.index]
        )
        for sheet, name in zip(sheets, names, strict=True)
    ]
    return Sheet(pd.concat(frames), pattern, max(sheet.delimiter for sheet in sheets))


def with_targets(sheet: Sheet, target: str, missing: Codes | None = None) -> Sheet:
    labelled = (
        Cells(Sheet(sheet.cells[[target]], sheet.source), missing=missing).labels(target) != ""
    )
    if not labelled.any():
        raise InputError(f"{sheet.source}: column {target!r} is empty. Choose another data.target.")
    if not labelled.all():
        count, first = (~labelled).sum(), labelled.idxmin()
        log.warning("%d row(s) with no %r are left out, first row %s.", count, target, first)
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


def column_names(columns: Sequence[str] | str) -> list[str]:
    return [
        canonical(name) for name in (columns if isinstance(columns, list | tuple) else [columns])
    ]


def _classes(cells: Cells, target: str) -> list[str]:
    labels = cells.labels(target)
    counts = labels.value_counts()
    if len(counts) < 2 or len(counts) > min(MOST_CLASSES, max(FEW, len(labels) // 4)):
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
    return cells.labels(column).where(lambda label: label != "", cells.text[column]).to_numpy(str)

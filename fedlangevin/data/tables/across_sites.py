"""One site's table, split and encoded as the pooled tables would be, from sums that all send."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedlangevin.data.dataset import Clients, Divided, Examples, Share
from fedlangevin.data.tables.cells import Cells, parse
from fedlangevin.data.tables.columns import FEW, kind_of, table_encoding, warn_left_out
from fedlangevin.data.tables.missing import code_sums, warn_of_codes
from fedlangevin.data.tables.reader import (
    MOST_CLASSES,
    column_names,
    split_rows,
    targets_of,
    with_targets,
)
from fedlangevin.data.tables.rows import Reading
from fedlangevin.data.tables.sheet import canonical, read_sheet
from fedlangevin.errors import DisagreementError, InputError
from fedlangevin.settings import Record

log = logging.getLogger(__name__)

_DIGIT_BITS = 4


@dataclass(frozen=True)
class SiteTables(Record):
    """The settings of `data=table`, less the files."""

    target: str
    reading: Reading
    client_column: str | None = None
    ignore: Sequence[str] = ()
    numeric: Sequence[str] = ()
    categorical: Sequence[str] = ()
    test_fraction: float = 0.2
    validation_fraction: float = 0.0
    seed: int = 0

    def opened(self, file: str) -> tuple[Cells, dict[str, str | None]]:
        """The cells, and each feature's kind as this site sees it; None if it has no value."""
        target, reading = canonical(self.target), self.reading
        site = column_names(self.client_column or [])
        ignored, numeric, labelled = map(
            column_names, (self.ignore, self.numeric, self.categorical)
        )
        required = [target, *site, *ignored, *numeric, *labelled]
        sheet = with_targets(
            read_sheet(file, required, reading.encoding, reading.columns), target, reading.missing
        )
        cells = Cells(sheet, reading.decimal, reading.missing)
        if site and cells.labels(site[0]).nunique() > 1:
            raise InputError(
                f"{file} has several values of {site[0]!r}: give each site its own file."
            )
        declared = dict.fromkeys(labelled, "categorical") | dict.fromkeys(numeric, "numeric")
        return cells, {
            name: declared.get(name) or (kind_of(cells, name) if len(cells.present(name)) else None)
            for name in sorted(cells.text.keys() - {target, *site, *ignored})
        }

    def read(self, file: str, share: Share, names: list[str], regression: bool) -> Divided:
        (cells, own_kinds), target = self.opened(file), canonical(self.target)
        labels = cells.labels(target)
        has_classes = not regression and labels.nunique() <= MOST_CLASSES
        answers = share.survey(
            {"rows": len(labels), "kinds": own_kinds, "labels": sorted(set(labels)) * has_classes}
        )
        kinds = _agreed_kinds([answer["kinds"] for answer in answers], names)
        classes = None if regression else _agreed_classes(answers, target)
        counts = [answer["rows"] for answer in answers]
        first = sum(counts[: share.rank])
        splits = split_rows(sum(counts), self.test_fraction, self.validation_fraction, self.seed)
        train, validation, test = (
            rows[(rows >= first) & (rows < first + len(labels))] - first for rows in splits
        )
        if not len(train):
            raise InputError(f"{file} has no row left to train on: give it more, or leave it out.")
        numeric = _standardisations(
            {n: cells.numbers(n).to_numpy(float)[train] for n in kinds if kinds[n] == "numeric"},
            share,
        )
        levels = _levels(
            {n: cells.labels(n).iloc[train].tolist() for n in kinds if kinds[n] == "categorical"},
            share,
        )
        encoding = table_encoding(numeric, levels, kinds, self.reading, "The study")
        examples = Examples(encoding.encode_cells(cells), targets_of(cells, target, classes))
        held_out = {"test": (test, splits[2]), "validation": (validation, splits[1])}
        return Divided(
            Clients.of([examples[train]], len(names), share),
            {name: examples[own] for name, (own, everyone) in held_out.items() if len(everyone)},
            encoding,
            classes,
            [canonical(name) for name in names],
        )


def _agreed_kinds(by_site: list[dict[str, str | None]], names: list[str]) -> dict[str, str]:
    kinds = {}
    for column in sorted({column for seen in by_site for column in seen}):
        if lacking := [
            name for name, seen in zip(names, by_site, strict=True) if column not in seen
        ]:
            raise DisagreementError(
                f"Site {lacking[0]!r} has no column {column!r}, which others have. Add it there, "
                "or remove it from them."
            )
        found = {kind for seen in by_site if (kind := seen[column])}
        if len(found) > 1:
            raise DisagreementError(
                f"Column {column!r} looks {' at one site and '.join(sorted(found))} at another. "
                "Name it in data.numeric, data.categorical or data.ignore."
            )
        kinds[column] = found.pop() if found else "numeric"
        warn_left_out(column, kinds[column])
    return kinds


def _agreed_classes(answers: list[dict], target: str) -> list[str]:
    labels = {label for answer in answers for label in answer["labels"]}
    most = min(MOST_CLASSES, max(FEW, sum(answer["rows"] for answer in answers) // 4))
    if not 2 <= len(labels) <= most or not all(answer["labels"] for answer in answers):
        raise DisagreementError(
            f"Column {target!r} has too few or too many values to be classes. Choose another "
            "data.target; for regression, add likelihood=gaussian likelihood.noise_std=learned."
        )
    return sorted(labels, key=lambda label: (parse(label, "point") or 0, label))


def _levels(columns: dict[str, list[str]], share: Share) -> dict[str, list[str]]:
    """The commonest first."""
    answers = share.survey({name: dict(sorted(Counter(v).items())) for name, v in columns.items()})
    totals = {name: sum((Counter(a[name]) for a in answers), Counter[str]()) for name in columns}
    return {
        name: [level for level, _ in sorted(counts.items(), key=lambda item: (-item[1], item[0]))]
        for name, counts in totals.items()
        if len(counts) > 1
    }


def _standardisations(columns: dict[str, np.ndarray], share: Share) -> dict[str, dict[str, float]]:
    def total(values: list) -> np.ndarray:
        return np.sum(share.survey(np.array(values).tolist()), 0)

    present = [values[~np.isnan(values)] for values in columns.values()]
    sums = total(
        [[len(v), len(p), *code_sums(p)] for v, p in zip(columns.values(), present, strict=True)]
    )
    if not columns:
        return {}
    rows, counts = sums[:, 0], sums[:, 1].astype(int)
    middle = _ranked(present * 2, np.concatenate([(counts - 1) // 2, counts // 2]), share)
    fills = middle.reshape(2, -1).mean(0)
    # About the median, so that the squares do not cancel.
    shifted = [p - fill for p, fill in zip(present, fills, strict=True)]
    first, second = (total([[s.sum(), s @ s] for s in shifted]) / rows[:, None]).T
    fits = {}
    for index, name in enumerate(columns):
        has_gaps = counts[index] < rows[index]
        if counts[index] and (second[index] or has_gaps):
            warn_of_codes(name, sums[index, 2:].tolist())
            fits[name] = {
                "fill": float(fills[index]),
                "centre": float(fills[index] + first[index]),
                "scale": math.sqrt(max(0, second[index] - first[index] ** 2)) or 1.0,
                "flag": float(has_gaps),
            }
    return fits


def _ranked(columns: list[np.ndarray], ranks: np.ndarray, share: Share) -> np.ndarray:
    """Of each column over all sites, the value with `ranks` below it, a few bits at a time."""
    keys = [np.sort(_ordered((values + 0.0).view(np.uint64))) for values in columns]
    found, digits = np.zeros(len(keys), np.uint64), np.arange(1, 2**_DIGIT_BITS, dtype=np.uint64)
    for shift in np.arange(0, 64, _DIGIT_BITS, dtype=np.uint64)[::-1]:
        below = [
            np.searchsorted(k, low + (digits << shift)).tolist()
            for k, low in zip(keys, found, strict=True)
        ]
        found += (np.sum(share.survey(below), 0) <= ranks[:, None]).sum(1).astype(
            np.uint64
        ) << shift
    return np.where(found >= _SIGN, found ^ _SIGN, ~found).view(np.float64)


_SIGN = np.uint64(2**63)


def _ordered(bits: np.ndarray) -> np.ndarray:
    """A float's bits as a whole number that sorts as it does."""
    return np.where(bits >= _SIGN, ~bits, bits ^ _SIGN)

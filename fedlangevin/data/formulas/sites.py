"""Which rows belong to which site, for the sites that this process holds."""

import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedlangevin.data.dataset import LEAST_COUNT, Share
from fedlangevin.data.formulas.design import Cases
from fedlangevin.data.tables.cells import parse
from fedlangevin.data.tables.rows import Reading, Rows, files_of, names_of
from fedlangevin.data.tables.sheet import canonical
from fedlangevin.errors import InputError

log = logging.getLogger(__name__)


def sources_of(sites: Any) -> dict[str, Any]:
    """Tables by name, from a mapping, a list, a glob or one table."""
    if isinstance(sites, str | Path):
        sites = files_of(sites)
    if isinstance(sites, list | tuple):
        are_files = bool(sites) and all(isinstance(table, str | Path) for table in sites)
        names = names_of(list(map(Path, sites))) if are_files else map(str, range(len(sites)))
        sites = dict(zip(names, sites, strict=True))
    named = {str(k): v for k, v in sites.items()} if isinstance(sites, Mapping) else {"all": sites}
    if not named or len(set(map(canonical, named))) < len(named):
        raise InputError("Give one table for each site, under names that differ in more than case.")
    return named


def open_tables(
    sources: dict[str, Any], required: Sequence[str], reading: Reading, share: Share
) -> dict[str, Rows]:
    """This process's share of several tables, or the one that all sites are in."""
    names = list(sources)
    if len(names) > 1:
        block = share.of(len(names))
        names = names[block.start : block.stop]
    what = "The table" if len(sources) == 1 else "The table of site {!r}"
    return {name: Rows(sources[name], what.format(name), required, reading) for name in names}


def by_site(rows: Rows, name: str, column: str | None) -> tuple[Cases, dict[str, str]]:
    """All of a table's rows, and how its sites are written. Without a `column` it is one site."""
    if column is None:
        sites = np.full(len(rows), canonical(name), object)
        return Cases(rows, np.arange(len(rows)), sites), {canonical(name): name}
    sites, spellings = site_labels(rows, column), rows.spellings(column)
    if (unknown := sites == "").any():
        raise rows.error(int(unknown.argmax()), column, "the site is missing. Fill it in.")
    written = {label: spellings.get(label, label.upper()) for label in in_order(set(sites))}
    return Cases(rows, np.arange(len(rows)), sites), written


def site_labels(rows: Rows, column: str) -> np.ndarray:
    """A site may be called "NA", or have a number that elsewhere means unknown."""
    plain = Rows(rows.frame[[column]], rows.source, (), Reading())
    labels = plain.labels(column)
    return (
        labels
        if plain.holds_numbers(column)
        else np.where(labels == "", plain.cells(column).text[column], labels)
    )


def in_order(labels: set[str]) -> list[str]:
    """Numbers by their value, and then text."""
    return sorted(labels, key=lambda label: ((n := parse(label, "point")) is None, n or 0, label))


def warn_of_lookalikes(names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.casefold()))
        if seen.setdefault(letters, name) != name and re.search(r"[^\W\d]", letters):
            log.warning(
                "The sites %r and %r are taken as two. If they are one, spell them alike.",
                *(seen[letters], name),
            )


def warn_of_small(sizes: dict[str, int]) -> None:
    if small := [name for name, size in sizes.items() if size < LEAST_COUNT]:
        log.warning(
            "%d small site(s) have fewer than %d rows: %s. What they send, and their own effects, "
            "say much about single people.",
            *(len(small), LEAST_COUNT, ", ".join(small[:10])),
        )

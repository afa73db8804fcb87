"""Which tables a study has, and which of their rows belong to which site."""

import glob
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedlangevin.data.dataset import LEAST_COUNT, RankInfo
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.tables.cells import in_order
from fedlangevin.tables.rows import Reading, Rows

_PUNCTUATION = re.compile(r"(?<!\d)[^\w+<>=≤≥-]|[^\w+<>=≤≥-](?!\d)|_|(?<=[^\W\d])-(?=\w)")
"""The marks to ignore when names are compared, such as the hyphen in non-smoker.

Signs are kept, as in A-, +2 and <5, and so are marks between two digits, as in 1.5.
"""


class SiteRows(NamedTuple):
    """A selection of a table's rows, with the site that each belongs to."""

    rows: Rows
    positions: np.ndarray
    sites: np.ndarray
    changed: dict[str, np.ndarray] | None = None
    """Columns that are given other values, to see what the model would then predict."""

    def where(self, mask: np.ndarray) -> "SiteRows":
        return SiteRows(self.rows, self.positions[mask], self.sites[mask])

    @property
    def people(self) -> np.ndarray:
        return self.rows.people[self.positions]

    def rows_by_site(self) -> dict[str, np.ndarray]:
        """Return, for each site, the indices of its rows within this selection."""
        return pd.Series(self.sites).groupby(self.sites, sort=False).indices


def sources_of(sites: Any) -> dict[str, Any]:
    """Return the tables by site name, given a mapping, a list, a glob or one table."""
    if isinstance(sites, str | Path):
        sites = _files_of(sites)
    if isinstance(sites, list | tuple):
        are_files = bool(sites) and all(isinstance(table, str | Path) for table in sites)
        names = _names_of(list(map(Path, sites))) if are_files else map(str, range(len(sites)))
        sites = dict(zip(names, sites, strict=True))
    named = {str(k): v for k, v in sites.items()} if isinstance(sites, Mapping) else {"all": sites}
    if not named or len(set(map(canonical, named))) < len(named):
        raise InputError("Give one table for each site, under names that differ in more than case.")
    return named


def _files_of(pattern: str | Path) -> list[Path]:
    path = Path(pattern).expanduser()
    found = [path] if path.is_file() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    if not (found := [file for file in found if file.is_file() and not file.name.startswith("~$")]):
        raise InputError(f"There is no file {path}. Check the path.")
    return found


def _names_of(files: Sequence[Path]) -> list[str]:
    """Name each site after its file, with as many parent folders as make the names distinct."""
    for depth in range(1, 1 + max(len(file.parts) for file in files)):
        names = ["/".join(file.with_suffix("").parts[-depth:]) for file in files]
        if len(set(map(canonical, names))) == len(names):
            return names
    return list(map(str, files))


def open_tables(
    sources: dict[str, Any], required: Collection[str], reading: Reading, share: RankInfo
) -> dict[str, Rows]:
    """Open this process's share of the tables, or the single table that holds all sites."""
    names, what = list(sources), "The table"
    if len(names) > 1:
        names, what = [names[index] for index in share.of(len(names))], "The table of site {!r}"
    return {
        name: Rows(sources[name], what.format(name), required, reading).without_totals()
        for name in names
    }


def by_site(rows: Rows, name: str, column: str | None) -> tuple[SiteRows, dict[str, str]]:
    """Return all rows with their sites, and each site's spelling.

    Without a `column`, the whole table is one site called `name`.
    """
    if column is None:
        sites = np.full(len(rows), canonical(name), object)
        return SiteRows(rows, np.arange(len(rows)), sites), {canonical(name): name}
    sites, spellings = site_labels(rows, column), rows.spellings(column)
    if (unknown := sites == "").any():
        raise rows.error(int(unknown.argmax()), column, "the site is missing. Fill it in.")
    written = {label: spellings.get(label, label.upper()) for label in in_order(set(sites))}
    return SiteRows(rows, np.arange(len(rows)), sites), written


def site_labels(rows: Rows, column: str) -> np.ndarray:
    """Return each row's site, keeping labels such as "NA" that elsewhere mean unknown."""
    plain = Rows(rows.frame[[column]], rows.source, (), Reading())
    labels = plain.labels(column)
    if plain.holds_numbers(column):
        return labels
    return np.where(labels == "", plain.cells(column).text[column], labels)


def look_alikes(names: Iterable[str]) -> list[tuple[str, str]]:
    """Return the pairs of names that differ only in accents, spaces or punctuation.

    Signs are no punctuation: A+ and A- differ, and so do <5 mm and >5 mm, or 1.5 mg and 15 mg.
    """
    seen, pairs = dict[str, str](), []
    for name in names:
        letters = _PUNCTUATION.sub("", unicodedata.normalize("NFKD", name.casefold()))
        if seen.setdefault(letters, name) != name and re.search(r"[^\W\d]", letters):
            pairs.append((seen[letters], name))
    return pairs


def warnings_about(sizes: dict[str, int]) -> list[str]:
    """Return warnings about sites with similar names, and about sites with very few rows."""
    warnings = [
        f"The sites {first!r} and {second!r} are taken as two. If they are one, spell them alike."
        for first, second in look_alikes(sizes)
    ]
    if small := [name for name, size in sizes.items() if size < LEAST_COUNT]:
        warnings.append(
            f"{len(small)} small site(s) have fewer than {LEAST_COUNT} rows: "
            f"{', '.join(small[:10])}. What they send, and their own effects, say much about "
            "single people."
        )
    return warnings

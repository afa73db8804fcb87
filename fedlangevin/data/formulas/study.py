"""A formula with its tables, and the rows of them that this process holds."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from fedlangevin.data.dataset import Share
from fedlangevin.data.formulas import formula as formulas
from fedlangevin.data.formulas.design import Cases, Design
from fedlangevin.data.formulas.sites import (
    by_site,
    open_tables,
    sources_of,
)
from fedlangevin.data.tables.columns import IDENTIFIER_NAME, kind_of
from fedlangevin.data.tables.rows import Reading, Rows
from fedlangevin.data.tables.sheet import canonical
from fedlangevin.errors import InputError
from fedlangevin.settings import Record

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Study(Record):
    formula: str
    tables: Any
    site: str | None
    family: str | None
    reading: Reading
    ignore: Sequence[str] = ()
    """The columns that a dot in the formula leaves out."""


def opened(
    study: Study, share: Share, is_one_of_many: bool = False
) -> tuple[Design, list[Cases], dict[str, str]]:
    text, sources = study.formula, sources_of(study.tables)
    named = formulas.parse(formulas.with_dot_as(text, []))
    site = named.group or canonical(study.site or "site")
    if study.site is not None and canonical(study.site) != site:
        raise InputError(f"Random intercepts are for the sites, so write (1|{study.site}).")
    required = [name for name in formulas.columns_of(named.expressions) if name != site]
    is_declared = study.site is not None or named.group is not None
    tables = open_tables(
        sources,
        required + [site] * (is_declared and len(sources) == 1 and not is_one_of_many),
        study.reading,
        share,
    )
    if formulas.has_dot(text):
        left_out = {site, *named.response.columns, *(named.trials.columns if named.trials else ())}
        text = formulas.with_dot_as(text, _other_columns(tables, left_out, study.ignore, share))
    design = Design(text, site, asdict(study.reading))
    parts, spellings = [], dict[str, str]()
    for name, rows in tables.items():
        rows.require(set(formulas.columns_of(design.formula.expressions)) - {site})
        has_column = site in rows.frame.columns
        cases, written = by_site(
            rows,
            name,
            site
            if has_column
            and (is_declared or site in formulas.columns_of(design.formula.expressions))
            else None,
        )
        if len(sources) == 1:
            block = share.of(len(written))
            written = dict(list(written.items())[block.start : block.stop])
            cases = cases.where(pd.Series(cases.sites).isin(written).to_numpy())
        if again := spellings.keys() & written.keys():
            raise InputError(f"The site {min(again)!r} is in two tables: give each site one.")
        parts.append(cases)
        spellings |= written
    return design, parts, spellings


def _other_columns(
    tables: dict[str, Rows], used: set[str], ignore: Sequence[str], share: Share
) -> list[str]:
    ignored = set(map(canonical, ignore))

    def is_feature(rows: Rows, name: str) -> bool:
        if IDENTIFIER_NAME.fullmatch(name) or rows.holds_numbers(name):
            return not IDENTIFIER_NAME.fullmatch(name)
        return kind_of(rows.cells(name), name) in ("numeric", "categorical")

    found = [
        [name, name in ignored or name in used or is_feature(rows, name)]
        for rows in tables.values()
        for name in rows.frame.columns
    ]
    everyone = [entry for answer in share.survey(found) for entry in answer]
    names = dict.fromkeys(name for name, _ in everyone)
    if misspelt := ignored - names.keys():
        raise InputError(f"No table has the column {min(misspelt)!r} to ignore. Correct its name.")
    features = {name for name, is_one in everyone if is_one}
    for name in names.keys() - features:
        log.warning(
            "Column %r is left out as an identifier or a date. To use it, write a formula.", name
        )
    return [name for name in names if name in features - used - ignored]

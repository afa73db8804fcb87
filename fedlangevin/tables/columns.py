"""The round in which sites describe their columns, and agree on how to read them."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedlangevin.data.dataset import LEAST_COUNT
from fedlangevin.errors import DisagreementError
from fedlangevin.federation.policy import PolicyError, SitePolicy
from fedlangevin.federation.sums import Added, total
from fedlangevin.federation.tasks import FACTS, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.tables import codings
from fedlangevin.tables.cells import DASHES
from fedlangevin.tables.codings import Column
from fedlangevin.tables.identifiers import FEW, IDENTIFIER_NAME, is_identifier, looks_like
from fedlangevin.tables.people import people_by
from fedlangevin.tables.rows import Reading, Rows
from fedlangevin.tables.sources import SiteRows

_MOST_LEVELS = 200
_WITH_UNIT = re.compile(r"[<>~≤≥$€£\s-]*[\d.,\s]+\D{0,8}")


class Survey(NamedTuple):
    """The sites' descriptions of their columns, and the reading on which they have agreed."""

    columns: dict[str, dict[str, Column]]
    """The descriptions, by column and then by site."""
    sites: list[str]
    reading: Reading
    notes: list[str]

    def require(self, names: Collection[str]) -> None:
        for name in names:
            if lacking := [site for site in self.sites if site not in self.columns[name]]:
                raise DisagreementError(
                    f"Site {lacking[0]!r} has no column {name!r}, which others have. Add it "
                    "there, or remove it from them."
                )

    def kind_of(self, name: str) -> str:
        """Return "numeric" or "categorical", or why it is left out: "identifier" or "date"."""
        said = self.columns[name].values()
        looks = {column.looks_like for column in said} - {None}
        if IDENTIFIER_NAME.fullmatch(name) or looks in ({"identifier"}, {"date"}):
            return "date" if looks == {"date"} else "identifier"
        has_numbers = 2 * sum(c.numbers for c in said) >= sum(c.present for c in said)
        return "numeric" if has_numbers or any(c.has_units for c in said) else "categorical"

    def warnings_about(self, names: Collection[str], as_numbers: Collection[str]) -> list[str]:
        """Return warnings about conflicting labels, undeclared codes and unlike units."""
        found = [codings.conflict(name, self.columns[name]) for name in names]
        for name in names:
            found += codings.misspellings(name, self.columns[name])
        for name in as_numbers:
            by_site = self.columns[name]
            if all(column.numbers == column.present for column in by_site.values()):
                found += [*codings.undeclared_codes(name, by_site), codings.units(name, by_site)]
        return list(filter(None, found))

    def warnings_about_exposures(self, names: Collection[str], outcome: str | None) -> list[str]:
        """Return warnings about the units of an offset's columns, given the outcome's counts."""
        counts = self.columns.get(outcome or "")
        found = [codings.units(name, self.columns[name], counts) for name in names if counts]
        return list(filter(None, found))


def agree_on_columns(
    clients: Transport,
    reading: Reading,
    names: list[str] | None,
    factors: list[str],
    skipped: list[str],
) -> Survey:
    """Survey the opened tables' columns: those in `names`, or else all but the `skipped` ones.

    From now on, all sites read labels that have the same meaning in the same way. `factors` are the
    columns that count as labels even if they hold numbers.
    """

    def described() -> tuple[dict[str, dict[str, Column]], list[str]]:
        answers = clients.collect(describe_columns, names, factors, skipped)
        by_site, columns = {k: v for answer in answers for k, v in answer.items()}, dict[str, Any]()
        for site, said in by_site.items():
            for name, column in said.items():
                columns.setdefault(name, {})[site] = column
        return columns, list(by_site)

    (columns, sites), notes, recodings = described(), [], dict[str, Any]()
    for name, by_site in columns.items():
        mapping, said = codings.recoding(name, by_site, name in factors)
        recodings |= {name: mapping} if mapping else {}
        notes += said
    keeps_case = [name for name, by_site in columns.items() if codings.case_matters(by_site)]
    if recodings or keeps_case:
        reading = replace(reading, recodings=recodings, keeps_case=keeps_case)
        clients.tell(use_reading, recodings, keeps_case)
        columns, sites = described()
    if clients.site.is_masked:
        shared = [name for name, by_site in columns.items() if len(by_site) == len(sites)]
        pooled = total(clients.collect(pooled_code_sums, shared, factors))
        for name, sums in zip(shared, pooled, strict=True):
            columns[name][sites[0]] = replace(columns[name][sites[0]], sums=sums.tolist())
    return Survey(columns, sites, reading, notes)


def opened_tables(site: Site) -> list[SiteRows]:
    """Return the tables that the site keeps while the sites agree on their columns."""
    return as_kind(list, site.opened)


@task()
def use_reading(site: Site, recodings: dict[str, dict[str, str]], keeps_case: list[str]) -> None:
    for cases in opened_tables(site):
        cases.rows.use(recodings, keeps_case)


@task(FACTS, "Its share of each column's sum and squares", when="Once, with secure aggregation")
def pooled_code_sums(site: Site, names: list[str], factors: list[str]) -> Added:
    by_site = _describe(site, names, factors, []).values()
    return Added(np.sum([[said[name].sums for name in names] for said in by_site], 0))


def judge_named(site: Site, rows: Rows, names: Collection[str]) -> None:
    """Check, before use, that the policy allows these columns and that none is an identifier."""
    with site.policy_check() as policy:
        policy.check_columns(names)
        for name in names:
            if name in rows.frame.columns and is_identifier(rows, name):
                cause = f"{name!r} is an identifier or free text, which never leaves. Leave it out."
                raise PolicyError("identifiers", cause)


@task(
    FACTS, "Each column's kind, counts, sum and squares; its labels, if they are few", when="Once"
)
def describe_columns(
    site: Site, names: list[str] | None, factors: list[str], skipped: list[str]
) -> dict[str, dict[str, Column]]:
    answer = _describe(site, names, factors, skipped)
    site.columns = sorted({name for said in answer.values() for name in said})
    if not site.is_masked:
        return answer
    blank = codings.code_sums(np.zeros(0))
    return {k: {n: replace(c, sums=blank) for n, c in said.items()} for k, said in answer.items()}


def _describe(
    site: Site, names: list[str] | None, factors: list[str], skipped: list[str]
) -> dict[str, dict[str, Column]]:
    """Describe the asked columns of every opened table, by site and then by column."""
    answer: dict[str, dict[str, Column]] = {}
    for cases in opened_tables(site):
        asked = (
            [n for n in cases.rows.frame.columns if n not in skipped] if names is None else names
        )
        if site.policy is not None and names is None:
            allowed = filter(site.policy.allows, asked)
            asked = [name for name in allowed if not is_identifier(cases.rows, name)]
        elif site.policy is not None:
            judge_named(site, cases.rows, asked)
        cases.rows.require(asked)
        groups = cases.rows_by_site()
        answer |= {name: {} for name in groups}
        for name in asked:
            for owner, column in _described(
                cases, groups, name, name in factors, site.policy
            ).items():
                answer[owner][name] = column
    return answer


def _described(
    cases: SiteRows,
    groups: dict[str, np.ndarray],
    name: str,
    is_factor: bool,
    policy: SitePolicy | None,
) -> dict[str, Column]:
    """Describe one column of one table, for each site in that table."""
    rows, is_typed = cases.rows, cases.rows.holds_numbers(name)
    if is_typed:
        is_present = is_number = ~np.isnan(rows.numbers(name))
        texts, distinct = [], len(pd.unique(rows.numbers(name)[is_present]))
    else:
        are_numbers = rows.cells(name).are_numbers(name)
        is_present = np.isin(np.arange(len(rows)), are_numbers.index)
        is_number = are_numbers.reindex(range(len(rows)), fill_value=False).to_numpy(bool)
        is_number = is_number & (not rows.declared_order(name))
        texts = list(rows.cells(name).present(name).unique())
        distinct = len(texts)
    is_numeric = not is_factor and bool((is_number == is_present).all())
    values = rows.numbers(name) if is_numeric else np.full(len(rows), np.nan)
    has_units = sum(bool(_WITH_UNIT.fullmatch(text)) for text in texts) > FEW
    everything = set() if is_typed else set(rows.cells(name).text[name])
    of_table = Column(
        distinct=distinct,
        looks_like=looks_like(rows, name, texts, values, is_present, is_number, has_units),
        has_units=has_units,
        has_dash=bool(everything & set(DASHES)),
        has_plus=any("+" in text for text in everything),
        is_declared=bool(rows.declared_order(name)),
    )
    # No value of a measurement or of free text is sent.
    is_few = distinct <= (_MOST_LEVELS if is_factor else 2 if is_numeric else FEW)
    may_tell = is_few or (is_numeric and distinct <= FEW)
    labels = rows.labels(name) if may_tell else None
    written = labels if is_typed or not may_tell else rows.written(name)
    described = {}
    for owner, places in groups.items():
        here = cases.positions[places]
        here, told = here[is_present[here]], {}
        if labels is not None and written is not None:
            told = _spellings(written[here], labels[here], rows.people[here], policy)
        is_telling = len(here) < max(LEAST_COUNT, 2 * len(told)) or (is_numeric and len(told) > 2)
        described[owner] = replace(
            of_table,
            present=len(here),
            numbers=int(is_number[here].sum()),
            sums=codings.code_sums(values[here], policy, rows.people[here]),
            labels={} if is_telling and not is_factor else told,
        )
    return described


def _spellings(
    written: np.ndarray, labels: np.ndarray, people: np.ndarray, policy: SitePolicy | None
) -> dict[str, str]:
    """Return each spelling's label. A policy withholds rare ones, and all if there are too many."""
    told = dict(zip(written, labels, strict=True))
    if policy is None:
        return told
    counts = people_by(written, people)
    told = {text: label for text, label in told.items() if not policy.is_few(counts[text])}
    return told if len(told) <= policy.most_levels else {}

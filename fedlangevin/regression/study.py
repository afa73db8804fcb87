"""A study's formula and settings, and each site's tasks while the sites agree on a design."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from fedlangevin.config.settings import Record
from fedlangevin.data.text import canonical
from fedlangevin.errors import DisagreementError, InputError
from fedlangevin.federation.sums import Moments
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.regression import formula as formulas
from fedlangevin.regression import outcomes, policy_checks
from fedlangevin.regression.design import CURVES, Design
from fedlangevin.regression.expressions import Expression
from fedlangevin.tables.columns import judge_named, opened_tables
from fedlangevin.tables.people import answerable, identify, people_by
from fedlangevin.tables.rows import Reading
from fedlangevin.tables.sources import SiteRows, by_site, open_tables, site_labels


@dataclass(frozen=True)
class Study(Record):
    formula: str
    site: str | None
    family: str | None
    reading: Reading
    ignore: Sequence[str] = ()
    """The columns that a dot in the formula leaves out."""
    weights: str | None = None

    def without_dot(self) -> formulas.Formula:
        """Parse the formula without the columns that its dot stands for."""
        return formulas.parse(formulas.with_dot_as(self.formula, []), self.weights)

    def site_column(self) -> tuple[str, bool]:
        """Return the formula's name for the site column, and whether the study has named it.

        Unless `site` says otherwise, the sites are the outermost groups, or the first strata.
        """
        named = self.without_dot()
        implied = [*filter(None, (s.column for s in named.strata)), *named.grouping_columns]
        if self.site is not None or not implied:
            return canonical(self.site or "site"), self.site is not None
        return "site" if "site" in implied else implied[0], True


class _HasStudy(Protocol):
    study: Study


def _study_of(site: Site) -> Study:
    return cast(_HasStudy, site.target).study


@task(FACTS, "Its name, or those of the sites in its table", when="Once", is_counted=False)
def open_study(site: Site, column: str, may_be_groups: bool) -> list[dict[str, Any]]:
    """Open this process's tables, and return the sites in each.

    If `may_be_groups`, a `column` that varies within a table names groups rather than sites, and
    its labels are not sent.
    """
    study, is_pooled = _study_of(site), len(site.files) == 1
    named, (own_column, is_declared) = study.without_dot(), study.site_column()
    if column not in (own_column, "site"):
        raise DisagreementError("it was asked about other sites than the job's.")
    used, is_declared = formulas.columns_of(named.expressions), is_declared and column == own_column
    inner = [name for name in named.grouping_columns if name != column]
    required = [name for name in used if name != column] + [column] * (is_declared and is_pooled)
    site.opened, tables = [], []
    for name, rows in open_tables(site.files, required + inner, study.reading, site.share).items():
        has_column = column in rows.frame.columns and (is_declared or column in used)
        with site.policy_check() as policy:
            groups = inner + [column] * (
                has_column and may_be_groups and len(set(site_labels(rows, column))) > 1
            )
            identify(rows, policy, groups, [column] * is_pooled)
        ignored = set(map(canonical, study.ignore)).intersection(rows.frame.columns)
        others = set(rows.frame.columns) - ignored if formulas.has_dot(study.formula) else ()
        rows.keep_only({*used, *inner, *[column] * has_column, *others})
        has_site = site_labels(rows, column) != "" if has_column else np.ones(len(rows), bool)
        if len(rows) and not has_site.any():
            raise InputError(
                f"{rows.source} has no value in {column!r}, which names each row's site. Fill it "
                "in, or name another column as the site."
            )
        if not has_site.all():
            rows = rows.where(answerable(site, rows, has_site, np.zeros(len(rows))))
        cases, written = by_site(rows, name, column if has_column else None)
        if has_groups := may_be_groups and len(written) > 1:
            cases, written = by_site(rows, name, None)
        judge_named(site, rows, [name for name in used if name != column])
        with site.policy_check() as policy:
            sizes = people_by(cases.sites, cases.people)
            policy.check_columns(inner)
            if has_column and not is_pooled:  # Its sites' names would leave with it.
                policy.check_columns([column])
                policy.check_levels(column, sizes.values())
            policy.check_rows(sizes.values())
        if is_pooled:
            written = dict(list(written.items())[index] for index in site.share.of(len(written)))
            cases = cases.where(pd.Series(cases.sites).isin(written).to_numpy())
        opened_tables(site).append(cases)
        facts = {"has_column": has_column, "has_groups": has_groups, "ignored": sorted(ignored)}
        tables.append({"name": name, "sites": written, "unplaced": (~has_site).sum(), **facts})
    return tables


@task(FACTS, "Its count of complete rows, its levels, and the sums of what is scaled", when="Once")
def count_levels(site: Site, design: Design) -> dict[str, Any]:
    """Keep only the complete rows, and return their counts, labels and moments."""
    family = joined_study(site, design).family
    formula, before = design.formula, Counter[str]()
    parts = []
    for cases in opened_tables(site):
        is_complete = design.is_complete(cases, formulas.columns_of(formula.expressions))
        for name in formula.grouping_columns:
            is_complete &= design.group_labels(cases, name) != ""
        is_used = is_complete.copy()
        is_used[is_complete] = design.frequencies(cases.where(is_complete)) > 0
        is_kept = answerable(site, cases.rows.where(_mask_of(cases)), is_used, cases.sites)
        before.update(cases.sites[~is_complete | (is_used & ~is_kept)])
        if is_kept.any():
            parts.append(cases.where(is_kept))
    site.opened, people = parts, list(map(design.repeated, parts))
    after, moments = Counter(name for cases in people for name in cases.sites), {}
    for expression in formula.expressions:
        for part in expression.fitted:
            each = [design.values(cases, expression, part) for cases in people]
            if any(values.dtype == object for values in each):
                raise InputError(
                    f"The formula's {expression.text!r} does arithmetic on text. Correct it."
                )
            moments[expression.key(part)] = Moments.of(np.concatenate([[], *each])[:, None])
    if formula.times:
        ends = [outcomes.times_of(design, cases)[:, 1] for cases in people]
        moments[CURVES] = Moments.of(np.concatenate([[], *ends])[:, None])
    with site.policy_check() as policy:
        for cases in parts:
            policy.check_rows(people_by(cases.sites, cases.people).values())
            policy_checks.check_expressions(policy, design, cases, family)
            policy_checks.check_parts(policy, design, cases)
    labels = {
        expression.text: [_labels(design, cases, expression, family) for cases in parts]
        for expression in (formula.response, *formula.factors, *design.strata)
        if not expression.fitted or (expression.is_cut and expression.text in design.knots)
    }
    rows = {name: [count, after[name]] for name, count in (before + after).items()}
    return {"rows": rows, "labels": labels, "moments": moments}


def _mask_of(cases: SiteRows) -> np.ndarray:
    return np.isin(np.arange(len(cases.rows)), cases.positions)


def joined_study(site: Site, design: Design) -> Study:
    """Return the study that the site has joined. Refuse a design with another formula."""
    study = _study_of(site)
    before, dot, after = formulas.with_dot_as(study.formula, ["\0"]).partition("(`\0`)")
    others = r"\((1|`[^`]*`( \+ `[^`]*`)*)\)" if dot else ""
    is_same = re.fullmatch(re.escape(before) + others + re.escape(after), design.text)
    is_same_site = design.site in (study.site_column()[0], "site")
    if not is_same or not is_same_site or design.weights != study.weights:
        raise DisagreementError("it was asked about another formula than the job's.")
    for cases in opened_tables(site) if site.policy is not None else ():
        used = formulas.columns_of(design.formula.expressions)
        judge_named(site, cases.rows, [name for name in used if name != design.site])
    return study


def _labels(design: Design, cases: SiteRows, expression: Expression, family: str | None) -> Any:
    """Return each label's spelling and the labels' declared order, or None for numbers."""
    values: Any = design.values(cases, expression)
    if values.dtype != object and expression is design.formula.response:
        values = outcomes.few_labels(values, family)
    if values is None or values.dtype != object:
        return None
    has_own = expression.column not in (None, design.site)
    written = cases.rows.spellings(expression.column or "") if has_own else {}
    order = cases.rows.declared_order(expression.column or "") if has_own else []
    if expression.basis is not None:
        order = expression.basis.intervals(design.knots[expression.text])
    elif family == "ordinal" and expression is design.formula.response:
        # pandas sorts the categories of a column that has no order of its own.
        is_ordered = order and cases.rows.frame[expression.column].dtype.ordered
        order = order if is_ordered or order != sorted(order) else []
        order = list(map(canonical, expression.declared.order)) or order
    return {label: written.get(label, label) for label in sorted(set(values))}, order

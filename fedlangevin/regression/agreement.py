"""The rounds in which the sites agree on a design. Each sends labels and sums, and never a row."""

import logging
import math
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

from fedlangevin.config.settings import Record
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.federation.sums import merged, total
from fedlangevin.federation.transport import Transport
from fedlangevin.randomness import derive
from fedlangevin.regression import characteristics, outcomes, scales
from fedlangevin.regression import formula as formulas
from fedlangevin.regression.design import CURVES, INTERCEPT, VISITS, Design
from fedlangevin.regression.design_sums import design_sums
from fedlangevin.regression.families import family_of
from fedlangevin.regression.knots import agree_on_knots
from fedlangevin.regression.levels import agree_on_levels
from fedlangevin.regression.study import Study, count_levels, open_study
from fedlangevin.tables import codings
from fedlangevin.tables.cells import number_of
from fedlangevin.tables.columns import Survey, agree_on_columns
from fedlangevin.tables.identifiers import FEW
from fedlangevin.tables.sources import warnings_about

log = logging.getLogger(__name__)

_SLIPS = 0.02


@dataclass(frozen=True)
class Agreed(Record):
    """The agreed design, with the sites' sizes, the data's fingerprint and their summary table."""

    design: Design
    sizes: tuple[int, ...]
    fingerprint: str
    characteristics: dict[str, dict[str, str]]

    def to_wire(self) -> dict[str, Any]:
        """Return the fields sent to the sites, leaving out the characteristics of each site."""
        return super().to_wire() | {"characteristics": {}}


def agree(
    study: Study, clients: Transport, began_with: dict[str, Any] | None = None
) -> tuple[Agreed, list[str]]:
    """Run the rounds that agree on a design. Return it, with notes for a reader of the results.

    `began_with` is the design of the run that is being resumed, whose sites and knots stay.
    """
    design, written, survey, notes = agree_on_kinds(study, clients, (began_with or {}).get("site"))
    formula = design.formula
    if clients.site.is_masked and design.site in formulas.columns_of(formula.predictors):
        raise InputError(
            f"A term in {design.site!r} is one site's own sum, which secure aggregation hides. "
            f"Write (1|{design.site}) instead."
        )
    answers = clients.collect(count_levels, design)
    sizes = _agree_on_sites(design, written, answers, notes)
    for key in answers[0]["moments"]:
        count, mean, gram = merged([answer["moments"][key] for answer in answers])
        design.moments[key] = [float(mean[0]), math.sqrt(gram[0, 0] / max(1, count - 1))]
    has_many = agree_on_levels(design, answers, study.family)
    outcomes.choose_family(design, study.family, has_many)
    agree_on_knots(design, clients)
    stored = (began_with or {}).get("knots", {})
    design.knots |= {
        key: stored[key] for key in stored.keys() & design.knots.keys() - {CURVES, VISITS}
    }
    if any(factor.is_cut for factor in formula.factors):  # Its levels follow from its knots.
        classes = design.classes
        agree_on_levels(design, clients.collect(count_levels, design), study.family)
        design.classes = classes
    _note_typical_values(design, survey)

    sums = clients.collect(design_sums, design)
    design.features, design.made_of = sums[0]["features"], sums[0]["made_of"]
    notes += scales.agree_on_scales(design, sums) + _about_groups(design, sums)
    scales.agree_on_effects(design, sums)
    centre, design.outcome_scale = family_of(design).locate([s["outcome"] for s in sums])
    design.outcome_centre = centre if INTERCEPT in design.features else 0.0
    scales.choose_prior(design, sums)
    fingerprint = f"{derive(*(one for answer in sums for one in answer['digests'])):016x}"
    described = characteristics.table(design, [one["characteristics"] for one in sums])
    return Agreed(design, sizes, fingerprint, described), notes


def agree_on_kinds(
    study: Study, clients: Transport, began_with: str | None = None
) -> tuple[Design, dict[str, str], Survey, list[str]]:
    """Decide which columns hold numbers (most of their cells do) and which hold labels.

    `C()` makes a column labels. Return the design so far, the sites' spellings, the survey of the
    columns, and notes.
    """
    named, text = study.without_dot(), study.formula
    site, written, notes = _open_tables(study, clients, began_with)
    factors = formulas.columns_of([e for e in named.expressions if e.is_factor and e.column])
    used = [name for name in formulas.columns_of(named.expressions) if name != site]
    skipped = [site, *(name for name in named.grouping_columns if name not in used)]
    survey = agree_on_columns(
        clients, study.reading, None if formulas.has_dot(text) else used, factors, skipped
    )
    if formulas.has_dot(text):
        taken = formulas.columns_of(
            [*named.outcomes, *named.strata, *filter(None, [named.weights])]
        )
        text = formulas.with_dot_as(text, _other_columns(survey, taken + skipped, study))
    design = Design(text, site, asdict(survey.reading), weights=study.weights)
    expressions = design.formula.expressions
    survey.require(used := [name for name in formulas.columns_of(expressions) if name != site])
    as_numbers = formulas.columns_of([e for e in expressions if not (e.is_factor and e.column)])
    for name in used:
        said = survey.columns[name].values()
        numbers, present = sum(c.numbers for c in said), sum(c.present for c in said)
        # 0, 1, 2 and 3+ are levels. Among many values, a little text is a slip.
        has_few_labels = (
            max(c.distinct for c in said) <= FEW and present - numbers >= _SLIPS * present > 0
        )
        if name not in as_numbers or 2 * numbers < present or has_few_labels:
            design.labelled.append(name)
    outcome = named.response.column or ""
    if (study.family is None or named.times) and codings.is_shifted(
        survey.columns.get(outcome, {})
    ):
        remedy = "" if named.times else " If not, name the family."
        raise InputError(f"{codings.conflict(outcome, survey.columns[outcome])}{remedy}")
    measured = formulas.columns_of([named.response, *named.times, *design.formula.factors])
    numeric = [name for name in used if name in measured and name not in design.labelled]
    notes += survey.notes + survey.warnings_about(used, numeric)
    exposures = [n for n in formulas.columns_of(named.offsets) if n in used and n not in measured]
    return design, written, survey, notes + survey.warnings_about_exposures(exposures, outcome)


def _open_tables(
    study: Study, clients: Transport, began_with: str | None
) -> tuple[str, dict[str, str], list[str]]:
    """Have the sites open their tables. Return the site column, each site's spelling, and notes."""
    (column, is_named), named = study.site_column(), study.without_dot()
    is_implied = study.site is None and column == named.group != "site"
    may_be_groups = is_implied and column != began_with and len(clients.site.files) != 1
    tables = [t for answer in clients.collect(open_study, column, may_be_groups) for t in answer]
    lacking = [table["name"] for table in tables if not table["has_column"]]
    if is_named and lacking and any(len(t["sites"]) > 1 or t["has_groups"] for t in tables):
        raise InputError(
            f"The table of {lacking[0]!r} has no column {column!r}, by which other tables are "
            "grouped. Add it there, or correct its name."
        )
    notes, ignored = [], {canonical(name) for name in study.ignore if name is not None}
    misspelt = ignored.difference([column], *(table["ignored"] for table in tables))
    if misspelt and formulas.has_dot(study.formula):
        raise InputError(f"No table has the column {min(misspelt)!r} to ignore. Correct its name.")
    if any(table["has_groups"] for table in tables):
        column = "site"
        tables = [t for answer in clients.collect(open_study, column, False) for t in answer]
    elif len(lacking) == len(tables) and is_named and column != "site" and study.site is None:
        notes.append(
            f"No table has a column {column!r}, so each whole table is taken as one {column}."
        )
    labels = [label for table in tables for label in table["sites"]]
    if again := [label for label, count in Counter(labels).items() if count > 1]:
        remedy = f" For strata inside the sites, write strata(site, {column})." * bool(named.strata)
        raise InputError(f"The site {again[0]!r} is in two tables: give each site one.{remedy}")
    if unplaced := sum({table["name"]: table["unplaced"] for table in tables}.values()):
        notes.append(f"{unplaced:,} row(s) lack their {column!r}, and are left out.")
    return column, {label: name for t in tables for label, name in t["sites"].items()}, notes


def _about_groups(design: Design, sums: list[dict[str, Any]]) -> list[str]:
    """Return notes on the groups inside sites. Refuse a grouping with one group at every site."""
    notes, (sites, *counts) = [], total(one["groups"] for one in sums).round()
    for grouping, count in zip(design.formula.groupings, counts, strict=False):
        if grouping == (design.site,):
            continue
        if count == sites > 1:
            raise InputError(
                f"No site has more than one {grouping[-1]!r}, and groups that span sites are not "
                f"supported. Write (1|{design.site}), or make it a fixed effect."
            )
        if design.site not in grouping and sites > 1:
            notes.append(
                f"There are {count:,.0f} groups of {':'.join(grouping)!r}, each inside its site. "
                "The same label at two sites is two groups."
            )
    return notes


def _other_columns(survey: Survey, taken: list[str], study: Study) -> list[str]:
    """Return the columns that a dot in the formula stands for."""
    ignored = set(map(canonical, study.ignore)) - set(taken)
    others = [name for name in survey.columns if name not in ignored and name not in taken]
    features = [name for name in others if survey.kind_of(name) in ("numeric", "categorical")]
    for name in sorted({*others} - {*features}):
        log.warning(
            "Column %r is left out as an identifier or a date. To use it, write a formula.", name
        )
    return features


def _note_typical_values(design: Design, survey: Survey) -> None:
    """Record each predictor's baseline or mean, and the values of two-valued numeric columns."""
    formula = design.formula
    for name, by_site in survey.columns.items():
        values: Any = {number_of(label) for column in by_site.values() for label in column.levels}
        if (
            len(values) == 2
            and None not in values
            and max(c.distinct for c in by_site.values()) <= 2
        ):
            design.pairs[name] = sorted(values)
    for name in formulas.columns_of(formula.predictors):
        if name not in design.labelled and name in survey.columns:
            mean = codings.mean_of(survey.columns[name])
            design.typical[name] = design.pairs.get(name, [float(f"{mean:.6g}")])[0]
    for factor in (*formula.factors, *design.strata):
        if factor.column is not None and factor.text in design.levels:
            design.typical[factor.column] = design.column_values(factor)[0]


def _agree_on_sites(
    design: Design, written: dict[str, str], answers: list[Any], notes: list[str]
) -> tuple[int, ...]:
    """Record the sites that have complete rows, add notes on the rest, and return the sizes."""
    if not all(any(left for _, left in answer["rows"].values()) for answer in answers):
        raise InputError(
            "No row has every column of the formula, at least among one process's sites. Leave out "
            "the columns that are mostly missing."
        )
    counts = {label: pair for answer in answers for label, pair in answer["rows"].items()}
    sites: list[Any] = [
        (label, name, *counts.get(label, (0, 0))) for label, name in written.items()
    ]
    design.sites = {label: name for label, name, _, left in sites if left}
    if lost := [f"{name} {rows - left} of {rows}" for _, name, rows, left in sites if left < rows]:
        notes.insert(0, f"Rows left out for a missing value: {', '.join(lost)}.")
    notes += [
        f"The site {n!r} has no complete row, and is left out."
        for _, n, _, left in sites
        if not left
    ]
    for warning in warnings_about({name: left for _, name, _, left in sites if left}):
        log.warning("%s", warning)
    if design.has_site_effects and len(design.sites) == 1:
        notes.append("With one site, the spread of the sites' intercepts is the prior's.")
    return tuple(left for *_, left in sites if left)

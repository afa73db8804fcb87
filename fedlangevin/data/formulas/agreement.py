"""The rounds in which the sites agree on a design. Each sends labels and sums, and never a row."""

import logging
import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from fedlangevin.data.dataset import Share, digest
from fedlangevin.data.formulas import formula as formulas
from fedlangevin.data.formulas import outcomes
from fedlangevin.data.formulas.design import Cases, Design
from fedlangevin.data.formulas.scales import agree_on_scales, column_sums, merged
from fedlangevin.data.formulas.sites import (
    in_order,
    warn_of_lookalikes,
    warn_of_small,
)
from fedlangevin.data.formulas.study import Study, opened
from fedlangevin.data.tables.columns import FEW
from fedlangevin.data.tables.missing import code_sums, warn_of_codes
from fedlangevin.errors import InputError
from fedlangevin.randomness import derive

log = logging.getLogger(__name__)

MOST_COEFFICIENTS = 2000
_SLIPS = 0.02


class Block(NamedTuple):
    """This process's complete cases, site after site, with the design's columns standardised."""

    matrix: np.ndarray
    outcomes: np.ndarray
    trials: np.ndarray
    offsets: np.ndarray
    sizes: tuple[int, ...]
    local: range
    fingerprint: str


def agree(study: Study, share: Share) -> tuple[Design, Block, list[str]]:
    """The design, this process's data under it, and what a reader of the results should know."""
    design, parts, spellings = opened(study, share)
    agree_on_kinds(design, parts, share)
    used = formulas.columns_of(design.formula.expressions)
    complete = [cases.where(design.is_complete(cases, used)) for cases in parts]
    before, after = (Counter(site for c in some for site in c.sites) for some in (parts, complete))
    complete = [cases for cases in complete if len(cases.positions)]
    facts = {"sites": [[k, v, before[k], after[k]] for k, v in spellings.items()]}
    answers = share.survey(facts | _labels_and_moments(design, complete, study.family))
    notes = _agree_on_sites(design, [answer["sites"] for answer in answers])
    _agree_on_levels(design, answers)
    outcomes.choose_family(design, study.family, answers)

    places = pd.Index(list(design.sites), dtype=object)
    owners = places.get_indexer(np.concatenate([cases.sites for cases in complete]))
    order = np.argsort(owners, kind="stable")
    design.features = design.matrix(complete[0].where(np.arange(1)))[0]
    each = [(design.matrix(c)[1], *outcomes.read(design, c), design.offsets(c)) for c in complete]
    matrix, y, trials, offsets = (np.concatenate(same)[order] for same in zip(*each, strict=True))
    cuts = np.flatnonzero(np.diff(owners[order])) + 1
    by_site = zip(*(np.split(column, cuts) for column in (matrix, y, trials, offsets)), strict=True)
    digests = [digest(*map(torch.from_numpy, columns)) for columns in by_site]
    sums = share.survey(
        column_sums(matrix) | outcomes.sums(design, y, trials, offsets) | {"digests": digests}
    )
    fingerprint = f"{derive(*(one for answer in sums for one in answer['digests'])):016x}"
    notes += agree_on_scales(design, sums)
    outcomes.place(design, sums)
    matrix -= design.centres
    matrix /= design.scales
    sizes = tuple(row[3] for answer in answers for row in answer["sites"] if row[3])
    return (
        design,
        Block(
            matrix, y, trials, offsets, sizes, range(owners.min(), owners.max() + 1), fingerprint
        ),
        notes,
    )


def agree_on_kinds(design: Design, parts: list[Cases], share: Share) -> None:
    """A column holds numbers if most of its cells do, or else labels; `C()` makes it labels."""
    expressions = design.formula.expressions
    names = [name for name in formulas.columns_of(expressions) if name != design.site]
    as_numbers = formulas.columns_of([e for e in expressions if not (e.is_factor and e.column)])
    facts: dict[str, list[Any]] = {name: [] for name in names}
    for name, rows in ((name, cases.rows) for name in names for cases in parts):
        numbers, present = rows.count_numbers(name)
        values = rows.numbers(name) if numbers == present else np.zeros(0)
        distinct = 0 if rows.holds_numbers(name) else rows.cells(name).present(name).nunique()
        facts[name].append(
            [distinct or len(np.unique(values)), numbers, present, *code_sums(values)]
        )
    answers = share.survey(facts)
    for name in names:
        by_table = np.array([one for answer in answers for one in answer[name]])
        most_distinct, (numbers, present, *codes) = by_table[:, 0], by_table[:, 1:].sum(0).tolist()
        has_slips = present - numbers < _SLIPS * present
        # 0, 1, 2 and 3+ are levels. Among many values, a little text is a slip.
        has_few_labels = numbers < present and max(most_distinct) <= FEW and not has_slips
        if name not in as_numbers or 2 * numbers < present or has_few_labels:
            design.labelled.append(name)
        if numbers == present:
            warn_of_codes(name, codes)


def _labels_and_moments(design: Design, parts: list[Cases], family: str | None) -> dict[str, Any]:
    formula, labels, moments = design.formula, dict[str, list[Any]](), {}
    for expression in formula.expressions:
        for part in expression.fitted:
            if any((values := design.values(c, expression, part)).dtype == object for c in parts):
                raise InputError(
                    f"The formula's {expression.text!r} does arithmetic on text. Correct it."
                )
            values = np.concatenate(
                [np.zeros(0), *(design.values(c, expression, part) for c in parts)]
            )
            moments[expression.key(part)] = column_sums(values[:, None])
    for expression in (e for e in (formula.response, *formula.factors) if not e.fitted):
        for cases in parts:
            values, column = design.values(cases, expression), expression.column
            if values.dtype != object and expression is formula.response:
                values = outcomes.few_labels(values, family)
            if values.dtype == object:
                written = (
                    {}
                    if column in (None, design.site) or not len(values)
                    else cases.rows.spellings(column)
                )
                present = set(values)
                is_ordered = bool(written) and isinstance(
                    cases.rows.frame[column].dtype, pd.CategoricalDtype
                )
                ordered = [label for label in written if label in present] or in_order(present)
                labels.setdefault(expression.text, []).append(
                    [is_ordered, [[k, written.get(k, k)] for k in ordered]]
                )
    return {"labels": labels, "moments": moments}


def _agree_on_sites(design: Design, by_process: list[list[list[Any]]]) -> list[str]:
    sites = [row for rows in by_process for row in rows]
    if len({label for label, *_ in sites}) < len(sites):
        raise InputError("A site is in two tables: give each site one.")
    design.sites = {label: name for label, name, _, complete in sites if complete}
    if not all(any(row[3] for row in rows) for rows in by_process):
        raise InputError(
            "No row has every column of the formula, at least among one process's sites. Leave out "
            "the columns that are mostly missing."
        )
    warn_of_lookalikes(list(design.sites.values()))
    if lost := [f"{name} {rows - left} of {rows}" for _, name, rows, left in sites if left < rows]:
        log.warning("Rows left out for a missing value: %s.", ", ".join(lost))
    notes = [
        f"The site {name!r} has no complete row, and is left out."
        for _, name, _, left in sites
        if not left
    ]
    warn_of_small({name: left for _, name, _, left in sites if left})
    if design.formula.group and len(design.sites) == 1:
        notes.append("With one site, the spread of the sites' intercepts is the prior's.")
    return notes


def _agree_on_levels(design: Design, answers: list[dict[str, Any]]) -> None:
    for key in answers[0]["moments"]:
        count, mean, gram = merged([answer["moments"][key] for answer in answers])
        design.moments[key] = [float(mean[0]), math.sqrt(gram[0, 0] / max(1, count - 1))]
    for expression in (design.formula.response, *design.formula.factors):
        found = [entry for answer in answers for entry in answer["labels"].get(expression.text, [])]
        if expression.is_factor and expression.fitted:
            raise InputError(
                f"The formula's {expression.text!r} cannot centre or scale inside C()."
            )
        if not found:
            continue
        written = dict(pair for _, pairs in reversed(found) for pair in pairs)
        written |= design.sites if expression.column == design.site else {}
        rows = sum(site[3] for answer in answers for site in answer["sites"])
        if not expression.is_factor and len(written) > max(FEW, rows / 2):
            raise InputError(
                f"{expression.text!r} has {len(written):,} labels in {rows:,} rows, like a date or "
                f"an identifier. Make it a number, or write C({expression.text}) to keep them."
            )
        longest = [label for label, _ in max((pairs for _, pairs in found), key=len)]
        has_order = all(is_ordered for is_ordered, _ in found) and len(longest) == len(written)
        labels = longest if has_order else in_order(set(written))
        if expression.baseline is not None:
            if expression.baseline not in labels:
                raise InputError(
                    f"The baseline of {expression.text!r} is none of its levels: "
                    f"{', '.join(written[label] for label in labels[:20])}."
                )
            labels.sort(key=lambda label: label != expression.baseline)
        levels = {label: written[label] for label in labels}
        if expression is design.formula.response:
            design.classes = levels
        else:
            design.levels[expression.text] = levels
    widths = (
        math.prod(len(design.levels.get(f.text, "1")) for f in term)
        for term in design.formula.terms
    )
    if (width := sum(widths)) > MOST_COEFFICIENTS:
        raise InputError(
            f"The formula has about {width:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. "
            "Leave out factors with many levels, such as identifiers."
        )

"""The levels of each factor and of the outcome, in an order that all the sites' tables fit."""

import graphlib
import itertools
import logging
import math
from typing import Any

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.regression.design import Design
from fedlangevin.regression.expressions import Expression
from fedlangevin.tables.cells import in_order, number_of
from fedlangevin.tables.identifiers import FEW

log = logging.getLogger(__name__)

MOST_COEFFICIENTS = 2000


def agree_on_levels(design: Design, answers: list[dict[str, Any]], family: str | None) -> bool:
    """Set the design's levels and classes from the answers to `count_levels`.

    Return whether some site has too many values of the outcome to list them.
    """
    labels = {k: [one for a in answers for one in a["labels"][k]] for k in answers[0]["labels"]}
    rows = sum(complete for answer in answers for _, complete in answer["rows"].values())
    for expression in (design.formula.response, *design.formula.factors, *design.strata):
        if expression.is_factor and expression.fitted:
            raise InputError(
                f"The formula's {expression.text!r} cannot centre or scale inside C()."
            )
        if not (found := list(filter(None, labels.get(expression.text, [])))):
            continue
        written = {label: text for own, _ in reversed(found) for label, text in own.items()}
        written |= design.sites if expression.column == design.site else {}
        if not (expression.is_factor or expression.is_cut) and len(written) > max(FEW, rows / 2):
            raise InputError(
                f"{expression.text!r} has {len(written):,} labels in {rows:,} rows, like a date or "
                f"an identifier. Make it a number, or write C({expression.text}) to keep them."
            )
        is_ranked = family == "ordinal" and expression is design.formula.response
        ordered = (_ranked if is_ranked else _ordered)(
            expression, set(written), [o for _, o in found]
        )
        spelt: Any = str if design.keeps_case(expression) else canonical
        listed = list(map(spelt, expression.declared.order)) or ordered
        if names := expression.declared.names:
            if len(names) != len(listed):
                raise InputError(
                    f"{expression.text!r} has {len(names)} labels for {len(listed)} levels. Give "
                    "levels= too, and a label for each."
                )
            written |= dict(zip(listed, names, strict=True))
        baseline = None if is_ranked else expression.declared.baseline(listed)
        if baseline is not None and (baseline := spelt(baseline)) not in ordered:
            raise InputError(
                f"The baseline of {expression.text!r} is none of its levels: "
                f"{', '.join(written[label] for label in ordered[:20])}."
            )
        levels = {label: written[label] for label in sorted(ordered, key=lambda k: k != baseline)}
        if expression is design.formula.response:
            design.classes = levels
        else:
            design.levels[expression.text] = levels
    widths = (
        math.prod(len(design.levels.get(f.text, "1")) for f in t) for t in design.formula.terms
    )
    if (width := sum(widths)) > MOST_COEFFICIENTS:
        raise InputError(
            f"The formula has about {width:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. "
            "Leave out factors with many levels, such as identifiers."
        )
    return None in labels.get(design.formula.response.text, [None])


def _ordered(expression: Expression, labels: set[str], declared: list[list[str]]) -> list[str]:
    """Sort labels in an order that fits every table's declared one. Undeclared labels come last."""
    sorter, ordered = graphlib.TopologicalSorter[str](), []
    for order in filter(None, declared):
        sorter.add(order[0])
        for before, after in itertools.pairwise(dict.fromkeys(order)):
            sorter.add(after, before)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        ordered = list(dict.fromkeys(sorted(declared, key=len)[-1]))
        message = "The sites declare other orders for %r. Its baseline is %r."
        log.warning(message, expression.label, ordered[0])
    else:
        ready: set[str] = set()
        while ready := ready | set(sorter.get_ready()):
            ordered.append(first := in_order(ready)[0])
            ready.remove(first)
            sorter.done(first)
    return [label for label in ordered if label in labels] + in_order(labels - set(ordered))


def _ranked(outcome: Expression, labels: set[str], declared: list[list[str]]) -> list[str]:
    """Return an ordinal outcome's classes, lowest first: in their declared order, or by number.

    Refuse any other case, since alphabetical order would be a silent mistake.
    """
    orders = {
        tuple(label for label in order if label in labels) for order in filter(None, declared)
    }
    whole = [order for order in orders if len(order) == len(labels)]
    if len(whole) == 1 and all(list(o) == [x for x in whole[0] if x in o] for o in orders):
        return list(whole[0])
    if len(labels) < 2 or (not orders and None not in map(number_of, labels)):
        return in_order(labels)
    listed = ", ".join(map(repr, in_order(labels)[:12]))
    raise InputError(
        f"The order of {outcome.label!r} is not declared for all its classes, or not alike at all "
        f"sites. List them from the lowest, as in ordered({outcome.label}, levels=c({listed}))."
    )

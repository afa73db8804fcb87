"""Checking a formula's terms, on one site's rows, against that site's policy."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from fedlangevin.federation.policy import SitePolicy
from fedlangevin.regression import outcomes
from fedlangevin.regression.block import Block
from fedlangevin.regression.design import Design
from fedlangevin.regression.families import family_of
from fedlangevin.tables import disclosure
from fedlangevin.tables.people import people_by
from fedlangevin.tables.sources import SiteRows


def check_expressions(
    policy: SitePolicy, design: Design, cases: SiteRows, family: str | None
) -> None:
    """Check each expression against the policy, before its levels or its moments are sent."""
    formula, groups, people = design.formula, cases.rows_by_site().values(), cases.people
    for expression in formula.expressions:
        parts: list[Any] = list(expression.fitted) or [None]
        for part in parts + [None] * (expression.is_cut and expression.text in design.knots):
            values = design.values(cases, expression, part)
            is_outcome = expression is formula.response and values.dtype != object
            has_levels = values.dtype == object or (
                is_outcome and outcomes.few_labels(values, family) is not None
            )
            for rows in groups:
                if has_levels:
                    counts = people_by(values[rows], people[rows])
                    policy.check_levels(expression.label, counts.values())
                else:
                    disclosure.check_column(policy, expression.label, values[rows], people[rows])


def check_parts(policy: SitePolicy, design: Design, cases: SiteRows) -> None:
    """Check each condition and summand inside the formula's expressions against the policy.

    A tiny multiple of one row's value, added to whole numbers, would show in their sum's decimals.
    """
    # What is centred or scaled has no values until the sites have agreed on its moments.
    moments = defaultdict(lambda: [np.nan, np.nan], design.moments)
    for expression in design.formula.expressions:
        read, keeps_case = partial(design.column, cases), design.keeps_case(expression)
        for part in expression.parts:
            values = expression.values(read, moments, part, keeps_case)
            for rows in cases.rows_by_site().values():
                own = np.broadcast_to(values, cases.positions.shape)[rows]
                is_known = np.isfinite(own)
                disclosure.check_column(
                    policy, expression.label, own[is_known], cases.people[rows][is_known]
                )


def check_block(
    policy: SitePolicy, design: Design, made_of: list[list[int]], block: Block, counts: np.ndarray
) -> None:
    """Check one site's design against the policy, before its sums are sent.

    A refusal names a term without its level, which is data. A row counts once, whatever its weight,
    since a study could weight a single person's row.
    """
    formula, matrix = design.formula, np.hstack([block.matrix, block.effects])
    factors = [[formula.factors[index] for index in term] for term in made_of]
    terms = [":".join(factor.label for factor in term) or "the intercept" for term in factors]
    parameters = family_of(design).outputs * int(block.matrix.any(0).sum())
    disclosure.check_parameters(policy, parameters, int(counts.sum()))
    disclosure.check_design(policy, terms, matrix, block.people)
    others = [
        (formula.response.label, [formula.response], block.outcomes),
        ("the trials", [formula.trials], block.trials),
        ("the offset", formula.offsets, block.offsets),
        ("the weights", [formula.weights], counts),
        *(("the time", formula.times, times) for times in block.times.T),
    ]
    for term, _, values in others:
        disclosure.check_column(policy, term, values, block.people)
    for term, column in zip(terms, matrix.T, strict=True) if formula.weights else ():
        disclosure.check_column(policy, term, column * counts, block.people)
    each: list[Any] = [*factors, *(expressions for _, expressions, _ in others)]
    are_computed = np.array([any(f and not f.column for f in t) for t in each])
    if are_computed.any():
        columns = np.column_stack([matrix, *(values for *_, values in others)])
        names = [*terms, *(term for term, *_ in others)]
        disclosure.check_products(policy, names, columns, are_computed, block.people)

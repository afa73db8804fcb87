"""A formula's left side: which family suits it, and whether its values suit the family."""

import logging

import numpy as np

from fedlangevin.errors import InputError
from fedlangevin.regression.design import Design
from fedlangevin.regression.families import FAMILIES
from fedlangevin.tables.cells import parse
from fedlangevin.tables.rows import as_labels
from fedlangevin.tables.sources import SiteRows

log = logging.getLogger(__name__)

_OF_SURVIVAL = ("cox", "survival")
_EVENTS = (
    ("0", "1"),
    ("1", "2"),
    ("false", "true"),
    ("f", "t"),
    ("no", "yes"),
    ("n", "y"),
    ("alive", "dead"),
    ("censored", "dead"),
    ("censored", "event"),
)
"""How a censored row and an event are written. As in R, a column of ones is all events."""


def few_labels(values: np.ndarray, family: str | None) -> np.ndarray | None:
    """Return a numeric outcome's labels if few enough to be classes, or None: no value is sent."""
    distinct = np.unique(values)
    most = 2 if family in (None, *_OF_SURVIVAL) else FAMILIES[str(family)].most_classes
    return as_labels(distinct) if len(distinct) <= most else None


def choose_family(design: Design, asked: str | None, has_many: bool) -> None:
    """Set the design's family and classes. Refuse a family that does not suit the outcome.

    `has_many` says that some site has too many values of the outcome to list them.
    """
    formula, classes = design.formula, design.classes
    if formula.times or asked in _OF_SURVIVAL:
        return _choose_survival(design, asked, has_many)
    is_text = any(parse(label, "point") is None for label in classes) or formula.response.is_factor
    family = asked
    if family is None:
        is_binary = (len(classes) == 2 and not has_many) or formula.trials is not None
        family = "binomial" if is_binary else "categorical" if is_text else "gaussian"
        log.info("The family is %s.", family)
    name = formula.response.text
    if formula.trials is not None and not FAMILIES[family].takes_trials:
        raise InputError(f"Trials are for the binomial family, not {family}: change one of them.")
    has_classes = bool(most := FAMILIES[family].most_classes) and formula.trials is None
    if is_text and not has_classes:
        raise InputError(f"{name!r} holds text, and the family {family} needs numbers. Change one.")
    if family == "ordinal" and [] not in formula.terms:
        raise InputError("An ordered outcome always has its thresholds: leave out the 0 or −1.")
    if has_classes and family != "ordinal" and not has_many and classes.keys() <= {"0", "1"}:
        classes = {"0": "0", "1": "1"} | classes if len(classes) < 2 else classes
    if has_classes and (has_many or not 2 <= len(classes) <= most):
        remedy = (
            "Give its trials, as in cbind(successes, failures), or"
            if (classes or has_many) and family != "ordinal"
            else "Correct it, or"
        )
        count = "one value" if len(classes) < 2 and not has_many else "too many values"
        raise InputError(
            f"{name!r} has {count} for the family {family}. {remedy} choose another family."
        )
    listed = ", ".join(map(repr, classes.values()))
    if family == "categorical" and len(classes) > 2 and (formula.group or formula.offsets):
        raise InputError(
            f"{name!r} has the classes {listed}, and more than two allow no random intercepts or "
            "offsets. Correct any that is misspelt, or give the sites fixed effects instead."
        )
    if has_classes:
        first = "lowest" if family == "ordinal" else "baseline"
        log.info("The classes are %s; the first is the %s.", listed, first)
    design.classes = classes if has_classes else {}
    design.family = "binomial" if family == "categorical" and len(classes) == 2 else family
    return None


def _choose_survival(design: Design, asked: str | None, has_many: bool) -> None:
    formula, found = design.formula, design.classes
    if not formula.times or asked not in (None, *_OF_SURVIVAL):
        raise InputError(
            f"The family {asked} does not go with this outcome. Write a survival outcome as "
            "Surv(time, event), and leave the family out."
        )
    name, coding = formula.response.text, next((e for e in _EVENTS if found.keys() <= {*e}), None)
    if has_many or coding is None:
        raise InputError(
            f"The event {name!r} must be 0/1, 1/2 or FALSE/TRUE, and the same at all sites. Say "
            f"which value is the event, as in Surv(time, {name} == 1)."
        )
    if coding[1] not in found:
        raise InputError(f"No row has an event in {name!r}, so there is nothing to fit. Check it.")
    design.classes = {label: found.get(label, label) for label in coding}
    design.family = "cox" if formula.strata else "survival"
    if formula.strata and formula.effects:
        raise InputError(
            "strata() and random effects do not go together. Leave out strata() for a frailty or "
            "a random slope, with a baseline that the sites share."
        )
    if formula.strata and design.strata == formula.strata and len(design.sites) > 1:
        raise InputError(
            "Sites cannot share a stratum without sharing their patients' times. Write "
            f"strata({design.site}, {formula.strata[0].label})."
        )


def times_of(design: Design, cases: SiteRows) -> np.ndarray:
    """Return each row's start and end time, or no columns if the outcome is not survival."""
    if not (named := design.formula.times):
        return np.zeros((len(cases.positions), 0))
    times = [np.zeros(len(cases.positions)), *(design.values(cases, time) for time in named)][-2:]
    for time, values in zip(named, times[-len(named) :], strict=True):
        if values.dtype == object:
            raise InputError(f"The time {time.text!r} holds text. Give it as a number, as of days.")
        if (is_negative := values < 0).any():
            cause = "this time is negative. Correct it, or declare it as a code for unknown."
            raise cases.rows.error(cases.positions[is_negative][0], time.text, cause)
    if len(named) > 1 and (is_empty := times[1] <= times[0]).any():
        cause = "this row does not end after it starts. Correct it, or leave it out."
        raise cases.rows.error(cases.positions[is_empty][0], named[1].text, cause)
    return np.column_stack(times)


def read(design: Design, cases: SiteRows) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's outcome and its number of trials. Refuse an invalid count."""
    formula, trials = design.formula, np.ones(len(cases.positions))
    if design.classes:
        return design.codes(cases, formula.response, design.classes).astype(float), trials
    y = design.values(cases, formula.response)
    if formula.trials is not None:
        trials = design.values(cases, formula.trials)
    if not FAMILIES[design.family].is_measurement:
        is_bad = (y < 0) | (y != y.round()) | (trials != trials.round())
        is_bad |= (y > trials) & (formula.trials is not None)
        if is_bad.any():
            of = f" out of {trials[is_bad][0]:g} trials" if formula.trials else ""
            cause = f"{y[is_bad][0]:g} is no count{of}. Correct it, or choose another family."
            raise cases.rows.error(cases.positions[is_bad][0], formula.response.text, cause)
    return y, trials

"""A formula's left side: which family suits it, and whether its values suit the family."""

import logging
import math
from typing import Any

import numpy as np

from fedlangevin.data.formulas.design import INTERCEPT, Cases, Design
from fedlangevin.data.tables.cells import parse
from fedlangevin.data.tables.rows import as_labels
from fedlangevin.errors import InputError

log = logging.getLogger(__name__)

FAMILIES = ("binomial", "categorical", "poisson", "negative_binomial", "gaussian")
_MOST_CLASSES = 50
_MANY = np.array(["0", "1", "2"], object)


def few_labels(values: np.ndarray, family: str | None) -> np.ndarray:
    """A numeric outcome's labels, if it may be classes. Of a measurement, no value is told."""
    distinct = np.unique(values)
    if family == "categorical" and len(distinct) <= _MOST_CLASSES:
        return as_labels(distinct)
    if family in (None, "binomial", "categorical"):
        return as_labels(distinct) if len(distinct) <= 2 else _MANY
    return values


def choose_family(design: Design, asked: str | None, answers: list[Any]) -> None:
    formula, classes = design.formula, design.classes
    is_text = any(parse(label, "point") is None for label in classes) or formula.response.is_factor
    family = asked
    if family is None:
        is_binary = len(classes) == 2 or formula.trials is not None
        family = "binomial" if is_binary else "categorical" if is_text else "gaussian"
        log.info("The family is %s.", family)
    name = formula.response.text
    if formula.trials is not None and family != "binomial":
        raise InputError(f"Trials are for the binomial family, not {family}: change one of them.")
    has_classes = family in ("binomial", "categorical") and formula.trials is None
    if is_text and not has_classes:
        raise InputError(f"{name!r} holds text, and the family {family} needs numbers. Change one.")
    if has_classes and classes.keys() <= {"0", "1"}:
        classes = {"0": "0", "1": "1"} | classes if len(classes) < 2 else classes
    if has_classes and not 2 <= len(classes) <= (2 if family == "binomial" else _MOST_CLASSES):
        remedy = (
            "Give its trials, as in cbind(successes, failures), or" if classes else "Correct it, or"
        )
        raise InputError(
            f"{name!r} has {'one value' if len(classes) < 2 else 'too many values'} for the family "
            f"{family}. {remedy} choose another family."
        )
    listed = ", ".join(map(repr, classes.values()))
    if family == "categorical" and len(classes) > 2 and (formula.group or formula.offsets):
        raise InputError(
            f"{name!r} has the classes {listed}, and more than two allow no random intercepts or "
            "offsets. Correct any that is misspelt, or give the sites fixed effects instead."
        )
    if has_classes:
        log.info("The classes are %s; the first is the baseline.", listed)
    design.classes = classes if has_classes else {}
    design.family = "binomial" if has_classes and len(classes) == 2 else family


def read(design: Design, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes and their trials."""
    formula, trials = design.formula, np.ones(len(cases.positions))
    if design.classes:
        return design.codes(cases, formula.response, design.classes).astype(float), trials
    y = design.values(cases, formula.response)
    if formula.trials is not None:
        trials = design.values(cases, formula.trials)
    if design.family != "gaussian":
        is_bad = (y < 0) | (y != y.round()) | (trials != trials.round())
        is_bad |= (y > trials) & (formula.trials is not None)
        if is_bad.any():
            of = f" out of {trials[is_bad][0]:g} trials" if formula.trials else ""
            cause = f"{y[is_bad][0]:g} is no count{of}. Correct it, or choose another family."
            raise cases.rows.error(cases.positions[is_bad][0], formula.response.text, cause)
    return y, trials


def sums(design: Design, y: np.ndarray, trials: np.ndarray, offsets: np.ndarray) -> dict[str, Any]:
    if design.family == "gaussian":
        residuals = y - offsets
        return {"outcome": [len(y), float(residuals.mean()), float(residuals.var() * len(y))]}
    exposure = trials if design.family == "binomial" else np.exp(offsets)
    return {"outcome": [float(y.sum()), float(exposure.sum())]}


def place(design: Design, answers: list[dict[str, Any]]) -> None:
    """Where the linear predictor lies, and for a measurement its scale."""
    parts, centre = np.array([answer["outcome"] for answer in answers]), 0.0
    if design.family == "gaussian":
        counts, means, squares = parts.T
        centre = counts @ means / counts.sum()
        variance = (squares.sum() + counts @ (means - centre) ** 2) / max(1, counts.sum() - 1)
        if not variance > (1e-12 * centre) ** 2:
            raise InputError(
                f"{design.formula.response.text!r} is constant: choose another outcome."
            )
        design.outcome_scale = math.sqrt(variance)
    elif design.family != "categorical":
        events, exposure = parts.sum(0)
        others = exposure - events + 0.5 if design.family == "binomial" else exposure
        centre = math.log((events + 0.5) / others)
    design.outcome_centre = float(centre) if INTERCEPT in design.features else 0.0

"""The design's scales, default prior and warnings, computed from the sites' sums."""

import math
from typing import Any

import numpy as np

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.federation.sums import merged, total
from fedlangevin.regression.design import INTERCEPT, Design
from fedlangevin.regression.families import family_of
from fedlangevin.regression.integration import MOST_EFFECTS, MOST_NORMAL_EFFECTS

USUAL_STD = 2.5


def _pooled(sums: list[dict[str, Any]]) -> tuple[int, Any, Any, np.ndarray]:
    """Return the pooled count, means and cross-products, and which columns hold only 0 and 1."""
    return *merged([one["moments"] for one in sums]), total(one["not_binary"] for one in sums) == 0


def agree_on_scales(design: Design, sums: list[dict[str, Any]]) -> list[str]:
    """Set the columns' centres and scales. Return notes on constant and collinear columns."""
    count, mean, gram, is_binary = _pooled(sums)
    names, std = np.array(design.features), np.sqrt(gram.diagonal() / max(1, count - 1))
    is_constant, has_intercept = std <= 1e-12 * abs(mean), INTERCEPT in design.features
    design.centres = np.where(has_intercept & (names != INTERCEPT), mean, 0).tolist()
    design.scales = np.where(
        is_binary | is_constant, np.maximum(abs(mean) * ~is_binary, 1), std
    ).tolist()
    prior_only = "so only the prior tells its coefficient"
    notes = [
        f"{str(name)!r} is constant, {prior_only}."
        for name in names[is_constant & (names != INTERCEPT) & has_intercept]
    ]
    notes += [
        f"{text!r} has one level, and so no coefficient."
        for text, levels in design.levels.items()
        if len(levels) == 1 and text in (factor.text for factor in design.formula.factors)
    ]
    if len(names) > count:
        return [
            *notes,
            f"There are {len(names)} columns and {count} rows, so the prior matters much.",
        ]
    varying = ~is_constant
    correlations = (gram + np.outer(mean, mean) * count * (not has_intercept))[varying][:, varying]
    unit = np.sqrt(correlations.diagonal())
    values, vectors = np.linalg.eigh(correlations / np.outer(unit, unit))
    if len(tied := names[varying][(abs(vectors[:, values < 1e-9]) > 1e-4).any(1)]):
        notes.append(f"{', '.join(tied[:20])} are collinear, so only the prior tells them apart.")
    return notes


def agree_on_effects(design: Design, sums: list[dict[str, Any]]) -> None:
    """Set the random effects' names, centres and scales. Refuse repeated or too many effects.

    A slope's column is scaled, and centred too if its correlation with an intercept can make up for
    that.
    """
    design.effects, effects = sums[0]["effects"], design.formula.effects
    named = [
        (one.group, n) for one, names in zip(effects, design.effects, strict=True) for n in names
    ]
    if len(set(named)) < len(named):
        raise InputError("A group has the same random effect twice. Write the slope as (0 + x|g).")
    if len(named) > (most := MOST_NORMAL_EFFECTS if design.family == "gaussian" else MOST_EFFECTS):
        raise InputError(
            f"The formula has {len(named)} random effects, and the family {design.family} allows "
            f"{most}. Leave some out."
        )
    count, mean, gram, is_binary = _pooled([one["of_effects"] for one in sums])
    is_centred = [
        one.is_correlated and names[0] == INTERCEPT != name
        for one, names in zip(effects, design.effects, strict=True)
        for name in names
    ]
    std = np.sqrt(gram.diagonal() / max(1, count - 1))
    design.effect_centres = np.where(is_centred, mean, 0).tolist()
    design.effect_scales = np.where(is_binary | (std <= 1e-12 * abs(mean)), 1, std).tolist()


def name_priors(design: Design, given: dict[str, list[float]]) -> None:
    """Record the user's priors by coefficient. A term's name stands for all its coefficients."""
    for name, prior in given.items():
        pairs = zip(design.features, design.terms, strict=True)
        meant = [pair[0] for pair in pairs if canonical(name) in map(canonical, pair)]
        shown = design.features[not family_of(design).shows_intercept :]
        if not meant or meant[0] not in shown:
            raise InputError(
                f"There is no coefficient {name!r} to give a prior. They are: "
                f"{', '.join(shown[:30])}."
            )
        design.named_priors |= {feature: list(map(float, prior)) for feature in meant}


def choose_prior(design: Design, sums: list[dict[str, Any]]) -> None:
    """Set the invariant prior: independent normals on effects free of any column's origin or unit.

    Each column is first freed of its mean and of the simpler terms in it, as `exposed:year` is of
    `exposed` and `year`. What is left may move η by about 2.5 over its own spread, or over
    the distance between its values if it has two.
    """
    (count, mean, gram, is_binary), family = _pooled(sums), family_of(design)
    centre, scale = family.locate([one["outcome"] for one in sums])
    made_of, size = design.made_of, len(mean)
    gaps = {name: high - low for name, (low, high) in design.pairs.items()}
    constant = _constant_in(made_of, mean, gram, is_binary)
    moments = gram / max(1, count - 1) + (0 if constant.any() else np.outer(mean, mean))
    factors = [[design.formula.factors[index] for index in term] for term in made_of]
    columns = [set().union(*(factor.columns for factor in term)) for term in factors]
    ranks = [
        (len(c), any(not f.column for f in t), m)
        for c, t, m in zip(columns, factors, made_of, strict=True)
    ]
    basis, spreads = np.eye(size), np.ones(size)
    for j in np.flatnonzero(constant == 0).tolist():
        simpler = [
            i
            for i in range(size)
            if columns[i] and columns[i] <= columns[j] and ranks[i] < ranks[j]
        ]
        left = _free_of(basis[:, j], moments, j, simpler)
        basis[:, j] -= constant * (mean @ basis[:, j])
        steps = [1.0 if f.text in design.levels else gaps.get(f.column or "") for f in factors[j]]
        if None not in steps or (is_binary[j] and not simpler):
            spreads[j] = math.prod(step or 1.0 for step in steps)
        else:
            spreads[j] = left if left > 1e-12 * abs(mean[j]) else max(abs(mean[j]), 1)
    if not constant.any():  # The terms must then reach the outcome's level by themselves.
        scale = math.hypot(scale, centre)
    stds = USUAL_STD * scale / spreads
    contrasts = np.linalg.inv(basis) / stds[:, None]
    design.contrasts = [[int(i), int(j), float(contrasts[i, j])] for i, j in np.argwhere(contrasts)]
    is_centred = family.is_measurement or family.has_exposure
    design.prior_means = (constant * centre * is_centred / stds).tolist()


def _constant_in(made_of: list[list[int]], mean: Any, gram: Any, is_binary: Any) -> np.ndarray:
    """Mark with 1 the columns that add up to a constant: the intercept, or a factor's levels."""
    for term in dict.fromkeys(map(tuple, made_of)):
        chosen = np.array([tuple(other) == term for other in made_of], float)
        if is_binary[chosen > 0].all() and abs(mean @ chosen - 1) + chosen @ gram @ chosen < 1e-6:
            return chosen
    return np.zeros(len(mean))


def _free_of(weights: np.ndarray, moments: np.ndarray, j: int, simpler: list[int]) -> float:
    """Subtract from column j's `weights` its regression on the simpler columns, in place.

    Return the spread of what is left.
    """
    varying = [i for i in simpler if moments[i, i] > 0]
    unit = np.sqrt(moments[varying, varying])
    among = moments[np.ix_(varying, varying)] / np.outer(unit, unit)
    slopes = np.linalg.lstsq(among, moments[varying, j] / unit, rcond=1e-12)[0] / unit
    left = moments[j, j] - slopes @ moments[varying, j]
    if left <= 1e-13 * moments[j, j]:  # It is collinear with them, and keeps its own scale.
        return math.sqrt(moments[j, j])
    weights[varying] -= slopes
    return math.sqrt(left)

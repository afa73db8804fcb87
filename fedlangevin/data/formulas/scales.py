"""The design's centres and scales, and what its cross-products say of it, from the sites' sums."""

from typing import Any

import numpy as np

from fedlangevin.data.formulas.design import INTERCEPT, Design


def column_sums(matrix: np.ndarray) -> dict[str, Any]:
    mean = matrix.sum(0) / max(1, len(matrix))
    centred = matrix - mean
    is_binary = ((matrix == 0) | (matrix == 1)).all(0)
    return {"count": len(matrix), "mean": mean, "gram": centred.T @ centred, "is_binary": is_binary}


def merged(sums: list[dict[str, Any]]) -> tuple[int, Any, Any]:
    """The count, the mean, and the sums of squares and products about it."""
    count = sum(one["count"] for one in sums)
    mean = sum(one["count"] * one["mean"] for one in sums) / count
    between = (one["count"] * np.outer(one["mean"] - mean, one["mean"] - mean) for one in sums)
    return count, mean, sum(one["gram"] for one in sums) + sum(between)


def agree_on_scales(design: Design, sums: list[dict[str, Any]]) -> list[str]:
    count, mean, gram = merged(sums)
    names, std = np.array(design.features), np.sqrt(gram.diagonal() / max(1, count - 1))
    is_constant, has_intercept = std <= 1e-12 * abs(mean), INTERCEPT in design.features
    is_binary = np.all([one["is_binary"] for one in sums], 0)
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
        if len(levels) == 1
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

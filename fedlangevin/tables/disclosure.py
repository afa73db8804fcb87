"""Checks that the sums and cross-products of a site's columns single out none of its people.

`people` says whose each row is.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fedlangevin.federation.policy import PolicyError, SitePolicy

_OF_ONE_PERSON, _OF_A_FEW_PEOPLE = 0.95, 0.99
"""The largest shares of a column's sum of squares that one person, or a few, may hold."""
_MOST_LEVERAGE, _MOST_JOINT_LEVERAGE = 0.99, 0.999
_SEARCH_STEPS = 8


def check_column(policy: SitePolicy, term: str, values: np.ndarray, people: np.ndarray) -> None:
    """Refuse a column whose variation comes almost wholly from one person or a few."""
    if len(values) and rest_on_few(policy, values.reshape(len(values), -1), people)[0].any():
        raise policy.too_few(term, "rests on")


def rest_on_few(
    policy: SitePolicy, matrix: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which columns rest on few people, and the columns' medians over the people.

    Deviations are taken from the median, so a rare side of two values is found under any shift.
    """
    firsts = np.unique(people, return_index=True)[1]
    medians = np.quantile(matrix[firsts], 0.5, axis=0, method="lower")
    deviations = np.abs(matrix.astype(float) - medians)
    if policy.least_cell == 1:
        return np.zeros(len(medians), bool), medians
    largest = deviations.max(0)
    squares = _by_person(np.square(deviations / np.where(largest > 0, largest, 1)), people)
    few, total = min(policy.least_cell - 1, len(squares)), squares.sum(0)
    of_a_few = np.partition(squares, -few, axis=0)[-few:].sum(0)
    return (squares.max(0) > _OF_ONE_PERSON * total) | (
        of_a_few > _OF_A_FEW_PEOPLE * total
    ), medians


def _by_person(values: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Return the sums of each person's rows, in the order of their first rows."""
    codes, distinct = pd.factorize(people)
    if len(distinct) == len(people):
        return values
    return pd.DataFrame(values).groupby(codes).sum().to_numpy().reshape(-1, *values.shape[1:])


def check_parameters(policy: SitePolicy, parameters: int, rows: int) -> None:
    if parameters > policy.most_parameters * rows:
        cause = (
            f"the model has more than {policy.most_parameters:g} coefficients a row. Drop terms."
        )
        raise PolicyError("most_parameters", cause)


def check_examples(
    policy: SitePolicy,
    names: Sequence[str],
    inputs: np.ndarray,
    targets: np.ndarray,
    people: np.ndarray,
) -> None:
    """Refuse a network's flat inputs or its targets, as if they were a regression's."""
    check_parameters(policy, len(names) + 1, len(inputs))
    check_design(policy, names, inputs, people)
    check_column(policy, "the target", targets, people)


def check_design(
    policy: SitePolicy, terms: Sequence[str], matrix: np.ndarray, people: np.ndarray
) -> None:
    """Refuse a design in which a column, or a combination of columns, singles out people."""
    if (are_few := rest_on_few(policy, matrix, people)[0]).any():
        raise policy.too_few(terms[int(are_few.argmax())], "rests on")
    if policy.least_cell == 1 or not (varies := np.ptp(matrix, axis=0) > 0).any():
        return
    centred = matrix[:, varies] - matrix[:, varies].mean(0)
    centred /= np.linalg.norm(centred, axis=0)
    left, sizes, right = np.linalg.svd(centred, full_matrices=False)
    kept = sizes > 1e-11 * sizes[0]
    basis = np.column_stack([left[:, kept], np.full(len(left), len(left) ** -0.5)])
    if (
        direction := _singling_out(basis, pd.factorize(people)[0], policy.least_cell - 1)
    ) is not None:
        weights = np.abs(right[kept].T @ (direction[:-1] / sizes[kept]))
        term = np.array(terms, object)[varies][weights >= 0.5 * weights.max()][-1]
        raise policy.too_few(term, "and the other terms together pick out")


def _singling_out(basis: np.ndarray, people: np.ndarray, most: int) -> np.ndarray | None:
    """Return a combination of the orthonormal columns that lies on at most `most` people, or None.

    Their leverages then add up to 1, so one of them has a large one. From each such person, the
    search goes back and forth between the people on whom a combination is largest, and the
    combination that is largest on those people.
    """
    leverages = np.bincount(people, np.square(basis).sum(1))
    for first in np.flatnonzero(leverages > _MOST_LEVERAGE / most):
        chosen = np.array([first])
        for _ in range(_SEARCH_STEPS + most):
            _, sizes, directions = np.linalg.svd(
                basis[np.isin(people, chosen)], full_matrices=False
            )
            if sizes[0] ** 2 > (_MOST_LEVERAGE if len(chosen) == 1 else _MOST_JOINT_LEVERAGE):
                return directions[0]
            shares = np.bincount(people, np.square(basis @ directions[0]))
            following = np.sort(np.argsort(-shares)[: min(most, len(chosen) + 1)])
            if np.array_equal(following, chosen):
                break
            chosen = following
    return None


def check_products(
    policy: SitePolicy,
    terms: Sequence[str],
    matrix: np.ndarray,
    are_computed: np.ndarray,
    people: np.ndarray,
) -> None:
    """Refuse terms that overlap in few people, since their cross-product reveals their values.

    Plain columns may overlap in few, as in any table of two factors. Only terms that the formula
    computes are checked, since they could have been designed to overlap.
    """
    is_binary = np.asarray(np.isin(matrix, (0, 1)).all(0))
    for j in np.flatnonzero(are_computed).tolist():
        is_used = matrix[:, j] != 0
        # A term's sum is sent too, and so its products on the other rows follow.
        for rows in (is_used, ~is_used) if is_binary[j] else (is_used,):
            counts = np.count_nonzero(_by_person(matrix[rows] != 0, people[rows]), axis=0)
            is_few = (counts > 0) & (counts < policy.least_cell)
            if (is_few & (are_computed | ~is_binary | ~is_binary[j])).any():
                raise policy.too_few(terms[j], "and another term have in common")

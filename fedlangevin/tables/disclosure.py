"""Checks that the sums and cross-products of a site's columns single out none of its rows."""

from collections.abc import Sequence

import numpy as np

from fedlangevin.federation.policy import PolicyError, SitePolicy

_OF_ONE_ROW, _OF_A_FEW_ROWS = 0.95, 0.99
"""The largest shares of a column's sum of squares that one row, or a few rows, may hold."""
_MOST_LEVERAGE = 0.99


def check_column(policy: SitePolicy, term: str, values: np.ndarray) -> None:
    """Refuse a column whose variation comes almost wholly from one row or a few.

    Deviations are taken from the median, so a rare side of two values is found under any shift.
    """
    if policy.least_cell == 1 or not len(values):
        return
    deviations = np.abs(values - np.quantile(values, 0.5, method="lower"))
    if not (largest := deviations.max()) > 0:
        return
    squares, few = np.square(deviations / largest), min(policy.least_cell - 1, len(values))
    of_a_few = np.partition(squares, -few)[-few:].sum()
    if squares.sum() * _OF_ONE_ROW < 1 or squares.sum() * _OF_A_FEW_ROWS < of_a_few:
        raise policy.too_few(term, "rests on")


def check_parameters(policy: SitePolicy, parameters: int, rows: int) -> None:
    if parameters > policy.most_parameters * rows:
        cause = (
            f"the model has more than {policy.most_parameters:g} coefficients a row. Drop terms."
        )
        raise PolicyError("most_parameters", cause)


def check_design(policy: SitePolicy, terms: Sequence[str], matrix: np.ndarray) -> None:
    """Refuse a design in which a column, or a combination of columns, singles out rows."""
    for term, column in zip(terms, matrix.T, strict=True):
        check_column(policy, term, column)
    if policy.least_cell == 1 or not (varies := np.ptp(matrix, axis=0) > 0).any():
        return
    centred = matrix[:, varies] - matrix[:, varies].mean(0)
    centred /= np.linalg.norm(centred, axis=0)
    left, sizes, right = np.linalg.svd(centred, full_matrices=False)
    kept = sizes > 1e-11 * sizes[0]
    if (rows := _singled_out(left[:, kept], policy.least_cell > 2)) is not None:
        weights = np.abs(right[kept].T @ (left[rows][:, kept].sum(0) / sizes[kept]))
        term = np.array(terms, object)[varies][weights >= 0.5 * weights.max()][-1]
        raise policy.too_few(term, "and the other terms together pick out")


def _singled_out(basis: np.ndarray, with_pairs: bool) -> list[int] | None:
    """Return one or two rows on which alone some combination of the columns is nonzero, or None.

    Their block of the hat matrix then has an eigenvalue of 1.
    """
    mean = 1 / len(basis)
    leverages = np.square(basis).sum(1) + mean
    if leverages.max() > _MOST_LEVERAGE:
        return [int(leverages.argmax())]
    for row in np.flatnonzero(leverages > _MOST_LEVERAGE / 2) if with_pairs else ():
        own, shared = leverages[row], basis @ basis[row] + mean
        largest = (own + leverages) / 2 + np.hypot((own - leverages) / 2, shared)
        largest[row] = 0
        if largest.max() > 1 - (1 - _MOST_LEVERAGE) / 10:
            return [int(row), int(largest.argmax())]
    return None


def check_products(
    policy: SitePolicy, terms: Sequence[str], matrix: np.ndarray, are_computed: np.ndarray
) -> None:
    """Refuse terms that overlap in few rows, since their cross-product reveals those rows' values.

    Plain columns may overlap in few rows, as in any table of two factors. Only terms that the
    formula computes are checked, since they could have been designed to overlap.
    """
    is_binary = np.asarray(np.isin(matrix, (0, 1)).all(0))
    for j in np.flatnonzero(are_computed).tolist():
        is_used = matrix[:, j] != 0
        # A term's sum is sent too, and so its products on the other rows follow.
        for rows in (is_used, ~is_used) if is_binary[j] else (is_used,):
            counts = np.count_nonzero(matrix[rows], axis=0)
            is_few = (counts > 0) & (counts < policy.least_cell)
            if (is_few & (are_computed | ~is_binary | ~is_binary[j])).any():
                raise policy.too_few(terms[j], "and another term have in common")

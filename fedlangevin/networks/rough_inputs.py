"""Inputs that mislead a mean or a rounding: wild cells, and small changes about a large value."""

import torch
from torch import Tensor

_WILD = 20
"""A cell is wild if it lies so many times its column's usual range outside that range."""
_SORTED_ROWS = 4096
_MOST_ROUNDING, _LEAST_VARYING = 0.2, 0.1


def wild_cells(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return a mask of the wild cells in `[clients, rows, ...]`, and each column's median.

    A column that is mostly one value has none, since its rare values are all that it tells.
    """
    ordered = inputs[:, :: 1 + inputs.shape[1] // _SORTED_ROWS].sort(1).values
    last = ordered.shape[1] - 1
    low, lower, median, upper, high = (
        ordered[:, round(share * last), None] for share in (0.05, 0.25, 0.5, 0.75, 0.95)
    )
    reach = _WILD * (high - low)
    return (upper > lower) & ((inputs < low - reach) | (inputs > high + reach)), median


def blurred_by_bfloat16(inputs: Tensor) -> int | None:
    """Return a column or a channel whose changes bfloat16 would round away, or None."""
    if inputs.ndim < 2 or len(inputs) < 2 or not inputs.is_floating_point():
        return None
    rows = inputs.cpu().double()
    # A sequence has its features last, and an image has its channels first.
    for columns in (rows.flatten(0, -2), rows.movedim(1, -1).flatten(0, -2)):
        varies = (columns != columns.median(0).values).double().mean(0) > _LEAST_VARYING
        errors = (columns - columns.to(torch.bfloat16).double()).std(0)
        if (is_blurred := varies & (errors > _MOST_ROUNDING * columns.std(0))).any():
            return int(is_blurred.nonzero()[0])
    return None

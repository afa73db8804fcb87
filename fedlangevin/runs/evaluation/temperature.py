"""Temperature scaling, by which a baseline's averaged prediction is calibrated."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.networks.chunked_average import ChunkedAverage

_BOUNDS = (-1.0, 3.0)
"""The range of log τ. On a few rows that are all predicted correctly, the best τ would be 0."""
_GRID = np.linspace(*_BOUNDS, 21)

_Loss = Callable[[float, slice], float]
"""Gives the NLL of softmax(log p / τ) on some rows, from log τ and those rows."""


def temperatures(test: ChunkedAverage, validation: ChunkedAverage | None) -> Tensor:
    """Return a calibration temperature for each test row, never fitted on that row.

    It is fitted on the validation split, or else on the other half of the test rows.
    """
    each = torch.ones(len(test.inputs), 1, dtype=torch.float64)
    if validation is not None:
        return each * _fit(_loss_of(validation), slice(None))
    loss = _loss_of(test)
    for half in (0, 1) if len(each) > 1 else ():
        each[half::2] = _fit(loss, slice(1 - half, None, 2))
    return each


def _fit(loss: _Loss, rows: slice) -> float:
    from scipy.optimize import minimize_scalar

    return math.exp(minimize_scalar(loss, bounds=_BOUNDS, args=(rows,), method="bounded").x)


def _loss_of(average: ChunkedAverage) -> _Loss:
    """Return the loss. A set of several chunks is read once, and interpolated between some τ."""
    from scipy.interpolate import CubicSpline

    on_grid = torch.empty(len(average.inputs), len(_GRID), dtype=torch.float64)
    for place, part in average.parts(for_scores=True):
        assert part.targets is not None
        logits, labels = part.averages()["log_probabilities"], part.targets.flatten().long()
        if place == slice(None):
            return _exactly(logits, labels)
        for column, point in zip(on_grid[place].T, _GRID, strict=True):
            column.copy_(F.cross_entropy(logits / math.exp(point), labels, reduction="none"))
    return lambda log_temperature, rows: float(
        CubicSpline(_GRID, on_grid[rows].mean(0).nan_to_num(0, 0))(log_temperature)
    )


def _exactly(logits: Tensor, labels: Tensor) -> _Loss:
    return lambda log_temperature, rows: float(
        F.cross_entropy(logits[rows] / math.exp(log_temperature), labels[rows])
    )

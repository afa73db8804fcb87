"""Telling trained weights from random ones, by their values."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fedlangevin.optim.kronecker_factors import matrix_shape


def looks_trained(weight: Tensor) -> bool:
    """Whether its largest singular value is beyond those of independent random entries.

    Their square lies near (√rows + √columns)² times the variance, with the spread of Tracy and
    Widom's law (Johnstone, 2001).
    """
    weight = weight.double() - weight.mean()
    if min(weight.shape) < 2 or not weight.isfinite().all():
        return False
    roots = [math.sqrt(side) for side in weight.shape]
    spread = sum(roots) * sum(1 / root for root in roots) ** (1 / 3)
    gram = weight @ weight.T if len(weight) < weight.shape[1] else weight.T @ weight
    edge = 1.2 * sum(roots) ** 2 + 4 * spread
    return bool(torch.linalg.eigvalsh(gram)[-1] > edge * weight.square().mean())


def fills_its_bound(weight: Tensor, *bounds: float) -> bool:
    """Whether the largest entry is where a uniform draw within one of these bounds would put it.

    A little training takes some entries past the bound.
    """
    largest = float(weight.abs().max())
    return any(1e-4 ** (1 / weight.numel()) < largest / bound <= 1 + 1e-6 for bound in bounds)


def is_freshly_uniform(weight: Tensor) -> bool:
    """Whether it is uniform within the bound of torch's layers, of He's rule or of Xavier's."""
    fan_in, fan_out = weight[0].numel(), weight.numel() // weight.shape[1]
    rules = 1 / fan_in, 6 / fan_in, 6 / (fan_in + fan_out), 12 / (fan_in + fan_out)
    return fills_its_bound(weight, *map(math.sqrt, rules))


def has_an_initialiser_s_spread(weight: Tensor) -> bool:
    """Whether its entries are as wide as a usual normal start, or narrower than torch's own.

    The usual ones are He's, LeCun's and Xavier's, and the standard normal of an embedding.
    """
    fan_in, fan_out = weight[0].numel(), weight.numel() // weight.shape[1]
    variance, error = float(weight.square().mean()), 3 * math.sqrt(2 / weight.numel())
    usual = 2 / fan_in, 2 / fan_out, 1 / fan_in, 2 / (fan_in + fan_out), 1
    return variance < 1 / (6 * fan_in) or any(abs(variance / one - 1) < error for one in usual)


def has_default_init(shapes: Sequence[Sequence[int]], x: Tensor) -> bool:
    """Whether every matrix is uniform within the bound of torch's layers, or of He's rule."""
    parts = zip(shapes, x.cpu().split(list(map(math.prod, shapes))), strict=True)
    matrices = [(weight, math.prod(shape[1:])) for shape, weight in parts if len(shape) > 1]
    return bool(matrices) and all(
        fills_its_bound(weight, fan_in**-0.5, math.sqrt(6 / fan_in)) for weight, fan_in in matrices
    )


def trained_count(shapes: Sequence[Sequence[int]], x: Tensor) -> int:
    """Count the weights up to the last that `looks_trained`, with its biases and scales.

    A new head comes after them.
    """
    matrices = list(map(matrix_shape, shapes))
    parts = x.cpu().split([rows * columns for rows, columns in matrices])
    first_new = len(shapes)
    for index in reversed(range(len(shapes))):
        if looks_trained(parts[index].view(matrices[index])):
            break
        if len(shapes[index]) > 1 or index == 0:
            first_new = index
    return first_new

"""Distances between distributions of parameters."""

import numpy as np
import torch
from torch import Tensor

HPD_LEVEL = 0.05


def gaussian_w2(mean: Tensor, covariance: Tensor, other_mean: Tensor, other: Tensor) -> float:
    """The Wasserstein-2 distance between two Gaussians."""
    root = _square_root(other)
    bures = (covariance + other - 2 * _square_root(root @ covariance @ root)).trace()
    return float(((mean - other_mean).square().sum() + bures.clamp(min=0)).sqrt())


def _square_root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T


def empirical_w2(draws: Tensor, others: Tensor) -> float:
    """The Wasserstein-2 distance between two sets of points `[n, d]`, by exact transport."""
    import ot

    cost = torch.cdist(draws.double(), others.double()).square().numpy()
    return float(np.sqrt(ot.emd2([], [], cost, numItermax=10_000_000)))


def hpd_threshold(potentials: Tensor) -> float:
    """η: the region U ≤ η is the one of highest density that holds 95% of the draws."""
    return float(np.quantile(potentials.double().numpy(), 1 - HPD_LEVEL))

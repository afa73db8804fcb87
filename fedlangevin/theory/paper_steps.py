"""The step sizes of the paper's convex experiments, as values of h."""

import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients
from fedlangevin.federation import World
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.theory.quadrature import with_intercept


def gaussian_step(potential: GaussianPotential, p_c: float) -> float:
    """p_c·h̄, with h̄ = 2/(λ_min + λ_max of Σ*⁻¹). The paper takes a fraction of it."""
    return p_c * _fastest_step(potential.precisions.sum(0))


def logistic_step(clients: Clients, world: World) -> float:
    """γ/b, with γ = 2/(λ_min + λ_max of ZᵀZ)."""
    design = with_intercept(clients.examples.inputs)
    return _fastest_step(world.sum(design.T @ design)) / len(clients.sizes)


def _fastest_step(curvature: Tensor) -> float:
    values = torch.linalg.eigvalsh(curvature)
    return 2 / float(values[0] + values[-1])

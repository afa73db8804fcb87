"""The step sizes of the paper's convex experiments, as values of h."""

import torch
from torch import Tensor

from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.theory.quadrature import with_intercept
from fedlangevin.transports.base import Transport
from fedlangevin.transports.site import Site, on_clients


def gaussian_step(clients: Transport, p_c: float) -> float:
    """p_c·h̄, with h̄ = 2/(λ_min + λ_max of Σ*⁻¹). The paper takes a fraction of it."""
    return p_c * _fastest_step(clients.sum(curvature_matrix)[0, 0])


def logistic_step(clients: Transport) -> float:
    """γ/b, with γ = 2/(λ_min + λ_max of ZᵀZ)."""
    return _fastest_step(clients.sum(curvature_matrix)[0, 0]) / clients.clients


@on_clients
def curvature_matrix(site: Site) -> Tensor:
    potential = site.potential
    if isinstance(potential, GaussianPotential):
        return potential.precisions[None, potential.local.start : potential.local.stop]
    design = with_intercept(potential.data()[0])
    return (design.T @ design)[None, None]


def _fastest_step(curvature: Tensor) -> float:
    values = torch.linalg.eigvalsh(curvature)
    return 2 / float(values[0] + values[-1])

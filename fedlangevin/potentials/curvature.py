"""The largest curvature of the clients' potentials, by power iteration."""

import torch
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.federation import ALONE, World
from fedlangevin.potentials.base import Potential
from fedlangevin.randomness import Stream, derive

_ITERATIONS = 20
_BATCH_RANGE = (32, 256)
_DISTANCE = 0.01


def largest_curvature(
    potential: Potential, x: Tensor, batch_size: int, seed: int, world: World = ALONE
) -> float:
    """max_i ‖∇²U^i(x)‖ over the chains of x, each U^i estimated on one fixed batch.

    Hessian-vector products are differences of gradients, so every engine and layer has them.
    """
    size = min(max(batch_size, _BATCH_RANGE[0]), _BATCH_RANGE[1])
    batch = potential.batches(derive(seed, "curvature"), len(x), size)(0)
    at_x = potential.gradient(x, batch)
    vector = Stream(seed, "curvature", potential.clients, potential.local).normal_like(0, x)
    for _ in range(_ITERATIONS):
        direction = torch.nn.functional.normalize(vector, dim=2)
        vector = (potential.gradient(x + _DISTANCE * direction, batch) - at_x) / _DISTANCE
    # The Rayleigh quotient, rather than the norm, ignores the jumps at a ReLU's kinks.
    own = (vector * direction).sum(2).abs().amax(0).cpu().double()
    curvatures = own.new_zeros(potential.clients)
    curvatures[potential.local.start : potential.local.stop] = own
    largest = float(world.sum(curvatures).max())
    if not 0 < largest < float("inf"):
        raise InputError(
            f"The curvature at the start is {largest}, so no step can be chosen automatically. "
            "Check the model's outputs, or give sampler.step_size as a number."
        )
    return largest

"""The largest curvature of the clients' potentials, by power iteration."""

from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.federation.sums import Added, total
from fedlangevin.federation.tasks import EACH, FACTS, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.randomness import Stream, derive
from fedlangevin.samplers.runtime.plan import Plan

_ITERATIONS = 20
_POWER = 4
_BATCH_RANGE = (32, 256)
_DISTANCE = 0.01
_ABOVE_ROUNDING = 1e-4


def largest_curvature(
    clients: Transport, plan: Plan, x: Tensor, batch_size: int, training: bool = False
) -> float:
    """Return max_i ‖∇²U^i(x)‖ over the chains of x, each U^i estimated on one fixed batch."""
    size = min(max(batch_size, _BATCH_RANGE[0]), _BATCH_RANGE[1])
    if clients.site.is_masked:
        # Masks hide each site's value, so bound the largest by a sum of powers.
        powers = total(clients.collect(curvature_powers, plan, x, size, training))
        largest = float(powers.max()) ** (1 / _POWER)
    else:
        largest = float(clients.gather(curvatures, plan, x, size, training).max())
    if not 0 < largest < float("inf"):
        raise InputError(
            f"The curvature at the start is {largest}, so no step can be chosen automatically. "
            "Check the model's outputs, or give "
            "sampler.step_size and warm_start.learning_rate as numbers."
        )
    return largest


@task(EACH, "The largest curvature", when="For an automatic step", may_be_nan=True)
def curvatures(site: Site, plan: Plan, x: Tensor, size: int, training: bool) -> Tensor:
    potential = plan.sampled(site.potential)
    potential = potential.for_training() if training else potential
    batch = potential.batches(derive(plan.seed, "curvature"), len(x), size)(0)
    vector = Stream(plan.seed, "curvature", potential.clients, potential.local).normal_like(0, x)
    with potential.unrounded():
        at_x = potential.gradient(x, batch)
        product, direction = power_iteration(potential, x, batch, at_x, vector, _ITERATIONS)
    # The Rayleigh quotient, rather than the norm, ignores the jumps at a ReLU's kinks.
    return (product * direction).sum(2, keepdim=True).abs()


@task(FACTS, "Its share of a sum of the curvatures' fourth powers", when="For an automatic step")
def curvature_powers(site: Site, plan: Plan, x: Tensor, size: int, training: bool) -> Added:
    powers = curvatures(site, plan, x, size, training).cpu().double() ** _POWER
    return Added(powers.sum(1).numpy())


def power_iteration(
    potential: Potential,
    x: Tensor,
    batch: Batch,
    at_x: Tensor,
    vector: Tensor,
    steps: int,
    root: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Return R·∇²U^i·R times a unit vector near its top eigenvector, and that vector.

    R is `root`. Hessian-vector products are differences of gradients, so every engine and layer has
    them.
    """
    distance = (_ABOVE_ROUNDING * _norm(x)).clamp(min=_DISTANCE)
    for _ in range(steps):
        direction = vector / _norm(vector)
        change = potential.gradient(x + distance * root * direction, batch) - at_x
        product = change * root / distance
        # Beside a huge gradient the change is lost in rounding: go further, the same way.
        is_lost = _norm(change) <= _ABOVE_ROUNDING * _norm(at_x)
        vector, distance = direction.where(is_lost, product), distance * (1 + 9 * is_lost)
    return product, direction


def _norm(vectors: Tensor) -> Tensor:
    return vectors.norm(dim=2, keepdim=True)

"""Each layer's kinetic temperature: the mean of V²(1+β)/(2hP) over the averaged chain's layer.

It is T where the step is small and the batches' noise adds no heat. V stays on the clients, so they
send sums of it under random signs, at most 64 a layer, whose squares have the right mean.
"""

from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.federation.tasks import SUM, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.samplers.runtime.base import LangevinSampler
from fedlangevin.samplers.runtime.momentum_state import MomentumClientState, MomentumServerState
from fedlangevin.samplers.runtime.plan import Plan

_BUCKETS = 64


def measure(state: MomentumServerState, clients: Transport, plan: Plan, k: int) -> None:
    """Measure the kinetic temperatures if that is due: about once a draw, after burn-in."""
    if k - plan.length.burn_in < state.kinetic_count * max(plan.length.thinning, 10):
        return
    with clients.charging(clients.monitoring):
        means = clients.mean(sketch_velocity, k)[:, 0]
    sizes = list(plan.layers.values())
    buckets = means[:, :-1].square().mean(0).split([min(size, _BUCKETS) for size in sizes])
    state.kinetic_sum = state.kinetic_sum + torch.stack(
        [b.sum() / n for b, n in zip(buckets, sizes, strict=True)]
    )
    state.kinetic_count += 1
    state.clipped_share = means[:, -1].mean() / (k + 1 - plan.length.burn_in)


def temperatures(state: MomentumServerState, plan: Plan) -> dict[str, float]:
    if not state.kinetic_count:
        return {}
    values = (state.kinetic_sum / state.kinetic_count).tolist()
    return {f"kinetic_temperature_{n}": v for n, v in zip(plan.layers, values, strict=True)}


@task(SUM, "A random projection of the momentum", when="FedSGHMC, after burn-in")
def sketch_velocity(site: Site, k: int) -> Tensor:
    """Return each layer's sums of V under random signs, and then the count of clipped kicks."""
    state, sampler = as_kind(MomentumClientState, site.state), cast(LangevinSampler, site.sampler)
    beta = state.optimizer.param_groups[0]["momentum"]
    unit = (2 * sampler.step_size_at(k) / (1 + beta) * state.preconditioner).rsqrt()
    signs = sampler.shared("signs").normal_like(k, state.x[:1]).sign_()
    parts = (state.optimizer.velocity(state.x) * (unit * signs)).split(
        list(sampler.plan.layers.values()), 2
    )
    sums = [
        part
        if part.shape[2] <= _BUCKETS
        else F.pad(part, (0, -part.shape[2] % _BUCKETS)).unflatten(2, (-1, _BUCKETS)).sum(2)
        for part in parts
    ]
    clipped = torch.zeros_like(state.x[..., :1]) if state.clipped is None else state.clipped
    return torch.cat([*sums, clipped.to(state.x)], 2)

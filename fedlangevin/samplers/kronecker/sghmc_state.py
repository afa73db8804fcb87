"""The states of a server that steps the point, and of clients that follow its moves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.optim import KroneckerLangevin
from fedlangevin.potentials.base import FlatPrior
from fedlangevin.samplers.kronecker.state import KroneckerClientState, KroneckerServerState
from fedlangevin.samplers.runtime.plan import Plan


@dataclass(kw_only=True)
class SGHMCClientState(KroneckerClientState):
    last_move: Tensor
    unsent: Tensor | None
    """What rounding has left out of each client's gradients. It goes with the next."""

    @property
    def draw(self) -> Tensor:
        return self.weights(self.point - self.last_move / 2)


@dataclass(kw_only=True)
class SGHMCServerState(KroneckerServerState):
    optimizer: KroneckerLangevin
    rates: Tensor | float = 0.0
    """Each chain's rate, before the schedule."""
    kinetic_sum: Tensor
    kinetic_count: int = 0

    def through_statistics(self, gradient: Tensor, prior: FlatPrior) -> Tensor:
        """Return what the clients' gradient lacks, since they hold the statistics fixed."""
        assert self.virtual_batch is not None
        lacking = self.virtual_batch.through(gradient - prior.gradient(self.announced))
        return lacking if self.units is None else self.units.gradient(lacking)

    def kinetic_temperatures(self, plan: Plan) -> dict[str, float]:
        """Return each layer's kinetic temperature, as a mean over the draws so far."""
        if not self.kinetic_count:
            return {}
        sizes = torch.tensor(list(map(math.prod, plan.shapes.values())) or [plan.dimension])
        energies, found, first = self.kinetic_sum.cpu() * sizes / self.kinetic_count, {}, 0
        for layer, size in plan.layers.items():
            within = (sizes.cumsum(0) > first) & (sizes.cumsum(0) <= first + size)
            found[f"kinetic_temperature_{layer}"] = float(energies[within].sum()) / size
            first += size
        return found

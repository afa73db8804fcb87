"""Langevin dynamics with the exact gradient."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim import Langevin
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.base import LangevinSampler
from fedlangevin.samplers.runtime.federated import CentralChain, ClientState, FederatedSampler


@dataclass(kw_only=True, eq=False)
class CentralLangevin(FederatedSampler[CentralChain], LangevinSampler):
    """The base of the samplers in which the server takes every step, one round each.

    x ← x − h Σ_i (client i's reply to x) + √(2hT) Z.
    """

    def server_start(self, x: Tensor) -> CentralChain:
        x = x.clone()
        optimizer = Langevin([x], self.h, self.temperature)
        return CentralChain(statistics=self.plan.statistics, x=x, optimizer=optimizer)

    def server_step(self, state: CentralChain, k: int, gradient: Tensor) -> Tensor:
        self.move(state, k, gradient, self.shared("noise").normal_like(k, state.x))
        return state.x


@dataclass(kw_only=True, eq=False)
class LSD(CentralLangevin):
    """Langevin dynamics at the server, with every client's exact gradient.

    x ← x − h Σ_i ∇U^i(x) + √(2hT) Z, one round a step. Targets exp(−U/T) as h goes to 0.
    """

    copies_per_client, stores_each_client = 2, False

    @task(SUM, "The gradient on all its data")
    def client_update(self, state: ClientState, potential: Potential, x: Tensor) -> Tensor:
        return potential.full_gradient(x)

    def server_update(self, state: CentralChain, clients: Transport, steps: range) -> Tensor:
        return self.server_step(state, steps[-1], clients.sum(self.client_update, state.x))

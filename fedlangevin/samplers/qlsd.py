"""Quantised Langevin stochastic dynamics (Vono et al., 2022)."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import COUNT, setting
from fedlangevin.federation.messages import Quantised
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.lsd import CentralLangevin
from fedlangevin.samplers.runtime.base import MiniBatched
from fedlangevin.samplers.runtime.federated import CentralChain, ClientState


@dataclass(kw_only=True, eq=False)
class QLSD(CentralLangevin, MiniBatched):
    """Langevin dynamics at the server, on clients' gradients rounded by Q_s (Vono et al., 2022).

    x ← x − h Σ_i Q_s(ĝ^i(x)) + √(2hT) Z, with s = `levels`. Targets exp(−U/T) as h goes to 0.
    """

    levels: int = setting(15, COUNT, "The levels to which each number of a reply is rounded (s)")

    copies_per_client = 5

    def client_start(self, potential: Potential, x: Tensor) -> ClientState:
        return ClientState(batches=self.batches_of(potential))

    @task(SUM, "The gradient on a batch, rounded")
    def client_update(
        self, state: ClientState, potential: Potential, x: Tensor, k: int
    ) -> Quantised:
        gradient, state.loss = potential.estimate(x, state.batches(k))
        return self.quantised(gradient, k)

    def server_update(self, state: CentralChain, clients: Transport, steps: range) -> Tensor:
        k = steps[-1]
        return self.server_step(state, k, clients.sum(self.client_update, state.x, k))

    def cost(self) -> Cost:
        down, up = self.plan.vectors(1), self.plan.vectors(1, (2 * self.levels).bit_length())
        return self.length.iterations * (Cost(1) + down + up)

    def quantised(self, v: Tensor, k: int) -> Quantised:
        """Return Q_s(v) = ‖v‖/s · (s·v/‖v‖ rounded up or down at random, without bias)."""
        unit = v.norm(dim=2, keepdim=True).clamp_(min=1e-30) / self.levels
        rounded = self.private("rounding").uniform_like(k, v).addcdiv_(v, unit).floor_()
        return Quantised(rounded.clamp_(-self.levels, self.levels).mul_(unit), self.levels, unit)

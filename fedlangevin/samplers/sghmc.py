"""Stochastic gradient Hamiltonian Monte Carlo (Chen, Fox and Guestrin, 2014)."""

from dataclasses import dataclass

from fedlangevin.federation.transport import Transport
from fedlangevin.samplers.runtime.momentum import MomentumSampler
from fedlangevin.samplers.runtime.momentum_state import MomentumServerState


@dataclass(kw_only=True, eq=False)
class SGHMC(MomentumSampler):
    """Stochastic gradient Hamiltonian Monte Carlo, as a pooled baseline (Chen et al., 2014).

    v ← βv − h P ĝ(x) + √(2(1−β) h T P) Z;  x ← x + v, on the pooled data.

    Targets exp(−U/T) as h goes to 0. It tunes itself as `FedSGHMC` does.
    """

    pools_data = True
    scales_out = False

    def server_average(self, state: MomentumServerState, clients: Transport, k: int) -> None:
        state.centre = clients.mean(self.client_position)

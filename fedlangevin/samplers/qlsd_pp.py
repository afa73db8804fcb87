"""QLSD with control variates and memory (Vono et al., 2022)."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fedlangevin.config.settings import AUTO, COUNT, setting
from fedlangevin.federation.messages import Quantised
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential, batch_share
from fedlangevin.randomness import derive
from fedlangevin.samplers.qlsd import QLSD
from fedlangevin.samplers.runtime.federated import CentralChain, ClientState


@dataclass(kw_only=True)
class QLSDClientState(ClientState):
    eta: Tensor
    zeta: Tensor
    at_zeta: Tensor
    """Each client's full gradient at the control point, ∇U^i(ζ)."""


@dataclass(kw_only=True)
class QLSDServerState(CentralChain):
    eta_sum: Tensor


@dataclass(kw_only=True, eq=False)
class QLSDPlusPlus(QLSD):
    """QLSD with control variates and a memory of past replies (Vono et al., 2022).

        Δ^i = Q_s(ĝ^i(x) − ĝ^i(ζ) + ∇U^i(ζ) − η^i);  x ← x − h Σ_i (η^i + Δ^i) + √(2hT) Z.

    Then η^i ← η^i + aΔ^i, with a = 1/(1 + min(d/s², √d/s)), and ζ ← x every `refresh_every`
    iterations. Targets exp(−U/T) as h goes to 0. The server follows Σ_i η^i from the messages,
    and the clients have x, so neither η nor ζ costs a message.
    """

    refresh_every: int | str = setting(
        "auto", COUNT | AUTO, "Iterations between control points; `auto` is an epoch"
    )

    copies_per_client = 7

    def client_start(self, potential: Potential, x: Tensor) -> QLSDClientState:
        eta, at_zeta = (torch.zeros_like(self.on_every_client(x)) for _ in range(2))
        return QLSDClientState(batches=self.batches_of(potential), eta=eta, zeta=x, at_zeta=at_zeta)

    @task(SUM, "The gradient on a batch, rounded")
    def client_update(
        self, state: ClientState, potential: Potential, x: Tensor, k: int
    ) -> Quantised:
        assert isinstance(state, QLSDClientState)
        delta = self.quantised(self.innovation(state, potential, x, k), k)
        state.eta.add_(delta.values, alpha=self.memory_rate(x))
        return delta

    def innovation(self, state: QLSDClientState, potential: Potential, x: Tensor, k: int) -> Tensor:
        """Return ĝ^i(x) − ĝ^i(ζ) + ∇U^i(ζ) − η^i, after setting ζ to x if that is due."""
        if k % self.period == 0:
            state.zeta = x.clone()
            state.at_zeta = potential.full_gradient(x, derive(self.seed, "refresh", k))
        batch = state.batches(k)
        at_x, state.loss = potential.estimate(x, batch)
        return at_x - potential.gradient(state.zeta, batch) + state.at_zeta - state.eta

    def server_start(self, x: Tensor) -> QLSDServerState:
        return QLSDServerState(**vars(super().server_start(x)), eta_sum=torch.zeros_like(x))

    def server_update(self, state: CentralChain, clients: Transport, steps: range) -> Tensor:
        assert isinstance(state, QLSDServerState)
        delta_sum = clients.sum(self.client_update, state.x, steps[-1])
        gradient = state.eta_sum + delta_sum
        state.eta_sum.add_(delta_sum, alpha=self.memory_rate(state.x))
        return self.server_step(state, steps[-1], gradient)

    def passes(self) -> float:
        return 2 * super().passes() + math.ceil(self.length.iterations / self.period)

    def memory_rate(self, x: Tensor) -> float:
        d, s = x.shape[2], self.levels
        return 1 / (1 + min(d / s**2, math.sqrt(d) / s))

    @cached_property
    def period(self) -> int:
        epoch = round(1 / batch_share(self.plan.sizes, self.batch_size))
        return epoch if self.refresh_every == "auto" else int(self.refresh_every)

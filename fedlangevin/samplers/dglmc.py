"""Distributed Gibbs sampling with local Langevin steps (Plassier et al., 2021)."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from fedlangevin.config.settings import AUTO, POSITIVE, setting
from fedlangevin.federation.tasks import task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim import Langevin
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.base import LangevinSampler, MiniBatched
from fedlangevin.samplers.runtime.federated import LocalChains, Periodic, ServerState


@dataclass(kw_only=True)
class TetheredChains(LocalChains):
    """The clients' state: `x` is each client's z^i, and `theta` the server's θ."""

    theta: Tensor


@dataclass(kw_only=True, eq=False)
class DGLMC(Periodic, MiniBatched, LangevinSampler):
    """Distributed Gibbs sampling with local Langevin steps (Plassier et al., 2021).

    z^i ← z^i − γ (ĝ^i(z^i) + (z^i − θ)/ρ) + √(2γT) Z^i, with γ = b·h.

    Every `local_steps` iterations the server draws θ ~ N(mean_i z^i, (Tρ/b) I). As γ goes to 0, θ
    targets the product of the clients' densities, each smoothed by N(0, Tρ I).
    """

    rho: float | str = setting(
        "auto",
        POSITIVE | AUTO,
        "The variance (ρ) of a client about the server; `auto` is `local_steps`·γ",
    )

    copies_per_client = 5

    def client_start(self, potential: Potential, x: Tensor) -> TetheredChains:
        z, batches = self.on_every_client(x), self.batches_of(potential)
        optimizer = Langevin([z], self.plan.clients * self.h, self.temperature)
        return TetheredChains(x=z, theta=x, optimizer=optimizer, batches=batches)

    @task()
    def client_update(self, state: TetheredChains, potential: Potential, steps: range) -> None:
        for k in steps:
            gradient, state.loss = potential.estimate(state.x, state.batches(k))
            gradient.add_(state.x - state.theta, alpha=1 / self.tolerance)
            self.move(state, k, gradient, self.private("noise").normal_like(k, state.x))

    @task()
    def client_tether(self, state: TetheredChains, potential: Potential, theta: Tensor) -> None:
        self.note_drift(state, theta)
        state.theta = theta

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        clients.tell(self.client_update, steps)
        if not self.is_round(steps[-1]):
            return None
        mean = clients.mean(self.client_position)
        spread = math.sqrt(self.temperature * self.tolerance / self.plan.clients)
        theta = mean + spread * self.shared("noise").normal_like(steps[-1], mean)
        clients.tell(self.client_tether, theta)
        return theta

    @cached_property
    def tolerance(self) -> float:
        """The variance ρ of a client about the server."""
        return (
            self.local_steps * (self.plan.clients * self.h)
            if self.rho == "auto"
            else float(self.rho)
        )

    def summary(self) -> dict[str, float]:
        return {"rho": self.tolerance}

"""Federated averaging Langevin dynamics (Deng et al., 2021; Plassier et al., 2023)."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from fedlangevin.optim import Langevin
from fedlangevin.potentials.base import Estimate, Potential
from fedlangevin.potentials.batches import Batch
from fedlangevin.samplers.base import LangevinSampler, MiniBatched
from fedlangevin.samplers.federated import FederatedSampler, LocalChains, ServerState
from fedlangevin.settings import PROBABILITY, SHARE, one_of, setting
from fedlangevin.transports.base import Transport


@dataclass(kw_only=True, eq=False)
class FALD(FederatedSampler, MiniBatched, LangevinSampler):
    """X^i ← X^i − γ ĝ^i(X^i) + √(2γT) (√(τ/b) Z + √(1−τ) Z^i), with γ = b·h.

    Then, with probability p_c, X^i ← mean_j X^j. That mean targets exp(−U/T), with a bias that
    grows with γ/p_c and with the differences between clients.
    """

    p_c: float = setting(0.05, PROBABILITY, "The probability of a round")
    tau: float = setting(1.0, SHARE, "The share of the noise that clients have in common")
    schedule: str = setting(
        "random", one_of("random", "periodic"), "`periodic` has a round every round(1/p_c) steps"
    )

    copies_per_client = 4

    def client_start(self, potential: Potential, x: Tensor) -> LocalChains:
        x = self.on_every_client(x)
        optimizer = Langevin([x], self.plan.clients * self.h, self.temperature)
        return LocalChains(x=x, optimizer=optimizer, batches=self.batches_of(potential))

    def client_update(self, state: LocalChains, potential: Potential, steps: range) -> None:
        for k in steps:
            gradient, state.loss = self.local_gradient(state, potential, state.batches(k))
            self.move(state, k, gradient, self.local_noise(k, state.x))

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        clients.tell(self.client_update, steps)
        if not self.is_round(steps[-1]):
            return None
        average = clients.mean(self.client_position)
        clients.tell(self.client_restart, average)
        return average

    def local_gradient(self, state: Any, potential: Potential, batch: Batch) -> Estimate:
        return potential.estimate(state.x, batch)

    def local_noise(self, k: int, x: Tensor) -> Tensor:
        if self.tau == 0:
            return self.private("noise").normal_like(k, x)
        shared = (
            self.shared("noise").normal_like(k, x).mul_(math.sqrt(self.tau / self.plan.clients))
        )
        if self.tau == 1:
            return shared
        return self.private("noise").normal_like(k, x).mul_(math.sqrt(1 - self.tau)).add_(shared)

    def is_round(self, iteration: int) -> bool:
        if self.schedule == "periodic":
            return (iteration + 1) % round(1 / self.p_c) == 0
        return self.shared("rounds").coin(iteration, self.p_c)

    def round_rate(self) -> float:
        return self.p_c

"""Federated averaging Langevin dynamics (Deng et al., 2021; Plassier et al., 2023)."""

import math
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.potentials.batches import Batch
from fedlangevin.samplers.base import LangevinSampler


@dataclass(kw_only=True, eq=False)
class FALD(LangevinSampler):
    """X^i ← X^i − γ ĝ^i(X^i) + √(2γT) (√(τ/b) Z + √(1−τ) Z^i), with γ = b·h.

    Then, with probability p_c, X^i ← mean_j X^j. That mean targets exp(−U/T), with a bias that
    grows with γ/p_c and with the differences between clients.
    """

    p_c: float = 0.05
    tau: float = 1.0
    schedule: str = "random"
    batch_size: int = 8

    scales_out = True
    copies_per_client = 4

    def setup(self) -> None:
        self.x = self.on_every_client(self.x)
        self.optimizer = self.langevin(self.potential.clients * self.h, self.noise)
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)

    def step(self) -> None:
        self.descend(self.gradient(self.batches(self.iteration)))
        if self.is_round(self.iteration):
            self.x.copy_(self.federation.average(self.x))

    def gradient(self, batch: Batch) -> Tensor:
        return self.potential.gradient(self.x, batch)

    def noise(self, x: Tensor) -> Tensor:
        if self.tau == 0:
            return self.private_noise(x)
        shared = self.shared_noise(x).mul_(math.sqrt(self.tau / self.potential.clients))
        if self.tau == 1:
            return shared
        return self.private_noise(x).mul_(math.sqrt(1 - self.tau)).add_(shared)

    def is_round(self, iteration: int) -> bool:
        if self.schedule == "periodic":
            return (iteration + 1) % round(1 / self.p_c) == 0
        return self.shared("rounds").coin(iteration, self.p_c)

    def round_rate(self) -> float:
        return self.p_c

"""Distributed Gibbs sampling with local Langevin steps (Plassier et al., 2021)."""

import math
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.samplers.base import LangevinSampler


@dataclass(kw_only=True, eq=False)
class DGLMC(LangevinSampler):
    """z^i ← z^i − γ (ĝ^i(z^i) + (z^i − θ)/ρ) + √(2γT) Z^i, with γ = b·h.

    Every `local_steps` iterations the server draws θ ~ N(mean_i z^i, (Tρ/b) I). As γ goes to 0, θ
    targets the product of the clients' densities, each smoothed by N(0, Tρ I). With `rho=auto`,
    ρ = `local_steps`·γ, the time that a client has between rounds.
    """

    rho: float | str = "auto"
    local_steps: int = 20
    batch_size: int = 8

    copies_per_client = 5

    def setup(self) -> None:
        gamma = self.potential.clients * self.h
        self.tolerance = self.local_steps * gamma if self.rho == "auto" else float(self.rho)
        self.theta, self.x = self.x, self.on_every_client(self.x)
        self.optimizer = self.langevin(gamma, self.private_noise)
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)

    def step(self) -> None:
        gradient = self.potential.gradient(self.x, self.batches(self.iteration))
        self.descend(gradient.add_(self.x - self.theta, alpha=1 / self.tolerance))
        if self.is_round(self.iteration):
            spread = math.sqrt(self.temperature * self.tolerance / self.potential.clients)
            self.theta = self.federation.average(self.x) + spread * self.shared_noise(self.theta)

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0

    def round_rate(self) -> float:
        return 1 / self.local_steps

    def server_point(self) -> Tensor:
        return self.theta

    def summary(self) -> dict[str, float]:
        return {"rho": self.tolerance}

"""Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.samplers.base import Sampler

_TARGET_ACCEPTANCE = 0.8


@dataclass(kw_only=True, eq=False)
class HMC(Sampler):
    """p ~ N(0, T·I); leapfrog on H = U(x) + ‖p‖²/2; accept with probability min(1, exp(−ΔH/T)).

    Targets exp(−U/T) exactly. The number of leapfrog steps is uniform from 1 to twice
    `leapfrog_steps` less one. Their size starts at √(2h), and each chain adapts its own during
    burn-in only. Every gradient and every value of U is a round.
    """

    temperature: float = 1.0
    leapfrog_steps: int = 10

    copies_per_client = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.temperature == 0:
            raise InputError("HMC cannot run at sampler.temperature=0: give a number above 0.")

    def setup(self) -> None:
        self.epsilon = self.x.new_full((self.chains, 1, 1), math.sqrt(2 * self.h))
        self.accepted = self.x.new_zeros(())

    def prepare(self) -> None:
        self.u, self.g = self.value(self.x), self.gradient(self.x)

    def step(self) -> None:
        momentum = self.shared("momentum").normal_like(self.iteration, self.x)
        momentum *= math.sqrt(self.temperature)
        x, p, g = self.leapfrog(self.x, momentum, self.g)
        u = self.value(x)
        kinetic_gain = ((p - momentum) * (p + momentum)).sum(2, keepdim=True) / 2
        log_ratio = -(u - self.u + kinetic_gain) / self.temperature
        probability = log_ratio.nan_to_num(nan=-math.inf).clamp(max=0).exp().to(x.dtype)
        accept = self.shared("metropolis").uniform_like(self.iteration, probability) < probability
        self.x = x.where(accept, self.x)
        self.u, self.g = u.where(accept, self.u), g.where(accept, self.g)
        if self.iteration < self.length.burn_in:
            self.epsilon *= ((probability - _TARGET_ACCEPTANCE) / (1 + self.iteration) ** 0.5).exp()
        else:
            self.accepted += probability.mean()

    def leapfrog(self, x: Tensor, p: Tensor, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        jitter = self.shared("length").uniform(self.iteration).item()
        for _ in range(1 + int(jitter * (2 * self.leapfrog_steps - 1))):
            p = p - self.epsilon / 2 * g
            x = x + self.epsilon * p
            g = self.gradient(x)
            p = p - self.epsilon / 2 * g
        return x, p, g

    def gradient(self, x: Tensor) -> Tensor:
        return self.federation.sum(self.potential.full_gradient(x))

    def value(self, x: Tensor) -> Tensor:
        return self.federation.sum(self.potential.value(x))

    def current_step_size(self) -> float:
        return float(torch.mean(self.epsilon.square() / 2))

    def summary(self) -> dict[str, float]:
        return {"acceptance": float(self.accepted) / max(1, self.iteration - self.length.burn_in)}

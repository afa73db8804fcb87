"""QLSD with control variates and memory (Vono et al., 2022)."""

import math
from dataclasses import dataclass

import torch

from fedlangevin.randomness import derive
from fedlangevin.samplers.qlsd import QLSD


@dataclass(kw_only=True, eq=False)
class QLSDPlusPlus(QLSD):
    """Δ^i = Q_s(ĝ^i(x) − ĝ^i(ζ) + ∇U^i(ζ) − η^i);  x ← x − h Σ_i (η^i + Δ^i) + √(2hT) Z.

    Then η^i ← η^i + aΔ^i, with a = 1/(1 + min(d/s², √d/s)), and ζ ← x every `refresh_every`
    iterations. Targets exp(−U/T) as h goes to 0. The server follows Σ_i η^i from the messages,
    and the clients have x, so neither η nor ζ costs a message.
    """

    refresh_every: int | str = "auto"

    copies_per_client = 7

    def setup(self) -> None:
        super().setup()
        d, s = self.potential.dimension, self.levels
        self.a = 1 / (1 + min(d / s**2, math.sqrt(d) / s))
        self.eta = torch.zeros_like(self.on_every_client(self.x))
        self.eta_sum = torch.zeros_like(self.x)
        epoch = round(1 / self.potential.batch_share(self.batch_size))
        self.period = epoch if self.refresh_every == "auto" else int(self.refresh_every)

    def step(self) -> None:
        if self.iteration % self.period == 0:
            self.zeta = self.x.clone()
            key = derive(self.seed, "refresh", self.iteration)
            self.at_zeta = self.potential.full_gradient(self.zeta, key)
        batch = self.batches(self.iteration)
        change = self.potential.gradient(self.x, batch) - self.potential.gradient(self.zeta, batch)
        delta = self.quantise(change + self.at_zeta - self.eta)
        delta_sum = self.federation.sum(delta, self.bits)
        self.descend(self.eta_sum + delta_sum)
        self.eta.add_(delta, alpha=self.a)
        self.eta_sum.add_(delta_sum, alpha=self.a)

"""Langevin dynamics with the exact gradient."""

from dataclasses import dataclass

from fedlangevin.samplers.base import LangevinSampler


@dataclass(kw_only=True, eq=False)
class LSD(LangevinSampler):
    """x ← x − h Σ_i ∇U^i(x) + √(2hT) Z, one round a step. Targets exp(−U/T) as h goes to 0."""

    copies_per_client = 2

    def setup(self) -> None:
        self.optimizer = self.langevin(self.h)

    def step(self) -> None:
        self.descend(self.federation.sum(self.potential.full_gradient(self.x)))

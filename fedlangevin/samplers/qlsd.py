"""Quantised Langevin stochastic dynamics (Vono et al., 2022)."""

import math
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.samplers.base import LangevinSampler


@dataclass(kw_only=True, eq=False)
class QLSD(LangevinSampler):
    """x ← x − h Σ_i Q_s(ĝ^i(x)) + √(2hT) Z, with s = `levels`. Targets exp(−U/T) as h goes to 0.

    A message is one float for the norm, and ⌈log₂(2s + 1)⌉ bits for each signed level.
    """

    levels: int = 15
    batch_size: int = 8

    copies_per_client = 5

    def setup(self) -> None:
        self.optimizer = self.langevin(self.h)
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)
        level_bits = math.ceil(math.log2(2 * self.levels + 1))
        self.bits = 8 * self.x.element_size() + self.potential.dimension * level_bits

    def step(self) -> None:
        gradients = self.potential.gradient(self.x, self.batches(self.iteration))
        self.descend(self.federation.sum(self.quantise(gradients), self.bits))

    def quantise(self, v: Tensor) -> Tensor:
        """Q_s(v) = ‖v‖/s · (s·v/‖v‖ rounded up or down at random, without bias)."""
        unit = v.norm(dim=2, keepdim=True).clamp_(min=1e-30) / self.levels
        uniform = self.private("rounding").uniform_like(self.iteration, v)
        return uniform.addcdiv_(v, unit).floor_().clamp_(-self.levels, self.levels).mul_(unit)

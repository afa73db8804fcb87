"""Optimisers in a sampler's shape: the baseline without a posterior, and the warm starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.federation import Federation
from fedlangevin.samplers.base import Sampler


@dataclass(kw_only=True, eq=False)
class SGD(Sampler):
    """v ← μv + ĝ(x);  x ← x − h_k v, on the pooled data, where h_k follows one cycle up to h.

    Targets a mode of U. The last point is the only draw, so several chains are a deep ensemble.
    Batch normalisation uses each batch's statistics, and the data's are estimated at the end.
    """

    momentum: float = 0.9
    batch_size: int = 128

    pools_data = True
    can_lengthen = False

    def setup(self) -> None:
        self.target, self.potential = self.potential, self.potential.for_training()
        self.x = self.on_every_client(self.x)
        peak = self.potential.clients * self.h
        self.optimizer = torch.optim.SGD([self.x], peak, self.momentum)
        self.cycle = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, peak, total_steps=self.length.iterations, cycle_momentum=False
        )
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)

    def step(self) -> None:
        self.descend(self.potential.gradient(self.x, self.batches(self.iteration)))
        self.communicate()
        if self.iteration + 1 < self.length.iterations:
            self.cycle.last_epoch = self.iteration  # A resumed run has a new scheduler.
            self.cycle.step()
        else:
            federation = Federation(1) if self.pools_data else self.federation
            self.statistics = self.target.estimate_statistics(self.x, federation, self.seed)

    def communicate(self) -> None:
        """Pooled data needs no communication."""

    def is_round(self, iteration: int) -> bool:
        return iteration + 1 == self.length.iterations

    def round_rate(self) -> float:
        return 0.0

    def current_step_size(self) -> float:
        return self.cycle.optimizer.param_groups[0]["lr"] / self.potential.clients


@dataclass(kw_only=True, eq=False)
class LocalSGD(SGD):
    """SGD on every client, at step b·h_k. Every `local_steps`, both x and v are averaged.

    Averaging the momentum too (Yu, Jin and Yang, 2019) leaves no client a state of its own.
    """

    local_steps: int = 5

    pools_data = False
    scales_out = True

    def communicate(self) -> None:
        if self.is_round(self.iteration):
            velocity = self.cycle.optimizer.state[self.x].get("momentum_buffer")
            parts: list[Tensor] = [self.x] if velocity is None else [self.x, velocity]
            averages = self.federation.average(torch.cat(parts, 2)).chunk(len(parts), 2)
            for part, average in zip(parts, averages, strict=True):
                part.copy_(average)

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0 or super().is_round(iteration)

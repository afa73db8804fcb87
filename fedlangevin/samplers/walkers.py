"""Whitened HMC, with many walkers in each message: for posteriors that no proposal fits."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedlangevin.samplers.laplace import values_and_gradients
from fedlangevin.transports.base import Transport

WALKERS = 128
_ADAPTING, _TARGET_ACCEPTANCE = 25, 0.8
_DURATION, _MOST_LEAPS = math.pi / 2, 32
"""In this time a whitened normal's position is forgotten."""


@dataclass
class Walkers:
    clients: Transport
    x: Tensor
    root: Tensor
    leap: float

    def __post_init__(self) -> None:
        self.u, self.g = self._at(self.x)

    def warm_up(self, random: np.random.Generator) -> None:
        """Twice over: find the step; and in between, fit the whitening to where they have been."""
        for is_first in (True, False):
            visited = []
            for _ in range(_ADAPTING):
                self.leap *= math.exp(self.step(random) - _TARGET_ACCEPTANCE)
                visited.append(self.x)
            if is_first:
                points, d = torch.cat(visited[_ADAPTING // 3 :]), self.x.shape[1]
                trust = len(points) / (len(points) + 20 * d)
                covariance = (self.root @ self.root.T).lerp(points.T.cov().view(d, d), trust)
                self.root = torch.linalg.cholesky(covariance)

    def step(self, random: np.random.Generator) -> float:
        """One trajectory for each, of a jittered length. Returns the mean chance of acceptance."""
        momentum = torch.from_numpy(random.standard_normal(tuple(self.x.shape)))
        leaps = math.ceil(random.uniform(0.6, 1.4) * min(_DURATION / self.leap, _MOST_LEAPS))
        sizes = self.leap * torch.from_numpy(random.uniform(0.5, 1.2, (len(self.x), 1)))
        x, p, g = self.x, momentum, self.g
        for _ in range(leaps):
            p = p - sizes / 2 * (g @ self.root)
            x = x + sizes * (p @ self.root.T)
            u, g = self._at(x)
            p = p - sizes / 2 * (g @ self.root)
        log_ratio = self.u - u + (momentum.square() - p.square()).sum(1, keepdim=True) / 2
        chance = log_ratio.nan_to_num(nan=-math.inf).clamp(max=0).exp()
        accept = torch.from_numpy(random.random((len(x), 1))) < chance
        self.x, self.u, self.g = (
            new.where(accept, old) for new, old in ((x, self.x), (u, self.u), (g, self.g))
        )
        return float(chance.mean())

    def _at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sums = self.clients.sum(values_and_gradients, x)[:, 0].cpu()
        return sums[:, :1], sums[:, 1:]

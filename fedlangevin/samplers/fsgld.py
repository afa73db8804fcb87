"""Federated SGLD with conducive gradients (El Mekkaoui et al., 2021)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedlangevin.potentials.batches import Batch
from fedlangevin.randomness import derive
from fedlangevin.samplers.base import LangevinSampler


@dataclass(kw_only=True, eq=False)
class FSGLD(LangevinSampler):
    """The chain visits client s with probability f_s = N_s/N, for `local_steps` steps of SGLD with

        ∇U^0(x) + ĝ^s_likelihood(x)/f_s + α [Σ_i Λ_i (x − m_i) − Λ_s (x − m_s)/f_s],

    where N(m_i, Λ_i⁻¹) is a diagonal fit to client i's likelihood. Targets exp(−U/T) as h goes
    to 0, and at any number of local steps if the fits are exact. α = 0 is DSGLD.
    """

    alpha: float = 1.0
    local_steps: int = 20
    surrogate_steps: int = 200
    batch_size: int = 64

    copies_per_client = 6

    def setup(self) -> None:
        self.optimizer = self.langevin(self.h)
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)
        self.shares = np.array(self.potential.sizes) / sum(self.potential.sizes)
        self.f = torch.from_numpy(self.shares).to(self.x)[:, None]

    def prepare(self) -> None:
        if self.alpha:
            means, precisions = self.fit_surrogates()
            self.surrogates = torch.cat([precisions, precisions * means], 2)
            self.surrogate_sum = self.federation.sum(self.surrogates)

    def step(self) -> None:
        if self.iteration % self.local_steps == 0:
            uniform = self.shared("visits").uniform(self.iteration, self.chains)[0]
            visited = np.searchsorted(np.cumsum(self.shares)[:-1], uniform, side="right")
            self.visit(torch.from_numpy(visited).to(self.x.device))
        likelihood = self.likelihood_gradient(self.x, self.batches(self.iteration, self.s))
        gradient = self.potential.prior_precision * self.x + likelihood / self.f[self.s, None]
        self.descend(gradient.add_(self.conducive(), alpha=self.alpha) if self.alpha else gradient)
        if self.is_round(self.iteration):
            self.federation.hand_over(self.x)

    def visit(self, s: Tensor) -> None:
        self.s = s
        if self.alpha:
            own = self.surrogates[torch.arange(self.chains, device=s.device), s, None]
            self.slope, self.offset = (self.surrogate_sum - own / self.f[s, None]).chunk(2, 2)

    def conducive(self) -> Tensor:
        return self.slope * self.x - self.offset

    def likelihood_gradient(self, x: Tensor, batch: Batch) -> Tensor:
        prior_share = self.potential.prior_precision / self.potential.clients
        return self.potential.gradient(x, batch).sub_(x, alpha=prior_share)

    def fit_surrogates(self) -> tuple[Tensor, Tensor]:
        """Diagonal SWAG: the mean and precision of K steps of each client's SGD, at step h/f_i.

        So short a path shows no precision above 2 f_i/(K h), and Λ is held to that. The bound keeps
        the step stable, and where it binds, Λ_i (x − m_i) is client i's gradient at the start.
        """
        batches = self.potential.batches(derive(self.seed, "swag"), self.chains, self.batch_size)
        x = self.on_every_client(self.x)
        mean, variance = torch.zeros_like(x), torch.zeros_like(x)
        for k in range(self.surrogate_steps):
            x.addcdiv_(self.likelihood_gradient(x, batches(k)), self.f, value=-self.h)
            deviation = x - mean
            mean.add_(deviation, alpha=1 / (k + 1))
            variance.lerp_(deviation.mul_(x - mean), 1 / (k + 1))
        return mean, variance.reciprocal_().minimum(2 * self.f / (self.surrogate_steps * self.h))

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0

    def round_rate(self) -> float:
        return 1 / self.local_steps

"""Gaussian clients, whose posterior is known exactly."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from fedlangevin.data.dataset import EVERYONE, RankInfo
from fedlangevin.potentials.base import Estimate, FlatPrior, Potential


class GaussianPotential(Potential):
    """U^i(x) = (x − μ_i)ᵀ Λ_i (x − μ_i)/2, with no other prior. Each client is one observation."""

    prior = FlatPrior(0.0)

    def __init__(self, means: Tensor, precisions: Tensor, share: RankInfo = EVERYONE) -> None:
        self.means, self.precisions = means, precisions
        self.sizes = (1,) * len(means)
        self.local = share.of(len(means))
        self.dimension = means.shape[1]
        self.dtype, self.device = means.dtype, means.device
        self.statistics = means.new_zeros(1, 0)
        block = slice(self.local.start, self.local.stop)
        self._local_means, self._local_precisions = means[block], precisions[block]
        self._minus_shifts = -self._local_means[:, None] @ self._local_precisions

    @cached_property
    def covariance(self) -> Tensor:
        """The posterior's covariance, Σ* = (Σ_i Λ_i)⁻¹."""
        return torch.linalg.inv(self.precisions.sum(0))

    @cached_property
    def mode(self) -> Tensor:
        """The posterior's mode and mean, x* = Σ* Σ_i Λ_i μ_i."""
        return self.covariance @ torch.einsum("ijk,ik->j", self.precisions, self.means)

    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Tensor | None]:
        return lambda iteration, clients=None: clients

    def estimate(self, x: Tensor, batch: Tensor | None) -> Estimate:
        if batch is None:
            return Estimate(self.full_gradient(x), None)
        return Estimate((x - self._local_means[batch, None]) @ self._local_precisions[batch], None)

    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        by_client = x.transpose(0, 1).expand(len(self.local), -1, -1)
        return torch.baddbmm(self._minus_shifts, by_client, self._local_precisions).transpose(0, 1)

    def value(self, x: Tensor) -> Tensor:
        return ((x - self._local_means) * self.full_gradient(x)).sum(2, keepdim=True) / 2

    def terms(self) -> Iterator[tuple[int, Callable[[Tensor], Tensor]]]:
        yield len(self.local) * self.dimension, lambda x: self.value(x[:, None]).sum((1, 2))

    def pooled(self, blocks: Sequence[list[Tensor]] = ()) -> "GaussianPotential":
        return GaussianPotential(self.mode[None], self.precisions.sum(0, keepdim=True))

"""A potential in coordinates z, with x = centre + root·z, where its posterior is nearly round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.errors import InputError
from fedlangevin.potentials.base import Estimate, FlatPrior, Potential


@dataclass(frozen=True)
class Whitening(Record):
    centre: Tensor
    root: Tensor
    """A lower-triangular root of the posterior's approximate covariance."""

    def x(self, z: Tensor) -> Tensor:
        return z @ self.root.T + self.centre

    def z(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.T, x - self.centre, upper=True, left=False)


@dataclass(frozen=True)
class _WhitenedPrior:
    prior: FlatPrior
    whitening: Whitening

    def gradient(self, z: Tensor, share: float = 1.0) -> Tensor:
        return self.prior.gradient(self.whitening.x(z), share) @ self.whitening.root


class WhitenedPotential(Potential):
    def __init__(self, inner: Potential, whitening: Whitening) -> None:
        for name in ("sizes", "local", "dimension", "dtype", "device", "statistics"):
            setattr(self, name, getattr(inner, name))
        prior: Any = _WhitenedPrior(inner.prior, whitening)
        self._inner, self._whitening, self.prior = inner, whitening, prior

    @property
    def prior_precision(self) -> float:
        raise InputError("This sampler takes the prior to be round: add sampler.whiten=false.")

    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Any]:
        return self._inner.batches(seed, chains, size)

    def estimate(self, x: Tensor, batch: Any) -> Estimate:
        gradient, loss = self._inner.estimate(self._whitening.x(x), batch)
        return Estimate(gradient @ self._whitening.root, loss)

    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        return self._inner.full_gradient(self._whitening.x(x), seed) @ self._whitening.root

    def value(self, x: Tensor) -> Tensor:
        return self._inner.value(self._whitening.x(x))

    def pooled(self, blocks: Sequence[list[Tensor]] = ()) -> Potential:
        return WhitenedPotential(self._inner.pooled(blocks), self._whitening)

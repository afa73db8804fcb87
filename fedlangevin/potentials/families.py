"""The families of a regression: each row's log-likelihood from its linear predictor η.

Rows go down and points across. `extra` is the log of the noise, or of the negative binomial's size.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


class Family(ABC):
    extra: ClassVar[str | None] = None
    """The name of its own positive parameter."""
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is called."""

    @abstractmethod
    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor) -> Tensor:
        """Less the terms that `without_eta` has, and less constants."""

    def without_eta(self, y: Tensor, extra: Tensor) -> Tensor | None:
        return None

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The first derivative in η, and minus the second."""
        raise NotImplementedError

    @abstractmethod
    def mean(self, eta: Tensor) -> Tensor:
        """For classes, their probabilities along a new last dimension."""

    def variance(self, mean: Tensor, extra: Tensor) -> Tensor:
        raise NotImplementedError

    @abstractmethod
    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extra: np.ndarray
    ) -> np.ndarray:
        """New outcomes; for classes, how many are of the last."""


class Binomial(Family):
    ratio = "odds_ratio"

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor) -> Tensor:
        return y * eta - trials * F.softplus(eta, threshold=40)

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor
    ) -> tuple[Tensor, Tensor]:
        p = eta.sigmoid()
        return y - trials * p, trials * p * (1 - p)

    def mean(self, eta: Tensor) -> Tensor:
        return torch.stack([(-eta).sigmoid(), eta.sigmoid()], -1)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extra: np.ndarray
    ) -> np.ndarray:
        return random.binomial(trials.astype(int), mean[..., -1])


class Multinomial(Binomial):
    """η has a last dimension, of the log-odds of each class against the first."""

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor) -> Tensor:
        labels = y.long()[..., None].expand(-1, eta.shape[1], 1)
        return F.pad(eta, (1, 0)).log_softmax(2).gather(2, labels)[..., 0]

    def mean(self, eta: Tensor) -> Tensor:
        return F.pad(eta, (1, 0)).softmax(-1)


class Poisson(Family):
    ratio = "rate_ratio"

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor) -> Tensor:
        return y * eta - eta.exp()

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor
    ) -> tuple[Tensor, Tensor]:
        return y - (rate := eta.exp()), rate

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def variance(self, mean: Tensor, extra: Tensor) -> Tensor:
        return mean

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extra: np.ndarray
    ) -> np.ndarray:
        return random.poisson(mean.clip(max=1e15))


class NegativeBinomial(Poisson):
    """The variance is μ + μ²/size."""

    extra = "size"

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor) -> Tensor:
        return y * (eta - extra) - (y + extra.exp()) * F.softplus(eta - extra, threshold=40)

    def without_eta(self, y: Tensor, extra: Tensor) -> Tensor:
        return torch.lgamma(y + extra.exp()) - torch.lgamma(extra.exp())

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor
    ) -> tuple[Tensor, Tensor]:
        p, total = (eta - extra).sigmoid(), y + extra.exp()
        return y - total * p, total * p * (1 - p)

    def variance(self, mean: Tensor, extra: Tensor) -> Tensor:
        return mean + mean.square() / extra.exp()

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extra: np.ndarray
    ) -> np.ndarray:
        return super().draw(
            random, random.gamma(np.exp(extra), mean / np.exp(extra)), trials, extra
        )


class Normal(Family):
    extra = "sigma"

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor) -> Tensor:
        return ((y - eta) * (-extra).exp()).square() / -2

    def without_eta(self, y: Tensor, extra: Tensor) -> Tensor:
        return (-extra - math.log(2 * math.pi) / 2).expand(len(y), -1)

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extra: Tensor
    ) -> tuple[Tensor, Tensor]:
        precision = (-2 * extra).exp()
        return (y - eta) * precision, precision.expand_as(eta)

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def variance(self, mean: Tensor, extra: Tensor) -> Tensor:
        return (2 * extra).exp().expand_as(mean)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extra: np.ndarray
    ) -> np.ndarray:
        return random.normal(mean, np.exp(extra))


FAMILIES: dict[str, Family] = {
    "binomial": Binomial(),
    "categorical": Multinomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gaussian": Normal(),
}

"""Counts that vary more than Poisson's, with the log link."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.regression.block import RowChunk
from fedlangevin.regression.families.base import AtRows
from fedlangevin.regression.families.poisson import Poisson

_USUAL_LOG_SIZE, _LOG_SIZE_STD = 2.0, 2.5


class NegativeBinomial(Poisson):
    """The negative binomial family, whose variance is μ + μ²/size."""

    name, extras = "negative_binomial", ("size",)
    is_log_linear = False

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor) -> Tensor:
        log_odds, size = eta - extras[..., 0], extras[..., 0].exp()
        return y * log_odds - (y + size) * F.softplus(log_odds, threshold=40)

    def at_rows(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> AtRows:
        size = extras[..., 0].exp()
        return AtRows(eta, extras, torch.lgamma(piece.y + size) - torch.lgamma(size))

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        p, total = (eta - extras[..., 0]).sigmoid(), y + extras[..., 0].exp()
        return y - total * p, total * p * (1 - p)

    def extras_prior(self, extras: Tensor, is_rstanarm: bool) -> Tensor:
        """Make the size log-normal by default, as mild overdispersion puts it in the hundreds."""
        if is_rstanarm:
            return super().extras_prior(extras, is_rstanarm)
        return ((extras - _USUAL_LOG_SIZE) / _LOG_SIZE_STD).square() / 2

    def extras_law(self, is_rstanarm: bool) -> str:
        return super().extras_law(is_rstanarm) if is_rstanarm else "log-normal on size"

    def variance(self, mean: Tensor, extras: Tensor) -> Tensor:
        return mean + mean.square() / extras[..., 0].exp()

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        size = np.exp(extras[..., 0])
        return super().draw(random, random.gamma(size, mean / size), trials, extras)

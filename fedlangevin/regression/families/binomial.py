"""Two classes, or successes out of trials, with the logit link."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.federation.sums import Added, Summable, total
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.families.base import Family


class Binomial(Family):
    name, ratio = "binomial", "odds_ratio"
    link = "logit"
    most_classes, takes_trials = 2, True

    def outcome_sums(self, block: Block) -> Summable:
        return Added([float(block.outcomes.sum()), float(block.trials.sum())])

    def locate(self, sums: list[Summable]) -> tuple[float, float]:
        events, trials = total(sums)
        return math.log((events + 0.5) / (trials - events + 0.5)), 1.0

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor) -> Tensor:
        return y * eta - trials * F.softplus(eta, threshold=40)

    def log_likelihood(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> Tensor:
        """Sum the log-density by site. As this is the main cost, 16 rows share one logarithm."""
        is_plain = self.name == "binomial" and self.design.formula.trials is None
        if is_plain and piece.counts[0] == 1 and len(eta) % 16 == 0 and not eta.requires_grad:
            odds = (eta * math.log2(math.e)).exp2_()  # It is three times as fast as exp.
            products = odds.add_(1).view(16, -1, eta.shape[1]).prod(0)
            total = piece.y.T @ eta - products.log_().sum(0)
            if total.isfinite().all():
                return total
        return super().log_likelihood(piece, eta, extras)

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        p = eta.sigmoid()
        return y - trials * p, trials * p * (1 - p)

    def mean(self, eta: Tensor, extras: Tensor) -> Tensor:
        return torch.stack([(-eta).sigmoid(), eta.sigmoid()], -1)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        return random.binomial(trials.astype(int), mean[..., -1])

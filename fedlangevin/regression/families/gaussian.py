"""A measurement with normal noise of unknown size."""

import math

import numpy as np
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.federation.sums import Moments, Summable, merged
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.families.base import AtRows, Family


class Normal(Family):
    name, extras = "gaussian", ("sigma",)
    link = "identity"
    is_measurement = True

    def outcome_sums(self, block: Block) -> Summable:
        return Moments.of((block.outcomes - block.offsets)[:, None])

    def locate(self, sums: list[Summable]) -> tuple[float, float]:
        count, (centre,), gram = merged(sums)
        variance = gram[0, 0] / max(1, count - 1)
        if not variance > (1e-12 * centre) ** 2:
            raise InputError("The outcome is constant: choose another.")
        return float(centre), math.sqrt(variance)

    def compressed(self, block: Block) -> Block:
        """Replace each group's rows by the R of their QR decomposition, if that saves enough.

        R has the same cross-products, which are all that the likelihood needs. `trials` then says
        how many rows each new one stands for.
        """
        centre, features = self.design.outcome_centre, block.matrix.shape[1]
        residuals = block.outcomes - block.offsets - centre
        columns = np.column_stack([block.matrix, block.effects, residuals])
        _, starts, sizes = np.unique(block.group_numbers()[:, -1], True, return_counts=True)
        if (kept := sizes.clip(max=columns.shape[1])).sum() >= len(columns) / 1.5:
            return block
        groups = np.split(columns, starts[1:])
        rows = np.concatenate([np.linalg.qr(group, "r") for group in groups])
        return block.where(starts.repeat(kept))._replace(
            matrix=rows[:, :features],
            effects=rows[:, features:-1],
            outcomes=rows[:, -1],
            offsets=np.full(len(rows), -centre),
            trials=(sizes / kept).repeat(kept),
        )

    def at_rows(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> AtRows:
        return AtRows(eta, extras, piece.trials * (-extras[..., 0] - math.log(2 * math.pi) / 2))

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor) -> Tensor:
        return ((y - eta) * (-extras[..., 0]).exp()).square() / -2

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        precision = (-2 * extras[..., 0]).exp()
        return (y - eta) * precision, precision.expand_as(eta)

    def mean(self, eta: Tensor, extras: Tensor) -> Tensor:
        return eta

    def variance(self, mean: Tensor, extras: Tensor) -> Tensor:
        return (2 * extras[..., 0]).exp().expand_as(mean)

    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        return random.normal(mean, np.exp(extras[..., 0]))

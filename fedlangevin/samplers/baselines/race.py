"""Choosing a baseline's optimizer and rate, and the scale of its logits, on held-out examples.

Rival recipes train copies of the first chain beside it, in the same rounds, so the choice costs
bytes and work but no round. The chains then go on with the best recipe.
"""

import math

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.networks import validation
from fedlangevin.networks.network import Network
from fedlangevin.samplers.baselines.local_training import Recipe

RATES = {"sgd": (0.05, 0.15, 0.015), "adamw": (1e-3, 4e-3, 1.5e-4)}
"""The peak rates that race. The first is the one to use where nothing can be held out."""
RACE_SHARE, HELD_OUT_SHARE = 0.15, 0.8
"""The shares of the rounds after which the race ends, and the held-out examples rejoin."""
LEAST_ROUNDS = 5
_FAR_BEHIND = 1.5
"""A chain whose loss is so many times the winner's goes on from the winner's weights."""


def candidates(optimizers: tuple[str, ...], rate: float | None, scale: float) -> list[Recipe]:
    """Return the recipes to choose from. A given rate is SGD's, unless only AdamW is allowed."""
    if rate is not None:
        return [Recipe(optimizers[0], rate * scale)]
    return [Recipe(name, rate * scale) for name in optimizers for rate in RATES[name]]


def survivors(losses: Tensor, chains: int) -> list[int]:
    """Return the model from which each chain goes on, given the losses of the chains and rivals.

    The first is the winner. The other chains keep their own weights, and so stay independent,
    unless their first recipe has failed.
    """
    values = losses.nan_to_num(math.inf, math.inf).tolist()
    winner = min([0, *range(chains, len(values))], key=values.__getitem__)
    worst_kept = values[winner] + (_FAR_BEHIND - 1) * abs(values[winner])
    return [winner, *(c if values[c] <= worst_kept else winner for c in range(1, chains))]


def summed_losses(network: Network, examples: Examples, x: Tensor, statistics: Tensor) -> Tensor:
    """Return the held-out NLL of each of the models `[models, d]`, and last of their average.

    It is `[models + 1, scales]`, summed over the examples.
    """
    if not len(examples):
        return torch.zeros(len(x) + 1, len(validation.SCALES), dtype=torch.float64)
    models = list(zip(x, statistics, strict=True))
    averages = [*(range(one, one + 1) for one in range(len(x))), range(len(x))]
    return validation.losses_by_scale(network, examples, models, averages).sum(2)


def by_client(examples: Examples, sizes: tuple[int, ...], block: range) -> list[Examples]:
    """Divide a block's held-out examples among its clients, which have these `sizes` in all."""
    counts = validation.held_out_sizes(sizes)[block.start : block.stop]
    ends = np.cumsum(counts).tolist()
    return [examples[end - count : end] for count, end in zip(counts, ends, strict=True)]

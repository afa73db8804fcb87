"""Examples that the clients hold out, so that a run can choose its settings on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.randomness import generator

LEAST_HELD_OUT = 10
"""With fewer held-out examples than this, no setting is chosen on them."""
SCALES = 2 ** (torch.arange(-16, 17, dtype=torch.float64) / 8)
"""The factors on a model average's logits that are tried, from a quarter to four."""
UNSCALED = len(SCALES) // 2
_SCALE_SPREAD = 0.3
"""The prior's spread for the logarithm of the scale."""
_MOST_HELD_OUT = 5000


class Split(NamedTuple):
    training: NetworkPotential
    held_out: Examples


def held_out_sizes(sizes: Sequence[int]) -> list[int]:
    """Return how many examples each client holds out: a fifth, or less if that would be many."""
    share = min(0.2, _MOST_HELD_OUT / sum(sizes))
    return [int(share * size + 0.5) for size in sizes]


def split(potential: NetworkPotential, seed: int) -> Split:
    counts = held_out_sizes(potential.sizes)
    is_held = np.concatenate(
        [
            generator(seed, f"validation of {client}").permutation(size) < counts[client]
            for client, size in zip(potential.local, potential.local_sizes, strict=True)
        ]
    )
    sizes = tuple(size - count for size, count in zip(potential.sizes, counts, strict=True))
    source = potential.source.only(np.flatnonzero(~is_held), sizes)
    return Split(
        NetworkPotential(potential.network, source, potential.prior),
        potential.source.examples(np.flatnonzero(is_held)),
    )


def best_scale(losses: Tensor, can_scale: bool = True) -> tuple[Tensor, Tensor]:
    """Return the least of summed losses `[..., scales]` under a prior on the scale, and its index.

    The prior decides where few examples are held out. Without `can_scale`, the scale is 1.
    """
    penalties = (SCALES.log() / _SCALE_SPREAD).square() / 2
    return (losses + (penalties if can_scale else penalties.masked_fill(SCALES != 1, np.inf))).min(
        -1
    )


def log_predictions(network: Network, examples: Examples, x: Tensor, statistics: Tensor) -> Tensor:
    """Return one draw's log-probability of each class; with no classes, of each target."""
    outputs = network.outputs(x, statistics, examples.inputs)
    with network.likelihood_at(x) as likelihood:
        if likelihood.classifies:
            return likelihood.summarise(outputs, examples.targets.cpu())["log_probabilities"]
        return -likelihood.nll(outputs, examples.targets.cpu())


def losses_by_scale(logs: Tensor, examples: Examples) -> Tensor:
    """Return the NLL of the average of the draws' `log_predictions`, `[scales, examples]`.

    Where there are no classes, there are no logits to scale, and all rows are the same.
    """
    average = logs.logsumexp(0) - np.log(len(logs))
    if average.ndim == 1:
        return -average.expand(len(SCALES), -1)
    labels = examples.targets.cpu().flatten().long()
    return torch.stack(
        [torch.nn.functional.cross_entropy(s * average, labels, reduction="none") for s in SCALES]
    )

"""Examples that the clients hold out, so that a run can choose its settings on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.networks.chunks import chunks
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
_LARGEST_LOSS = 20
"""Beyond a guess's, in nats. A wrong cell can cost thousands, and would decide the scale alone."""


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


def losses_by_scale(
    network: Network,
    examples: Examples,
    draws: Sequence[tuple[Tensor, Tensor]],
    averages: Sequence[range],
) -> Tensor:
    """Return each example's NLL as `[averages, scales, examples]`.

    Each of `averages` is a model average of these of the `draws`, which come with their statistics.
    Where there are no logits to scale, all scales have the same losses.
    """
    losses = torch.empty(len(averages), len(SCALES), len(examples), dtype=torch.float64)
    for rows, inputs in chunks(network, examples.inputs):
        part, sums = Examples(inputs, examples.targets[rows].cpu()), dict[int, Tensor]()
        dtype = torch.float64 if rows == slice(None) else network.model.dtype
        for number, draw in enumerate(draws):
            logs = _log_predictions(network, part, *draw, dtype)
            for index, members in enumerate(averages):
                if number in members:
                    sums[index] = logs.logaddexp(sums[index]) if index in sums else logs
                if number == members[-1]:
                    average = sums.pop(index) - np.log(len(members))
                    losses[index, :, rows] = _scaled_losses(network, average, part.targets)
    return losses


def _log_predictions(
    network: Network, examples: Examples, x: Tensor, statistics: Tensor, dtype: torch.dtype
) -> Tensor:
    """Return one draw's log-probability of each class; with no logits to scale, of each target."""
    outputs = network.outputs(x, statistics, examples.inputs, dtype)
    with network.likelihood_at(x) as likelihood:
        if likelihood.classifies:
            return likelihood.summarise(outputs, examples.targets)["log_probabilities"]
        if likelihood.scales_logits:
            return outputs.log_softmax(-1)
        return -likelihood.nll(outputs, examples.targets)


def _scaled_losses(network: Network, average: Tensor, targets: Tensor) -> Tensor:
    if average.ndim == 1:
        return -average
    labels, rows = network.likelihood.labels_of(targets).flatten().long(), average.flatten(0, -2)
    losses = torch.stack([F.cross_entropy(s * rows, labels, reduction="none") for s in SCALES])
    bounded = losses.clamp(max=_LARGEST_LOSS + np.log(rows.shape[1]))
    return bounded.view(len(SCALES), len(targets), -1).sum(2)

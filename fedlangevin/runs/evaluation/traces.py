"""What the training data says of each draw: one round, of a few numbers."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.federation.tasks import SUM, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.chunks import chunks
from fedlangevin.networks.likelihoods.next_token import NextToken
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.tensor_kinds import is_adapter
from fedlangevin.randomness import generator
from fedlangevin.records import Tensors

_POTENTIAL_EXAMPLES, _POTENTIAL_TOKENS, _EXAMPLES_WITH_ADAPTERS = 2048, 1024, 64
"""A network's U is estimated on a fixed sample of this size."""
_TRACED_PREDICTIONS, _LEAST_GROUP = 16, 8


@dataclass(frozen=True)
class Trace:
    """Asks the clients for each draw's losses on the training data."""

    clients: Transport
    seed: int
    is_held: bool = False
    """Whether the clients know each draw already, so that it need not be sent."""

    def __call__(self, x: Tensor, statistics: Tensor) -> Tensors:
        """Return the traces at x, `[chains, d]`.

        They are U and, for a network, the mean log-likelihood and that of a few examples or groups.
        """
        sent = None if self.is_held else x
        with self.clients.charging(self.clients.monitoring):
            losses = self.clients.sum(training_losses, sent, statistics, self.seed)[:, 0]
        traces = {"potential": losses[:, 0]}
        if losses.shape[1] > 2:
            traces |= {"mean_log_likelihood": -losses[:, 1], "log_likelihood": -losses[:, 2:]}
        return traces


@task(
    SUM,
    "The mean loss, and the mean losses of up to 16 groups of 8 examples or more",
    when="Each draw",
)
def training_losses(site: Site, sent: Tensor | None, statistics: Tensor, seed: int) -> Tensor:
    potential, x = site.potential, site.draw(sent)
    assert isinstance(potential, NetworkPotential)
    if site.withholds(1):
        return _by_group(potential, x, statistics, seed)
    network, total = potential.network, sum(potential.sizes)
    first = sum(potential.sizes[: potential.local.start])
    rows = _sample(total, seed, None if network.has_coefficients else _sample_size(potential))
    rows = rows - first
    is_here = (rows >= 0) & (rows < sum(potential.local_sizes))
    losses = torch.zeros(len(x), len(rows), dtype=torch.float64)
    if is_here.any():
        chosen = slice(None) if network.has_coefficients else rows[is_here]
        losses[:, is_here] = _losses(potential, chosen, x, statistics)
    traced = torch.arange(0 if network.has_coefficients else _TRACED_PREDICTIONS) % len(rows)
    return _reply(potential, x, losses.mean(1), losses[:, traced])


def _sample_size(potential: NetworkPotential) -> int:
    """Return a size at which the trace costs little beside the run. Fine-tuning is short."""
    if isinstance(potential.network.likelihood, NextToken):
        length = potential.source.data.examples.targets.shape[1]
        return max(_TRACED_PREDICTIONS, _POTENTIAL_TOKENS // length)
    has_adapters = any(map(is_adapter, potential.shapes))
    return _EXAMPLES_WITH_ADAPTERS if has_adapters else _POTENTIAL_EXAMPLES


def _by_group(potential: NetworkPotential, x: Tensor, statistics: Tensor, seed: int) -> Tensor:
    """Reply with the mean losses of groups, for a site that sends no single example's loss.

    The site draws its own sample, and weights it by its share of all examples.
    """
    own, has_coefficients = sum(potential.local_sizes), potential.network.has_coefficients
    share, size = own / sum(potential.sizes), _sample_size(potential)
    count = own if has_coefficients else max(4 * _LEAST_GROUP, round(share * size))
    rows = generator(seed, f"trace of {potential.local.start}").permutation(own)[:count]
    losses = share * _losses(potential, rows, x, statistics)
    groups = losses.tensor_split(max(1, min(_TRACED_PREDICTIONS, len(rows) // _LEAST_GROUP)), 1)
    means = torch.stack([group.mean(1) for group in groups], 1)
    traced = torch.arange(0 if has_coefficients else _TRACED_PREDICTIONS) % len(groups)
    return _reply(potential, x, losses.mean(1), means[:, traced])


def _losses(potential: NetworkPotential, rows: Any, x: Tensor, statistics: Tensor) -> Tensor:
    network, examples = potential.network, potential.source.examples(rows)
    losses, targets = (
        torch.empty(len(x), len(examples), dtype=torch.float64),
        examples.targets.cpu(),
    )
    narrow = torch.promote_types(network.model.dtype, torch.float32)
    for some, inputs in chunks(network, examples.inputs):
        dtype = torch.float64 if some == slice(None) else narrow
        for own, point, frozen in zip(losses, x, statistics, strict=True):
            outputs = network.outputs(point, frozen, inputs, dtype)
            with network.likelihood_at(point) as likelihood:
                own[some] = likelihood.nll(outputs, targets[some])
    return losses


def _reply(potential: NetworkPotential, x: Tensor, mean: Tensor, traced: Tensor) -> Tensor:
    """Return this site's terms of U, of the mean loss and of the traced losses, side by side."""
    prior = potential.prior.value(x.cpu().double()) * (len(potential.local) / potential.clients)
    sums = torch.stack([mean * sum(potential.sizes) + prior, mean], 1)
    return torch.cat([sums, traced], 1)[:, None]


@lru_cache(maxsize=1)
def _sample(examples: int, seed: int, size: int | None) -> np.ndarray:
    if size is None:
        return np.arange(examples)
    return generator(seed, "trace").permutation(examples)[:size]

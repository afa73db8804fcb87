"""Batch normalisation's statistics over all clients, without pooling their examples."""

import contextlib
import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from fedlangevin.data.trees import Tree
from fedlangevin.devices import has_float64
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import FACTS, SUM, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import Batch
from fedlangevin.randomness import derive

_EXAMPLES, _EXAMPLES_AT_ONCE = 2048, 256
_FOLLOWING = 0.5
_MOST_PASSES, _FAR = 2, 1e4


class _ReachedError(Exception):
    """Raised to stop a forward pass once it has reached the layer to be measured."""


def estimate_statistics(clients: Transport, x: Tensor, like: Tensor, seed: int) -> Tensor:
    """Estimate the statistics at x, `[chains, s]`, in one round for each layer, first to last.

    Each layer thus sees the inputs that it will see when frozen, which the running averages of
    clients with different labels would not give.
    """
    statistics = like.expand(len(x), -1).clone()
    if not like.numel():
        return statistics
    for offset in clients.collect(normalised_layers, x[:1])[0]:
        size = max(1, _EXAMPLES // clients.clients)
        for _ in range(_MOST_PASSES):
            sums = clients.sum(layer_moments, x, statistics, size, seed, offset)
            shifts, variances = _pooled(sums).chunk(2, 1)
            means, spreads = statistics[:, offset : offset + 2 * shifts.shape[1]].chunk(2, 1)
            means.copy_((means.to(shifts) + shifts).to(means))
            spreads.copy_(variances.clamp(min=0).to(spreads))
            # Beside a far larger shift, the variance is lost in rounding: ask about the new mean.
            is_lost = (shifts.abs() > _FAR) & (variances < shifts.square() / _FAR**2 / 100)
            if x.is_meta or not is_lost.any():
                break
    return statistics


def follow_statistics(
    clients: Transport, x: Tensor, statistics: Tensor, size: int, seed: int, iteration: int
) -> Tensor:
    """Return statistics that were nearly right, moved towards one batch's, in a single round."""
    moments = _pooled(
        clients.sum(layer_moments, x, statistics, size, derive(seed, iteration), None)
    )
    return statistics.lerp(moments.to(statistics), _FOLLOWING)


def _pooled(sums: Tensor) -> Tensor:
    """Return the means and variances over all clients, from the total of `_Measured.sums`.

    It holds sums over examples: of 1; of the values, or of their squares where a variance is
    wanted; and of the values that go with those squares.
    """
    moments, means = (sums[:, 0, 1:] / sums[:, 0, :1]).chunk(2, 1)
    return moments - means.square()


@task(FACTS, "The order of the model's layers", when="With batch normalisation", is_counted=False)
def normalised_layers(site: Site, x: Tensor) -> list[int]:
    """Return the offset of each layer's statistics, in the order in which a pass meets them."""
    inputs = site.potential.batches(0, 1, 1)(0).inputs[:1]
    return list(
        _moments(site, x[0, 0], site.potential.statistics[0], inputs, x.new_ones(1, 1), None)
    )


@task(SUM, "Each channel's sum and sum of squares on a batch", when="With batch normalisation")
def layer_moments(
    site: Site, x: Tensor, statistics: Tensor, size: int, seed: int, only: int | None
) -> Tensor:
    """Return the sums that `_pooled` takes, for all layers.

    If `only` is a layer's offset, they are for that layer alone, and about its present means.
    """
    measured = _measure(site, x, statistics, _batch(site, size, seed), only)
    if only is None:
        return measured.sums()
    sizes, values, centres = map(_widened, measured)
    width = values.shape[2] // 2
    known = statistics[:, None, only : only + width].to(values)
    values[..., :width] -= known
    centres[..., width:] -= known
    return _Measured(sizes, values, centres).sums()


def _widened(tensor: Tensor) -> Tensor:
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


class _Measured(NamedTuple):
    """Each client's statistics, `[chains, block, s]`. `centres` has the mean for each variance."""

    sizes: Tensor
    values: Tensor
    centres: Tensor

    def sums(self) -> Tensor:
        # In float64, since the server subtracts a squared mean from a mean square.
        sizes, values, centres = map(_widened, self)
        ones = torch.ones_like(values[..., :1])
        return sizes * torch.cat([ones, values + centres.square(), centres], 2)


def _batch(site: Site, size: int, seed: int) -> Batch:
    return site.potential.batches(derive(seed, "statistics"), 1, size)(0)


def _measure(
    site: Site, x: Tensor, statistics: Tensor, batch: Batch, only: int | None
) -> _Measured:
    block, size = batch.weights.shape
    sizes, at_once = batch.weights.sum(1, keepdim=True), max(1, _EXAMPLES_AT_ONCE // size)
    at_once = at_once if isinstance(batch.inputs, Tensor) else 1
    values, span = statistics[:, None].repeat(1, block, 1), slice(None)
    centres = torch.zeros_like(values)
    for chain, first in itertools.product(range(len(x)), range(0, block, at_once)):
        some = slice(first, first + at_once)
        arguments = x[chain, 0], statistics[chain], batch.inputs[some]
        shares = batch.weights[some] / sizes[some]
        found = _moments(site, *arguments, shares, only)
        for offset, (mean, variance) in found.items():
            middle, span = offset + mean.shape[1], slice(offset, offset + 2 * mean.shape[1])
            values[chain, some, span] = torch.cat([mean, variance], 1)
            centres[chain, some, middle : span.stop] = mean
    sent = slice(None) if only is None else span
    return _Measured(sizes, values[..., sent], centres[..., sent])


@torch.no_grad()
def _moments(
    site: Site,
    x: Tensor,
    statistics: Tensor,
    inputs: Tensor | list[Tree],
    shares: Tensor,
    only: int | None,
) -> dict[int, tuple[Tensor, Tensor]]:
    """Return each client's mean and variance of the input to each layer, or to `only` one."""
    assert isinstance(site.potential, NetworkPotential)
    model, moments, shares = site.potential.network.model, {}, shares[..., None]
    batch = inputs.flatten(0, 1) if isinstance(inputs, Tensor) else inputs[0]
    if isinstance(batch, Tree) and batch.count != len(batch):
        raise InputError(
            "Batch normalisation cannot be sampled with targets of unequal length, or with a "
            "collate_fn that sorts. Freeze those layers, or use LayerNorm."
        )
    offsets = {n: model.statistics.offsets[f"{k}.running_mean"] for k, n in model.norms.items()}

    def note(norm: _BatchNorm, arguments: tuple[Tensor]) -> None:
        if only not in (None, offsets[norm]):
            return
        values = arguments[0].to(x.dtype).reshape(*shares.shape[:2], arguments[0].shape[1], -1)
        mean = values[:, 0, :, 0] + ((values - values[:, :1, :, :1]).mean(3) * shares).sum(1)
        variance = ((values - mean[:, None, :, None]).square_().mean(3) * shares).sum(1)
        moments[offsets[norm]] = mean, variance
        if only is not None:
            raise _ReachedError

    with contextlib.ExitStack() as stack, model.evaluating(), contextlib.suppress(_ReachedError):
        for norm in offsets:
            stack.enter_context(norm.register_forward_pre_hook(note))
        model.outputs(model.tensors(x, statistics), batch.clone())
    return moments

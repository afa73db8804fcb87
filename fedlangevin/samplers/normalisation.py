"""Batch normalisation's statistics over all clients, without pooling their examples."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from fedlangevin.potentials.empirical import NetworkPotential
from fedlangevin.randomness import derive
from fedlangevin.transports.base import Transport
from fedlangevin.transports.site import Site, on_clients

_EXAMPLES = 2048


class _ReachedError(Exception):
    """Ends a pass at the layer that it was made for."""


def estimate_statistics(clients: Transport, x: Tensor, like: Tensor, seed: int) -> Tensor:
    """The statistics at x, `[chains, s]`, in one round for each layer, first to last.

    Each layer thus sees the inputs that it will see when frozen, which the running averages of
    clients with different labels would not give.
    """
    statistics = like.expand(len(x), -1).clone()
    if not like.numel():
        return statistics
    for offset in clients.inspect(normalised_layers, x[:1])[0]:
        moments = clients.gather(layer_moments, x, statistics, offset, seed)
        shares = moments[..., :1] / moments[..., :1].sum(1, keepdim=True)
        means, variances = moments[..., 1:].chunk(2, 2)
        mean = (shares * means).sum(1, keepdim=True)
        # From centred terms: a mean square less a squared mean would cancel.
        variance = (shares * (variances + (means - mean).square())).sum(1)
        statistics[:, offset : offset + 2 * mean.shape[2]] = torch.cat([mean[:, 0], variance], 1)
    return statistics


@on_clients
def normalised_layers(site: Site, x: Tensor) -> list[int]:
    """Where each layer's statistics lie, in the order in which a pass meets them."""
    return list(_inputs_by_layer(site, x[0, 0], site.potential.statistics[0], 1, 0, None)[0])


@on_clients
def layer_moments(site: Site, x: Tensor, statistics: Tensor, offset: int, seed: int) -> Tensor:
    """Each client's size, and its mean and variance at one layer: `[chains, block, 1 + 2c]`."""
    size, by_chain = max(1, _EXAMPLES // site.potential.clients), []
    for point, frozen in zip(x[:, 0], statistics, strict=True):
        inputs, weights = _inputs_by_layer(site, point, frozen, size, seed, offset)
        values = inputs[offset].reshape(*weights.shape, inputs[offset].shape[1], -1)
        shares = (weights / weights.sum(1, keepdim=True))[..., None]
        mean = values[:, 0, :, 0] + ((values - values[:, :1, :, :1]).mean(3) * shares).sum(1)
        variance = ((values - mean[:, None, :, None]).square_().mean(3) * shares).sum(1)
        by_chain.append(torch.cat([weights.sum(1, keepdim=True), mean, variance], 1))
    return torch.stack(by_chain)


@torch.no_grad()
def _inputs_by_layer(
    site: Site, x: Tensor, statistics: Tensor, size: int, seed: int, only: int | None
) -> tuple[dict[int, Tensor], Tensor]:
    """What reaches each layer, or `only` one, on a batch of `size` a client; and its weights."""
    assert isinstance(site.potential, NetworkPotential)
    model, inputs = site.potential.network.model, {}
    batch = site.potential.batches(derive(seed, "statistics"), 1, size)(0)
    offsets = {n: model.statistics.offsets[f"{k}.running_mean"] for k, n in model.norms.items()}

    def note(norm: Any, arguments: tuple[Tensor]) -> None:
        if only in (None, offsets[norm]):
            inputs[offsets[norm]] = arguments[0].to(x.dtype)
        if only == offsets[norm]:
            raise _ReachedError

    with contextlib.ExitStack() as stack, model.evaluating(), contextlib.suppress(_ReachedError):
        for norm in offsets:
            stack.enter_context(norm.register_forward_pre_hook(note))
        tensors = model.tensors(x, statistics)
        torch.func.functional_call(model.module, tensors, batch.inputs.flatten(0, 1))
    return inputs, batch.weights

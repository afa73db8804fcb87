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
_FOLLOWING = 0.5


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
        size = max(1, _EXAMPLES // clients.clients)
        moments = _pooled(clients.gather(layer_moments, x, statistics, size, seed, offset))
        statistics[:, offset : offset + moments.shape[1]] = moments
    return statistics


def follow_statistics(
    clients: Transport, x: Tensor, statistics: Tensor, size: int, seed: int, iteration: int
) -> Tensor:
    """Move statistics that are nearly right towards those of one batch: one round in all."""
    moments = _pooled(
        clients.gather(layer_moments, x, statistics, size, derive(seed, iteration), None)
    )
    return statistics.lerp(moments, _FOLLOWING)


def _pooled(moments: Tensor) -> Tensor:
    """From each client's size, then its means and its variances about them, to everyone's."""
    shares = moments[..., :1] / moments[..., :1].sum(1, keepdim=True)
    values, means = moments[..., 1:].chunk(2, 2)
    # From centred terms: a mean square less a squared mean would cancel.
    between = (means - (shares * means).sum(1, keepdim=True)).square()
    return (shares * (values + between)).sum(1)


@on_clients
def normalised_layers(site: Site, x: Tensor) -> list[int]:
    """Where each layer's statistics lie, in the order in which a pass meets them."""
    return list(_inputs_by_layer(site, x[0, 0], site.potential.statistics[0], 1, 0, None)[0])


@on_clients
def layer_moments(
    site: Site, x: Tensor, statistics: Tensor, size: int, seed: int, only: int | None
) -> Tensor:
    """Each client's size, its statistics at `only` one layer or at all, and beside each variance
    the mean that it is about.
    """
    by_chain = []
    for point, frozen in zip(x[:, 0], statistics, strict=True):
        inputs, weights = _inputs_by_layer(site, point, frozen, size, seed, only)
        shares = (weights / weights.sum(1, keepdim=True))[..., None]
        found, centres = frozen.repeat(len(weights), 1), frozen.new_zeros(len(weights), len(frozen))
        for offset, layer_inputs in inputs.items():
            channels = layer_inputs.shape[1]
            values = layer_inputs.reshape(*weights.shape, channels, -1)
            mean = values[:, 0, :, 0] + ((values - values[:, :1, :, :1]).mean(3) * shares).sum(1)
            variance = ((values - mean[:, None, :, None]).square_().mean(3) * shares).sum(1)
            span = slice(offset, offset + 2 * channels)
            found[:, span], centres[:, offset + channels : span.stop] = (
                torch.cat([mean, variance], 1),
                mean,
            )
        sent = slice(None) if only is None else span
        by_chain.append(
            torch.cat([weights.sum(1, keepdim=True), found[:, sent], centres[:, sent]], 1)
        )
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
